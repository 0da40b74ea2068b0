"""A short run of the fuzzer's cases."""

import pytest
from fuzzing import PARSERS, Fuzzer, is_refused

from gr_afdm import AfdmError, load_profile
from gr_afdm.system.files import decode


@pytest.fixture(scope="module")
def fuzzer(tmp_path_factory):
    return Fuzzer(tmp_path_factory.mktemp("fuzz"))


@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_is_read_or_refused_in_one_line(fuzzer, parser):
    refused = [is_refused(fuzzer, parser, seed) for seed in range(120)]
    assert not all(refused)  # or the cases would never get past the first check


def test_bytes_that_are_no_text_reach_no_detector_of_encodings():
    """One that is installed would take minutes over a long word."""
    assert decode(b"\x81\xe9" + b"a" * 9) == "\x81é" + "a" * 9


def test_the_home_of_a_user_who_does_not_exist_is_an_ordinary_wrong_path():
    with pytest.raises(AfdmError, match="neither a file nor a shipped name"):
        load_profile("~nobody-here/lab.toml")
