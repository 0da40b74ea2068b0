"""The one interface behind which every estimator stands."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, cast

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.receiver.observation import Observation
from gr_afdm.report import Target
from gr_afdm.settings import limits
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.system.files import PathLike
from gr_afdm.system.plugins import resolve

METHODS = {
    "ml": "gr_afdm.estimation.ml.estimator:MaximumLikelihood",
    "cpd": "gr_afdm.estimation.cpd.estimator:CpdEstimator",
}


class Estimator(Protocol):
    """Made once as `Estimator(profile, targets)`, then called for each interval.

    If it has an attribute `flags`, those words go into the report of its last interval.
    """

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        """Return the targets in a tensor, (Nr, M, Nt) or (frames, Nr, M, Nt).

        `clutter` is the mean over frames, if that has been subtracted from the tensor.
        """


class Observer(Estimator, Protocol):
    """An estimator with a fast path, which does without the tensor."""

    def estimate_observed(
        self, observed: Observation, mean: Observation | None = None
    ) -> list[Target]:
        """Return what `estimate` would. `mean` is clutter that is still to be subtracted."""


Begun = Callable[[], list[Target]]  # an estimate that only waits to be finished


class Staged(Observer, Protocol):
    """An estimator whose pass over the samples can run in a thread, ahead of the rest."""

    def _begin(self, observed: Observation) -> Begun:
        """Make that pass, and return what finishes `estimate_observed(observed)`."""


def _offers(estimator: Estimator, shortcut: str) -> bool:
    """Return whether a shortcut stands for the methods that this object has.

    It does not if a subclass, or the object itself, has replaced a plainer method alone.
    """
    for owner in (estimator, *type(estimator).__mro__):
        defined = getattr(owner, "__dict__", ())
        if shortcut in defined or "estimate_observed" in defined or "estimate" in defined:
            return shortcut in defined
    return False


def targets_in(
    estimator: Estimator, observed: Observation, mean: Observation | None = None
) -> list[Target]:
    """Return the targets in an observation less its `mean`, the estimator's quickest way."""
    if _offers(estimator, "estimate_observed"):
        return cast(Observer, estimator).estimate_observed(observed, mean)
    if mean is None:  # a copy, as the values may be a flowgraph's buffer
        return estimator.estimate(observed.tensor().copy(order="K"))
    clutter = mean.tensor()
    return estimator.estimate(observed.tensor() - clutter, clutter.copy(order="K"))


def begin(estimator: Estimator, observed: Observation) -> Begun:
    """Do what another thread can of `targets_in`, and return the rest."""
    if _offers(estimator, "_begin"):
        return cast(Staged, estimator)._begin(observed)
    return partial(targets_in, estimator, observed)


Method = str | Callable[[Profile, int | None], Estimator]


def make_estimator(
    profile: PathLike | Profile, method: Method = "ml", targets: int | None = None
) -> Estimator:
    """Return the estimator `ml`, `cpd`, or a user's own as `FILE.py:Class` or `module:Class`.

    `targets` fixes the count; without it the estimator finds the count itself.
    """
    if targets is not None and not 1 <= targets <= limits.TARGETS:
        raise AfdmError(f"the count of targets must be 1 to {limits.TARGETS}, not {targets}.")
    factory = resolve(method, METHODS, "method") if isinstance(method, str) else method
    return factory(load_profile(profile), targets)
