"""The one interface behind which every monitor stands."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

from gr_afdm.errors import Once
from gr_afdm.report import Report

Flag = Literal[
    "calibration",
    "channel_order",
    "clipping",
    "compression",
    "copied_channel",
    "datatype",
    "dead_channel",
    "direct_path",
    "gain_step",
    "interference",
    "inverted",
    "iq_imbalance",
    "iq_swapped",
    "latency",
    "leakage",
    "out_of_step",
    "phase_step",
    "sample_rate",
    "skew",
    "too_fast",
    "unsynchronised",
    "zeros",
]


class Finding(NamedTuple):
    """A fault. The message names the channels, the likely cause and the remedy."""

    flag: Flag
    message: str
    where: str = ""  # a flag is told once for each of these


Evidence = TypeVar("Evidence")
Monitor: TypeAlias = Callable[
    [Evidence], Iterable[Finding]
]  # called with each interval's, in order


def flagged(header: Report, flags: Iterable[str]) -> Report:
    """Return a report with more flags."""
    every = tuple(sorted({*(header.flags or ()), *flags}))
    return header.changed(flags=every or None)


class Monitors(Generic[Evidence]):
    """Monitors in the order of cause and effect. The first that finds a fault speaks for the rest.

    A channel that is out of step also looks weak, and spoils the direct path's wavefront.
    """

    def __init__(self, *monitors: Monitor[Evidence]) -> None:
        self._monitors, self._once = monitors, Once()

    def findings(self, evidence: Evidence) -> Sequence[Finding]:
        return next(filter(None, [list(monitor(evidence)) for monitor in self._monitors]), ())

    def tell(self, findings: Iterable[Finding]) -> None:
        for flag, message, where in findings:
            self._once.warn(flag + where, message)

    def check(self, header: Report, evidence: Evidence) -> Report:
        """Return the header with its flags. Each cause is told once."""
        self.tell(findings := self.findings(evidence))
        return flagged(header, (finding.flag for finding in findings))
