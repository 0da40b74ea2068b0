"""Opening a recording in any of its forms, and streaming it as a profile's receiver needs it."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gr_afdm.dsp.arrays import Array, energy
from gr_afdm.dsp.resample import resampled
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import AfdmError, log
from gr_afdm.recording.dataset import (
    DATA,
    META,
    Dataset,
    beside,
    from_metadata,
    from_raw,
    read_json,
)
from gr_afdm.recording.datatype import Datatype
from gr_afdm.recording.store import ARCHIVES, Store
from gr_afdm.settings.profile import Profile, load_profile, recorded_profile
from gr_afdm.system.files import PathLike

COLLECTION = ".sigmf-collection"
LEAST_RATE = 1.15  # over the bandwidth: libsoxr passes 91% of a rate, and a pilot spills a little
EXACT = 1e-8  # a rate that was only rounded, to nine digits, when it was written
FOLLOWED = 1e-5  # a crystal's error, which the timing loop follows and reports as the clock's
PIECE_BYTES = 8 << 20
WHOLE_INTERVAL_BYTES = 64 << 20  # up to here a piece is one interval, which saves a copy


class Recording:
    """Datasets side by side, as the channels of one receiver."""

    def __init__(self, name: str, datasets: list[Dataset]) -> None:
        self.name, self._datasets = name, datasets
        first, lengths = datasets[0], [dataset.samples for dataset in datasets]
        self.channels = sum(dataset.channels for dataset in datasets)
        self.samples, self.rate_hz = min(lengths), first.rate_hz
        self.stop = first.keys.get("afdm:stop")  # on a rail, counting from 1
        self.samples_read = 0
        if not self.samples:
            raise AfdmError(f"{datasets[lengths.index(0)].file} is empty: it holds no samples.")
        for other in datasets[1:]:
            cuts = [[(s.samples, s.gap) for s in d.segments[:-1]] for d in (first, other)]
            if other.rate_hz != first.rate_hz or cuts[0] != cuts[1]:
                raise AfdmError(
                    f"{first.file} and {other.file} differ in sample rate or in captures, so they "
                    "are not channels of one recording."
                )
        if max(lengths) > self.samples:
            log.warning(f"the channels of {name} differ in length. Using {self.samples} samples.")

    def profile(self, given: PathLike | Profile | None = None) -> Profile:
        """Return the profile that is given, or else the one inside the recording."""
        if given:
            return load_profile(given)
        stored = self._datasets[0].keys.get("afdm:profile")
        if stored is None:
            raise AfdmError(f"{self.name} has no profile inside it. Give one with --profile.")
        return recorded_profile(stored, f"the profile inside {self.name}")

    def check(self, profile: Profile) -> None:
        """Refuse a profile that cannot be this recording's."""
        wave = profile.waveform
        if self.channels != profile.rx.channels:
            key = "rx.subarray has" if profile.rx.subarray else "rx.elements is"
            remedy = "Check core:num_channels and --profile"
            if self.stop and len(self._datasets) > 1:
                remedy = "These are stops of a rail: use stitch"
            elif not self._datasets[0].keys:
                remedy = "Give one raw file per channel or --raw-channels, and check --profile"
            raise AfdmError(
                f"{self.name} has {self.channels} channel{'s' * (self.channels > 1)}, but the "
                f"profile's {key} {profile.rx.channels}. {remedy}."
            )
        near_hz = wave.carrier_hz * profile.processing.max_clock_ppm * 1e-6 * profile.free_running
        for carrier_hz in (hz for dataset in self._datasets for hz in dataset.carriers_hz):
            if abs(carrier_hz - wave.carrier_hz) > max(near_hz, 1e-3 * wave.spacing_hz):
                raise AfdmError(
                    f"{self.name} was recorded at {carrier_hz:.10g} Hz (core:frequency), but the "
                    f"profile's waveform.carrier_hz is {wave.carrier_hz:.10g}. Check --profile."
                )
        if self.rate_hz and not 1 - 1e-6 <= self.rate_hz / wave.bandwidth_hz <= 100:
            raise AfdmError(
                f"{self.name} has {self.rate_hz:g} samples a second (core:sample_rate), which is "
                f"not 1 to 100 times the profile's waveform.bandwidth_hz, {wave.bandwidth_hz:g}."
            )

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
        pieces = self._pieces(piece)
        if self.rate_hz is None:
            log.warning(
                f"{self.name} states no sample rate. Assuming the profile's, {wanted_hz:g}."
            )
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
        return first.read(max(PIECE_BYTES // (8 * self.channels), 1), self.samples), first.datatype

    def _pieces(self, piece: int) -> Iterator[Array | Gap]:
        self.samples_read, scale = 0, 0.0
        floats = any(dataset.datatype.part.kind == "f" for dataset in self._datasets)
        for parts in zip(*(d.read(piece, self.samples) for d in self._datasets), strict=True):
            if isinstance(parts[0], Gap):
                yield parts[0]
                continue
            parts = tuple(
                dataset.datatype.decode(raw).reshape(len(raw), -1)
                for dataset, raw in zip(self._datasets, parts, strict=True)
                if not isinstance(raw, Gap)
            )
            samples = parts[0] if len(parts) == 1 else np.hstack(parts)
            if floats:
                self._refuse_nan(samples)
                scale = scale or _usual_scale(samples)
                if scale not in (0, 1):
                    samples = samples * np.float64(scale)
            self.samples_read += len(samples)
            yield samples.astype(np.complex64, copy=False)

    def _refuse_nan(self, samples: Array) -> None:
        if not np.isfinite(energy(samples)) and len(bad := np.argwhere(~np.isfinite(samples))):
            raise AfdmError(
                f"{self.name} holds NaN or infinity at sample {self.samples_read + bad[0, 0]}"
                f" of channel {bad[0, 1]}. It is damaged, or its datatype is stated wrongly."
            )


def _usual_scale(samples: Array) -> float:
    """Return 1, or a factor for values whose squares single precision cannot hold; 0 for zeros."""
    peak = float(np.abs(samples.view(samples.real.dtype)).max())
    return 0.0 if peak < 1e-300 else 1.0 if 1e-8 < peak < 1e8 else 1 / peak


def _members(store: Store, name: str) -> list[Dataset]:
    streams = read_json(store, name, "collection")["collection"].get("core:streams")
    try:
        stems = [str(s["name"] if isinstance(s, dict) else s[0]) for s in streams]
    except (TypeError, KeyError, IndexError):
        stems = []
    if not stems:
        raise AfdmError(f"{name} lists no recordings under core:streams.")
    paths = [beside(name, stem.removesuffix(META) + META, or_under=True) for stem in stems]
    if store.sizes:  # in an archive, each recording may have a folder of its own
        by_name = {os.path.basename(member): member for member in store.sizes}
        paths = [by_name.get(os.path.basename(path), path) for path in paths]
    return [from_metadata(store, path) for path in paths]


def _datasets(name: str) -> list[Dataset]:
    stem = name.removesuffix(DATA).removesuffix(".sigmf-")
    tried = [name, *(stem + suffix for suffix in (META, COLLECTION, *ARCHIVES))]
    known = (META, COLLECTION, *ARCHIVES)
    path = next((p for p in tried if p.lower().endswith(known) and os.path.exists(p)), None)
    if path is None and os.path.isfile(name):
        raise AfdmError(f"{name} has no {META} file beside it. For raw samples, give --raw TYPE.")
    if path is None:
        if glob.glob(f"{glob.escape(stem)}-[0-9]*{META}"):
            raise AfdmError(f"there is no recording {name}. For its stops, give {stem}-*{META}.")
        raise AfdmError(f"there is no recording {name}. Give its {META} file or its stem.")
    if path.lower().endswith(META):
        return [from_metadata(Store(), path)]
    if path.lower().endswith(COLLECTION):
        return _members(Store(), path)
    store = Store(Path(path))
    names = [member for member in store.sizes if not os.path.basename(member).startswith("._")]
    if collections := [member for member in names if member.endswith(COLLECTION)]:
        return _members(store, collections[0])
    metas = [member for member in names if member.endswith(META)]
    if len(metas) != 1:
        raise AfdmError(f"{path} holds {len(metas)} recordings and no collection. Unpack it.")
    return [from_metadata(store, metas[0])]


def each_once(names: Sequence[str]) -> list[str]:
    """Return names less the data files whose metadata is named too, as a pattern like a.* does."""
    return [n for n in names if not (n.endswith(DATA) and n.removesuffix(DATA) + META in names)]


def open_recording(
    paths: PathLike | Sequence[PathLike] | Recording,
    *,
    raw: str | None = None,
    raw_channels: int = 1,
    raw_rate_hz: float | None = None,
) -> Recording:
    """Return a SigMF recording, archive or collection. Several paths are channels, in order.

    With `raw`, a datatype such as "ci16_le", each path is a bare file of `raw_channels` channels.
    """
    if isinstance(paths, Recording):
        return paths
    listed = [paths] if isinstance(paths, (str, os.PathLike)) else paths
    names = [os.path.expanduser(os.fspath(path)) for path in listed]
    if not names:
        raise AfdmError("no recording was given.")
    if raw:
        datasets = [from_raw(name, raw, raw_channels, raw_rate_hz) for name in names]
    else:
        names = each_once(names)
        datasets = [dataset for name in names for dataset in _datasets(name)]
    return Recording(names[0] + (f" and {len(names) - 1} more" if names[1:] else ""), datasets)
