"""What a profile's tables must satisfy together. Each fault is a ValueError of one line."""

from typing import TYPE_CHECKING

from gr_afdm.settings import limits
from gr_afdm.settings.devices import End
from gr_afdm.settings.link import LEAST_PACKET_BYTES
from gr_afdm.settings.sections import TARGET_HEIGHT_M, Tracking
from gr_afdm.settings.subcarriers import NO_PILOT
from gr_afdm.system.outputs import byte_size

if TYPE_CHECKING:
    from gr_afdm.settings.profile import Profile


def check(profile: "Profile") -> None:
    for rule in (_within_limits, _consistent, _placed, _summable):
        rule(profile)


def _within_limits(profile: "Profile") -> None:
    channels = max(profile.rx.elements, profile.tx.elements)
    needed = 8 * channels * profile.frames * profile.frame_samples
    if not profile.has_pilot:
        needed = (
            8 * profile.rx.elements * profile.tx.elements * profile.frames * profile.waveform.used
        )
    cost = f"one interval's samples would take {byte_size(min(needed, 10**30))}"
    for name, value, most in (
        ("rx.elements", profile.rx.elements, limits.RX_ELEMENTS),
        ("tx.elements", profile.tx.elements, limits.TX_ELEMENTS),
        ("waveform.subcarriers", profile.waveform.subcarriers, limits.SUBCARRIERS),
        ("waveform.prefix", profile.waveform.prefix, limits.PREFIX),
    ):
        if value > most:
            raise ValueError(f"{name} is {value}, over the limit of {most}; {cost}")
    if (prefix := profile.waveform.prefix) * profile.waveform.subcarriers > limits.DELAY_TABLE:
        raise ValueError(
            f"waveform.prefix times subcarriers is over the limit of {limits.DELAY_TABLE}. "
            f"With a prefix of {prefix}, give up to {limits.DELAY_TABLE // prefix} subcarriers"
        )
    if needed > limits.INTERVAL_BYTES:
        raise ValueError(
            f"{cost}, over the limit of {byte_size(limits.INTERVAL_BYTES)}. Lower "
            "processing.frames_per_estimate, rx.elements or waveform.slot"
        )


def _consistent(profile: "Profile") -> None:
    wave, processing = profile.waveform, profile.processing
    if processing.remove_static and profile.frames < 2:
        raise ValueError("processing.remove_static needs a frames_per_estimate of 2 or more")
    if profile.min_range_m < profile.aperture_m / 2:
        raise ValueError(
            f"processing.min_range_m is under half the aperture of {profile.aperture_m:.3g} m"
        )
    if not profile.has_pilot:
        if profile.radio or profile.link or profile.wiring or processing.report_every_s:
            raise ValueError(NO_PILOT[:-1])
        return
    if (processing.max_doppler_hz or 0) > 8 * wave.spacing_hz:
        raise ValueError(
            f"processing.max_doppler_hz is over 8 subcarriers, {8 * wave.spacing_hz:g} Hz"
        )
    if (profile.free_running or profile.link) and not wave.cyclic:
        what = 'processing.sync = "direct_path"' if profile.free_running else "[link]"
        raise ValueError(
            f"{what} shifts symbols cyclically, so waveform.c1 must be "
            "a multiple of 1/(2·subcarriers), or of 1/subcarriers if that is odd"
        )
    if profile.link and profile.packet_bytes < LEAST_PACKET_BYTES:
        raise ValueError(
            f"a frame's data slots hold {max(profile.packet_bytes, 0)} bytes, and a packet needs "
            f"{LEAST_PACKET_BYTES}. Raise link.data_slots to "
            f"{profile.link.fewest_slots(wave.subcarriers)}"
        )
    if profile.free_running and wave.prefix < 4:
        raise ValueError('processing.sync = "direct_path" needs a waveform.prefix of 4 or more')
    if profile.period_samples is not None and profile.period_samples <= profile.burst_samples:
        least_s = (profile.burst_samples + profile.frame_samples) / wave.sample_rate_hz
        raise ValueError(
            f"processing.report_every_s leaves no pause between bursts. Give {least_s:.3g} or "
            "more, or leave it out"
        )
    if wave.compared_as and (profile.radio or profile.link):
        raise ValueError("waveform.compared_as is for emulated sensing: no [radio] or [link]")
    if profile.wiring:
        profile.wiring.check(profile.rx.channels)
    if profile.radio:
        if not (profile.free_running or profile.radio.start_together):
            raise ValueError(
                "only one USRP starts both ends at a set time. These radios need "
                'processing.sync = "direct_path"'
            )
        channels: dict[End, int] = {"tx": profile.channels("tx"), "rx": profile.rx.channels}
        profile.radio.check(channels, profile.tx.elements, wave, profile.burst_samples)


def _placed(profile: "Profile") -> None:
    for key in ("position_m", "height_m"):
        if (getattr(profile.tx, key) is None) != (getattr(profile.rx, key) is None):
            raise ValueError(f"{key} is given for one of tx and rx. Give both or neither")
    if profile.rx.elements == 1 and profile.tracking.area_m:
        raise ValueError("tracking.area_m needs an angle, and so two or more rx.elements")
    if profile.rx.position_m is None and (
        profile.has_heights or profile.tracking.model_dump() != Tracking().model_dump()
    ):
        what = "height_m" if profile.has_heights else "[tracking]"
        raise ValueError(f"{what} needs the two sites. Give position_m under [tx] and [rx]")
    if profile.tracking.target_height_m != TARGET_HEIGHT_M and not profile.has_heights:
        raise ValueError("tracking.target_height_m needs height_m under [tx] and [rx]")


def _summable(profile: "Profile") -> None:
    if profile.summed in (allowed := profile.possible_sums):
        return
    if len(allowed) == 1:
        raise ValueError(
            'processing.summed_frames needs sync = "direct_path", oversampling, no [link], many '
            "frames, and a max_doppler_hz far under their rate"
        )
    raise ValueError(
        f"processing.summed_frames may be {', '.join(map(str, allowed))} with this "
        "frames_per_estimate and max_doppler_hz"
    )
