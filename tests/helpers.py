"""Small set-ups, and a channel written from plain geometry that shares no code with the package."""

import json
import re
import subprocess
import sys
import time

import numpy as np
import warm_python

from gr_afdm import Scene, load_profile
from gr_afdm.channel.emulator import emulate, frames_to_send
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.symbols import cut_windows, from_band, to_band
from gr_afdm.recording.writer import Writer

C = 299_792_458.0
PAPER = load_profile("paper")
SMALL = PAPER.changed(rx={"elements": 16, "spacing_wavelengths": 0.5}, tx={"elements": 4})
LAB = load_profile("lab").changed(  # for any Doppler, and turned so that the direct path is DIRECT
    processing={"frames_per_estimate": 48, "max_doppler_hz": None},
    tx={"facing_deg": 172},
    rx={"facing_deg": 10},
)


def path(aoa, aod, delay_ns, doppler=0.0, **more):
    return {
        "aoa_deg": aoa,
        "aod_deg": aod,
        "delay_s": delay_ns * 1e-9,
        "doppler_hz": doppler,
        **more,
    }


THREE = Scene(
    snr_db=10, path=[path(20, -25, 220, 12000), path(-35, 10, 640, -9000), path(50, 40, 900, 15000)]
)
DIRECT = path(-10, 8, 20, range_m=6)
WALKER = path(22, -18, 50, 400, gain_db=-22)
ROOM = Scene(snr_db=15, path=[DIRECT, path(40, -32, 60, gain_db=-10), WALKER])


def remove_prefix(slots, wave):
    return from_band(to_band(cut_windows(slots, wave), wave))


def heard(profile, scene, reports=1):
    return np.concatenate(list(emulate(profile, scene, frames_to_send(profile, scene, reports))))


def tensor(profile, scene):
    return next(Pipeline(profile).intervals([heard(profile, scene)])).observed.tensor()


def sense(profile, stream, calibration=None, **options):
    return [sensed.report for sensed in Pipeline(profile, calibration, **options).sense(stream)]


def write_recording(stem, profile, scene, frames, stop=None, **options):
    writer = Writer(stem, profile, profile.rx.channels, **options)
    writer.write_whole(emulate(profile, scene, frames, stop))
    return writer.meta


def nearest(targets, aoa_deg):
    return min(targets, key=lambda target: abs(target.aoa_deg - aoa_deg))


def assert_finds(targets, paths, deg=0.5, ns=3.0, hz=500.0, aod_deg=3.0):
    """Each path has its own target within these limits, and there are no others."""
    paths = [p if isinstance(p, dict) else p.model_dump() for p in paths]
    left = list(targets)
    for wanted in paths:
        close = [
            t
            for t in left
            if abs(t.aoa_deg - wanted["aoa_deg"]) < deg
            and abs(t.delay_s - wanted["delay_s"]) < ns * 1e-9
            and abs(t.doppler_hz - wanted["doppler_hz"]) < hz
            and (t.aod_deg is None or abs(t.aod_deg - wanted["aod_deg"]) < aod_deg)
        ]
        assert close, f"{wanted} is not among {targets}"
        left.remove(close[0])
    assert not left


def assert_walker(report, walker=WALKER):
    relative = walker | {"delay_s": walker["delay_s"] - DIRECT["delay_s"]}
    assert_finds(report.targets, [relative], deg=1, ns=4, hz=4, aod_deg=1)


def scatter(profile, sent, point, velocity, tx_site):
    """Return [sample, rx] for a point target. Both arrays lie along x, rx at the origin."""
    rate, carrier = profile.waveform.sample_rate_hz, profile.waveform.carrier_hz
    point, count = np.array(point, float), sent.shape[1]
    spectra = np.fft.fft(sent, count + 512)
    frequency = np.fft.fftfreq(count + 512, 1 / rate)

    def distances(site, centre):
        offsets = (np.arange(site.elements) - (site.elements - 1) / 2) * site.spacing_wavelengths
        return np.hypot(point[0] - centre[0] - offsets * C / carrier, point[1] - centre[1])

    def delayed(metres):
        return np.exp(-2j * np.pi * np.outer(metres / C, carrier + frequency))

    leaving = (spectra * delayed(distances(profile.tx, tx_site))).sum(axis=0)
    arriving = np.fft.ifft(leaving * delayed(distances(profile.rx, (0, 0))))[:, :count]
    moved = point + np.outer(np.arange(count) / rate, velocity)
    length = np.hypot(*moved.T) + np.hypot(*(moved - tx_site).T)
    return (arriving * np.exp(-2j * np.pi * carrier * (length - length[0]) / C)).T.astype("c8")


def as_toml(profile):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{key} = {value(v)}" for key, v in item.items()) + "}"
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return json.dumps(item, ensure_ascii=False)

    tables = profile.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    return "".join(f"{key} = {value(table)}\n" for key, table in tables.items())


def saved(settings, file):
    file.write_text(as_toml(settings), encoding="utf-8")
    return file


def command(*arguments):
    return [sys.executable, "-m", "gr_afdm", *map(str, arguments)]


def cli(*arguments, **options):
    if options.keys() <= {"cwd", "figures"}:
        return warm_python.run(list(map(str, arguments)), **options)
    options.setdefault("stdin", subprocess.DEVNULL)  # or a test could ask the developer a question
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=200, **options
    )


def cli_reports(*arguments, **options):
    from gr_afdm import Report

    done = cli(*arguments, "--format", "jsonl", **options)
    assert done.returncode == 0, done.stderr
    return [Report.from_dict(json.loads(line)) for line in done.stdout.splitlines()]


def assert_refused(done, *words):
    """The command failed with one line, which has these words. A slow one also tells progress."""
    aside = re.compile(r"Warning: |[\w ]+: (\d+%|\w+ so far: [\d,]+)$")
    lines = [line for line in done.stderr.splitlines() if not aside.match(line)]
    assert done.returncode > 0
    assert len(lines) == 1, done.stderr
    assert lines[0].startswith("Error: ")
    assert "GR_AFDM_TRACEBACK" not in lines[0]
    for word in words:
        assert word in lines[0]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
