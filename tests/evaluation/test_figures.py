"""The figures of a waveform and of a detector, against their closed forms."""

import numpy as np
import pytest
from helpers import PAPER, SMALL, THREE, assert_refused, cli
from hypothesis import given
from hypothesis import strategies as st

import gr_afdm
from gr_afdm import AfdmError
from gr_afdm.evaluation.roc import known_cell
from gr_afdm.waveform.modulations import compared_as, demodulated, modulated

NAMES = ["afdm", "ofdm", "ocdm", "otfs"]


def matrix(name, size=256):
    """Return a modulator from its textbook definition, [sample, symbol]."""
    n, m = np.ogrid[:size, :size]
    if name == "otfs":  # a tone of m % 16 cycles on every 16th sample, from the sample m // 16
        return (n % 16 == m // 16) * np.exp(2j * np.pi * (n // 16) * (m % 16) / 16) / 4
    cycles = {
        "afdm": 9 / 512 * n**2 + n * m / size + 1e-4 * m**2,
        "ofdm": n * m / size,
        "ocdm": -((n - m) ** 2) / (2 * size),
    }
    return np.exp(2j * np.pi * cycles[name]) / size**0.5


@given(st.sampled_from(NAMES), st.integers(0, 2**32))
def test_each_modulation_is_its_definition_and_is_undone(name, seed):
    wave = compared_as(PAPER.waveform, name)
    symbols = np.random.default_rng(seed).standard_normal((2, 256, 2)) @ [1, 1j]
    samples = modulated(symbols, wave)
    assert np.allclose(samples, symbols @ matrix(name).T, atol=1e-4)
    assert np.allclose(demodulated(samples, wave), symbols, atol=1e-4)


def test_the_ambiguity_function_has_the_lobes_of_its_band_and_its_length():
    ofdm, afdm = (results := gr_afdm.ambiguity(waveforms=["ofdm", "afdm"]))
    # OFDM's spectrum is flat, so its cut in delay is a sinc.
    assert ofdm["delay_resolution_s"] == pytest.approx(0.886 / 10.24e6, rel=0.01)
    assert ofdm["delay_side_lobe_db"] == pytest.approx(-13.26, abs=0.1)
    assert afdm["doppler_resolution_hz"] == pytest.approx(0.886 * 40e3, rel=0.1)
    assert results.arrays["afdm_db"].max() == pytest.approx(0, abs=1e-6)


def test_the_papr_of_spread_symbols_is_that_of_gaussian_noise():
    results = gr_afdm.papr(trials=1500)
    expected_db = 10 * np.log10(-np.log(1 - 0.5 ** (1 / (2.8 * 256))))
    assert [row["median_db"] for row in results[:3]] == pytest.approx([expected_db] * 3, abs=0.2)
    assert np.abs(results.arrays["afdm"] - results.arrays["gaussian"]).max() < 0.1


def test_the_theory_for_a_known_cell_is_what_a_threshold_on_noise_does():
    noise = np.random.default_rng(0).standard_normal((200_000, 2)) @ [1, 1j] / 2**0.5
    passed = np.mean(np.abs(10 ** (6 / 20) + noise) ** 2 > -np.log(0.01))
    assert known_cell(6, 0.01) == pytest.approx(passed, abs=0.005)


def test_a_roc_rises_and_stays_under_the_theory_at_the_stated_snr():
    results = gr_afdm.roc(SMALL, snr_db=[10, 25], trials=40)
    weak, strong = ([row for row in results if row["snr_db"] == snr] for snr in (10, 25))
    assert np.all(np.diff([(row["false_alarm"], row["detection"]) for row in weak], axis=0) >= 0)
    assert all(row["detection"] < row["known_cell"] for row in weak)
    assert {row["detection"] for row in strong} == {1}
    assert np.median(results.arrays["found_db"][1]) == pytest.approx(25, abs=0.3)


def test_a_figure_is_saved_with_its_data_and_replaces_nothing(tmp_path):
    words = "figure", "papr", "--trials", 200, "--waveforms", "AFDM, otfs", "--out", tmp_path / "p"
    assert "otfs" in cli(*words, figures=True).stdout
    names = {path.name for path in (tmp_path / "p").iterdir()}
    assert names == {"results.csv", "data.npz", "papr.png", "papr.pdf"}
    assert_refused(cli(*words), "exists")
    assert_refused(cli("figure", "ambiguity", "--waveforms", "fmcw", "--out", tmp_path), "fmcw")


def test_all_waveforms_reach_their_bounds_for_each_value_and_snr():
    rows = gr_afdm.sweep(
        SMALL, THREE, snr_db=[0, 20], vary={"rx.elements": [8, 16]}, waveforms="all", trials=4
    )
    found, bounds = rows[::2], rows[1::2]
    places = {(row["waveform"], row["snr_db"], row["rx.elements"]) for row in found}
    assert places == {(name, snr, size) for name in NAMES for snr in (0, 20) for size in (8, 16)}
    ratios = [row["aod_rmse_deg"] / b["aod_rmse_deg"] for row, b in zip(found, bounds, strict=True)]
    assert 0.7 < np.mean(ratios) < 1.3
    # An angle of arrival knows nothing of the modulation, so equal energies give equal bounds.
    assert [b["aoa_rmse_deg"] for b in bounds[:4]] == pytest.approx(
        [bounds[0]["aoa_rmse_deg"]] * 4, rel=0.03
    )
    assert len(rows.plot("aod").axes[0].get_legend().texts) == 4 * 2 + 1


def test_in_noise_alone_all_waveforms_have_the_closed_forms_ber():
    still = gr_afdm.Scene(path=[{"aoa_deg": 0, "delay_s": 1e-7}])
    *rows, closed = gr_afdm.sweep(scene=still, ber=True, waveforms="all", snr_db=5, trials=2)
    assert [row["method"] for row in rows] == NAMES
    assert [row["ber"] for row in rows] == pytest.approx([closed["ber"]] * 4, rel=0.12)


def test_a_sweep_takes_an_object_for_a_method():
    class Blind:
        def estimate(self, tensor, clutter=None):
            return []

    ml, blind, _ = gr_afdm.sweep(SMALL, THREE, snr_db=10, trials=2, methods=["ml", Blind()])
    assert (ml["found"], blind["method"], blind["missed"]) == (6, "Blind", 6)
    with pytest.raises(AfdmError, match="one name"):
        gr_afdm.sweep(SMALL, THREE, methods=[Blind(), Blind()])
