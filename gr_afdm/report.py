"""What the receiver says about one coherent interval."""

import math
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar

from gr_afdm.tabular import html_table

Kind = TypeVar("Kind")


class _Record:
    def changed(self: Kind, **values: Any) -> Kind:
        """Return a copy with other values, as `dataclasses.replace` does in five times as long."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **values)
        if len(vars(copy)) > len(vars(self)):
            raise TypeError(f"{type(self).__name__} has no {min(values.keys() - vars(self))}")
        return copy


@dataclass(frozen=True, kw_only=True)
class Target(_Record):
    """One echo. A value is None where the data or the profile cannot give it."""

    aoa_deg: float | None  # None with one receive element
    range_m: float | None  # None where the wavefront cannot be told from a plane one
    aod_deg: float | None  # None with one transmit antenna
    delay_s: float
    doppler_hz: float
    snr_db: float | None = None  # integrated over the whole tensor
    aoa_std_deg: float | None = None
    range_std_m: float | None = None
    aod_std_deg: float | None = None
    delay_std_s: float | None = None
    doppler_std_hz: float | None = None
    near_field: bool = False
    path_length_m: float | None = None  # transmitter to target to receiver
    path_rate_mps: float | None = None  # positive when that path grows
    x_m: float | None = None
    y_m: float | None = None
    x_std_m: float | None = None
    y_std_m: float | None = None
    xy_correlation: float | None = None
    doppler_spread_hz: float | None = None  # root mean square; None for a point
    glint: bool = False  # one bright spot of a larger body
    distance_m: float | None = None  # from the receiver, as the path's length and the sites give it
    distance_std_m: float | None = None
    radial_speed_mps: float | None = None  # positive away; where both arrays stand in one place

    @property
    def angles_deg(self) -> list[float]:
        """The AoA and the AoD, each NaN where it is lacking."""
        return [math.nan if angle is None else angle for angle in (self.aoa_deg, self.aod_deg)]


@dataclass(frozen=True, kw_only=True)
class Track:
    """One whole body, at the middle of the interval. It keeps its `id`, and no other gets it."""

    id: int
    x_m: float
    y_m: float
    vx_mps: float
    vy_mps: float
    x_std_m: float
    y_std_m: float
    xy_correlation: float = 0.0
    vx_std_mps: float | None = None
    vy_std_mps: float | None = None
    unseen_s: float = 0.0  # since its last echo; meanwhile it is predicted
    length_m: float | None = None
    width_m: float | None = None
    heading_deg: float | None = None  # of its length, anticlockwise from x; kept while it stands


@dataclass(frozen=True, kw_only=True)
class Lock:
    """The synchroniser's state over one interval."""

    locked: bool = True  # an interval without lock gives no report
    carrier_offset_hz: float  # of the received carrier
    clock_offset_ppm: float  # positive when the receiver samples fast
    direct_snr_db: float  # per element, inside the bandwidth
    lost_intervals: int  # since the start


@dataclass(frozen=True, kw_only=True)
class RadioCounts:
    """What has gone wrong in the radios since the start."""

    overflows: int
    underflows: int
    late: int
    skipped_intervals: int  # because the computer could not keep up


@dataclass(frozen=True, kw_only=True)
class Correction:
    """The element responses that were measured on the direct path, and taken out."""

    tx_gain_db: tuple[float, ...]
    tx_phase_deg: tuple[float, ...]
    rx_gain_db: tuple[float, ...]
    rx_phase_deg: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class LinkStatus:
    """The data link. The packets count from the start, and the rest from the last report."""

    packets_received: int
    packets_lost: int
    evm_percent: float | None = None  # root mean square, against the nearest points
    throughput_bps: int | None = None  # of good payload
    constellation: tuple[float, ...] = ()  # I and Q in turn, of some equalised symbols


class DopplerLine(NamedTuple):
    """Something over `max_doppler_hz`, as the receiver heard it before it summed the frames."""

    doppler_hz: float
    snr: float
    matters: bool  # it is as strong as a person


class TrueEcho(NamedTuple):
    """An echo of an emulated scene, as a faultless report would state it."""

    aoa_deg: float
    range_m: float | None
    aod_deg: float
    delay_s: float
    doppler_hz: float
    gain_db: float
    kind: str = "path"  # or direct, leakage, point or person


class Body(NamedTuple):
    """Where a person, a moving point or a vehicle of an emulated scene really is."""

    x_m: float
    y_m: float
    vx_mps: float
    vy_mps: float
    length_m: float | None = None  # of a vehicle
    width_m: float | None = None
    kind: str = "point"  # or person, car or lorry


def _nested(value: Any, sequence: type) -> Any:
    """Return plain values with every list or tuple in them as a `sequence`."""
    if value is None or isinstance(value, (float, int, str)):
        return value
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, (TrueEcho, Body, DopplerLine)):
        return value._asdict()
    if isinstance(value, dict):
        return {key: _nested(item, sequence) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return sequence(_nested(item, sequence) for item in value)
    return value


@dataclass(frozen=True, kw_only=True)
class Report(_Record):
    """The targets of the interval that starts `time_s` after the first sample."""

    time_s: float
    targets: tuple[Target, ...]
    levels_db: tuple[float, ...] | None = None  # mean power per channel, for up to 16 channels
    sync: Lock | None = None
    radio: RadioCounts | None = None
    calibration_error_deg: float | None = None  # against the profile's direct path
    joint_misfit_db: tuple[float, ...] | None = None  # of a rail's neighbouring stops
    correction: Correction | None = None
    tracks: tuple[Track, ...] | None = None  # where the profile places both sites
    interference: float | None = None  # the share of the slots that bursts took
    flags: tuple[str, ...] | None = None  # why it should not be trusted; None if it is sound
    link: LinkStatus | None = None
    fast_lines: tuple[DopplerLine, ...] | None = None  # only on the way to the estimator
    truth: tuple[TrueEcho, ...] | None = None  # set beside it afterwards, if the scene is known
    true_tracks: tuple[Body, ...] | None = None

    def _repr_html_(self) -> str:
        data, flags = self.to_dict(), f", flagged {' '.join(self.flags)}" if self.flags else ""
        tables = [html_table(data["targets"], f"{self.time_s:.4f} s{flags}: targets")]
        keys = [key for key in ("truth", "tracks", "true_tracks") if data.get(key)]
        return "".join(tables + [html_table(data[key], key.replace("_", " ")) for key in keys])

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values, as a line of `--format jsonl` has them."""
        data = {key: value for key, value in vars(self).items() if value is not None}
        return dict(_nested(data, list))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Report":
        """Return the report that `to_dict` gave. Other keys are left out."""
        keys = _nested({f.name: data[f.name] for f in fields(cls) if f.name in data}, tuple)
        lists = {"targets": Target, "tracks": Track, "truth": TrueEcho, "true_tracks": Body}
        lists["fast_lines"] = DopplerLine
        for key in lists.keys() & keys.keys():
            keys[key] = tuple(lists[key](**each) for each in keys[key])
        parts = {"sync": Lock, "radio": RadioCounts, "correction": Correction, "link": LinkStatus}
        for key, kind in parts.items():
            keys[key] = kind(**keys[key]) if key in keys else None
        return cls(**keys)
