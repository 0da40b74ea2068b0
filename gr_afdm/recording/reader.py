"""Opening a recording in any of its forms, and streaming it as a profile's receiver needs it."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.dsp.resample import resampled
from gr_afdm.dsp.stream import SC16, Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.channels import Channels, in_memory
from gr_afdm.recording.dataset import Dataset
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.formats import catalogue, meta_sink, pipes, sigmf
from gr_afdm.recording.tuning import mixed, offsets_hz
from gr_afdm.settings.profile import Profile, load_profile, stored_profile
from gr_afdm.settings.scene import Scene, stored_scene
from gr_afdm.system.files import PathLike

LEAST_RATE = 1.15  # over the bandwidth: libsoxr passes 91% of a rate, and a pilot spills a little
EXACT = 1e-8  # a rate that was only rounded, to nine digits, when it was written
FOLLOWED = 1e-5  # a crystal's error, which the timing loop follows and reports as the clock's
PIECE_BYTES = 8 << 20
WHOLE_INTERVAL_BYTES = 64 << 20  # up to here a piece is one interval, which saves a copy


class Recording:
    """Datasets side by side, as the channels of one receiver.

    `samples` is the length, or 0 for a pipe, whose length is not known.
    """

    def __init__(self, name: str, datasets: list[Dataset]) -> None:
        self.name, self._datasets = name, datasets
        first, lengths = datasets[0], [d.samples for d in datasets if d.samples is not None]
        self.channels = sum(dataset.channels for dataset in datasets)
        self._most: float = min(lengths, default=math.inf)
        self.samples = min(lengths) if len(lengths) == len(datasets) else 0
        self.rate_hz = first.rate_hz
        self.stop = first.keys.get("afdm:stop")  # on a rail, counting from 1
        self.samples_read = 0
        for dataset in datasets:
            if dataset.samples == 0:
                raise AfdmError(f"{dataset.file} is empty: it holds no samples.")
        for other in datasets[1:]:
            _check_alike(first, other, self._most)
        _warn_of_starts(datasets)
        if len(set(lengths)) > 1:
            log.warning(f"the channels of {name} differ in length. Using {self._most} samples.")

    def profile(self, given: PathLike | Profile | None = None) -> Profile:
        """Return the profile that is given, or else the one inside the recording."""
        if given:
            return load_profile(given)
        stored = self._datasets[0].keys.get("afdm:profile")
        if stored is None:
            raise AfdmError(f"{self.name} has no profile inside it. Give one with --profile.")
        return stored_profile(stored, f"the profile inside {self.name}")

    def scene(self, profile: Profile) -> Scene | None:
        """Return the scene that it was emulated in, if that is the truth under `profile` too."""
        keys = self._datasets[0].keys
        return stored_scene(keys.get("afdm:scene"), keys.get("afdm:profile"), profile, self.name)

    def check(self, profile: Profile) -> None:
        """Refuse a profile that cannot be this recording's."""
        profile.require_pilot()
        wave = profile.waveform
        if self.channels != profile.rx.channels:
            key = "rx.subarray has" if profile.rx.subarray else "rx.elements is"
            remedy = self._datasets[0].terms.channels
            if self.stop and len(self._datasets) > 1:
                remedy = "These are stops of a rail: use stitch"
            raise AfdmError(
                f"{self.name} has {self.channels} channel{'s' * (self.channels > 1)}, but the "
                f"profile's {key} {profile.rx.channels}. {remedy}."
            )
        if self.rate_hz and not 1 - 1e-6 <= self.rate_hz / wave.bandwidth_hz <= 100:
            raise AfdmError(
                f"{self.name} has {self.rate_hz:g} samples a second "
                f"({self._datasets[0].terms.rate}), which is not 1 to 100 times the profile's "
                f"waveform.bandwidth_hz, {wave.bandwidth_hz:g}. --raw-rate-hz overrides it."
            )
        self._offsets_hz(profile)

    def _offsets_hz(self, profile: Profile) -> list[dict[int, float]]:
        return [offsets_hz(dataset, profile) for dataset in self._datasets]

    def stream(self, profile: Profile) -> Iterator[Array | Gap]:
        """Return the samples, complex64 at the profile's rate, in pieces [sample, channel]."""
        self.check(profile)
        wanted_hz = profile.waveform.sample_rate_hz
        piece = max(PIECE_BYTES // (8 * self.channels), 1)
        if (
            not profile.free_running
            and profile.interval_samples * 8 * self.channels <= WHOLE_INTERVAL_BYTES
        ):
            piece = profile.interval_samples
        offsets = self._offsets_hz(profile)
        if farthest := max((hz for changes in offsets for hz in changes.values()), key=abs):
            log.warning(f"{self.name} is tuned {farthest:+.9g} Hz off the carrier. Mixing it back.")
        pieces = self._pieces(piece, offsets, self.rate_hz or wanted_hz)
        if self.rate_hz is None:
            log.warning(
                f"{self.name} states no sample rate. Assuming the profile's, {wanted_hz:g}. "
                "For another, give --raw-rate-hz."
            )
        elif self.rate_hz in (math.floor(wanted_hz), math.ceil(wanted_hz)):
            pass  # a WAV header holds only whole hertz
        elif abs(self.rate_hz / wanted_hz - 1) > (FOLLOWED if profile.free_running else EXACT):
            log.warning(f"resampling {self.name} from {self.rate_hz:.12g} to {wanted_hz:.12g} S/s.")
            if self.rate_hz < LEAST_RATE * profile.waveform.bandwidth_hz:
                log.warning(
                    f"{self.name} is sampled at under {LEAST_RATE} times the bandwidth, so the "
                    "band's edges are distorted, and strong paths may leave false targets. "
                    "Record at a higher rate."
                )
            return resampled(pieces, self.rate_hz, wanted_hz)
        return pieces

    def undecoded(self, profile: Profile) -> tuple[Iterator[Array | Gap], Datatype] | None:
        """Return integer samples as pieces of [sample, byte], if decoding is all that they need."""
        (first, *more), rate_hz = self._datasets, profile.waveform.sample_rate_hz
        if more or first.datatype.part.kind == "f" or self.rate_hz != rate_hz:
            return None
        self.check(profile)
        offsets = self._offsets_hz(profile)
        if any(offsets[0].values()):
            return None
        pieces = self._raw(max(PIECE_BYTES // (8 * self.channels), 1), offsets)
        return (raw if isinstance(raw, Gap) else raw[0] for raw in pieces), first.datatype

    def for_front_end(self, profile: Profile) -> Iterator[Array | Gap]:
        """Return `stream`, but as `SC16` if the file holds that and a synchroniser will read it."""
        plain = self.undecoded(profile) if profile.free_running else None
        if not plain or plain[1].part != np.int16:
            return self.stream(profile)
        return (raw if isinstance(raw, Gap) else raw.view(SC16) for raw in plain[0])

    def _steps(self, piece: int, gaps: dict[int, Gap]) -> Iterator[int | Gap]:
        """Yield the length of each piece, and the gaps among them."""
        sample = 0
        for end in [*sorted(at for at in gaps if at < self._most), self._most]:
            while sample < end:
                count = int(min(piece, end - sample))
                yield count
                sample += count
            if end < self._most:
                yield gaps[sample]

    def _raw(self, piece: int, offsets: list[dict[int, float]]) -> Iterator[list[Array] | Gap]:
        """Yield each dataset's next bytes, or a gap. A retuning is one: it breaks the phase."""
        gaps = {at: Gap(0) for changes in offsets for at in changes if at} | self._datasets[0].gaps
        steps, *copies = itertools.tee(self._steps(piece, gaps), 1 + len(self._datasets))
        readers = [
            dataset.read(step for step in copy if isinstance(step, int))
            for dataset, copy in zip(self._datasets, copies, strict=True)
        ]
        self.samples_read = 0
        for step in steps:
            if isinstance(step, Gap):
                yield step
                continue
            parts = [next(reader) for reader in readers]
            count = min(map(len, parts))
            self.samples_read += count
            if count:
                yield [part[:count] for part in parts]
            if count < step:  # a pipe has ended
                if count < max(map(len, parts)):
                    log.warning(
                        f"the channels of {self.name} differ in length. Used {self.samples_read} "
                        "samples."
                    )
                return

    def _pieces(
        self, piece: int, offsets: list[dict[int, float]], rate_hz: float
    ) -> Iterator[Array | Gap]:
        scale, lost, now_hz = 0.0, 0, [0.0] * len(offsets)
        floats = any(dataset.datatype.part.kind == "f" for dataset in self._datasets)
        for raws in self._raw(piece, offsets):
            if isinstance(raws, Gap):
                lost += raws.lost or 0
                yield raws
                continue
            first = self.samples_read - len(raws[0])
            now_hz = [changes.get(first, hz) for changes, hz in zip(offsets, now_hz, strict=True)]
            parts = [
                dataset.datatype.decode(raw).reshape(len(raw), -1)
                for dataset, raw in zip(self._datasets, raws, strict=True)
            ]
            samples = parts[0] if len(parts) == 1 else np.hstack(parts)
            if floats:
                self._refuse_nan(samples, first)
                scale = scale or _usual_scale(samples)
                if scale not in (0, 1):
                    samples = samples * np.float64(scale)
            samples = samples.astype(np.complex64, copy=False)
            if any(now_hz):
                channels_hz = np.repeat(now_hz, [dataset.channels for dataset in self._datasets])
                samples = mixed(samples, channels_hz / rate_hz, first + lost)
            yield samples

    def _refuse_nan(self, samples: Array, first: int) -> None:
        if not np.isfinite(energy(samples)) and len(bad := np.argwhere(~np.isfinite(samples))):
            raise AfdmError(
                f"{self.name} holds NaN or infinity at sample {first + bad[0, 0]}"
                f" of channel {bad[0, 1]}. It is damaged, or its datatype is stated wrongly."
            )


def _usual_scale(samples: Array) -> float:
    """Return 1, or a factor for values whose squares single precision cannot hold; 0 for zeros."""
    peak = float(np.abs(samples.view(samples.real.dtype)).max())
    return 0.0 if peak < 1e-300 else 1.0 if 1e-8 < peak < 1e8 else 1 / peak


def _check_alike(first: Dataset, other: Dataset, samples: float) -> None:
    """Refuse two datasets whose first `samples` were not taken at the same moments."""
    refusal = "so they are not channels of one recording"
    if other.rate_hz != first.rate_hz:
        raise AfdmError(f"{first.file} and {other.file} differ in sample rate, {refusal}.")
    breaks = sorted(at for at in first.gaps | other.gaps if at < samples)
    for at in breaks:
        if first.gaps.get(at) != other.gaps.get(at):
            raise AfdmError(
                f"{first.file} and {other.file} differ in their gaps or captures at sample {at}, "
                f"{refusal}, or one lost samples alone. Record all channels from one source."
            )


def _warn_of_starts(datasets: list[Dataset]) -> None:
    first = datasets[0]
    for other in datasets[1:]:
        if first.start and other.start and first.rate_hz:
            apart_s = other.start[0] - first.start[0] + (other.start[1] - first.start[1])
            if abs(apart_s) * first.rate_hz >= 0.5:
                log.warning(
                    f"{other.file} starts {apart_s:+.9g} s from {first.file} by its time stamp. "
                    "They are read as simultaneous, and angles are wrong if they were not. Give "
                    "the radios one clock and one start time."
                )
                return


def _warn_of_text_order(names: list[str]) -> None:
    """A shell's pattern puts ch10 before ch2, which shuffles the array."""
    if len({re.sub(r"\d+", "0", name) for name in names}) == 1 and names == sorted(names):
        for before, after in itertools.pairwise(names):
            one, other = ([int(n) for n in re.findall(r"\d+", name)] for name in (before, after))
            if one > other:
                log.warning(
                    f"{before} comes before {after}, so the channels may be out of order. Give "
                    "them in the array's order, as ch{0..15}.dat does and ch*.dat does not."
                )
                return


def each_once(names: Sequence[str]) -> list[str]:
    """Return one name of each pair of metadata and data, where a pattern like a.* names both."""
    named = set(names)

    def has_twin(name: str) -> bool:
        if name.endswith(meta_sink.DETACHED):
            return name.removesuffix(meta_sink.DETACHED) in named
        return name.endswith(sigmf.DATA) and name.removesuffix(sigmf.DATA) + sigmf.META in named

    return [name for name in names if not has_twin(name)]


Opened: TypeAlias = Recording | Channels
RecordingLike: TypeAlias = PathLike | Sequence[PathLike] | Mapping[str, Any] | Opened


def open_recording(
    paths: RecordingLike,
    *,
    raw: str | None = None,
    raw_channels: int = 1,
    raw_rate_hz: float | None = None,
) -> Opened:
    """Return a recording: SigMF, File Meta Sink, WAV, NumPy or MATLAB. Several paths are channels.

    A file of channels will do too, and so will its arrays in a dictionary.

    With `raw`, a datatype such as "ci16_le", each path is a bare file or a pipe of `raw_channels`
    channels, and "-" is standard input. `raw_rate_hz` is the rate, whatever the files state.
    """
    if isinstance(paths, Opened):
        return paths
    if isinstance(paths, Mapping):
        return Channels("the dictionary", in_memory(paths))
    if isinstance(paths, np.ndarray):
        raise AfdmError("give the arrays in a dictionary, as channel, frequency_hz and time_s.")
    listed = [paths] if isinstance(paths, (str, os.PathLike)) else paths
    names = [os.path.expanduser(os.fspath(path)) for path in listed]
    if not names:
        raise AfdmError("no recording was given.")
    if raw:
        datasets = catalogue.raw_datasets(names, Datatype.parse(raw, names[0]), raw_channels)
    elif raw_channels != 1:
        raise AfdmError("raw_channels goes with raw, the datatype of bare samples.")
    else:
        names = each_once(names)
        datasets = []
        for found in map(catalogue.datasets, names):
            if isinstance(found, Channels):
                if names[1:] or raw_rate_hz:
                    raise AfdmError(f"{found.name} is a file of channels. Give it on its own.")
                return found
            datasets += found
    if raw_rate_hz:
        if other := next((d for d in datasets if d.rate_hz not in (None, raw_rate_hz)), None):
            log.warning(
                f"{other.file} states {other.rate_hz:.12g} samples a second ({other.terms.rate}). "
                f"Taking {raw_rate_hz:.12g}, as asked."
            )
        for dataset in datasets:
            dataset.rate_hz = raw_rate_hz
            dataset.terms = dataset.terms._replace(rate="--raw-rate-hz")
    _warn_of_text_order(names)
    name = pipes.shown(names[0]) + (f" and {len(names) - 1} more" if names[1:] else "")
    return Recording(name, datasets)
