"""Profiles and scenes as people type them."""

import pytest
from helpers import PAPER, SMALL, as_toml
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_afdm import AfdmError, load_profile, load_scene
from gr_afdm.settings.tables import shipped_names
from gr_afdm.system.files import shipped
from gr_afdm.view.text import csv_lines, measured

TEXT = (shipped("hw_profiles") / "paper.toml").read_text(encoding="utf-8")


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    return load_profile(tmp_path / "p.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_with_windows_line_ends(tmp_path, encoding):
    assert loaded(tmp_path, TEXT.replace("\n", "\r\n"), encoding) == PAPER


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 256", "= 256.0"),
        ('"9/512"', "0.017578125"),
        ('"9/512"', '"9 / 512"'),
        ("60e9", '"60e9"'),
        ("[tx]", "[TX]"),
        ("carrier_hz", "Carrier_Hz"),
        ('"shared_clock"', '"Shared_Clock"'),
    ],
)
def test_other_spellings_load_the_same(tmp_path, old, new):
    assert old in TEXT
    assert loaded(tmp_path, TEXT.replace(old, new)) == PAPER


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"9/512"', "“9/512”", "That is a left double quotation mark"),
        ("subcarriers =", "subcariers =", "unknown key 'subcariers'. Did you mean subcarriers?"),
        ("60e9", "5.8", "carrier_hz is 5.8, but its unit is hertz: write 5.8e9"),
        ("prefix = 12", "prefix = 300", "prefix 300 .* slot 288"),
        ("= 256", "= 255.5", "waveform.subcarriers"),
        ("= 256", "= true", "waveform.subcarriers must be a number"),
        ("1e-4", "nan", "waveform.c2"),
        ("c2 = 1e-4", "", "waveform.c2 is missing"),
        ("elements = 401", "elements = 0", "rx.elements"),
        ('"shared_clock"', '"gps"', "processing.sync"),
        ("description", "version = 2\ndescription", "Update gr-afdm"),
        ("[tx]", "[tx]\nposition_m = [1, 2, 3]", r"tx.position_m must have 2 values, not 3\.$"),
        ("[tx]", "[tx", "not valid TOML"),
    ],
)
def test_a_fault_is_named_in_one_line(tmp_path, old, new, words):
    with pytest.raises(AfdmError, match=words) as caught:
        loaded(tmp_path, TEXT.replace(old, new))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"rx": {"elements": 10**7}},
            "rx.elements is 10000000, over the limit of 16384; .* 369 GB",
        ),
        ({"processing": {"frames_per_estimate": 10**5}}, "1.48 TB, over the limit"),
        (
            {"waveform": {"subcarriers": 2**20, "slot": 2**21}},
            "subcarriers is 1048576, over the limit",
        ),
    ],
)
def test_a_job_past_the_limits_is_refused_with_its_size(change, words):
    with pytest.raises(AfdmError, match=words):
        PAPER.changed(**change)


def test_curly_quotes_inside_a_text_stay(tmp_path):
    assert "“60 GHz”" in loaded(tmp_path, TEXT.replace("60 GHz", "“60 GHz”")).description


def test_every_shipped_file_loads_by_name_in_any_case():
    assert {"paper", "lab", "rail"} <= set(shipped_names("hw_profiles"))
    assert all(load_profile(name.upper()).description for name in shipped_names("hw_profiles"))
    assert all(load_scene(name).description for name in shipped_names("flowgraphs/scenes"))
    with pytest.raises(AfdmError, match="Did you mean paper"):
        load_profile("papr")


@settings(max_examples=300)
@given(
    st.integers(0, 400),
    st.integers(0, 8),
    st.one_of(st.binary(max_size=6), st.sampled_from([b"-", b"e99", b"[]", b"0", b"inf"])),
)
def test_a_damaged_profile_loads_or_is_refused_in_one_line(tmp_path, at, cut, inserted):
    raw = as_toml(SMALL).encode()
    (tmp_path / "p.toml").write_bytes(raw[:at] + inserted + raw[at + cut :])
    try:
        outcome = str(load_profile(tmp_path / "p.toml").frame_s)
    except AfdmError as error:
        outcome = str(error)
    assert len(outcome.splitlines()) == 1


def test_text_in_csv_stays_text_and_numbers_stay_numbers():
    assert csv_lines([["=1+1", "-x", "a,b", -2.5, None]]) == "'=1+1,'-x,\"a,b\",-2.5,\n"


def test_values_are_rounded_to_their_deviation():
    assert [measured(-12.3456, std) for std in (0.03, 0.012, 40)] == [
        "-12.35 ± 0.03",
        "-12.346 ± 0.012",
        "-12 ± 40",
    ]


@pytest.mark.parametrize("text", ["", "\n# snr_db = 3\n", 'Description = "to do"\nversion = 1'])
@pytest.mark.parametrize("load", [load_profile, load_scene])
def test_an_empty_file_is_refused(tmp_path, load, text):
    (tmp_path / "empty.toml").write_text(text)
    with pytest.raises(AfdmError, match="is empty"):
        load(tmp_path / "empty.toml")
