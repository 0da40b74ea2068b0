"""A sweep from Python, in the caller's own process."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from gr_afdm.calibration.result import Calibration
from gr_afdm.errors import AfdmError, log
from gr_afdm.estimation.interface import Method
from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.planning import TRIALS, Request, ber_settings, sensing_settings
from gr_afdm.evaluation.results import Results
from gr_afdm.evaluation.settings import numbers
from gr_afdm.evaluation.studies import study_of, summed_up
from gr_afdm.evaluation.trials import own_sources, warnings_in
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.scene import Scene
from gr_afdm.system.files import PathLike


def _named(methods: Method | Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = dict(methods)
        if any(isinstance(method, str) and method != name for name, method in named.items()):
            raise AfdmError("only an object or a class can be given a name of its own in methods.")
    else:
        listed: list[Any] = list(methods) if isinstance(methods, (list, tuple)) else [methods]
        names = [
            m if isinstance(m, str) else getattr(m, "__name__", type(m).__name__) for m in listed
        ]
        named = dict(zip(names, listed, strict=True))
        if len(named) < len(listed):
            raise AfdmError("two methods have one name. Give them as a dictionary, by name.")
    if any(name in METHODS and method != name for name, method in named.items()):
        raise AfdmError("your estimator has the name of a shipped one. Give it another.")
    return named


def sweep(
    profile: PathLike | Profile | None = None,
    scene: PathLike | Scene | None = None,
    *,
    snr_db: float | Sequence[float] = (),
    trials: int = TRIALS,
    methods: Method | Sequence[Method] | Mapping[str, Method] = (),
    waveforms: Sequence[str] = (),
    vary: Mapping[str, Sequence[float]] | None = None,
    ber: bool = False,
    source: str | None = None,
    calibration: PathLike | Calibration | None = None,
    correct: bool = False,
    seed: int = 0,
) -> Results:
    """Return the rows and the figures of `gr-afdm sweep`, whose options these are.

    `vary` is one key and its values, as `{"rx.elements": [51, 101]}`. A method may be an object.
    """
    if vary and not (isinstance(vary, Mapping) and len(vary) == 1):
        raise AfdmError('vary takes one key and its values, as {"rx.elements": [51, 101]}.')
    named = _named(methods)
    asked = Request(
        profile=profile,
        scene=scene,
        snr_db=numbers(snr_db, "snr_db"),
        trials=trials,
        methods=list(named),
        objects={name: method for name, method in named.items() if not isinstance(method, str)},
        waveforms=waveforms,
        vary=next(((key, numbers(values, key)) for key, values in (vary or {}).items()), None),
        source=source,
        calibration=calibration,
        correct=correct,
        seed=seed,
    )
    settings = ber_settings(asked) if ber else sensing_settings(asked)
    text, run_trial = settings.dump(), study_of(settings).run_trial
    sources = own_sources(settings.methods) | dict(asked.objects)
    done = {
        point: [run_trial(text, sources, point, n) for n in range(trials)]
        for point in settings.points
    }
    for warning in warnings_in([*chain(*done.values())]):
        log.warning(warning)
    return summed_up(settings, done)[0]
