"""From what a user asks of a sweep to its checked settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gr_afdm.calibration.result import Calibration, load_calibration
from gr_afdm.channel.channel import Channel
from gr_afdm.errors import AfdmError, collected_warnings, log
from gr_afdm.evaluation.baselines import METHODS
from gr_afdm.evaluation.ber.settings import USUAL_METHODS, BerSettings, bare_link
from gr_afdm.evaluation.ber.trials import drawn_paths
from gr_afdm.evaluation.settings import Settings, modulations, needs_emulator
from gr_afdm.evaluation.trials import own_sources, pipeline_for
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Scene, load_scene, usual_scene
from gr_afdm.settings.tables import validate
from gr_afdm.system.files import PathLike

SNRS_DB, BER_SNRS_DB, TRIALS = tuple(range(-30, 21, 5)), tuple(range(0, 21, 5)), 50


@dataclass(frozen=True, kw_only=True)
class Request:
    """`objects` are the user's estimators among the `methods`, by name."""

    profile: PathLike | Profile | None = None
    scene: PathLike | Scene | None = None
    snr_db: Sequence[float] = ()
    trials: int = TRIALS
    methods: Sequence[str] = ()
    objects: Mapping[str, Any] = field(default_factory=dict)
    waveforms: Sequence[str] = ()
    vary: tuple[str, Sequence[float]] | None = None
    source: str | None = None
    calibration: PathLike | Calibration | None = None
    correct: bool = False
    seed: int = 0


def _suited(settings: Settings, asked: Request) -> list[str]:
    """Return the methods that can run at every point. One that was asked for must."""
    points = [point for point in settings.points if point.snr_db == settings.snr_db[0]]
    with collected_warnings():  # the trials give them again
        for profile, scene in map(settings.at, points):
            Channel(profile, scene)  # refuses a path later than the prefix
            pipeline = Pipeline(profile, settings.calibration, correct=settings.correct)
            pipeline.front_end()
            pipeline.back_end()
    sources, suited = own_sources(settings.methods) | dict(asked.objects), []
    for name in settings.methods:
        try:
            with collected_warnings():
                for point in points:
                    pipeline_for(settings, point, name, sources.get(name)).back_end()
        except AfdmError as error:
            if asked.methods:
                raise AfdmError(f"cannot sweep {name}: {error}") from None
            log.warning(f"leaving out {name}: {error}")
        else:
            suited.append(name)
    return suited


def sensing_settings(asked: Request) -> Settings:
    profile = load_profile(asked.profile or "paper")
    scene = load_scene(asked.scene or usual_scene(profile))
    key, values = asked.vary or ("", ())
    data: dict[str, Any] = {"version": 1, "profile": profile, "scene": scene}
    data["snr_db"] = asked.snr_db or ([scene.snr_db or 0] if asked.vary else SNRS_DB)
    if asked.vary:
        data |= {"vary": (key := key.strip().lower()), "values": values}
    if asked.waveforms:
        data["waveforms"] = modulations(asked.waveforms)
    if asked.calibration:
        data["calibration"] = load_calibration(asked.calibration)
    if asked.correct:
        data["correct"] = True
    emulated = needs_emulator(profile, scene) or key.startswith("faults") or asked.calibration
    names = asked.methods or (["ml"] if asked.waveforms else METHODS)
    names = [name if ":" in name or name in asked.objects else name.lower() for name in names]
    data |= {
        "source": asked.source or ("emulator" if emulated else "paper"),
        "methods": list(dict.fromkeys(names)),
        "trials": asked.trials,
        "seed": asked.seed,
    }
    if asked.waveforms and not (asked.source or emulated):
        data["source"] = "sphere"  # on which ml has no floor to hide a difference
    data["methods"] = _suited(validate(Settings, data, "sweep"), asked)
    return validate(Settings, data, "sweep")


def ber_settings(asked: Request) -> BerSettings:
    for key in ("vary", "source", "calibration", "correct"):
        if getattr(asked, key):
            raise AfdmError(f"--{key} does not go with --ber.")
    if asked.methods and asked.waveforms:
        raise AfdmError("with --ber, --methods names the waveforms. Leave out --waveforms.")
    names = (
        [name.lower() for name in asked.methods] or modulations(asked.waveforms) or USUAL_METHODS
    )
    data = {
        "version": 1,
        "study": "ber",
        "profile": bare_link(load_profile(asked.profile) if asked.profile else None),
        "scene": load_scene(asked.scene) if asked.scene else None,
        "methods": list(dict.fromkeys(names)),
        "snr_db": asked.snr_db or BER_SNRS_DB,
        "trials": asked.trials,
        "seed": asked.seed,
    }
    settings = validate(BerSettings, data, "sweep --ber")
    Channel(settings.profile, Scene(path=tuple(drawn_paths(settings, 0))))  # refuses a late path
    return settings
