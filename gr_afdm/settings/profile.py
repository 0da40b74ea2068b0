"""A profile: the waveform, the two arrays and the processing that both ends agree on."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr, SerializeAsAny, model_validator

from gr_afdm.dsp.arrays import Array
from gr_afdm.dsp.geometry import Pose
from gr_afdm.errors import NO_SITES, AfdmError
from gr_afdm.settings.consistency import check
from gr_afdm.settings.devices import DEVICES, SPARE_FRAMES, End, Radios
from gr_afdm.settings.link import Link
from gr_afdm.settings.sections import (
    DirectPath,
    Processing,
    RxSite,
    Site,
    Tracking,
    Waveform,
    Wiring,
)
from gr_afdm.settings.subcarriers import NO_PILOT, Subcarriers, waveform_of
from gr_afdm.settings.tables import PROFILES, Table, Version, read_toml, validate
from gr_afdm.system.files import PathLike

WALKER_MPS = 1.0
MONOSTATIC_M = 1.0  # sites nearer to each other are one place, and their direct path is leakage
SUMS_PER_CYCLE = 3  # of the fastest Doppler, at least. A mover at that limit then loses 1.7 dB
FEWEST_SUMS = 32  # in an interval, so that the floor of a Doppler spectrum is still known


class Profile(Table):
    """Everything that a transmitter, a receiver and a recording must agree on."""

    version: Version = 1
    description: str = ""
    waveform: Annotated[SerializeAsAny[Waveform], BeforeValidator(waveform_of)]
    tx: Site
    rx: RxSite
    processing: Processing = Field(default_factory=Processing)
    direct_path: DirectPath | None = None
    radio: Radios | None = None
    tracking: Tracking = Field(default_factory=Tracking)
    wiring: Wiring | None = None
    link: Link | None = None
    _drivers_from_file: frozenset[str] = PrivateAttr(frozenset())  # they need consent

    @model_validator(mode="after")
    def _checked(self) -> "Profile":
        check(self)
        return self

    @property
    def has_pilot(self) -> bool:
        """Whether it is for samples, and not for a file of channels."""
        return not isinstance(self.waveform, Subcarriers)

    def require_pilot(self) -> None:
        if not self.has_pilot:
            raise AfdmError(NO_PILOT)

    def for_channels(self, grid: Subcarriers) -> "Profile":
        """Return it with a file's grid for a waveform, and without what concerns only samples."""
        data = self.model_dump(exclude_unset=True, exclude={"radio", "link", "wiring"})
        for key in ("report_every_s", "summed_frames"):
            data.get("processing", {}).pop(key, None)
        return validate(Profile, data | {"waveform": grid}, "profile")

    @property
    def has_heights(self) -> bool:
        return self.rx.height_m is not None

    @property
    def is_monostatic(self) -> bool:
        return self.rx.position_m is not None and (self.baseline_m or 0) < MONOSTATIC_M

    @property
    def follows_carrier(self) -> bool:
        """Whether each frame's phase comes from the direct path. One radio has one oscillator."""
        is_one = self.is_monostatic and (self.radio is None or self.radio.one_device)
        return self.free_running and not (is_one and self.has_pilot)

    @property
    def no_tracks(self) -> str:
        """Why there can be no tracks, or nothing if there can."""
        if self.rx.elements == 1:
            return "tracks need an angle, which one receive element cannot give."
        if not self.has_pilot and self.frames == 1 and self.rx.position_m is not None:
            return "tracks need a Doppler. Raise processing.frames_per_estimate from one snapshot."
        return NO_SITES if self.rx.position_m is None else ""

    def poses(self, flat_m: float | None = None) -> tuple[Pose, Pose]:
        """Return the placed tx and rx. Without heights they are at `flat_m`, or the targets'."""
        flat_m = self.tracking.target_height_m if flat_m is None else flat_m
        return self.tx.pose(flat_m), self.rx.pose(flat_m)

    @property
    def free_running(self) -> bool:
        """Whether the receiver takes its time and frequency from the direct path."""
        return self.processing.sync == "direct_path"

    @property
    def frames(self) -> int:
        return self.processing.frames_per_estimate

    @property
    def fastest_hz(self) -> float:
        """The largest Doppler that is sought."""
        chosen = self.processing.max_doppler_hz
        return math.inf if chosen is None else chosen

    @property
    def possible_sums(self) -> list[int]:
        """The counts of frames that may be summed into one, in rising order."""
        if not (self.free_running and self.has_pilot and self.fastest_hz) or self.link:
            return [1]
        if self.waveform.oversampling == 1:  # frames cut a sample apart would cancel at the edge
            return [1]
        most = min(1 / (SUMS_PER_CYCLE * self.fastest_hz * self.frame_s), self.frames / FEWEST_SUMS)
        return [n for n in range(1, max(int(most + 1e-9), 1) + 1) if self.frames % n == 0]

    @property
    def summed(self) -> int:
        """How many frames on the air make one frame of a tensor."""
        return self.processing.summed_frames or 1

    @property
    def tensor_frames(self) -> int:
        return self.frames // self.summed

    @property
    def tensor_frame_s(self) -> float:
        return self.frame_s * self.summed

    def with_sums(self) -> "Profile":
        """Return it with as many frames summed as its Doppler limit allows, unless it chooses."""
        count = self.processing.summed_frames or self.possible_sums[-1]
        return self if count == self.summed else self.changed(processing={"summed_frames": count})

    @property
    def sensing_slots(self) -> int:
        """One slot per antenna, after a marker if the receiver has to find the frame."""
        return self.tx.elements + self.free_running

    @property
    def data_slots(self) -> int:
        return self.link.slots(self.tx.elements, self.waveform.subcarriers) if self.link else 0

    @property
    def packet_bytes(self) -> int:
        """What a frame's data slots hold, with the header and the CRC."""
        symbols = self.data_slots * self.waveform.subcarriers
        return self.link.packet_bytes(symbols) if self.link else 0

    @property
    def frame_slots(self) -> int:
        return self.sensing_slots + self.data_slots

    @property
    def frame_samples(self) -> int:
        return self.frame_slots * self.waveform.slot_samples

    @property
    def frame_s(self) -> float:
        wave = self.waveform
        return wave.snapshot_s if isinstance(wave, Subcarriers) else self.frame_slots * wave.slot_s

    @property
    def interval_samples(self) -> int:
        return self.frames * self.frame_samples

    @property
    def burst_samples(self) -> int:
        """What a receiver that starts anywhere must hear for one report."""
        spare = SPARE_FRAMES if self.free_running else bool(self.radio)  # one, for its latency
        return self.interval_samples + spare * self.frame_samples

    @property
    def period_samples(self) -> int | None:
        """From one burst's start to the next one's, in whole frames, if the profile asks."""
        every_s = self.processing.report_every_s
        return None if every_s is None else round(every_s / self.frame_s) * self.frame_samples

    @property
    def in_bursts(self) -> bool:
        """Whether the receiver takes one interval at a time: on request, or as its radio must."""
        device = DEVICES.get(self.radio.rx.device) if self.radio else None
        return bool(self.period_samples or (device and device.burst_bytes))

    def samples_for(self, reports: int) -> int:
        """Return how many samples a radio must deliver for so many reports."""
        each = self.burst_samples if self.in_bursts else self.interval_samples
        return self.burst_samples + (reports - 1) * each

    def samples_in(self, seconds: float) -> int:
        """Return how many samples are taken in so long."""
        samples, period = max(round(seconds * self.waveform.sample_rate_hz), 1), self.period_samples
        return -(-samples // period) * self.burst_samples if period else samples

    def channels(self, end: End) -> int:
        """Return how many of the radio's channels an end takes. A switch needs one."""
        if end == "rx":
            return self.rx.channels
        return 1 if self.radio and self.radio.switch else self.tx.elements

    @property
    def interval_s(self) -> float:
        """The time that one report integrates."""
        return self.frames * self.frame_s

    @property
    def removes_static(self) -> bool:
        chosen = self.processing.remove_static
        return self.free_running and self.frames > 1 if chosen is None else chosen

    @property
    def separates_static(self) -> bool:
        """Whether movers are sought without the static part, which would else outshine them.

        Between placed sites they are, if a walker's path changes by a wavelength in an interval.
        """
        resolves_a_walk = 2 * WALKER_MPS * self.interval_s >= self.waveform.wavelength_m
        is_wanted = self.rx.position_m is not None and resolves_a_walk
        return self.frames > 1 and (self.free_running or self.removes_static or is_wanted)

    @property
    def rx_positions_m(self) -> Array:
        return self.rx.offsets_wavelengths * self.waveform.wavelength_m

    @property
    def tx_positions_m(self) -> Array:
        return self.tx.offsets_wavelengths * self.waveform.wavelength_m

    @property
    def aperture_m(self) -> float:
        listed, spacing = self.rx.positions_wavelengths, self.rx.spacing_wavelengths
        span = max(listed) - min(listed) if listed else (self.rx.elements - 1) * spacing
        return span * self.waveform.wavelength_m

    @property
    def near_field_m(self) -> float:
        """The Rayleigh distance, 2 D² / λ."""
        return 2 * self.aperture_m**2 / self.waveform.wavelength_m

    @property
    def min_range_m(self) -> float:
        return self.processing.min_range_m or max(self.aperture_m, 10 * self.waveform.wavelength_m)

    @property
    def baseline_m(self) -> float | None:
        """The length of the direct path, if the profile states it."""
        if self.tx.position_m is not None and self.rx.position_m is not None:
            rise_m = (self.tx.height_m or 0) - (self.rx.height_m or 0)
            return math.hypot(math.dist(self.tx.position_m, self.rx.position_m), rise_m)
        return self.direct_path.range_m if self.direct_path else None

    def changed(self, **tables: dict[str, Any] | None) -> "Profile":
        """Return a checked copy with some keys replaced: `changed(rx={"elements": 64})`."""
        data = self.model_dump(exclude_unset=True)
        for name, keys in tables.items():
            data[name] = None if keys is None else (data.get(name) or {}) | keys
        profile = validate(Profile, data, "profile")
        profile._drivers_from_file = self._drivers_from_file
        return profile

    def frozen(self) -> "Profile":
        """Return the profile of a scene that stands still, seen as the mean of its frames."""
        still = {"frames_per_estimate": 1, "remove_static": False, "max_doppler_hz": 0}
        unset = dict.fromkeys(["report_every_s", "summed_frames"])
        return self.changed(processing=still | unset, radio=None)

    def at_one_stop(self) -> "Profile":
        """Return the profile of the subarray alone, or this one if it has none."""
        part = self.rx.subarray
        if part is None:
            return self
        rx = {"elements": max(part.channels, 2), "subarray": None}
        return self.changed(rx=rx, radio=None)

    def in_one_place(self) -> "Profile":
        """Return `at_one_stop`, if one stop's channels make an array that can sense alone."""
        if self.rx.subarray and self.rx.subarray.reference:
            raise AfdmError(
                "with rx.subarray.reference, the channels of one stop are no array. Use record and "
                "stitch with this profile."
            )
        return self.at_one_stop()


def load_profile(name: PathLike | Profile) -> Profile:
    """Return the profile in a TOML file, or the shipped one of that name."""
    if isinstance(name, Profile):
        return name
    return stored_profile(*read_toml(name, PROFILES, "profile"))


def stored_profile(stored: Any, source: str) -> Profile:
    """Return the profile in a file's tables. It remembers which code the file names."""
    profile = validate(Profile, stored, source)
    ports = (profile.radio.tx, profile.radio.rx) if profile.radio else ()
    profile._drivers_from_file = frozenset(port.device for port in ports) - DEVICES.keys()
    return profile


def drivers_from_file(profile: Profile) -> frozenset[str]:
    """Return the drivers that the profile's file named, and the user's program did not."""
    return profile._drivers_from_file
