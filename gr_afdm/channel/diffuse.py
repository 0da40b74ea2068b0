"""Dense multipath: the many weak rays that follow an echo, later than it and from around it."""

import numpy as np

from gr_afdm.dsp.arrays import decibels
from gr_afdm.settings.paths import Diffuse, Path

RAYS = 40  # of equal power, whose sum fades nearly as Rayleigh's does. 3GPP TR 38.901 has 20


class Tail:
    """One echo's rays. They keep their offsets from it as it moves."""

    def __init__(self, diffuse: Diffuse, rng: np.random.Generator) -> None:
        self._gain_db = diffuse.gain_db - decibels(RAYS)
        self._delays_s = rng.exponential(diffuse.delay_spread_s, RAYS)
        self._angles_deg = rng.normal(0, diffuse.angle_spread_deg, (RAYS, 2))
        self._cycles = rng.random(RAYS)

    def rays(self, echo: Path, latest_s: float) -> list[tuple[Path, float]]:
        """Return each ray up to a delay of `latest_s`, and its cycles after the echo's."""
        sines = np.sin(np.radians(self._angles_deg + np.array([echo.aoa_deg, echo.aod_deg])))
        common = {"range_m": None, "gain_db": echo.gain_db + self._gain_db}
        return [
            (echo.model_copy(update=common | {"aoa_deg": aoa, "aod_deg": aod, "delay_s": at}), turn)
            for (aoa, aod), at, turn in zip(
                np.degrees(np.arcsin(sines)),
                echo.delay_s + self._delays_s,
                self._cycles,
                strict=True,
            )
            if at <= latest_s
        ]
