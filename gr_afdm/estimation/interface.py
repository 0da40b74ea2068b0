"""The one interface behind which every estimator stands."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol, cast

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

    It may also have `estimate_observed(observed, mean=None)`, which returns the same without a
    tensor being formed; `mean` is clutter that is still to be subtracted. If it has an attribute
    `flags`, those words go into the report of its last interval.
    """

    def estimate(self, tensor: Array, clutter: Array | None = None) -> list[Target]:
        """Return the targets in a tensor, (Nr, M, Nt) or (frames, Nr, M, Nt).

        `clutter` is the mean over frames, if that has been subtracted from the tensor.
        """


class Found(NamedTuple):
    targets: list[Target]
    flags: frozenset[str]


def _observes(estimator: Estimator) -> bool:
    """Return whether it has an `estimate_observed` that no later `estimate` has replaced."""
    members = (getattr(owner, "__dict__", {}) for owner in (estimator, *type(estimator).__mro__))
    latest = next((own for own in members if own.keys() & {"estimate", "estimate_observed"}), {})
    return "estimate_observed" in latest


def found_by(estimator: Any, observed: Observation, mean: Observation | None = None) -> Found:
    """Return what an `Estimator` finds in an observation less its `mean`, by its quickest way."""
    if _observes(estimator):
        targets = estimator.estimate_observed(observed, mean)
    elif mean is None:  # a copy, as the values may be a flowgraph's buffer
        targets = estimator.estimate(observed.tensor().copy(order="K"))
    else:
        clutter = mean.tensor()
        targets = estimator.estimate(observed.tensor() - clutter, clutter.copy(order="K"))
    flags = getattr(estimator, "flags", None) or ()
    flags = [flags] if isinstance(flags, str) else flags
    if not (isinstance(flags, Collection) and all(isinstance(flag, str) for flag in flags)):
        raise AfdmError(f"{type(estimator).__name__}.flags must be a set or a list of strings.")
    return Found(targets, frozenset(flags))


Method = str | Callable[[Profile, int | None], Estimator] | Estimator


def is_built_in(method: Method) -> bool:
    return isinstance(method, str) and method.strip().lower() in METHODS


def make_estimator(
    profile: PathLike | Profile, method: Method = "ml", targets: int | None = None
) -> Estimator:
    """Return the estimator `ml`, `cpd`, or a user's own as `FILE.py:Class` or `module:Class`.

    A class, or an object that is ready, will do too. `targets` fixes the count; without it the
    estimator finds the count itself.
    """
    if targets is not None and not 1 <= targets <= limits.TARGETS:
        raise AfdmError(f"the count of targets must be 1 to {limits.TARGETS}, not {targets}.")
    factory: Any = resolve(method, METHODS, "method") if isinstance(method, str) else method
    if hasattr(factory, "estimate") and not isinstance(factory, type):
        return cast(Estimator, factory)
    if not callable(factory):
        raise AfdmError(
            f"a method is a name, a class or an object with `estimate`, not {method!r}."
        )
    return factory(load_profile(profile), targets)
