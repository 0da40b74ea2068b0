"""A long run of all at once: people, Wi-Fi, data, the radios' faults, and lost samples."""

import logging
import resource
from collections import Counter

import numpy as np
from common import in_parallel, table
from link import ROOM
from random_rooms import calibration_of, random_room

from gr_afdm import Report, Scene
from gr_afdm.channel.emulator import heard_of
from gr_afdm.link.messages import random_packets
from gr_afdm.link.packets import Packet
from gr_afdm.link.transmitter import Transmitter
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.simulation.truth import TRACK_GATE_M, pair_tracks, true_tracks

PEOPLE, SEEDS, REPORTS, SIGMAS = 2, (2002, 2003), 2000, 3  # no threshold was set on these seeds


def wrong_tracks(scene: Scene, report: Report) -> int:
    """Return how many tracks lie outside both the gate and their own 3σ, from every person."""
    people = np.array([body[:2] for body in true_tracks(ROOM, scene, report.time_s)])
    wrong = 0
    for track in report.tracks:
        across = track.x_std_m * track.y_std_m * track.xy_correlation
        inverse = np.linalg.inv([[track.x_std_m**2, across], [across, track.y_std_m**2]])
        errors = people - (track.x_m, track.y_m)
        sigmas = np.einsum("pi,ij,pj->p", errors, inverse, errors) ** 0.5
        wrong += ((np.hypot(*errors.T) > TRACK_GATE_M) & (sigmas > SIGMAS)).all()
    return int(wrong)


def walk(seed: int, count: int = REPORTS) -> list[list[object]]:
    logging.getLogger("gr_afdm").setLevel(logging.ERROR)
    frames, rng = (count + count // 25 + 2) * ROOM.frames, np.random.default_rng(seed)
    scene = random_room(seed, PEOPLE, frames * ROOM.frame_s)
    scene = scene.changed(wifi=[{"duty": 0.1, "level_db": 10, "aoa_deg": 30}])
    calibration = calibration_of(scene)
    losses = rng.integers(frames * ROOM.frame_samples, size=count // 50)
    lost = [[int(at), int(rng.integers(1, 20_000))] for at in losses]
    scene = scene.changed(faults={"lost": lost, "phase_noise_hz": 0.5})
    sent, counts, rows = random_packets(ROOM, seed), Counter(), []

    def check(packet: Packet) -> None:
        counts["packets"] += packet != next(p for p in sent if p.sequence >= packet.sequence)

    stream = heard_of(ROOM, scene, Transmitter(ROOM).frames(random_packets(ROOM, seed), frames))
    for done, (report, _) in enumerate(Pipeline(ROOM, calibration).sense(stream, 0, check), 1):
        counts["tracked"] += len(
            pair_tracks(report.tracks, true_tracks(ROOM, scene, report.time_s))
        )
        counts["flagged"] += bool(report.flags)
        counts["wrong"] += bool(wrong_tracks(scene, report) and not report.flags)
        if done in (count // 10, count // 2, count):
            link, peak = report.link, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            sensing = f"{counts['tracked'] / PEOPLE / done:.1%}", counts["flagged"], counts["wrong"]
            data = link.packets_received, link.packets_lost, counts["packets"]
            rows.append([seed, done, report.sync.lost_intervals, *sensing, *data, f"{peak:.0f}"])
        if done == count:
            break
    return rows


def main() -> None:
    rows = [row for room in in_parallel(walk, [(seed,) for seed in SEEDS]) for row in room]
    headings = [
        "Room",
        "Reports",
        "Intervals dropped",
        "Tracked",
        "Flagged",
        "Wrong and not flagged",
    ]
    table([*headings, "Packets", "Lost", "Wrong packets", "Peak MB"], rows)
