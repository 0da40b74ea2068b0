"""Packets through the emulator: the equaliser, both kinds of synchronisation, and mishaps."""

import math
import sys

import numpy as np
import pytest
from helpers import assert_finds, path, sense
from links import CALM, DENSE, FREE, SHARED, STILL, carried, samples_of

from gr_afdm import AfdmError, Scene
from gr_afdm.channel.emulator import emulate
from gr_afdm.dsp.stream import Gap
from gr_afdm.link.channel import Channel
from gr_afdm.link.equaliser import equalise
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.receiver.link_slots import Batch
from gr_afdm.waveform.frame import mean_power

FAST = [path(20, -25, 225, 12008), path(-35, 10, 644, -10007), path(50, 40, 818, 16011)]


def test_the_equaliser_is_the_lmmse_solution_of_the_channels_matrix():
    profile = SHARED.changed(waveform={"oversampling": 1}, link={"data_slots": 3})
    rng, n, noise = np.random.default_rng(2), np.arange(256), 0.01
    delays, dopplers = np.array([0.3, 1.6, 4.2]), np.array([0.41, -1.7, 0.02])
    gains = rng.normal(size=(3, 4)).view(complex) / 2  # [path, channel]
    filters = (
        gains[..., None] * np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(256)))[:, None]
    )
    heard, fourier = (
        rng.normal(size=(3, 2, 512)).view(complex),
        np.fft.fft(np.eye(256), norm="ortho"),
    )
    channel = Channel(dopplers, filters[:, None].astype("c8"), np.full((2, 256), noise, "f4"))
    solved = equalise(profile, channel, Batch.of_aligned(heard[None].astype("c8"))).spectra[0]
    for slot in range(3):
        times = ((2 + slot) * 288 + n - 127.5) / 256
        shifts = [fourier * np.exp(2j * np.pi * d * times) @ fourier.conj().T for d in dopplers]
        matrix = np.vstack(
            [sum(s * f for s, f in zip(shifts, filters[:, c], strict=True)) for c in (0, 1)]
        )
        normal = matrix.conj().T @ matrix + noise * np.eye(256)
        error = matrix @ (
            solved[slot] - np.linalg.solve(normal, matrix.conj().T @ heard[slot].ravel())
        )
        assert np.mean(np.abs(error) ** 2) < 0.01 * noise


@pytest.mark.parametrize("profile", [SHARED, FREE.changed(link={"modulation": "qpsk"})])
def test_the_array_is_combined_to_within_a_quarter_of_a_decibel(profile):
    scene = Scene(snr_db=12, path=[path(25, 0, 130)])
    result = carried(profile, scene, 64)
    ideal = math.sqrt(mean_power(profile) * 10**-1.2 / profile.rx.elements)
    measured = np.sqrt(np.mean([header.link.evm_percent**2 for header in result.headers])) / 100
    assert -0.1 < 20 * math.log10(measured / ideal) < 0.25
    assert not result.missing
    payload = profile.packet_bytes - 22
    assert result.headers[-1].link.throughput_bps == round(8 * payload / profile.frame_s)


@pytest.mark.parametrize("elements", [2, 24])
def test_it_carries_16qam_through_fast_paths_and_reports_them(elements):
    profile = SHARED.changed(rx={"elements": elements}, tx={"elements": 4}, link=DENSE)
    scene = Scene(snr_db=25 - 10 * math.log10(elements), path=FAST)
    stream = list(samples_of(profile, scene, 19))  # which ends inside an interval
    assert not carried(profile, scene, 19, stream).missing
    for report in sense(profile, stream):
        assert not report.flags
        assert_finds(report.targets, FAST, hz=3, aod_deg=0.5)


def test_cancellation_carries_packets_that_a_linear_equaliser_cannot():
    """The LMMSE output has the harmonic mean of the bins' SNRs, and 16-QAM at 3/4 needs 13 dB."""
    profile, echo = SHARED.changed(link=DENSE), path(0, 0, 4e9 / 10.24e6)
    snrs = 10**2.1 * (1 + np.cos(np.linspace(0, np.pi, 999)))
    assert 10 * np.log10(1 / np.mean(1 / (1 + snrs)) - 1) < 12
    scene = Scene(snr_db=21 - 9 + 10 * np.log10(mean_power(profile)), path=[path(0, 0, 0), echo])
    assert len(carried(profile, scene, 32).missing) <= 3


@pytest.mark.parametrize("frame_rates", [0.1, 0.4, 1, 2.02])
def test_a_strong_mover_is_equalised_even_where_the_pilots_alias_it(frame_rates):
    profile = FREE.changed(link={"data_slots": 12})
    mover = path(10, 20, 90, frame_rates / profile.frame_s, gain_db=-6)
    assert not carried(profile, CALM.changed(path=[*STILL, mover]), 40).missing


@pytest.mark.parametrize(("ppm", "sample_ppm"), [(-48, -48), (31, -45)])
def test_long_frames_lock_at_any_clock_offset_from_the_middle_of_one(ppm, sample_ppm):
    profile = FREE.changed(link={"data_slots": 40}, processing={"frames_per_estimate": 16})
    start = 3 * profile.frame_samples + 9000
    faults = {"clock_ppm": ppm, "sample_clock_ppm": sample_ppm, "start_sample": start}
    result = carried(profile, CALM.changed(faults=faults), 24)
    assert (result.missing, result.status.packets_lost) == ([0, 1, 2, 3], 0)
    offset_hz = -ppm * 1e-6 * profile.waveform.carrier_hz
    assert result.headers[0].sync.carrier_offset_hz == pytest.approx(offset_hz, abs=30)


def test_lost_samples_cost_few_packets_and_each_is_counted():
    frame = FREE.frame_samples
    lost = [[50 * frame + 2500, 3], [120 * frame + 100, 9 * frame + 777]]
    result = carried(FREE, CALM.changed(faults={"lost": lost}), 220)
    assert set(range(120, 130)) <= set(result.missing) <= {*range(50, 84), *range(120, 163)}
    assert result.status.packets_lost == len(result.missing)
    assert result.status.packets_received == 220 - len(result.missing)


def test_with_a_shared_clock_it_goes_on_after_a_gap():
    scene, frame = Scene(snr_db=15, path=FAST), SHARED.frame_samples
    samples = np.concatenate(list(samples_of(SHARED, scene, 30)))
    stream = [samples[: 11 * frame + 50], Gap(2 * frame), samples[13 * frame + 50 :]]
    result = carried(SHARED, scene, 30, stream)
    assert (result.missing, result.status.packets_lost) == ([11, 12, 13], 3)


def test_a_burst_costs_only_the_frames_under_it_and_the_code_bridges_a_slot():
    profile = FREE.changed(link={"code_rate": "1/2", "data_slots": 8})
    samples = np.concatenate(list(samples_of(profile, CALM.changed(faults={"clock_ppm": 0}), 70)))
    rng, slot = np.random.default_rng(3), profile.waveform.slot_samples
    for frame, first, count in ((20, 6, 27), (40, 5, 1), (50, 0, 3)):  # the last hits pilots alone
        hit = samples[(11 * frame + first) * slot :][: count * slot - 40]
        hit += rng.normal(0, 5, (len(hit), 4)).view(complex)
    result = carried(profile, CALM, 70, [samples])
    assert {21, 22} <= set(result.missing) <= {20, 21, 22}
    assert result.status.packets_lost == len(result.missing)
    assert len(result.headers) == 2


@pytest.mark.parametrize(
    "changes",
    [
        {"faults": {"phase_noise_hz": 5}},
        {"faults": {"dc_offset_db": -10}},
        {"tone": [{"offset_hz": 1.23e6, "level_db": -15}]},
        {"faults": {"element_phase_deg": 180, "element_gain_db": 6, "element_delay_s": 5e-8}},
        {"faults": {"filter_spread_percent": 10, "coupling_db": -12, "bits": 8}},
        {"snr_db": None},
    ],
)
def test_it_needs_no_calibration_and_bears_the_radios_faults(changes):
    assert not carried(FREE, CALM.changed(**changes), 40).missing


def test_a_dead_channel_is_left_out():
    samples = np.concatenate(list(samples_of(SHARED, Scene(snr_db=15, path=FAST), 8)))
    samples[:, 0] = 0
    assert not carried(SHARED, None, 8, [samples]).missing


@pytest.mark.parametrize("fill", [0, 1])
def test_silence_and_noise_deliver_nothing(fill):
    samples = np.random.default_rng(0).normal(size=(8 * SHARED.frame_samples, 8)).astype("f4")
    result = carried(SHARED, None, 8, [fill * samples.view("c8")])
    assert result.status.packets_received == 0


def test_the_figures_do_not_depend_on_how_the_stream_is_cut():
    samples = np.concatenate(list(samples_of(FREE, CALM.changed(snr_db=7.5), 100)))
    whole, cut = (carried(FREE, CALM, 100, np.array_split(samples, n)) for n in (1, 37))
    assert 0 < len(whole.missing) < 100
    assert whole.missing == cut.missing
    assert [h.link.evm_percent for h in whole.headers] == [h.link.evm_percent for h in cut.headers]


def test_idle_frames_are_neither_received_nor_lost():
    wifi = [{"duty": 0.2, "level_db": 10}]
    *_, report = sense(FREE, emulate(FREE, CALM.changed(wifi=wifi), 100))
    assert (report.link.packets_received, report.link.throughput_bps) == (0, 0)
    assert report.link.packets_lost == 0


def test_a_wrong_sample_rate_is_still_named():
    samples = np.concatenate(list(samples_of(FREE, CALM, 40)))
    with pytest.raises(AfdmError, match=r"sample rate is -20\.0%"):
        sense(FREE, [np.delete(samples, slice(None, None, 5), axis=0)])


def test_without_gnu_radio_it_senses_and_says_what_data_needs(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "gnuradio", None)
    (report,) = sense(SHARED, samples_of(SHARED, Scene(snr_db=15, path=FAST), 8))
    assert (len(report.targets), report.link) == (3, None)
    assert "needs GNU Radio" in caplog.text
    with pytest.raises(AfdmError, match="decoding data needs GNU Radio"):
        Pipeline(SHARED).link(print)
