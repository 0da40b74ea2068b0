"""A calibration: each element's response, and the settings under which it holds."""

from pathlib import Path

import numpy as np
from pydantic import Field

from gr_afdm.dsp.arrays import Array, cis, delay_ramp
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import Real, Table, Version, read_json_table
from gr_afdm.system.files import PathLike, write_text


class Element(Table):
    """What one element does to a signal, relative to its array's mean."""

    gain_db: Real = Field(ge=-100, le=100)
    phase_deg: Real
    delay_s: Real = Field(ge=-1e-3, le=1e-3)


class Settings(Table):
    """What a calibration is tied to."""

    carrier_hz: Real
    bandwidth_hz: Real
    tx_positions_wavelengths: tuple[Real, ...]
    rx_positions_wavelengths: tuple[Real, ...]

    @classmethod
    def of(cls, profile: Profile) -> "Settings":
        """Return the settings of a profile; on a rail, those of its subarray."""
        profile = profile.at_one_stop()
        return cls(
            carrier_hz=profile.waveform.carrier_hz,
            bandwidth_hz=profile.waveform.bandwidth_hz,
            tx_positions_wavelengths=tuple(profile.tx.offsets_wavelengths.tolist()),
            rx_positions_wavelengths=tuple(profile.rx.offsets_wavelengths.tolist()),
        )


class Calibration(Table):
    """The responses of both arrays."""

    version: Version = 1
    date: str
    settings: Settings
    radio: str = ""  # its devices, gains and rate, in words
    reference: DirectPath
    snr_db: Real  # of the weakest element, after integration
    residual_db: Real  # what the fit leaves, against the known path
    phase_std_deg: Real = Field(ge=0)
    tx: tuple[Element, ...]
    rx: tuple[Element, ...]

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the calibration as JSON."""
        write_text(Path(path), self.model_dump_json(indent=2) + "\n", overwrite)

    def weights(self, profile: Profile) -> Array:
        """Return what undoes the responses, [tx, channel, bin]. Refuse another carrier or array."""
        wanted = Settings.of(profile)
        for side, elements in (("tx", self.tx), ("rx", self.rx)):
            count = len(getattr(wanted, f"{side}_positions_wavelengths"))
            if len(elements) != count:
                raise AfdmError(
                    f"the calibration has {len(elements)} {side} elements, but the profile has "
                    f"{count}. Calibrate this array."
                )
        for key in Settings.model_fields:
            had, has = np.array(getattr(self.settings, key)), np.array(getattr(wanted, key))
            if had.shape != has.shape or not np.allclose(had, has, rtol=1e-6, atol=1e-6):
                told = f"{key} {had:g}, not {has:g}" if had.ndim == 0 else f"other {key}"
                raise AfdmError(f"the calibration was made with {told}. Calibrate again.")
        if self.radio and (now := radio_in_words(profile)) not in ("", self.radio):
            log.warning(f"the calibration is for {self.radio}, not {now}. Phases may differ.")
        tx, rx = (_inverse(side, profile) for side in (self.tx, self.rx))
        reference = np.ones((profile.rx.channels - len(rx), rx.shape[1]))
        return (tx[:, None] * np.vstack([rx, reference])).astype(np.complex64)


def radio_in_words(profile: Profile) -> str:
    """Return the radio settings with which phases may change."""
    if profile.radio is None:
        return ""
    ends = (
        f"{port.device} at {port.gain_db:g} dB" for port in (profile.radio.tx, profile.radio.rx)
    )
    return f"{' to '.join(ends)}, {profile.waveform.sample_rate_hz / 1e6:g} MS/s"


def _inverse(elements: tuple[Element, ...], profile: Profile) -> Array:
    gain, phase, delay = np.array([(e.gain_db, e.phase_deg, e.delay_s) for e in elements]).T
    ramps = delay_ramp(-delay * profile.waveform.bandwidth_hz, profile.waveform.subcarriers)
    return ramps * (10 ** (-gain / 20) * cis(-np.radians(phase)))[:, None]


def load_calibration(name: PathLike | Calibration) -> Calibration:
    """Return the calibration in a JSON file."""
    if isinstance(name, Calibration):
        return name
    return read_json_table(Calibration, name, "calibration")
