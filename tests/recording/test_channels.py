"""Files of channels. The responses here are written from the definition, exp(-j 2π f τ)."""

import h5py
import numpy as np
import pytest
from helpers import LAB, SMALL, THREE, C, assert_finds, assert_refused, cli, cli_reports, path
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import gr_afdm
from gr_afdm import AfdmError, Profile
from gr_afdm.errors import collected_warnings
from gr_afdm.receiver.regridding import regridded
from gr_afdm.recording.grid import snapshot_period, subcarrier_grid

CARRIER_HZ, RATE_HZ = 5.5e9, 500
WIFI = np.r_[-28:0, 1:29]
GROUPED = np.r_[-28:-1:2, -1, 1:28:2, 28]  # as an Intel 5300 gives them
ECHOES = [path(25, -20, 130, 45, gain_db=-20), path(-30, 15, 310, -110, gain_db=-25)]
STILL = [path(-10, 8, 20), path(40, -32, 90, gain_db=-10)]


def profile(frames=32, **processing):
    return Profile(
        waveform={"carrier_hz": CARRIER_HZ},
        tx={"elements": 3},
        rx={"elements": 6},
        processing={"frames_per_estimate": frames, **processing},
    )


def channels(paths, time_s, bins=WIFI, noise=0.003, seed=0):
    rng, frequency_hz = np.random.default_rng(seed), CARRIER_HZ + 312.5e3 * bins
    channel = noise * rng.standard_normal((len(time_s), 6, 3, len(bins), 2)) @ [1, 1j]
    for echo in paths:
        rx, tx = (
            (np.arange(count) - (count - 1) / 2) / (2 * CARRIER_HZ) * np.sin(np.radians(echo[key]))
            for count, key in ((6, "aoa_deg"), (3, "aod_deg"))
        )
        delays_s = echo["delay_s"] - rx[:, None] - tx
        cycles = (
            echo["doppler_hz"] * time_s[:, None, None, None] - delays_s[..., None] * frequency_hz
        )
        channel += 10 ** (echo.get("gain_db", 0) / 20) * np.exp(2j * np.pi * cycles)
    return {"channel": channel, "frequency_hz": frequency_hz, "time_s": time_s + 1.7e9}


def times(kind, count=64):
    rng, even = np.random.default_rng(1), np.arange(count) / RATE_HZ
    if kind == "gaps":
        return np.delete(even, rng.choice(np.arange(1, count - 1), count // 8, replace=False))
    return even + (kind == "jitter") * rng.uniform(-0.3, 0.3, count) / RATE_HZ


def assert_echoes(reports, echoes=ECHOES):
    assert reports
    for report in reports:
        assert not report.flags
        assert_finds(report.targets, echoes, deg=0.3, ns=1.5, hz=1, aod_deg=0.5)


@pytest.mark.parametrize(
    ("kind", "bins"), [("even", WIFI), ("gaps", GROUPED), ("jitter", WIFI[::-1])], ids=range(3)
)
def test_movers_are_found_though_snapshots_and_subcarriers_are_missing(kind, bins):
    given = channels(STILL + ECHOES, times(kind), bins)
    assert_echoes(list(gr_afdm.estimate(given, profile(remove_static=True))))


def test_a_cards_phase_timing_and_gain_in_each_snapshot_are_taken_out():
    given, rng = channels(STILL + ECHOES, times("gaps")), np.random.default_rng(2)
    phase, late_s, gain = rng.uniform([0, -4e-7, 0.7], [1, 4e-7, 1.4], (len(given["time_s"]), 3)).T
    errors = np.exp(2j * np.pi * (phase[:, None] - np.outer(late_s, WIFI * 312.5e3)))
    given["channel"] *= (gain[:, None] * errors)[:, None, None] * 1e-9
    later = [echo | {"delay_s": echo["delay_s"] - STILL[0]["delay_s"]} for echo in ECHOES]
    assert_echoes(list(gr_afdm.estimate(given, profile(sync="direct_path"))), later)


@given(st.floats(-30, 30), st.floats(15, 80), st.floats(30, 100), st.floats(-20, -8))
def test_aligning_on_the_direct_path_gives_a_mover_no_harmonic(aoa_deg, delay_ns, hz, gain_db):
    """A mover near that path pulls each snapshot's gain and delay."""
    mover = path(aoa_deg, aoa_deg / 2, delay_ns, hz, gain_db=gain_db)
    given = channels([path(0, 0, 0), mover], times("even", 32))
    (report,), bin_hz = gr_afdm.estimate(given, profile(sync="direct_path")), RATE_HZ / 32
    assert [target.doppler_hz for target in report.targets] == pytest.approx([hz], abs=bin_hz / 4)


@pytest.mark.parametrize("last_s", [1e18, 1e308])
def test_a_time_that_dwarfs_the_steps_is_refused(last_s):
    given = channels(ECHOES, times("even"))
    given["time_s"][-1] = last_s
    with pytest.raises(AfdmError, match="whose clock is wrong"):
        list(gr_afdm.estimate(given, profile()))


def test_empty_subcarriers_and_spoiled_snapshots_count_as_missing(caplog):
    given = channels(ECHOES, times("even"), np.arange(-32, 32))
    given["channel"][..., [0, 1, 2, 32]], given["channel"][..., 63] = 0, np.nan
    given["channel"][5, 2, 1, 20], given["channel"][40] = np.nan, 0
    assert_echoes(list(gr_afdm.estimate(given, profile())))
    assert "2 snapshots of the dictionary hold NaN or zeros" in caplog.text


@pytest.mark.parametrize("method", ["ml", "cpd"])
def test_one_snapshot_gives_angles_and_delays_and_no_doppler(method):
    (report,) = gr_afdm.estimate(channels(STILL, np.zeros(1)), profile(1), method=method)
    found = sorted((t.aoa_deg, t.aod_deg, t.delay_s * 1e9) for t in report.targets)
    assert np.allclose(found, [(-10, 8, 20), (40, -32, 90)], atol=0.2)
    assert np.isnan([target.doppler_hz for target in report.targets]).all()


def test_cpd_finds_movers_in_snapshots():
    assert_echoes(list(gr_afdm.estimate(channels(ECHOES, times("even")), profile(), method="cpd")))


@pytest.mark.parametrize("flag", ["dead_channel", "copied_channel", "unsynchronised", "leakage"])
def test_what_spoils_a_file_is_flagged(flag):
    given = channels(STILL, times("even", 32))
    channel = given["channel"]
    if flag == "dead_channel":
        channel[:, :, 1] *= 0.01
    elif flag == "copied_channel":
        channel[:, 4] = channel[:, 1]
    elif flag == "unsynchronised":
        channel *= np.exp(2j * np.pi * np.random.default_rng(0).random((32, 1, 1, 1)))
    else:
        channel += channels([path(0, 0, 2300)], times("even", 32), noise=0)["channel"]
    (report,) = gr_afdm.estimate(given, profile())
    assert flag in report.flags


def save_as_matlab_73(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as out:
        for key, value in arrays.items():
            value = np.atleast_2d(value).T
            pairs = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            out[key] = pairs if np.iscomplexobj(value) else value
            out[key].attrs["MATLAB_class"] = b"double"


@pytest.mark.parametrize("form", ["npz", "fortran", "mat", "mat 7.3"])
def test_a_file_gives_what_its_arrays_do(form, tmp_path):
    given, file = (
        channels(ECHOES, times("gaps")),
        tmp_path / f"h.{'mat' if 'mat' in form else 'npz'}",
    )
    if "mat" in form:
        (savemat if form == "mat" else save_as_matlab_73)(file, given)
    else:
        order = "F" if form == "fortran" else "C"
        np.savez_compressed(file, **{k: np.asarray(v, order=order) for k, v in given.items()})
    assert list(gr_afdm.estimate(file, profile())) == list(gr_afdm.estimate(given, profile()))


@pytest.mark.parametrize(
    ("key", "change", "words"),
    [
        ("channel", lambda h: h.swapaxes(1, 2), "64 × 3 × 6 × 56, but .* 64 × 6 × 3 × 56"),
        ("channel", np.abs, "not complex"),
        ("channel", np.zeros_like, "under 8 subcarriers"),
        ("frequency_hz", lambda f: f / 1e9, "absolute frequencies, in hertz"),
        ("frequency_hz", lambda f: f - CARRIER_HZ, "absolute frequencies, in hertz"),
        ("frequency_hz", lambda f: f + 1e4 * np.sin(f), "no even grid"),
        ("frequency_hz", lambda f: f.round(-6), "a frequency twice"),
        ("frequency_hz", lambda f: f + 1e8 * np.sign(f - CARRIER_HZ), "so wide a gap"),
        ("time_s", lambda t: (t - t[0]) * 1e6, "steps by .* in seconds"),
        ("time_s", lambda t: t[::-1], "backward"),
        ("time_s", lambda t: t * np.nan, "NaN"),
        ("time_s", None, "lacks time_s"),
    ],
)
def test_a_wrong_shape_or_unit_is_named(key, change, words):
    given = channels(ECHOES, times("even"))
    old = given.pop(key)
    with pytest.raises(AfdmError, match=words):
        list(gr_afdm.estimate(given | ({key: change(old)} if change else {}), profile()))


def test_too_few_snapshots_and_a_profile_without_a_pilot_are_named(recording):
    with pytest.raises(AfdmError, match=r"no run of 32 snapshots about 0.002 s"):
        list(gr_afdm.estimate(channels(ECHOES, times("even", 20)), profile()))
    for job in (gr_afdm.simulate, gr_afdm.transmit, lambda p: gr_afdm.estimate(recording, p)):
        with pytest.raises(AfdmError, match="only a carrier"):
            job(profile())


def test_a_calibration_from_channels_undoes_the_elements_errors(tmp_path):
    rng = np.random.default_rng(3)
    rx, tx = (np.exp(rng.uniform(-0.2, 0.2, n) + 1j * rng.uniform(-3, 3, n)) for n in (6, 3))
    for name, paths in (("known", [path(12, -7, 50)]), ("movers", ECHOES)):
        given = channels(paths, times("gaps"))
        given["channel"] *= np.outer(rx, tx)[..., None]
        np.savez(tmp_path / name, **given)
    text = "[waveform]\ncarrier_hz = 5.5e9\n[tx]\nelements = 3\n[rx]\nelements = 6\n"
    (tmp_path / "p.toml").write_text(text + "[processing]\nframes_per_estimate = 32\n")
    usual = "--profile", "p.toml"
    known = "--aoa-deg", 12, "--aod-deg", -7, "--out", "c.json"
    assert cli("calibrate", "known.npz", *usual, *known, cwd=tmp_path).returncode == 0
    options = "--calibration", "c.json"
    assert_echoes(cli_reports("estimate", "movers.npz", *usual, *options, cwd=tmp_path))
    assert_refused(cli("estimate", "movers.npz", cwd=tmp_path), "no profile inside")


def test_a_saved_channel_is_the_scenes_response_on_all_antennas_at_once(tmp_path):
    """Its targets are so fast that they turn by radians while the antennas take their turns."""
    gr_afdm.simulate(SMALL, THREE.changed(snr_db=40)).save(channel=tmp_path / "h.npz")
    with np.load(tmp_path / "h.npz") as saved:
        (heard,), frequency_hz = saved["channel"], saved["frequency_hz"]
    rx, tx = SMALL.rx_positions_m[:, None, None] / C, SMALL.tx_positions_m[:, None] / C
    delays_s = [
        p.delay_s - rx * np.sin(np.radians(p.aoa_deg)) - tx * np.sin(np.radians(p.aod_deg))
        for p in THREE.path
    ]
    model = np.exp(-2j * np.pi * np.array(delays_s) * frequency_hz).reshape(3, -1).T
    gains, (left,), *_ = np.linalg.lstsq(model, heard.ravel(), rcond=None)
    assert np.abs(gains) == pytest.approx(1, abs=0.02)
    assert left / heard.size < 2e-3


def test_a_saved_channel_gives_the_tracks_and_the_truth_of_its_run(tmp_path):
    lab, file = LAB.changed(processing={"frames_per_estimate": 96}), tmp_path / "h.mat"
    mover = {"position_m": [4, 3], "velocity_mps": [1, 2.5], "gain_db": -25}
    scene = gr_afdm.Scene(snr_db=20, direct_path_db=0, target=[mover])
    gr_afdm.simulate(lab, scene, reports=5).save(channel=file)
    *_, before = gr_afdm.simulate(lab, scene, reports=5)
    *_, after = gr_afdm.estimate(file)
    (old,), (new,), (body,) = before.tracks, after.tracks, after.true_tracks
    assert (new.x_m, new.y_m, new.vy_mps) == pytest.approx((old.x_m, old.y_m, old.vy_mps), abs=0.05)
    assert after.time_s == pytest.approx(before.time_s, abs=1e-6)
    assert np.hypot(new.x_m - body.x_m, new.y_m - body.y_m) < 0.2


def test_a_doppler_that_the_snapshots_cannot_hold_is_flagged(tmp_path):
    four = SMALL.changed(processing={"frames_per_estimate": 4})
    with collected_warnings() as said:
        gr_afdm.simulate(four, THREE).save(channel=tmp_path / "h.npz")
    assert "is folded" in said[0]
    assert ["folded" in report.flags for report in gr_afdm.estimate(tmp_path / "h.npz")] == [True]


@given(st.integers(0, 2**32), st.floats(15e3, 5e6), st.floats(-0.49, 0.49))
def test_any_subcarriers_of_a_grid_get_their_own_bins(seed, spacing_hz, offset):
    bins = np.random.default_rng(seed).permutation(np.arange(-60, 60))[:70]
    found, step_hz = subcarrier_grid(CARRIER_HZ + (bins + offset) * spacing_hz, CARRIER_HZ, "")
    assert (found == bins).all()
    assert step_hz == pytest.approx(spacing_hz)


@given(st.integers(0, 2**32), st.floats(-0.4, 0.4))
def test_a_weak_tone_beside_a_strong_constant_is_moved_to_the_grid(seed, cycles):
    rng = np.random.default_rng(seed)
    kept = np.sort(rng.permutation(32)[:28])
    places, phases = kept + rng.uniform(-0.3, 0.3, 28), np.exp(2j * np.pi * rng.random(20))

    def signal(at):
        return 100 + np.outer(np.exp(2j * np.pi * cycles * at), phases)

    assert np.abs(regridded(places, signal(places), 32) - signal(np.arange(32))).max() < 0.1
    assert snapshot_period(kept * 2e-3) == pytest.approx(2e-3)
