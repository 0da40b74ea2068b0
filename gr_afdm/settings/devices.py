"""What each radio can do, so that a profile is checked before any driver is loaded.

The figures come from the vendors' documents. None has been confirmed on a real radio.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from gr_afdm.settings.sections import Waveform
from gr_afdm.settings.switch import Switch
from gr_afdm.settings.tables import Real, Table, lower_case

End = Literal["tx", "rx"]
SPARE_FRAMES = 12  # a burst holds one interval, and these for finding the frame


@dataclass(frozen=True, kw_only=True)
class Device:
    driver: str
    channels: dict[End, int]
    carrier_hz: tuple[float, float]
    gain_db: dict[End, tuple[float, float]]
    clocks_hz: tuple[float, ...] = ()  # the master clocks, if they are fixed ones
    clock_range_hz: tuple[float, float] = (0, 0)  # or their range, with two channels
    links: dict[str, float] = field(default_factory=dict)  # samples a second, in all
    half_duplex: bool = False  # both directions share the link's rate
    burst_bytes: int = 0  # the receive buffer, for a device that cannot stream
    uhd_type: str = ""
    subdevs: dict[End, str] = field(default_factory=dict)
    rx_antennas: tuple[str, ...] = ("RX2",)  # repeated over the channels
    tx_antenna: str = "TX/RX"
    timed_tuning: bool = False
    lo_sources: tuple[str, ...] = ()  # for sharing channel 0's receive LO
    rfnoc: bool = False  # a networked USRP, whose Replay block can loop a frame
    queue: int = 0  # how many timed commands may wait
    gpio_bank: str = ""
    gpio_pins: int = 0
    gpio_source: str = ""  # gives a pin to the first radio block
    phases_repeat: bool = True  # between its channels, from one start to the next
    tracks_offsets: bool = False  # a USRP whose DC and I/Q loops run unless they are stopped
    widest_filter_hz: float = 56e6  # an AD9361's. Its driver clips a wider one


# The radio block's FIFO has 512 words (noc_shell_radio.v), and a timed write takes 6. UHD counts 5
# for each (ctrlport_endpoint.cpp), and so blocks only at 102.
_RFNOC_QUEUE = 512 // 6
AD936X_PASSBAND = 0.4  # of the sample rate, each side of the LO: about that of pyadi-iio's filters

_X310_LINKS = {"10gbe": 200e6, "1gbe": 20e6}
DEVICES = {
    "b210": Device(
        driver="usrp",
        channels={"tx": 2, "rx": 2},
        carrier_hz=(70e6, 6e9),
        gain_db={"tx": (0, 89.75), "rx": (0, 76)},
        clock_range_hz=(5e6, 30.72e6),
        links={"usb3": 56e6, "usb2": 8e6},
        half_duplex=True,
        uhd_type="b200",
        subdevs={"tx": "A:A A:B", "rx": "A:A A:B"},
        queue=3,  # UHD waits for an answer at so many (b200_radio_ctrl_core.cpp)
        tracks_offsets=True,
    ),
    "x310-ubx": Device(
        driver="usrp",
        channels={"tx": 2, "rx": 2},
        carrier_hz=(10e6, 6e9),
        gain_db={"tx": (0, 31.5), "rx": (0, 31.5)},
        clocks_hz=(200e6, 184.32e6),
        links=_X310_LINKS,
        uhd_type="x300",
        subdevs={"tx": "A:0 B:0", "rx": "A:0 B:0"},
        timed_tuning=True,
        rfnoc=True,
        queue=_RFNOC_QUEUE,
        gpio_bank="FP0",
        gpio_pins=12,
        gpio_source="RFA",
    ),
    "x310-twinrx": Device(
        driver="usrp",
        channels={"tx": 0, "rx": 4},
        carrier_hz=(10e6, 6e9),
        gain_db={"rx": (0, 93)},
        clocks_hz=(200e6,),
        links=_X310_LINKS,
        uhd_type="x300",
        subdevs={"rx": "A:0 A:1 B:0 B:1"},
        rx_antennas=("RX1", "RX2"),
        timed_tuning=True,
        lo_sources=("internal", "companion", "external", "external"),
        rfnoc=True,
    ),
    "n310": Device(
        driver="usrp",
        channels={"tx": 4, "rx": 4},
        carrier_hz=(10e6, 6e9),
        gain_db={"tx": (0, 65), "rx": (0, 75)},
        clocks_hz=(122.88e6, 125e6, 153.6e6),
        links={"10gbe": 250e6, "1gbe": 20e6},
        uhd_type="n3xx",
        rfnoc=True,
        queue=_RFNOC_QUEUE,
        gpio_bank="FP0",
        gpio_pins=12,
        gpio_source="RF0",
        phases_repeat=False,
        subdevs={"tx": "A:0 A:1 B:0 B:1", "rx": "A:0 A:1 B:0 B:1"},
    ),
    "x410": Device(
        driver="usrp",
        channels={"tx": 4, "rx": 4},
        carrier_hz=(1e6, 7.2e9),
        gain_db={"tx": (0, 60), "rx": (0, 60)},
        clocks_hz=(245.76e6, 250e6),
        links={"10gbe": 250e6, "100gbe": 1000e6, "1gbe": 20e6},
        uhd_type="x4xx",
        subdevs={"tx": "A:0 A:1 B:0 B:1", "rx": "A:0 A:1 B:0 B:1"},
        rx_antennas=("RX1",),
        tx_antenna="TX/RX0",
        rfnoc=True,
        queue=_RFNOC_QUEUE,
        gpio_bank="GPIO",
        gpio_pins=24,
        gpio_source="DB0_RF0",
        phases_repeat=False,
    ),
    "pluto": Device(
        driver="pluto",
        channels={"tx": 2, "rx": 2},
        carrier_hz=(325e6, 3.8e9),
        gain_db={"tx": (-89.75, 0), "rx": (0, 71)},
        clock_range_hz=(2.1e6, 30.72e6),
        burst_bytes=16 << 20,
        widest_filter_hz=20e6,  # of its AD9363
    ),
    "fmcomms5": Device(
        driver="pluto",
        channels={"tx": 4, "rx": 4},
        carrier_hz=(70e6, 6e9),  # that of its two AD9361
        gain_db={"tx": (-89.75, 0), "rx": (0, 62)},
        clock_range_hz=(2.1e6, 30.72e6),
        burst_bytes=16 << 20,
        phases_repeat=False,  # between its two chips
    ),
}

Name = Annotated[str, BeforeValidator(lower_case)]
Source = Annotated[Literal["internal", "external", "gpsdo"], BeforeValidator(lower_case)]
_USRP_KEYS = {"link", "master_clock_hz", "clock_source", "time_source", "antenna"}


class Port(Table):
    """One end's radio. `device` may also be a user's own driver, as FILE.py:Class."""

    device: str
    gain_db: Real
    link: Name | None = None
    master_clock_hz: Real | None = Field(None, gt=0)
    clock_source: Source = "internal"
    time_source: Source = "internal"
    antenna: str | None = None
    lo_offset_hz: Real = 0.0
    share_lo: bool = False

    @field_validator("device")
    @classmethod
    def _known(cls, name: str) -> str:
        if ":" not in name and lower_case(name) not in DEVICES:
            raise ValueError(f"is {name!r}, not one of {', '.join(DEVICES)} or FILE.py:Class")
        return name if ":" in name else str(lower_case(name))

    def clock_hz(self, rate_hz: float) -> float | None:
        """Return the master clock: the one stated, or the first that the rate divides evenly."""
        device = DEVICES[self.device]
        low, high = device.clock_range_hz
        clocks = device.clocks_hz or [
            rate_hz * n for n in (4, 2, 1, 8, 16, 32) if low <= rate_hz * n <= high
        ]
        if stated := self.master_clock_hz:
            clocks = [stated] * (stated in device.clocks_hz or low <= stated <= high)
        return next(
            (
                hz
                for hz in clocks
                if hz >= rate_hz and abs(hz / rate_hz - round(hz / rate_hz)) < 1e-9
            ),
            None,
        )

    def check(self, end: End, channels: int, wave: Waveform) -> None:
        """Raise a ValueError that names what the device cannot do."""
        carrier_hz, rate_hz = wave.carrier_hz, wave.sample_rate_hz
        if self.device not in DEVICES:
            return
        device, name = DEVICES[self.device], f"radio.{end}.device {self.device}"
        if channels > device.channels[end]:
            raise ValueError(
                f"{name} has {device.channels[end]} {end} channels, but {channels} are needed"
            )
        if not device.carrier_hz[0] <= carrier_hz + self.lo_offset_hz <= device.carrier_hz[1]:
            span = " to ".join(f"{hz / 1e6:g}" for hz in device.carrier_hz)
            raise ValueError(f"{name} tunes from {span} MHz, which leaves out waveform.carrier_hz")
        low, high = device.gain_db[end]
        if not low <= self.gain_db <= high:
            raise ValueError(f"radio.{end}.gain_db must be {low:g} to {high:g} on a {self.device}")
        given = {key for key in _USRP_KEYS if getattr(self, key) != Port.model_fields[key].default}
        if device.driver != "usrp" and given:
            raise ValueError(f"radio.{end}.{min(given)} is for USRPs only")
        if self.share_lo and not (device.lo_sources and end == "rx"):
            raise ValueError(f"radio.{end}.share_lo is for an x310-twinrx only")
        if self.link is not None and self.link not in device.links:
            raise ValueError(f"radio.{end}.link must be one of {', '.join(device.links)}")
        clock_hz = self.clock_hz(rate_hz)
        if clock_hz is None or (device.burst_bytes and rate_hz < device.clock_range_hz[0]):
            listed = " or ".join(f"{hz / 1e6:g}" for hz in device.clocks_hz)
            listed = listed or " to ".join(f"{hz / 1e6:g}" for hz in device.clock_range_hz)
            raise ValueError(
                f"{name} cannot make {rate_hz / 1e6:g} MS/s (waveform.bandwidth_hz × oversampling):"
                f" the rate must divide its master_clock_hz, {listed} MHz"
            )
        most_hz, more = (clock_hz - rate_hz) / 2, ""
        if device.driver != "usrp":  # the host shifts the band
            most_hz = max(AD936X_PASSBAND * rate_hz - wave.bandwidth_hz / 2, 0)
            more = ", or raise waveform.oversampling"
        if abs(self.lo_offset_hz) > most_hz:
            raise ValueError(f"radio.{end}.lo_offset_hz must be within ±{most_hz:g}{more}")
        self.check_link(channels * rate_hz)

    def check_link(self, total_rate_hz: float) -> None:
        links = DEVICES[self.device].links
        link = self.link or next(iter(links), None)
        if link and total_rate_hz > links[link]:
            raise ValueError(
                f"a {self.device} carries {links[link] / 1e6:g} MS/s over its link {link}, but "
                f"{total_rate_hz / 1e6:g} are needed in all. Lower waveform.bandwidth_hz"
            )


class Radios(Table):
    """The two ends. They are one device unless they are of two kinds, or `separate` is set."""

    tx: Port
    rx: Port
    separate: bool = False
    switch: Switch | None = None

    @property
    def one_device(self) -> bool:
        return not self.separate and self.tx.device == self.rx.device

    @property
    def start_together(self) -> bool:
        """Whether both ends count one clock, and can start at a set time of it."""
        device = DEVICES.get(self.rx.device)
        return bool(self.one_device and device and device.driver == "usrp")

    def _check_switch(self, switch: Switch, antennas: int, wave: Waveform) -> None:
        name, device = self.tx.device, DEVICES.get(self.tx.device)
        if device is None or device.driver != "usrp":
            raise ValueError("[radio.switch] needs a USRP as radio.tx.device")
        switch.check(wave, antennas, name, device.queue)
        if switch.bank != device.gpio_bank:
            raise ValueError(f'radio.switch.bank must be "{device.gpio_bank}" on the {name}')
        if max(switch.pins) >= device.gpio_pins:
            raise ValueError(f"radio.switch.pins must be 0 to {device.gpio_pins - 1} on the {name}")

    def check(self, channels: dict[End, int], antennas: int, wave: Waveform, burst: int) -> None:
        """Raise a ValueError that names what cannot be done. `burst` counts samples."""
        self.tx.check("tx", channels["tx"], wave)
        self.rx.check("rx", channels["rx"], wave)
        if self.switch:
            self._check_switch(self.switch, antennas, wave)
        device = DEVICES.get(self.rx.device)
        if device and 0 < device.burst_bytes < 4 * channels["rx"] * burst:
            raise ValueError(
                f"one interval takes {4e-6 * channels['rx'] * burst:.1f} MB, more than the receive "
                f"buffer of a {self.rx.device}. Lower processing.frames_per_estimate"
            )
        if not (device and self.one_device):
            return
        for key in ("link", "master_clock_hz", "clock_source", "time_source"):
            if getattr(self.tx, key) != getattr(self.rx, key):
                raise ValueError(f"radio.tx and radio.rx are one device, but differ in {key}")
        if device.half_duplex:
            self.rx.check_link(sum(channels.values()) * wave.sample_rate_hz)
        if self.rx.device == "b210" and channels["tx"] != channels["rx"]:
            raise ValueError("one b210 refuses unequal tx and rx channels. Use 2 and 2, or 1 and 1")
