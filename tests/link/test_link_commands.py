"""The link as users meet it: commands, blocks, sweeps and the view."""

import csv
import json
import math
import os

import numpy as np
import pmt
import pytest
from gnuradio import blocks as stock
from gnuradio import gr
from helpers import assert_refused, cli, cli_reports, path, saved
from links import CALM, FREE, SHARED

from gr_afdm import Scene, blocks, load_profile
from gr_afdm.channel.emulator import heard_of
from gr_afdm.evaluation.ber.settings import BerSettings, bare_link
from gr_afdm.evaluation.ber.trials import run_trial
from gr_afdm.evaluation.settings import Point, Settings
from gr_afdm.evaluation.summary import rows_at
from gr_afdm.recording.writer import Writer

DATA = np.random.default_rng(0).bytes(20_000)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sent").write_bytes(DATA)
    saved(FREE, tmp_path / "p.toml")
    saved(CALM, tmp_path / "s.toml")
    return tmp_path


def test_a_file_goes_from_transmit_to_estimate_and_a_torn_one_is_said_to_be(folder):
    done = cli("transmit", "--profile", "p.toml", "--data", "sent", "--out", "tx", cwd=folder)
    assert "76 frames" in done.stderr  # 56 packets of 361 bytes: two intervals, and 12 to lock in
    sent = np.fromfile(folder / "tx.sigmf-data", "c8").reshape(-1, 2).T
    late = CALM.changed(faults={"start_sample": 20_000})
    Writer(folder / "late", FREE, 2).write_whole(heard_of(FREE, late, [sent]))
    reports = cli_reports("estimate", "late", "--data-out", "got", cwd=folder)
    assert (folder / "got").read_bytes() == DATA
    assert [report.link.packets_received for report in reports] == [32, 64]

    Writer(folder / "torn", FREE, 2).write_whole(heard_of(FREE, CALM, [sent[:, : 40 * 4480]]))
    assert_refused(cli("estimate", "torn", "--data-out", "got", cwd=folder), "got exists")
    own = cli("estimate", "torn", "--data-out", "torn.sigmf-data", "--force", cwd=folder)
    assert_refused(own, "cannot be an output")
    done = cli("estimate", "torn", "--data-out", "got", "--force", cwd=folder)
    assert done.returncode == 3
    assert "got is incomplete: 16 of 56 packets" in done.stderr
    assert "32 of 32 packets, EVM" in done.stdout
    assert (folder / "got").read_bytes() == DATA
    assert (folder / "got.part").read_bytes() == DATA[: 40 * 361].ljust(len(DATA), b"\0")

    (folder / "new.part").write_text("of an earlier run")
    assert cli("estimate", "torn", "--data-out", "new", cwd=folder).returncode == 3
    assert sorted(file.name for file in folder.glob("new*")) == ["new.2.part", "new.part"]
    assert (folder / "new.part").read_text() == "of an earlier run"


def test_a_calibration_needs_no_longer_a_recording_for_the_data_slots(folder):
    sent = cli("transmit", "--profile", "p.toml", "--frames", 20, "--out", "tx", cwd=folder)
    assert sent.returncode == 0
    samples = np.fromfile(folder / "tx.sigmf-data", "c8").reshape(-1, 2).T
    cable = Scene(snr_db=30, path=[path(0, 0, 20)])
    Writer(folder / "cable", FREE, 2).write_whole(heard_of(FREE, cable, [samples]))
    done = cli("calibrate", "cable", "--aoa-deg", 0, "--aod-deg", 0, "--out", "c.json", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert json.loads((folder / "c.json").read_text())["rx"][1]["phase_deg"] == pytest.approx(
        0, abs=1
    )


def test_simulate_carries_a_file_and_draws_its_constellation(folder):
    saved(CALM.changed(faults={"lost": [[50_000, 5]]}), folder / "s.toml")  # so it takes two rounds
    arguments = "--profile", "p.toml", "--scene", "s.toml", "--data", "sent", "--data-out", "got"
    reports = cli_reports("simulate", *arguments, "--plot", "p.svg", cwd=folder)
    assert (folder / "got").read_bytes() == DATA
    levels = np.abs(reports[-1].link.constellation) * np.sqrt(10)
    assert np.abs(np.abs(levels - 2) - 1).max() < 0.5
    assert "16-QAM, EVM" in (folder / "p.svg").read_text()


@pytest.mark.parametrize(
    ("name", "size"), [("b210-2x2", 20_000), ("b210-2x2", 170_000), ("pluto-2x2", 5_000)]
)
def test_run_loops_a_short_file_and_streams_a_long_one(name, size, folder):
    processing = {"frames_per_estimate": 32, "max_clock_ppm": 5}
    profile = load_profile(name).changed(processing=processing, link=FREE.link.model_dump())
    (folder / "sent").write_bytes(data := np.random.default_rng(1).bytes(size))
    arguments = "--profile", saved(profile, folder / "p.toml"), "--emulate", "s.toml"
    done = cli("run", *arguments, "--data", "sent", "--data-out", "got", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert (folder / "got").read_bytes() == data
    if name == "pluto-2x2":
        (folder / "sent").write_bytes(bytes(170_000))
        assert_refused(cli("run", *arguments, "--data", "sent", cwd=folder), "only repeats its")


def test_bursts_that_would_come_once_a_round_still_hear_the_whole_file(folder):
    processing = {"frames_per_estimate": 16, "report_every_s": 56 * FREE.frame_s}
    profile = saved(FREE.changed(processing=processing), folder / "p.toml")
    arguments = "--profile", profile, "--emulate", "s.toml", "--data", "sent", "--reports", 10
    assert cli("record", *arguments, "--out", "rx", cwd=folder).returncode == 0
    assert "all 20,000 bytes" in cli("estimate", "rx", "--data-out", "got", cwd=folder).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("transmit --profile lab --data sent --out x", "needs a [link] table"),
        ("transmit --profile link --out x", "--frames, or --data"),
        ("transmit --profile link --data absent --out x", "cannot read absent"),
        ("transmit --profile link --data . --out x", "not a plain file"),
        ("transmit --profile link --data empty --out x", "is empty"),
        ("transmit --profile link --data sent --frames 3 --out x", "needs 11 frames"),
        ("simulate --profile link --data-out x", "goes with --data"),
        ("run --profile link --emulate link --paced --data sent --data-out x", "paced"),
        ("simulate --profile link --data sent --data-out sent --force", "cannot be an output"),
        ("simulate --profile link --data sent --data-out pipe --force", "a device or a pipe"),
        ("sweep --ber --scene room --out x", "[[path]] tables alone"),
        ("sweep --ber --vary rx.elements=2,4 --out x", "--vary does not go"),
        ("sweep --vary link.data_slots=0,8 --out x", "too short for two frames"),
    ],
)
def test_what_cannot_be_done_is_refused(arguments, words, folder):
    (folder / "empty").touch()
    os.mkfifo(folder / "pipe")
    assert_refused(cli(*arguments.split(), cwd=folder), words)
    assert not list(folder.glob("x*"))


@pytest.mark.parametrize("profile", [SHARED, FREE])
def test_pdus_pass_from_block_to_block(profile):
    messages = [b"hello", DATA[:1500], DATA[:105]]
    encoder, sink, graph = blocks.PacketEncoder(profile), stock.message_debug(), gr.top_block()
    for message in messages:
        pdu = pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(message), list(message)))
        encoder.to_basic_block()._post(pmt.intern("pdus"), pdu)
    send = [blocks.PilotSource(profile, 40), encoder, blocks.Modulator(profile)]
    send += [blocks.PrefixAdder(profile), blocks.AntennaSwitch(profile)]
    front = (blocks.Synchroniser if profile.free_running else blocks.PrefixRemover)(profile)
    scene = CALM.changed(faults={"clock_ppm": 0, "start_sample": 1777 * profile.free_running})
    hear = [blocks.ChannelEmulator(profile, scene), front]
    hear.append(stock.null_sink(8 * 256))
    graph.connect(*send)
    for antenna in range(2):
        graph.connect((send[-1], antenna), (hear[0], antenna))
    graph.connect(*hear)
    graph.msg_connect(front, "pdus", sink, "store")
    blocks.run(graph)
    got = [pmt.cdr(sink.get_message(number)) for number in range(sink.num_messages())]
    assert [bytes(pmt.u8vector_elements(pdu)) for pdu in got] == messages


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 12)])
def test_the_ber_in_noise_alone_is_the_closed_forms(modulation, snr_db, folder):
    profile = saved(SHARED.changed(link={"modulation": modulation}), folder / "p.toml")
    scene = saved(Scene(path=[path(0, 0, 130, 9000)]), folder / "s.toml")
    arguments = "sweep", "--ber", "--profile", profile, "--scene", scene, "--snr-db", snr_db
    if modulation == "qpsk":
        done = cli(*arguments, "--trials", 6, "--workers", 1, "--out", folder / "ber")
        assert done.returncode == 0, done.stderr
        assert (folder / "ber" / "ber.pdf").exists()
        assert "Resuming" in cli("sweep", "--repeat", "ber", "--out", "ber", cwd=folder).stderr
        rows = csv.DictReader((folder / "ber" / "results.csv").read_text().splitlines())
        rates = {row["method"]: float(row["ber"]) for row in rows}
    else:
        rates = mean_rates(load_profile(profile), Scene(path=[path(0, 0, 130, 9000)]), snr_db, 3)

    def closed(db):
        snr = 10 ** (db / 10)
        return (
            math.erfc((snr / 2) ** 0.5) / 2
            if modulation == "qpsk"
            else 3 / 8 * math.erfc((snr / 10) ** 0.5)
        )

    assert len(rates) >= 4
    assert all(closed(snr_db + 0.2) < rate < closed(snr_db - 0.3) for rate in rates.values())


def mean_rates(profile, scene, snr_db, trials, key="ber"):
    methods = ["afdm", "afdm-measured", "afdm-ep", "ofdm", "ofdm-measured"]
    keys = {"methods": methods, "snr_db": [snr_db], "trials": trials, "seed": 0}
    text = BerSettings(study="ber", profile=bare_link(profile), scene=scene, **keys).dump()
    done = [run_trial(text, {}, (snr_db, None), trial)["methods"] for trial in range(trials)]
    return {name: np.mean([trial[name][key] for trial in done]) for name in methods}


def test_afdm_gains_on_ofdm_where_an_echo_leaves_nulls():
    """Two still paths: OFDM has each bin's own SNR, and AFDM's LMMSE their harmonic mean."""
    scene = Scene(path=[path(0, 0, 0), path(0, 0, 4e9 / 10.24e6, gain_db=-1)])
    gains = np.abs(1 + 10**-0.05 * np.exp(2j * np.pi * np.arange(64) / 64)) ** 2 / (1 + 10**-0.1)
    snrs, rates = 10**1.4 * gains, mean_rates(None, scene, 14, 4)
    ofdm = np.mean([math.erfc((snr / 2) ** 0.5) / 2 for snr in snrs])
    afdm = math.erfc(((1 / np.mean(1 / (1 + snrs)) - 1) / 2) ** 0.5) / 2
    assert afdm < ofdm / 2
    assert math.erfc((10**1.4 / 2) ** 0.5) / 2 <= rates.pop("afdm-ep") < afdm / 10
    for name, rate in rates.items():
        assert rate == pytest.approx(ofdm if "ofdm" in name else afdm, rel=0.25)


def test_measuring_a_channel_with_nulls_costs_ofdm_few_packets():
    scene = Scene(path=[path(0, 0, 0), path(0, 0, 4e9 / 10.24e6)])
    rates = mean_rates(None, scene, 7, 4, "per")
    assert rates["ofdm-measured"] < rates["ofdm"] + 0.1


def test_sensing_loses_the_square_root_of_the_share_that_data_takes():
    profile = SHARED.changed(link=None, processing={"frames_per_estimate": 32})
    keys = {"vary": "link.data_slots", "values": [0, 6], "methods": ["ml"], "trials": 1, "seed": 0}
    scene = Scene(path=[path(20, 0, 200, 500)])
    settings = Settings(profile=profile, scene=scene, source="sphere", snr_db=[0], **keys)
    trial = {"methods": {"ml": {"errors": [None], "false": 0}}}
    none, most = (rows_at(settings, Point(0, slots), [trial])[-1] for slots in (0, 6))
    assert (most["data_share"], most["peak_rate_bps"]) == (0.75, round(8 * 169 / 225e-6))
    assert most["aoa_rmse_deg"] / none["aoa_rmse_deg"] == pytest.approx(2, rel=0.02)
