"""What programs and stored files rely on. Add to these lists; never take from them."""

import inspect
import json
from dataclasses import fields

import pytest

import gr_afdm
from gr_afdm import blocks
from gr_afdm.cli.main import group
from gr_afdm.files import shipped

ARGUMENTS = {
    "estimate": "recording profile calibration method targets correct",
    "tensors": "recording profile calibration",
    "calibrate": "recording profile aoa_deg aod_deg range_m",
    "stitch": "recordings profile calibration method targets",
    "open_recording": "paths raw raw_channels raw_rate_hz",
    "make_estimator": "profile method targets",
    "cramer_rao_bound": "profile scene",
    "PilotSource": "profile frames",
    "ChannelEmulator": "profile scene",
    "RadioSource": "profile address scene",
    "RadioSink": "profile address scene",
    "RecordingSource": "recording profile",
    "PrefixRemover": "profile calibration",
    "Synchroniser": "profile calibration",
    "Estimator": "profile method targets correct",
    "ReportSink": "format callback",
    "LiveView": "profile scene",
    "Calibrator": "profile out aoa_deg aod_deg range_m overwrite",
}
REPORTING = "profile calibration method targets format plot save-tensor force"
RADIO = "profile address tx-address emulate only tx-gain-db rx-gain-db"
FLAGS = {
    "simulate": f"{REPORTING} scene reports snr-db seed correct view",
    "transmit": "profile frames out force",
    "estimate": f"{REPORTING} correct view raw raw-channels raw-rate-hz",
    "calibrate": f"{RADIO} aoa-deg aod-deg range-m cable out plot force raw",
    "stitch": REPORTING,
    "run": f"{REPORTING} {RADIO} reports seconds correct view",
    "record": f"{RADIO} out reports seconds move-command stop force",
    "doctor": RADIO,
    "profiles": "show",
    "companion": "blocks-path",
    "sweep": "out profile scene snr-db trials methods vary source seed repeat workers scheduler",
}
TARGET_KEYS = """aoa_deg range_m aod_deg delay_s doppler_hz snr_db aoa_std_deg range_std_m
aod_std_deg delay_std_s doppler_std_hz near_field path_length_m path_rate_mps x_m y_m x_std_m
y_std_m xy_correlation"""


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_keep_their_names_and_order(name):
    now = list(
        inspect.signature(getattr(blocks if name[0].isupper() else gr_afdm, name)).parameters
    )
    assert now[: len(ARGUMENTS[name].split())] == ARGUMENTS[name].split()


@pytest.mark.parametrize("name", FLAGS)
def test_commands_keep_their_flags(name):
    now = {flag for option in group.commands[name].params for flag in option.opts}
    assert {f"--{flag}" for flag in FLAGS[name].split()} <= now


def test_a_target_keeps_its_keys():
    assert set(TARGET_KEYS.split()) <= {field.name for field in fields(gr_afdm.Target)}


def test_a_calibration_of_version_one_opens_whole():
    file = shipped("calibration") / "example.json"
    calibration = gr_afdm.load_calibration(file)
    assert calibration.model_dump(mode="json") == json.loads(file.read_text())
    assert calibration.weights(gr_afdm.load_profile("b210-2x2")).shape == (2, 2, 256)
