"""The chain, assembled once: samples → interval → calibrated tensor → targets → tracks.

A flowgraph runs its front end and the rest in different blocks. A sweep gives one front end's
interval to several back ends. A rail has a front end for each stop, and one back end for all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from typing import NamedTuple

from gr_afdm.calibration.drift import Drift, corrected
from gr_afdm.calibration.result import Calibration, load_calibration
from gr_afdm.calibration.snapshot import Snapshot, average
from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.stream import Gap, Stream
from gr_afdm.errors import AfdmError, log
from gr_afdm.estimation.interface import Method, is_built_in
from gr_afdm.link.packets import Packet
from gr_afdm.link.receiver import LinkReceiver
from gr_afdm.link.viterbi import NoDecoder
from gr_afdm.pipeline.back_end import BackEnd, TrackingBackEnd, make_tracker
from gr_afdm.pipeline.back_end_process import BackEndProcess, make_back_end
from gr_afdm.pipeline.front_end import FrontEnd
from gr_afdm.pipeline.latency import with_rough_latency
from gr_afdm.rail.stitching import StitchedArray
from gr_afdm.receiver.gap_filling import FEWEST_FRAMES
from gr_afdm.receiver.interval import Interval, Room
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.soundings import SoundingReceiver
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile
from gr_afdm.system.background import ahead
from gr_afdm.system.files import PathLike
from gr_afdm.tracking import body, survey  # noqa: F401  so that their kernels load with the others


class Sensed(NamedTuple):
    """A report, and the interval that the front end gave for it, on loan until the next."""

    report: Report
    observed: Observation

    def corrected(self) -> Observation:
        """Return the interval as the targets were found in it."""
        return corrected(self.observed, self.report)

    def tensor(self) -> Array:
        return self.corrected().tensor()


@dataclass(frozen=True)
class Pipeline:
    """Every setting of the chain. `targets` fixes the count; `correct` follows the direct path."""

    profile: Profile
    calibration: PathLike | Calibration | None = None
    method: Method = "ml"
    targets: int | None = None
    correct: bool = False

    @cached_property
    def responses(self) -> Calibration | None:
        """The calibration, loaded."""
        return load_calibration(self.calibration) if self.calibration else None

    @cached_property
    def _weights(self) -> Array | None:
        return self.responses.weights(self.profile) if self.responses else None

    @property
    def _decoupling(self) -> tuple[Array, Array] | None:
        return self.responses.decoupling(self.profile) if self.responses else None

    @property
    def _latency_s(self) -> float | None:
        return self.responses.latency_s if self.responses else None

    def quickest(self) -> "Pipeline":
        """Return it with frames summed where they may be. A user's estimator gets them all."""
        return replace(self, profile=self.profile.with_sums()) if is_built_in(self.method) else self

    def link(self, deliver: Callable[[Packet], None] | None = None) -> LinkReceiver | None:
        """Return a new receiver of data, for a front end. Unless data is wanted, it may be none."""
        try:
            return LinkReceiver(self.profile, deliver) if self.profile.link or deliver else None
        except NoDecoder as error:
            if deliver:
                raise
            log.warning(f"the reports will lack `link`: {error}")
            return None

    def front_end(self, link: LinkReceiver | None = None, room: Room | None = None) -> FrontEnd:
        """Return a new first half, which cuts a stream into calibrated intervals."""
        self.profile.require_pilot()
        return FrontEnd(self.profile, self._weights, self._decoupling, link, room, self._latency_s)

    def _with_pauses(
        self, stream: Stream, link: LinkReceiver | None = None, room: Room | None = None
    ) -> Iterator[Interval | None]:
        """Return the intervals of samples, or of a channel's soundings."""
        if self.profile.has_pilot:
            return self.front_end(link, room).with_pauses(stream)
        receiver = SoundingReceiver(self.profile, self._weights, self._decoupling, self._latency_s)
        return receiver.intervals(piece for piece in stream if not isinstance(piece, Gap))

    def back_end(self) -> BackEnd:
        """Return a new second half, as far as the targets."""
        return BackEnd(self.profile, self.method, self.targets, self.correct)

    def tracking_back_end(self, samples: float) -> TrackingBackEnd | BackEndProcess:
        """Return one that tracks too. For a long stream of `samples` it gets a core of its own."""
        return make_back_end(self.profile, self.method, self.targets, self.correct, samples)

    def tracker(self) -> Callable[[Report], Report]:
        return make_tracker(self.profile)

    def intervals(self, stream: Stream) -> Iterator[Interval]:
        return filter(None, self._with_pauses(stream))

    def tensors(self, stream: Stream) -> Iterator[Array]:
        """Return a stream's tensors, as the estimator would get them."""
        drift = Drift(self.profile, correct=True) if self.correct else None
        return (
            Sensed(drift.check(header, observed.mean()) if drift else header, observed).tensor()
            for header, observed, _ in self.intervals(stream)
        )

    def sense(
        self, stream: Stream, samples: float = 0, deliver: Callable[[Packet], None] | None = None
    ) -> Iterator[Sensed]:
        """Check the settings, and return a stream's reports, made as they are asked for.

        Meanwhile `deliver` gets each good packet, in another thread perhaps.
        """
        back_end, link = self.tracking_back_end(samples), self.link(deliver)
        if isinstance(back_end, BackEndProcess):
            made = back_end.reports(self._with_pauses(stream, link, back_end.room))
        else:  # a thread makes the next interval meanwhile
            made = back_end.reports(ahead(filter(None, self._with_pauses(stream, link))))
        return starmap(Sensed, made)

    def snapshot(self, stream: Stream, is_reference: bool = True) -> Snapshot:
        """Return the mean of a stream of a scene that does not move.

        That needs no long interval, so data slots do not make it ask for a longer stream. A
        calibration's reference may come at any time in a frame.
        """
        profile = self.profile
        frames = max(profile.frames * profile.sensing_slots // profile.frame_slots, FEWEST_FRAMES)
        if frames < profile.frames and not profile.in_bursts:
            profile = profile.changed(processing={"frames_per_estimate": frames})
        if self.responses or profile.free_running or not (is_reference and profile.has_pilot):
            return average(
                replace(self, profile=profile, calibration=self.responses).intervals(stream)
            )
        late_s, stream = with_rough_latency(profile, stream)
        front_end = FrontEnd(profile, None, None, latency_s=late_s, checks_latency=False)
        return average(front_end.intervals(stream))._replace(late_s=late_s)

    def stitch(self, stops: Iterator[tuple[str, Stream]]) -> Sensed:
        """Return the static paths that a rail's stops, each with its name, see together."""
        back_end = BackEnd(self.profile.frozen(), self.method, self.targets)
        self.front_end()  # a wrong calibration is no fault of the first stop
        names, snapshots = [], []
        for name, stream in stops:
            names.append(name)
            try:
                snapshots.append(self.snapshot(stream, is_reference=False))
            except AfdmError as error:
                raise AfdmError(f"stop {len(names)} ({name}): {error}") from None
        array = StitchedArray(self.profile, snapshots, names, self.responses)
        found = back_end.detect(array.header, array.observed)
        found = found._replace(targets=array.vetted(found.targets, keep_all=bool(self.targets)))
        return Sensed(self.tracker()(back_end.conclude(array.header, found)), array.observed)
