"""Bursts and tones, added here to the emulator's samples."""

import numpy as np
import pytest
from helpers import DIRECT, LAB, ROOM, WALKER, assert_finds, assert_walker, heard, sense
from hypothesis import given, settings
from hypothesis import strategies as st

from gr_afdm.receiver.gap_filling import fill_gaps
from gr_afdm.waveform.pilot import pilot_symbol

PROFILE = LAB.changed(processing={"frames_per_estimate": 128})
INTERVAL, SLOT = PROFILE.interval_samples, PROFILE.waveform.slot_samples


@pytest.fixture(scope="module")
def room():
    return heard(PROFILE, ROOM.changed(snr_db=25, faults={"clock_ppm": 3}), 4)


def with_bursts(samples, seed, duty, level_db):
    """Return the samples with packets of 0.1 to 1 ms from 30°, and which samples those cover."""
    rng, on, at = np.random.default_rng(seed), np.zeros(len(samples), bool), 0
    while at < len(samples):
        length = rng.integers(2000, 20_000)
        at += int(rng.exponential(length * (1 / duty - 1)))
        on[at : at + length] = True
        at += length
    level = np.sqrt(np.mean(np.abs(samples) ** 2) * 10 ** (level_db / 10) / 2)
    packets = level * on * (rng.standard_normal((len(samples), 2)) @ [1, 1j])
    return (samples + np.outer(packets, 1j ** np.arange(4))).astype("c8"), on


@pytest.mark.parametrize(("duty", "level_db"), [(0.1, 0), (0.2, 10), (0.5, 20)])
@pytest.mark.parametrize("seed", range(2))
def test_bursts_cost_no_report_and_their_share_is_stated(room, caplog, seed, duty, level_db):
    samples, on = with_bursts(room, seed, duty, level_db)
    reports = sense(PROFILE, [samples])
    assert len(reports) >= 3  # the lock may come a burst later
    assert not caplog.text
    for report in reports:
        assert_walker(report)
        assert report.sync.lost_intervals == 0
        first = round(report.time_s * 20e6)
        slots = on[first : first + INTERVAL].reshape(-1, 5, SLOT)[:, 1:, 30:542]
        assert report.interference == pytest.approx(slots.any(axis=2).mean(), abs=0.03)


@pytest.mark.parametrize("lost", [1, 7, 640, 1237, 50_000])
@pytest.mark.parametrize("under_a_burst", [False, True])
def test_lost_samples_are_still_caught_among_bursts(room, lost, under_a_burst):
    samples, on = with_bursts(room, lost, 0.3, 10)
    middle = np.flatnonzero(on == under_a_burst)
    at = middle[middle > 1.4 * INTERVAL][500]
    reports = sense(PROFILE, [np.delete(samples, slice(at, at + lost), axis=0)])
    assert reports[-1].sync.lost_intervals == 1
    for report in reports:
        assert not report.time_s * 20e6 + SLOT < at < report.time_s * 20e6 + INTERVAL - SLOT
        assert_walker(report)


@pytest.mark.parametrize("intervals", [0.3, 0.7, 1.2])
def test_a_long_gap_of_zeros_does_not_make_the_noise_after_it_a_burst(room, intervals):
    samples = room.copy()
    samples[round(1.1 * INTERVAL) :][: round(intervals * INTERVAL)] = 0
    reports = sense(PROFILE, [samples])
    assert reports[-1].time_s * 20e6 > (1.1 + intervals) * INTERVAL
    assert reports[-1].sync.lost_intervals == 1
    for report in reports:
        assert_walker(report)
        assert report.interference == 0


def test_an_interval_that_bursts_fill_is_flagged(room, caplog):
    samples = room.copy()
    samples[INTERVAL:] = with_bursts(room[INTERVAL:], 0, 0.99, 0)[0]
    first, second, *_ = sense(PROFILE, [samples])
    assert (first.flags, second.flags) == (None, ("interference",))
    assert "weak targets are lost" in caplog.text


@settings(max_examples=6)
@given(st.floats(-6e6, 6e6), st.floats(-30, 10))
def test_a_steady_tone_is_no_target_and_no_burst(room, offset_hz, level_db):
    samples = room[: 2 * INTERVAL + 6400]
    level = np.sqrt(np.mean(np.abs(samples) ** 2) * 10 ** (level_db / 10))
    tone = level * np.exp(2j * np.pi * offset_hz / 20e6 * np.arange(len(samples)))
    reports = sense(PROFILE, [(samples + np.outer(tone, 1j ** np.arange(4))).astype("c8")])
    assert [report.interference for report in reports] == [0, 0]
    for report in reports:
        assert_walker(report)


def test_a_tone_that_begins_in_mid_run_is_soon_notched(room):
    late = np.arange(len(room)) > 1.5 * INTERVAL
    tone = 0.3 * np.std(room) * late * np.exp(0.41j * np.arange(len(room)))
    report = sense(PROFILE, [(room + tone[:, None]).astype("c8")])[-1]
    assert (report.time_s, report.interference) == pytest.approx((3 * 0.02048, 0), abs=1e-3)
    assert_walker(report)


def test_a_shared_clock_bears_bursts_too():
    profile = PROFILE.changed(processing={"sync": "shared_clock", "remove_static": True})
    samples, on = with_bursts(heard(profile, ROOM.changed(snr_db=25)), 0, 0.3, 15)
    (report,) = sense(profile, [samples])
    assert_finds(report.targets, [WALKER], deg=1, ns=4, hz=4, aod_deg=1)
    assert report.interference == pytest.approx(on.mean(), abs=0.08)


@given(st.floats(-20, 20), st.integers(0, 1000))
def test_filled_slots_hold_what_a_mover_would_have_put_there(bins, seed):
    rng, wave = np.random.default_rng(seed), LAB.waveform
    gains = 1 + 0.1 * np.exp(2j * np.pi * bins * np.arange(128) / 128)
    whole = (gains[:, None, None, None] * np.ones((2, 2, 1)) * np.fft.fft(pilot_symbol(wave))) / 16
    hits = np.repeat(rng.random((64, 2)) < 0.3, 2, axis=0)
    spectra = whole + 1e-2 * (rng.standard_normal((*whole.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    spectra = np.where(hits[..., None, None], 5, spectra).astype("c8")
    fill_gaps(spectra, hits, 1e-4, wave)
    assert np.std((spectra - whole)[hits]) < 0.02  # the mover is 0.1


@pytest.mark.slow
def test_the_lock_holds_while_the_direct_path_fades_and_turns(caplog):
    """Someone walks through it: 10 dB and 45° within a tenth of a second."""
    faults = {"clock_ppm": 2}
    paths = [[DIRECT | {"phase_deg": 0}], ROOM.model_dump()["path"][1:]]
    direct, others = (
        heard(PROFILE, ROOM.changed(snr_db=snr_db, path=own, faults=faults), 5)
        for snr_db, own in zip((None, 25), paths, strict=True)
    )
    cover = np.exp(-(np.linspace(-2, 2, len(direct)) ** 2))[:, None]
    reports = sense(
        PROFILE, [(others + direct * 10 ** (-cover / 2) * np.exp(-0.8j * cover)).astype("c8")]
    )
    assert [report.sync.lost_intervals for report in reports] == [0] * 5
    assert not caplog.text
