"""The options that say which radios a command uses."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gr_afdm.cli import options

if TYPE_CHECKING:
    from gr_afdm.link.files import SentFile
    from gr_afdm.radio.station import Station
    from gr_afdm.settings.profile import Profile

KEYS = ("address", "tx_address", "emulate", "paced", "only", "tx_gain_db", "rx_gain_db")


def radios(*ends: str) -> options.Decorator:
    """Return the options, for a command that can run any of `ends` alone."""
    gain = {"type": options.Finite(), "metavar": "DB", "help": "In place of the profile's."}
    return options.stacked(
        click.option("--address", metavar="A", help="The radio: addr=IP, serial=N or ip:HOST."),
        click.option("--tx-address", metavar="A", help="The transmitter, if it is another device."),
        click.option("--emulate", metavar="SCENE", help="Use emulated devices, in this scene."),
        click.option(
            "--paced",
            is_flag=True,
            default=None,
            help="With --emulate: the USRPs run on the wall clock, to show if this host keeps up.",
        ),
        click.option(
            "--only",
            type=click.Choice(ends, case_sensitive=False),
            help="Run one end; another host runs the other.",
        ),
        click.option("--tx-gain-db", **gain),  # type: ignore[arg-type]
        click.option("--rx-gain-db", **gain),  # type: ignore[arg-type]
    )


def given(arguments: dict[str, Any]) -> bool:
    return any(arguments[key] is not None and arguments[key] is not False for key in KEYS)


def station(profile: "Profile", arguments: dict[str, Any]) -> "Station":
    """Take the options out of a command's arguments, and return their station, not yet open."""
    from gr_afdm.radio.station import Station
    from gr_afdm.settings.scene import load_scene

    address, tx_address, emulate, paced, only, *gains = (arguments.pop(key) for key in KEYS)
    if only == "tx" and not address:
        address, tx_address = tx_address, None
    if bool(address) == bool(emulate):
        raise click.UsageError("give either --address or --emulate. There is no default radio.")
    if paced and not emulate:
        raise click.UsageError("--paced goes with --emulate.")
    if tx_address and (emulate or only):
        raise click.UsageError("--tx-address goes with --address, for two devices on this host.")
    gains_db: Any = {end: db for end, db in zip(("tx", "rx"), gains, strict=True) if db is not None}
    if paced and gains_db:
        raise click.UsageError("a paced device loops a signal made at the profile's own gains.")
    if only and set(gains_db) - {only}:
        raise click.UsageError(f"with --only {only}, the other end's gain is not set from here.")
    made = Station(profile, load_scene(emulate) if emulate else None, gains_db, bool(paced))
    addresses: Any = {"tx": tx_address or address or "", "rx": address or ""}
    made.addresses = {only: addresses[only]} if only else addresses
    return made


def file_to_send(
    data: Path | None, profile: "Profile", arguments: dict[str, Any]
) -> "SentFile | None":
    from gr_afdm.link.files import SentFile

    for is_so, what in (
        (arguments["only"] == "rx", "--only rx"),
        (profile.rx.subarray, "a rail"),
    ):
        if data and is_so:
            raise click.UsageError(f"--data does not go with {what}.")
    return SentFile(data, profile) if data else None


def start(station: "Station", file: "SentFile | None" = None) -> Callable[[], None]:
    """Open the radios, and send the file or the pilot if this host transmits.

    Return what raises an error that has stopped the file.
    """
    station.open()
    if file:
        from gr_afdm.radio.data import send_file

        return send_file(station, file)
    if "tx" in station.addresses:
        station.transmit()
    return lambda: None
