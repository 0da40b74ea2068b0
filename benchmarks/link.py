"""The data link: its loss against the closed form, its sensitivity, and a file through a room."""

import json
import os
import sys
import tempfile
from collections import deque
from pathlib import Path

import numpy as np
from common import in_parallel, table, timed
from random_rooms import PROFILE, calibration_of, random_room
from realtime import RUNS, floor, measure, spread
from scipy.optimize import brentq

from gr_afdm import Profile, Report, Scene, load_profile, load_scene
from gr_afdm.channel.emulator import heard_of
from gr_afdm.dsp.arrays import decibels
from gr_afdm.evaluation.ber.results import noise_alone
from gr_afdm.link.files import SentFile
from gr_afdm.link.messages import random_packets
from gr_afdm.link.receiver import Demodulator
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.framer import Framer
from gr_afdm.receiver.link_slots import LinkSlots
from gr_afdm.receiver.synchroniser import Synchroniser
from gr_afdm.recording.writer import Writer
from gr_afdm.simulation.truth import pair_tracks, true_tracks
from gr_afdm.waveform.frame import mean_power
from gr_afdm.waveform.qam import to_bits

ROOM = PROFILE.changed(
    processing={"frames_per_estimate": 64, "max_doppler_hz": None},
    link=load_profile("link").link.model_dump(),
)
FAST = load_profile("paper").changed(
    rx={"elements": 16, "spacing_wavelengths": 0.5}, processing={"frames_per_estimate": 8}, link={}
)
ONE_PATH = Scene(path=[{"aoa_deg": 20, "delay_s": 30e-9}])
FILE_BYTES = 2_000_000, 20_000_000


def at_snr(profile: Profile, scene: Scene, snr_db: float) -> Scene:
    """Return the scene with that Es/N0 over all paths and the whole array."""
    gain = profile.rx.elements * sum(10 ** (path.gain_db / 10) for path in scene.path)
    return scene.changed(snr_db=snr_db + decibels(mean_power(profile) / gain))


def sent(profile: Profile, frames: int):
    return Transmitter(profile).frames(random_packets(profile, 0), frames)


def loss_db(profile: Profile, scene: Scene, snr_db: float, frames: int) -> tuple[float, float]:
    """Return the uncoded BER through the whole receiver, and how far it is from the closed form."""
    each, demodulator, batches = profile.link.bits_per_symbol, Demodulator(profile), []
    slots = LinkSlots(profile, lambda batch: batches.append(demodulator(batch).symbols))
    receiver = (Synchroniser if profile.free_running else Framer)(profile, None, slots)
    for piece in heard_of(profile, at_snr(profile, scene, snr_db), sent(profile, frames)):
        list(receiver.push(piece))
    heard = to_bits(np.concatenate(batches), each)
    symbols = Transmitter(profile).symbols(random_packets(profile, 0), len(heard))
    rate = (heard != to_bits(symbols, each)).mean()
    return rate, snr_db - brentq(lambda db: noise_alone(db, each) - rate, -10, 30)


def sensitivity_db(modulation: str, code_rate: str) -> float:
    """Return the least Es/N0, in steps of half a decibel, at which under 1% of 500 packets fail."""
    profile = ROOM.changed(link={"modulation": modulation, "code_rate": code_rate})
    snr_db = 3.0 + 3 * (code_rate == "3/4") + 5.5 * (modulation == "16qam")
    while True:
        link = Pipeline(profile).link()
        stream = heard_of(profile, at_snr(profile, ONE_PATH, snr_db), sent(profile, 500))
        list(Pipeline(profile).front_end(link).intervals(stream))
        if link.status().packets_received > 495:
            return snr_db
        snr_db += 0.5


def through_a_room(size: int, folder: Path) -> list[object]:
    scene, data = random_room(0, 1, 10), np.random.default_rng(0).bytes(size)
    (folder / "sent").write_bytes(data)
    calibration_of(scene).save(folder / "calibration.json")
    file, writer = SentFile(folder / "sent", ROOM), Writer(folder / "rx", ROOM, 4, "ci16_le")
    frames = file.count + 2  # the receiver starts inside the first
    writer.write_whole(heard_of(ROOM, scene, Transmitter(ROOM).frames(iter(file), frames)))
    os.sync()
    command = [sys.executable, "-m", "gr_afdm", "estimate", folder / "rx", "--format", "jsonl"]
    command += ["--calibration", folder / "calibration.json"]
    command += ["--data-out", folder / "got", "--force"]
    lines: list[bytes] = []
    runs = [measure(command, writer.data, ROOM.interval_s, lines) for _ in range(RUNS)]
    _, steady, floors, peaks, _ = np.transpose(runs)
    reports = [r for line in lines if (r := Report.from_dict(json.loads(line))).time_s > 0.5]
    tracked = [bool(pair_tracks(r.tracks, true_tracks(ROOM, scene, r.time_s))) for r in reports]
    got = np.fromfile(folder / "got", np.uint8)
    right = np.count_nonzero(got == np.frombuffer(data, np.uint8))
    figures = f"{right / size:.1%}", f"{8e-6 * right / (frames * ROOM.frame_s):.1f}"
    timing = spread(steady / floors), spread(1 / steady), f"{peaks.max():.0f}"
    making = [
        timed(deque, Transmitter(ROOM).frames(iter(file), frames), 0) / floor(writer.data)
        for _ in range(RUNS)
    ]
    made = spread(np.array(making) / (frames * ROOM.frame_s))
    return [f"{size / 1e6:g}", *figures, f"{np.mean(tracked):.0%}", *timing, made]


def main() -> None:
    drifting = ONE_PATH.changed(faults={"clock_ppm": 7})
    cases = {
        "One path, free-running 4×4": (ROOM, drifting, 256),
        "One path, 8×16 on one clock": (FAST, ONE_PATH, 256),
        "The `paper` scene's three paths, 8×16": (FAST, load_scene("paper"), 256),
    }
    jobs = [
        (profile.changed(link={"modulation": modulation}), scene, snr_db, frames)
        for profile, scene, frames in cases.values()
        for modulation, snr_db in (("qpsk", 7), ("16qam", 14))
    ]
    cells = [f"{loss:.2f} dB at {rate:.1e}" for rate, loss in in_parallel(loss_db, jobs)]
    rows = zip(cases, cells[::2], cells[1::2], strict=True)
    table(["Channel", "QPSK at 7 dB", "16-QAM at 14 dB"], rows)

    kinds = [(m, rate) for m in ("qpsk", "16qam") for rate in ("1/2", "3/4")]
    found = zip(kinds, in_parallel(sensitivity_db, kinds), strict=True)
    table(["Modulation", "Code rate", "Es/N0, dB"], [[*kind, db] for kind, db in found])

    rows = []
    for size in FILE_BYTES:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(through_a_room(size, Path(folder)))
    headings = ["Time over the floor", "Speed against real time", "Peak MB", "Making its frames"]
    table(["File, MB", "Delivered", "Goodput, Mbit/s", "Tracked", *headings], rows)
