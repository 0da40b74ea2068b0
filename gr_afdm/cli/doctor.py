"""`gr-afdm doctor`."""

from typing import TYPE_CHECKING, Any

import click

from gr_afdm.cli import options, radio_options

if TYPE_CHECKING:
    from gr_afdm.radio.station import Station

INTERVALS = 4
PARTS = (  # what it is for, the module, its distribution, the remedy
    ("flowgraphs", "gnuradio.gr", None, "apt install gnuradio, and --system-site-packages"),
    (
        "Pluto",
        "adi",
        "pyadi-iio",
        "apt install libiio0; pip install pyadi-iio==0.0.21 pylibiio==0.25",
    ),
    ("FMCOMMS5", "ad9361", "pylibad9361", "apt install libad9361-0; pip install pylibad9361"),
    ("live view", "pyqtgraph", "pyqtgraph", "pip install pyqtgraph PyQt5"),
    ("sweeps", "distributed", "distributed", "pip install distributed"),
)


def _installation(rate_hz: float = 0) -> None:
    import importlib
    import platform
    from importlib import metadata

    import numpy as np
    from threadpoolctl import threadpool_info

    from gr_afdm.radio import host
    from gr_afdm.radio.usrp.address import socket_bytes
    from gr_afdm.view.text import render

    fast = [pool["internal_api"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    rows = [
        ["gr-afdm", metadata.version("gr-afdm"), f"Python {platform.python_version()}"],
        [
            "numpy",
            np.__version__,
            fast[0] if fast else "slow BLAS: apt install libopenblas0-pthread",
        ],
    ]
    for purpose, name, distribution, remedy in PARTS:
        try:
            # Dask takes a second to import, and is pure Python: if it is there, it works.
            module: Any = name != "distributed" and importlib.import_module(name)
            version = metadata.version(distribution) if distribution else "found"
        except Exception:  # a missing shared library raises all kinds
            rows.append([name, "missing", f"{purpose}: {remedy}"])
        else:
            rows.append([name, module.version() if name == "gnuradio.gr" else version, purpose])
    rows += map(list, host.drivers())
    if platform.system() == "Linux":
        rows += map(list, host.system(socket_bytes(rate_hz)))
    click.echo(render(["Part", "Found", "What for, and the remedy"], rows, left=3), nl=False)


def _bench(station: "Station") -> None:
    from gr_afdm.cli.progress import Progress
    from gr_afdm.errors import AfdmError
    from gr_afdm.radio.bench import check_bench
    from gr_afdm.view.text import render, status

    profile = station.profile
    radio_options.start(station)
    samples = profile.samples_for(INTERVALS)
    with Progress("Listening", samples) as progress:
        found = check_bench(profile, progress.through(station.receive(samples)))
    rows = [
        [a.name, *("-" if v is None else f"{v:.1f}" for v in a[1:5]), a.fault or "fine"]
        for a in found.antennas
    ]
    headings = ["Antenna", "Level dBFS", "Clipped %", "Path dB", "Phase moves °", "Verdict"]
    click.echo("\n" + render(headings, rows), nl=False)
    if found.header:
        click.echo("\n" + ", ".join(status(found.header).split(", ")[2:]))
    counts = station.counts
    click.echo(
        f"Overflows: {counts.overflows}, underflows: {counts.underflows}, late: {counts.late}"
    )
    if found.fault:
        raise AfdmError(found.fault)


@click.command("doctor")
@options.profile(help="With a radio: the profile to check it with.")
@radio_options.radios("rx")
def command(profile: str | None, **more: Any) -> None:
    """Check the installation and, given a radio, each antenna's level, clipping, lock and phase."""
    from gr_afdm.settings.profile import load_profile

    if profile is None:
        if radio_options.given(more):
            raise click.UsageError("checking a radio needs --profile.")
        return _installation()
    with radio_options.station(load_profile(profile), more) as station:
        _installation(station.profile.waveform.sample_rate_hz)
        _bench(station)
