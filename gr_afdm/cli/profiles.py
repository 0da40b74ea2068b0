"""`gr-afdm profiles`."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from gr_afdm.settings.profile import Profile


def _row(name: str, profile: "Profile") -> list[str]:
    import math

    wave, radio = profile.waveform, profile.radio
    devices = dict.fromkeys([radio.tx.device, radio.rx.device]) if radio else ["emulator"]
    observed_s = profile.interval_s if profile.frames > 1 else 1 / wave.spacing_hz
    count = profile.rx.elements
    length = profile.aperture_m / wave.wavelength_m * count / max(count - 1, 1)
    return [
        name,
        " to ".join(devices),
        f"{profile.tx.elements}×{profile.rx.elements}"
        + f" ({profile.rx.stops} stops)" * (profile.rx.stops > 1),
        f"{wave.carrier_hz / 1e9:g}",
        f"{wave.sample_rate_hz / 1e6:g}",
        f"{1e9 / wave.bandwidth_hz:.0f}",
        "still" if profile.rx.subarray else f"{wave.wavelength_m / observed_s:.3g}",
        f"{math.degrees(1 / length):.2g}" if length > 0.6 else "none",
        f"{profile.near_field_m:.3g}",
    ]


@click.command("profiles")
@click.argument("names", nargs=-1, metavar="[PROFILE]...")
@click.option("--show", is_flag=True, help="Print a shipped profile or scene, to edit a copy.")
def command(names: tuple[str, ...], show: bool) -> None:
    """List the shipped profiles, or check the given ones, with what each can resolve.

    The figures are the spacing at which two equal targets come apart. One target alone is measured
    far more finely. Speed is the rate of the whole path's length.
    """
    from gr_afdm.errors import log
    from gr_afdm.estimation.ambiguities import ambiguities
    from gr_afdm.settings.profile import load_profile
    from gr_afdm.settings.tables import PROFILES, SCENES, locate, shipped_names
    from gr_afdm.system.files import read_text
    from gr_afdm.view.text import render

    if show:
        if len(names) != 1:
            raise click.UsageError("--show takes one name: a profile's, or scene:NAME.")
        scene = names[0].startswith("scene:")
        place = (SCENES, "scene") if scene else (PROFILES, "profile")
        return click.echo(read_text(locate(names[0].removeprefix("scene:"), *place)), nl=False)
    profiles = {name: load_profile(name) for name in names or shipped_names(PROFILES)}
    headings = [
        "Profile",
        "Radios",
        "Tx×Rx",
        "GHz",
        "MS/s",
        "Delay ns",
        "Speed m/s",
        "Angle °",
        "Near field m",
    ]
    click.echo(render(headings, [_row(*item) for item in profiles.items()], left=3), nl=False)
    if not names:
        click.echo(
            "\nDelay, speed and angle are resolutions. No profile has run on a real radio.\n"
            f"Scenes: {', '.join(shipped_names(SCENES))}."
        )
    for name, profile in profiles.items():
        for warning in ambiguities(profile):
            log.warning(f"{name}: {warning}")
