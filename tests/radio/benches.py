"""Stations on emulated devices, in this process unless asked, so that tests can look inside."""

from helpers import assert_finds, path, sense

from gr_afdm import Scene, load_profile
from gr_afdm.radio.station import Station

WALKER = path(25, -20, 60, 300, gain_db=-15)
SCENE = Scene(snr_db=20, path=[path(-8, 12, 20), WALKER], faults={"clock_ppm": 2})


def quick(name, **tables):
    frames = 8 if name == "x310-switched" else 32
    return load_profile(name).changed(
        processing={"frames_per_estimate": frames, "max_clock_ppm": 5}, **tables
    )


def with_port(profile, end, **keys):
    ports = profile.radio.model_dump(exclude_unset=True)
    return profile.changed(radio={end: ports[end] | keys})


def opened(profile, scene=SCENE, own_process=False, **gains_db):
    station = Station(profile, scene, gains_db)
    station.addresses = {"tx": "", "rx": ""}
    station.own_process &= own_process
    station.open()
    return station


def started(*arguments, **options):
    station = opened(*arguments, **options)
    station.transmit()
    return station


def reports_of(station, count):
    return sense(station.profile, station.receive(station.profile.samples_for(count)))


def device_of(station, end="rx"):
    return station.rack.radios[end]._usrp


def assert_walker(report, walker=WALKER):
    assert_finds(report.targets, [walker | {"delay_s": 40e-9}], deg=1, hz=3, aod_deg=1)
