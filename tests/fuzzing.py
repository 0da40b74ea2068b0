"""Seeded mutation fuzzing of the parsers. `benchmarks/fuzz.py` runs the same cases for longer.

Whatever the input, a parser must give a sound result or one line of an AfdmError. Text is damaged
as bytes and as a tree, since few changed bytes get past a JSON or TOML reader.
"""

import copy
import json
import struct
import warnings
import zlib
from itertools import islice
from pathlib import Path

import numpy as np
import tomli_w
from helpers import SMALL

from gr_afdm import AfdmError, Scene, load_calibration, load_profile, load_scene, open_recording
from gr_afdm.channel.channel import Channel
from gr_afdm.dsp.stream import Gap
from gr_afdm.errors import collected_warnings
from gr_afdm.evaluation.folder import load_settings
from gr_afdm.link.messages import Inbox
from gr_afdm.link.packets import CRC, CRC_START, HEADER, Packets
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.recording.writer import Writer
from gr_afdm.settings.poses import read_poses
from gr_afdm.system.files import shipped
from gr_afdm.waveform.qam import fixed_bytes

RELEASED = Path(__file__).parent / "released" / "170a07e"
PAIR = SMALL.changed(rx={"elements": 2})
NUMBERS = [0, -1, 1, 2, 3, 255, 2**31, 2**32 - 1, 2**63 - 1, 0.5, 1e-320, 1e-9, 1e18, 1e308, -1e308]
VALUES = [*NUMBERS, 10**400, float("nan"), float("inf"), True, "", "1/0", "\0", "~x", "é\n" * 300]
VALUES += [[], [[]], [0], [1e308, -1e308], ["a"], {}, {"a": {}}, None]
WORDS = [b"\0", b"\n", b'"', b",", b"\xff\xfe", b"nan", b"1e999", b"-", b"[" * 2000, b"9" * 5000]
WORDS += [b"~x/", b"a" * 200_000, *(struct.pack(">Q", n % 2**64) for n in NUMBERS[:9])]
WORDS += [struct.pack(">d", n) for n in (*NUMBERS[9:], np.nan, np.inf)]


def pick(rng, items):
    return items[rng.integers(len(items))]


def damaged(rng, data, reach=None):
    """Return bytes with a few changes in their first `reach`."""
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, word = int(rng.integers(min(reach or len(data), len(data)) + 1)), pick(rng, WORDS)
        kind = rng.integers(5)
        junk = rng.bytes(1) if kind < 2 else word if kind < 4 else b""
        data[at : at + (len(junk), len(junk), len(junk), 0, rng.integers(300))[kind]] = junk
    return bytes(data)


def _places(node):
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in keys:
        yield node, key
        if isinstance(node[key], (dict, list)):
            yield from islice(_places(node[key]), 12 if isinstance(node, list) else None)


def changed(rng, tree):
    """Return a tree with a few values replaced, scaled, swapped or left out."""
    tree = copy.deepcopy(tree)
    for _ in range(rng.integers(1, 3)):
        if not (places := list(_places(tree))):
            break
        (node, key), (other, its), kind = pick(rng, places), pick(rng, places), rng.integers(6)
        if kind == 0:
            del node[key]
        elif kind == 1:
            node[key] = copy.deepcopy(other[its])
        elif kind == 2 and type(node[key]) in (int, float) and abs(node[key]) < 1e300:
            node[key] *= pick(rng, [-1, 2, 1000, 10**9, 1e-6])
        else:
            node[key] = copy.deepcopy(pick(rng, NUMBERS if kind == 3 else VALUES))
    return tree


def _json(rng, text):
    if rng.random() < 0.2:
        return damaged(rng, text)
    return json.dumps(changed(rng, json.loads(text))).encode()


def _toml(rng, table):
    tree = table.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if rng.random() < 0.2:
        return damaged(rng, tomli_w.dumps(tree).encode())
    return tomli_w.dumps(json.loads(json.dumps(changed(rng, tree)).replace("null", '""'))).encode()


def _read(name):
    recording = open_recording(name)
    for piece in islice(recording.stream(PAIR), 50):
        assert isinstance(piece, Gap) or (piece.dtype, piece.shape[1]) == (np.complex64, 2)
        assert not isinstance(piece, Gap) or piece.lost is None or piece.lost >= 0
    return recording


class Fuzzer:
    """Each public method tries one case of its parser."""

    def __init__(self, folder):
        self._folder, self._file = folder, folder / "case"
        noise = np.random.default_rng(0).normal(0, 0.1, (3000, 4)).astype("f4").view("c8")
        writer = Writer(folder / "rec", PAIR, 2, "ci16_le", overwrite=True)
        writer.write_whole([noise, Gap(700, planned=True), noise, Gap(), noise])
        Writer(folder / "pose", PAIR, 2, overwrite=True).write_whole([noise])
        self._meta, self._sink = writer.meta.read_bytes(), self._sunk(noise)

    def _sunk(self, noise):
        import pmt
        from gnuradio import blocks, gr

        top, source = gr.top_block(), blocks.vector_source_c(noise[:40].ravel().tolist(), False, 2)
        extra = pmt.to_pmt({"rx_freq": PAIR.waveform.carrier_hz, "more": {"a": [1, "b"]}})
        rate_hz, kind = PAIR.waveform.sample_rate_hz, blocks.GR_FILE_FLOAT
        sink = blocks.file_meta_sink(16, str(self._file), rate_hz, 1, kind, True, 10, extra, False)
        top.connect(source, sink)
        top.run()
        sink.close()
        return self._file.read_bytes()

    def _written(self, data):
        self._file.write_bytes(data)
        return self._file

    def sigmf(self, rng):
        (self._folder / "rec.sigmf-meta").write_bytes(_json(rng, self._meta))
        _read(self._folder / "rec").profile()

    def meta_sink(self, rng):
        _read(self._written(damaged(rng, self._sink)))

    def poses(self, rng):
        text = b"recording,aoa_deg,aod_deg,range_m\npose.sigmf-meta,0,0,6\npose,-30.5,12,far\n"
        for pose in read_poses(self._written(damaged(rng, text)), False, True):
            assert abs(pose.path.aoa_deg) <= 90
            open_recording(pose.recording)

    def calibration(self, rng):
        tree = json.loads((shipped("calibration") / "example.json").read_text())
        square = {"real": [[1, 0.1], [0.1, 1]], "imag": [[0, 0.02], [0.02, 0]]}
        tree |= {"version": 2, "rx_coupling": square} if rng.random() < 0.5 else {}
        result = load_calibration(self._written(_json(rng, json.dumps(tree).encode())))
        profile = load_profile("b210-2x2")
        assert np.isfinite(result.weights(profile)).all()
        assert np.isfinite(result.decoupling(profile) or 0).all()

    def profile(self, rng):
        name = pick(rng, ["link", "x310-switched", "b210-rail", "pluto-2x2", "road"])
        profile = load_profile(self._written(_toml(rng, load_profile(name))))
        assert 0 < profile.interval_s < np.inf

    def scene(self, rng):
        load_scene(self._written(_toml(rng, load_scene(pick(rng, ["room", "road", "lab"])))))

    def traced_scene(self, rng):
        moment = {"time_s": 0.1, "path": [{"aoa_deg": 5, "delay_s": 1e-7, "doppler_hz": 90}] * 2}
        Channel(PAIR, load_scene(self._written(_toml(rng, Scene(trace=[moment] * 2)))))

    def channels(self, rng):
        """Its bytes are damaged, or else one array's values, shape or type."""
        with np.load(RELEASED.parent / "channels-1" / "channels.npz") as saved:
            arrays = dict(saved)
        key, kind = pick(rng, sorted(arrays)), rng.integers(6)
        old = arrays[key]
        if old.dtype.kind == "U":
            arrays[key] = _json(rng, str(old).encode()).decode("latin-1")
        elif kind < 2:
            with np.errstate(all="ignore"):
                arrays[key] = np.array(old * float(pick(rng, NUMBERS)) if kind else old + 0.0)
                arrays[key].flat[rng.integers(old.size)] = pick(rng, [*NUMBERS, np.nan, np.inf])
        elif kind < 5:
            rows = np.atleast_1d(old)
            others = rows[:0], rows[:1], rows[::-1], rows.T, rows[None], rows.astype(str), rows != 0
            arrays[key] = pick(rng, others)
        np.savez(file := self._folder / "channels.npz", **arrays)
        if kind == 5:
            file.write_bytes(damaged(rng, file.read_bytes(), 600))
        opened = open_recording(file)
        opened.scene(profile := opened.profile())
        for _, observed, _ in Pipeline(profile).intervals(opened.stream(profile)):
            assert np.isfinite(observed.values).all()

    def sweep_settings(self, rng):
        text = (RELEASED / "sweep" / "settings.json").read_bytes()
        settings = load_settings(self._written(_json(rng, text)))
        settings.at(settings.points[0])

    def packets(self, rng):
        """Headers get a good CRC, or none would be looked at."""
        packets, inbox = Packets(SMALL.changed(link={})), Inbox()
        words = [0, 1, *(packets.capacity * n for n in (1, 2, 10**6)), 2**30, 2**30 + 1, 2**32 - 1]
        for _ in range(20):
            sequence, length, *more = (pick(rng, words) for _ in range(5))
            body = HEADER.pack(sequence, length % 2**16, *more)
            body += rng.bytes(packets.capacity)
            whole = np.frombuffer(body + CRC.pack(zlib.crc32(body, CRC_START)), np.uint8)
            if packet := packets.unpack(whole ^ fixed_bytes("afdm scrambler", len(whole))):
                assert packet.offset + len(packet.payload) <= packet.message.size <= 2**30
                given = inbox.add(packet)
                assert not given or len(given.payload) <= 2**16


PARSERS = [name for name in vars(Fuzzer) if not name.startswith("_")]


def is_refused(fuzzer, parser, seed):
    """Try one case. Anything but a result or a refusal in one line is raised."""
    with warnings.catch_warnings(), collected_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            getattr(fuzzer, parser)(np.random.default_rng([seed, zlib.crc32(parser.encode())]))
        except AfdmError as error:
            said = str(error)
        else:
            return False
    assert len(said) < 1000
    assert said.endswith((".", "?"))
    return True
