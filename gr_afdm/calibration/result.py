"""A calibration: each element's response, and the settings under which it holds."""

import re
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.polynomial import legendre
from pydantic import BeforeValidator, Field, model_validator

from gr_afdm.dsp.arrays import Array, cis, delay_ramp
from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.profile import Profile
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import Real, Table, read_json, validate
from gr_afdm.system.files import PathLike
from gr_afdm.system.outputs import write_text

# Of the polynomial across the band. It follows a third-order filter at both ends to -60 dB.
RIPPLE_ORDER, RIPPLE_POINTS = 8, 17
LARGEST_CONDITION = 100.0  # undoing more would raise the noise by up to 40 dB


class Element(Table):
    """What one element does to a signal, relative to its array's mean."""

    gain_db: Real = Field(ge=-100, le=100)
    phase_deg: Real
    delay_s: Real = Field(ge=-1e-3, le=1e-3)
    # What is left of its frequency response, at even steps from one edge of the band to the other.
    ripple_db: tuple[Annotated[Real, Field(ge=-60, le=60)], ...] | None = Field(
        None, max_length=256
    )
    ripple_deg: tuple[Real, ...] | None = None

    @model_validator(mode="after")
    def _paired(self) -> "Element":
        if len(self.ripple_db or ()) != len(self.ripple_deg or ()):
            raise ValueError("must have as many values in ripple_db as in ripple_deg")
        return self

    def ripple(self, size: int) -> Array:
        """Return the ripple at the bins of an FFT."""
        if not (self.ripple_db and self.ripple_deg):
            return np.ones(size, complex)
        values = 10 ** (np.array(self.ripple_db) / 20) * cis(np.radians(self.ripple_deg))
        series = legendre.legfit(
            np.linspace(-1, 1, len(values)), values, min(len(values) - 1, RIPPLE_ORDER)
        )
        return np.asarray(legendre.legval(2 * np.fft.fftfreq(size), series))


class Coupling(Table):
    """An array's mutual coupling: its antennas hear this matrix times the ideal response."""

    real: tuple[tuple[Real, ...], ...]
    imag: tuple[tuple[Real, ...], ...]

    @model_validator(mode="after")
    def _is_invertible(self) -> "Coupling":
        if {len(self.imag), *map(len, self.real + self.imag)} != {len(self.real) or None}:
            raise ValueError("must be two square matrices of one size")
        if not np.linalg.cond(self.matrix) < LARGEST_CONDITION:
            raise ValueError("is all but singular, so it cannot be undone. Calibrate again")
        return self

    @property
    def matrix(self) -> Array:
        return np.array(self.real) + 1j * np.array(self.imag)


class CheckedPose(DirectPath):
    """A pose, and the errors of its angles: with the gains of one pose, and left out of the fit."""

    aoa_error_before_deg: Real
    aod_error_before_deg: Real
    aoa_error_deg: Real | None
    aod_error_deg: Real | None


def _version(value: object) -> object:
    if value not in (1, 2, 3, "1", "2", "3") or isinstance(value, bool):
        raise ValueError(f"is {value}, but this gr-afdm reads versions 1 to 3. Update gr-afdm")
    return value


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

    version: Annotated[int, BeforeValidator(_version)] = 1
    date: str
    settings: Settings
    radio: str = ""  # its devices, gains and rate, in words
    reference: DirectPath
    snr_db: Real  # of the weakest element, after integration
    residual_db: Real  # what the fit leaves, against the known path
    phase_std_deg: Real = Field(ge=0)
    tx: tuple[Element, ...]
    rx: tuple[Element, ...]
    tx_coupling: Coupling | None = None
    rx_coupling: Coupling | None = None
    poses: tuple[CheckedPose, ...] | None = None
    latency_s: Real | None = Field(None, ge=-1, le=1)  # that all channels share, with one clock

    @model_validator(mode="after")
    def _consistent(self) -> "Calibration":
        for side, elements, coupling in (
            ("tx", self.tx, self.tx_coupling),
            ("rx", self.rx, self.rx_coupling),
        ):
            if coupling and len(coupling.real) != len(elements):
                raise ValueError(
                    f"{side}_coupling must have a row for each of {len(elements)} elements"
                )
        return self

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the calibration as JSON."""
        lacking = {"latency_s"} if self.latency_s is None else None
        current = self.model_copy(update={"version": 2 if lacking else 3})
        text = current.model_dump_json(indent=2, exclude=lacking)
        write_text(Path(path), _compact(text), overwrite)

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
            log.warning(
                f"the calibration is for {self.radio}, not {now}. Phases and delays may differ."
            )
        tx, rx = (_inverse(side, profile) for side in (self.tx, self.rx))
        reference = np.ones((profile.rx.channels - len(rx), rx.shape[1]))
        return (tx[:, None] * np.vstack([rx, reference])).astype(np.complex64)

    def decoupling(self, profile: Profile) -> tuple[Array, Array] | None:
        """Return the matrices that undo both arrays' coupling after the `weights`, if any."""
        if not (self.tx_coupling or self.rx_coupling):
            return None
        tx, rx = (np.eye(n, dtype=np.complex64) for n in (profile.tx.elements, profile.rx.channels))
        for matrix, coupling in ((tx, self.tx_coupling), (rx, self.rx_coupling)):
            if coupling:  # a rail's reference channel stands apart
                matrix[: len(coupling.real), : len(coupling.real)] = np.linalg.inv(coupling.matrix)
        return tx, rx


def _compact(text: str) -> str:
    """Return JSON with each list of numbers on one line."""
    return re.sub(r"\[[-+.,\de\s]+\]", lambda found: " ".join(found[0].split()), text) + "\n"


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
    ramps = ramps / np.array([element.ripple(ramps.shape[1]) for element in elements])
    return ramps * (10 ** (-gain / 20) * cis(-np.radians(phase)))[:, None]


def load_calibration(name: PathLike | Calibration) -> Calibration:
    """Return the calibration in a JSON file."""
    if isinstance(name, Calibration):
        return name
    return validate(Calibration, *read_json(name, "calibration"))
