"""The end of the chain: tensors to reports, and reports to tracks or text."""

import math
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import pmt
from gnuradio import gr

from gr_afdm.blocks.base import INTERVAL, Block, Piece, ProfileLike, Tag, from_tag
from gr_afdm.blocks.receive import tensor_length
from gr_afdm.blocks.running import Failure
from gr_afdm.dsp.arrays import Array
from gr_afdm.estimation.interface import Method
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.interval import Interval
from gr_afdm.receiver.observation import Observation
from gr_afdm.receiver.tensor import symbols_shape
from gr_afdm.report import Report
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.view.formats import Formatter

PORT = pmt.intern("reports")


def unpack(item: Array, profile: Profile) -> Observation:
    """Return a view of a stream's item."""
    shape = symbols_shape(profile)
    return Observation(profile.waveform, item[: math.prod(shape)].reshape(shape))


class Estimator(Block):
    """Tensors to reports, which leave the message port `reports` as dictionaries.

    `method` is `ml`, `cpd` or `FILE.py:Class`. `targets` fixes the count; 0 finds it. `correct`
    takes the element responses from the profile's direct path. A stream of few `samples` is spared
    the start of a process for the estimator.
    """

    def __init__(
        self,
        profile: ProfileLike,
        method: Method = "ml",
        targets: int | None = 0,
        correct: bool = False,
        *,
        samples: float = math.inf,
    ) -> None:
        profile = load_profile(profile).at_one_stop()
        pipeline = Pipeline(profile, None, method, targets or None, correct)
        self._back_end = pipeline.tracking_back_end(samples)
        super().__init__(profile, [tensor_length(profile)], [])
        self.message_port_register_out(PORT)
        self._count = 0

    def process(self, ports: list[Array], tags: list[Tag]) -> Iterator[Piece]:
        headers = {tag.at: from_tag(tag.value) for tag in tags if tag.key == INTERVAL}
        intervals = []
        for at, item in enumerate(ports[0]):
            counted = Report(time_s=self._count * self.profile.interval_s, targets=())
            intervals.append(
                Interval(headers.get(at, counted), unpack(item, self.profile), item[:0])
            )
            self._count += 1
        for report, _ in self._back_end.reports(intervals):
            self.message_port_pub(PORT, pmt.to_pmt(report.to_dict()))
        yield from ()


class _ReportHandler(gr.basic_block):
    """Hands each report that reaches the port `reports` to `callback`."""

    def __init__(self, callback: Callable[[Report], None]) -> None:
        gr.basic_block.__init__(self, f"afdm_{type(self).__name__}", None, None)
        self._callback, self._failure = callback, Failure(self)
        self.message_port_register_in(PORT)
        self.set_msg_handler(PORT, self.handle)

    def handle(self, message: Any) -> None:
        try:
            if self._failure.error is None:
                self._callback(Report.from_dict(pmt.to_python(message)))
        except BaseException as error:
            self._failure.set(error)

    def stop(self) -> bool:
        while not self.empty_p(PORT):  # the scheduler would drop what is still queued
            self.handle(self.delete_head_nowait(PORT))
        return True


class Tracker(_ReportHandler):
    """Reports in, and out again with the tracks that this profile's `[tracking]` gives.

    `Estimator` has tracks already. This is for reports that another block has made or changed.
    """

    def __init__(self, profile: ProfileLike) -> None:
        from gr_afdm.tracking import tracker  # scipy.optimize is slow to import

        self._tracker = tracker.Tracker(profile)
        super().__init__(self._follow)
        self.message_port_register_out(PORT)

    def _follow(self, report: Report) -> None:
        self.message_port_pub(PORT, pmt.to_pmt(self._tracker(report).to_dict()))


class ReportSink(_ReportHandler):
    """Prints the reports that reach its port `reports`, or hands each to `callback` instead.

    `publish` is an address such as `tcp://127.0.0.1:5555`, at which they are sent too, as JSON.
    """

    def __init__(
        self,
        format: str = "table",
        callback: Callable[[Report], None] | None = None,
        publish: str = "",
    ) -> None:
        self._formatter, self._publisher = Formatter(format), None
        if publish:
            from gr_afdm.view.publish import Publisher

            self._publisher = Publisher(publish)
            weakref.finalize(self, self._publisher.close)
        self._take = callback or self._print
        super().__init__(self._pass_on)

    def _pass_on(self, report: Report) -> None:
        if self._publisher:
            self._publisher.send(report)
        self._take(report)

    def _print(self, report: Report) -> None:
        sys.stdout.write(self._formatter(report))
        sys.stdout.flush()
