"""Coupling, filters and poses. The arrays' faults are applied here, to the emulator's samples."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import LAB, SMALL, assert_refused, cli, heard, path, saved, sense
from hypothesis import given
from hypothesis import strategies as st

import gr_afdm
from gr_afdm import AfdmError, Scene, load_calibration
from gr_afdm.calibration.coupling import fit_coupling
from gr_afdm.calibration.poses import fit_poses
from gr_afdm.calibration.reference import calibrate_snapshot, calibration_from, measure
from gr_afdm.calibration.snapshot import wavefronts
from gr_afdm.channel.channel import Channel
from gr_afdm.channel.emulator import Emulator
from gr_afdm.pipeline.chain import Pipeline
from gr_afdm.pipeline.jobs import known_path
from gr_afdm.recording.writer import Writer
from gr_afdm.settings.poses import read_poses
from gr_afdm.waveform.frame import pilot_frame

PROFILE = LAB.changed(processing={"frames_per_estimate": 16})
POSES = [(0, 0), (-55, 30), (-30, -55), (25, 50), (50, -25), (10, 15)]


def coupling_matrix(rng, count):
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    own = rng.uniform(-0.1, 0.1, apart.shape)
    phases = rng.uniform(0, 7) - np.pi * apart + own + own.T
    return np.where(apart, 0.2 / np.maximum(apart, 1) ** 1.5 * np.exp(1j * phases), 1) * (apart < 5)


def filtered(samples, rng):
    """Return [sample, channel] through unequal gains and third-order Butterworth filters."""
    s = 1j * np.fft.fftfreq(len(samples), 1 / 20e6)[:, None] / (7e6 * rng.uniform(0.97, 1.03, 4))
    gains = rng.uniform(0.8, 1.2, 4) * np.exp(2j * np.pi * rng.random(4))
    return np.fft.ifft(np.fft.fft(samples, axis=0) * gains / ((s + 1) * (s * s + s + 1)), axis=0)


def through_real_arrays(paths, frames=20):
    rng = np.random.default_rng(3)
    sent = filtered(np.tile(pilot_frame(PROFILE), frames).T, rng) @ coupling_matrix(rng, 4)
    emulator = Emulator(Channel(PROFILE, Scene(snr_db=35, path=paths)))
    samples = np.concatenate([*emulator.push(sent.T.astype("c8")), *emulator.finish()])
    return filtered(samples @ coupling_matrix(rng, 4), rng).astype("c8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("poses")
    for number, (aoa, aod) in enumerate(POSES):
        samples = through_real_arrays([path(aoa, aod, 20, range_m=6)])
        Writer(folder / f"pose{number}", PROFILE, 4).write_whole([samples])
    return folder


def table(folder, rows, name="poses.csv"):
    lines = [f"pose{number},{aoa},{aod},6\n" for number, (aoa, aod) in rows]
    (folder / name).write_text("recording,aoa_deg,aod_deg,range_m\n" + "".join(lines))
    return folder / name


def worst_error_deg(calibration):
    errors = []
    for aoa, aod in ((38, -40), (-42, 33)):
        paths = [path(-10, 8, 20, range_m=6), path(aoa, aod, 60, 250, gain_db=-20)]
        target = sense(PROFILE, [through_real_arrays(paths)], calibration)[0].targets[0]
        errors += [target.aoa_deg - aoa, target.aod_deg - aod]
    return np.abs(errors).max()


def test_poses_give_the_coupling_and_say_how_well(folder, tmp_path):
    files = ["--out", tmp_path / "c.json", "--plot", tmp_path / "c.svg"]
    done = cli("calibrate", "--poses", table(folder, enumerate(POSES)), *files)
    assert (done.returncode, "Warning" in done.stderr) == (0, False)
    assert "Receive coupling -14.0 dB" in done.stdout
    assert "left out of the fit" in done.stdout
    assert "left out of the fit" in (tmp_path / "c.svg").read_text()
    result = load_calibration(tmp_path / "c.json")
    assert result.version == 2
    assert worst_error_deg(result) < 0.15
    assert max(abs(pose.aoa_error_deg) for pose in result.poses) < 0.3
    assert max(abs(pose.aoa_error_before_deg) for pose in result.poses) > 1


def test_one_pose_gives_the_frequency_response_and_says_that_it_is_too_few(folder, caplog):
    result = gr_afdm.calibrate_poses(table(folder, [(0, POSES[0])], "one.csv"))
    assert "too few" in caplog.text
    assert (result.rx_coupling, result.residual_db < -45) == (None, True)
    edges_db = -10 * np.log10(1 + (5 / 7) ** 6) * 2  # a filter at each end
    ripple_db = np.mean([element.ripple_db for element in result.rx], axis=0)
    assert ripple_db[[0, -1]] - ripple_db[8] == pytest.approx([edges_db] * 2, abs=0.25)
    assert worst_error_deg(result) > 1


def test_poses_that_are_too_alike_are_said_to_be(folder, caplog):
    result = gr_afdm.calibrate_poses(table(folder, [(n, POSES[n]) for n in (0, 3, 5)], "alike.csv"))
    assert "too alike: 3 distinct, from 0° to 25°, so the receive array's" in caplog.text
    assert result.rx_coupling is None


def test_poses_that_are_stated_wrongly_are_refused(folder):
    mirrored = [(n, (-aoa, aod)) for n, (aoa, aod) in enumerate(POSES)]
    with pytest.raises(AfdmError, match="receive array's cables are in the opposite order"):
        gr_afdm.calibrate_poses(table(folder, mirrored, "mirrored.csv"))
    mistyped = [(n, (aoa, -aod if n == 3 else aod)) for n, (aoa, aod) in enumerate(POSES)]
    with pytest.raises(AfdmError, match=r"pose 4 \(line 5\) does not fit the others"):
        gr_afdm.calibrate_poses(table(folder, mistyped, "mistyped.csv"))


@pytest.fixture(scope="module")
def in_a_room():
    """Poses of 8 elements whose gains are known, each under dense multipath of its own."""
    profile = SMALL.changed(rx={"elements": 8}, tx={"elements": 1})
    rng, measured = np.random.default_rng(0), []
    gains = np.exp(2j * np.pi * rng.random(8))
    for seed, aoa in enumerate(np.linspace(5, 25, 12)):
        diffuse = {"gain_db": -7, "delay_spread_s": 0.3 / profile.waveform.bandwidth_hz}
        scene = Scene(seed=seed, snr_db=35, path=[path(aoa, 0, 100)], diffuse=diffuse)
        snapshot = Pipeline(profile).snapshot([heard(profile, scene) * gains.astype("c8")])
        measured.append(measure(profile, snapshot, known_path(aoa, 0, None), None, True))
    return profile, gains, measured


def phase_error_deg(result, gains):
    turns = np.exp(1j * np.radians([element.phase_deg for element in result.rx])) / gains
    return np.sqrt(np.mean(np.angle(turns / turns.sum(), deg=True) ** 2))


def test_many_poses_average_a_rooms_multipath_away_and_say_how_well(in_a_room):
    profile, gains, measured = in_a_room
    result = fit_poses(profile, measured, [*map(str, range(12))])
    alone = [phase_error_deg(calibration_from(profile, pose), gains) for pose in measured]
    assert phase_error_deg(result, gains) < np.median(alone) / 2
    assert 0.5 < phase_error_deg(result, gains) / result.phase_std_deg < 2


@pytest.mark.parametrize("wrong", [0, 5, 11])
def test_a_mistyped_pose_is_named_even_in_a_room(in_a_room, wrong):
    profile, _, measured = in_a_room
    pose = measured[wrong]
    typed = known_path(pose.path.aoa_deg + 20, 0, None)
    true, stated = (wavefronts(profile, each.aoa_deg, None, 0)[1] for each in (pose.path, typed))
    tx, rx = pose.responses.gains
    pose = pose._replace(
        path=typed, responses=replace(pose.responses, gains=[tx, rx * true / stated])
    )
    with pytest.raises(AfdmError, match=f"pose {wrong} does not fit the others"):
        fit_poses(
            profile, [*measured[:wrong], pose, *measured[wrong + 1 :]], [*map(str, range(12))]
        )


def test_the_user_is_led_from_pose_to_pose(tmp_path):
    scene = Scene(snr_db=30, faults={"coupling_db": -15, "element_phase_deg": 180})
    profile = PROFILE.changed(tx={"elements": 2}, rx={"elements": 2})
    job = ["--profile", saved(profile, tmp_path / "p.toml"), "--poses", "nine", "--range-m", 5]
    job += ["--emulate", saved(scene, tmp_path / "s.toml"), "--out", tmp_path / "c.json"]
    done = cli("calibrate", *job)
    assert "Pose 9 of 9: AoA 60°, AoD -45°" in done.stderr
    assert "Transmit coupling -15.0 dB" in done.stdout
    assert_refused(cli("calibrate", *job, "--cable", "--force"), "--poses names")


@given(st.integers(0, 10**6), st.sampled_from([2, 3, 4, 8]))
def test_the_fit_recovers_any_reciprocal_coupling(seed, count):
    rng = np.random.default_rng(seed)
    matrix, gains = coupling_matrix(rng, count), np.exp(2j * np.pi * rng.random(count))
    waves = np.exp(1j * np.pi * np.outer(np.linspace(-0.85, 0.85, 12), np.arange(count)))
    found = fit_coupling(np.exp(2j * np.pi * rng.random((12, 1))) * gains * (waves @ matrix), waves)
    np.testing.assert_allclose(found.matrix, matrix, atol=0.01)


@pytest.mark.slow
def test_echoes_that_spoil_a_calibration_are_warned_of(caplog):
    """The elements are faultless, so every phase that is found is an error."""
    profile, spoiled = PROFILE.changed(tx={"elements": 2}, rx={"elements": 2}), 0
    for seed in range(8):
        drawn = np.random.default_rng(seed).uniform([-60, -60, 40, -16], [60, 60, 150, -9], (3, 4))
        paths = [path(-8, 12, 17, range_m=5), *(path(*row[:3], gain_db=row[3]) for row in drawn)]
        snapshot = Pipeline(profile).snapshot([heard(profile, Scene(snr_db=25, path=paths))])
        caplog.clear()
        try:
            result = calibrate_snapshot(profile, snapshot, known_path(-8, 12, 5))
        except AfdmError:
            continue
        worst = max(abs(element.phase_deg) for element in result.tx + result.rx)
        spoiled += worst > 2
        assert worst < max(3 * result.phase_std_deg, 0.5)
        assert "echoes may have spoiled" in caplog.text or worst < 5
    assert spoiled


def test_version_1_is_saved_whole_as_version_2_and_a_later_one_is_refused(tmp_path):
    frozen = Path(__file__).parent.parent / "released" / "170a07e" / "calibration.json"
    load_calibration(frozen).save(tmp_path / "c.json")
    stored = json.loads(frozen.read_text())
    assert load_calibration(tmp_path / "c.json") == type(load_calibration(frozen))(
        **stored | {"version": 2}
    )
    count = len(stored["rx"])
    singular = {"real": [[1] * count] * count, "imag": [[0] * count] * count}
    for keys, words in (({"version": 4}, "Update"), ({"rx_coupling": singular}, "singular")):
        (tmp_path / "c.json").write_text(json.dumps(stored | keys))
        with pytest.raises(AfdmError, match=words):
            load_calibration(tmp_path / "c.json")


@pytest.mark.parametrize(
    "raw",
    [
        b"recording,aoa_deg,aod_deg,range_m\nsub/a,-12.5,3,6.5\nb,4,0,\n",
        b"\xef\xbb\xbfRecording;AoA_deg;AOD_DEG;Range_m\r\n;;;\r\n"
        b"sub\\a;-12,5;3;6,5\r\n\r\nb;4;0;\r\n",
        b'sep=,\n"range_m", aod_deg ,aoa_deg,recording,note,\n"6,5",3,"-12,5",sub/a,x,\n'
        b"far,0,4,b\n",
        "Recording\tAoA (°)\tAoD [deg]\tRange (m)\nsub/a\t−12.5°\t+3\t6.5 m\nb\t4\t0".encode(
            "utf-16"
        ),
        b"Poses, Tuesday; by the window\n\nrecording;aoa_deg;aod_deg;Distance (m)\n"
        b"sub/a;-12,5;3;6,5\nb;4;0;\nTotal;-8,5;3;6,5\n",
    ],
    ids=["plain", "german", "quoted", "typed", "titled"],
)
def test_a_table_is_read_as_people_save_it(raw, tmp_path):
    (tmp_path / "poses.csv").write_bytes(raw)
    poses = read_poses(tmp_path / "poses.csv", False, True)
    assert [(pose.recording, *pose.path.model_dump().values()) for pose in poses] == [
        (tmp_path / "sub" / "a", -12.5, 3, 6.5),
        (tmp_path / "b", 4, 0, None),
    ]


def test_what_a_table_has_besides_its_poses_is_named(tmp_path, caplog):
    file = tmp_path / "poses.csv"
    file.write_text("Pose,aoa_deg,aod_deg,Distance (m)\n1,-20,20,3\n2,20,-20,3\nSum,0,0,6\n")
    assert [pose.path.range_m for pose in read_poses(file, True, True)] == [3, 3]
    for words in ("'Pose' is not understood", "'Distance (m)' is taken as", "line 4 is a summary"):
        assert words in caplog.text
    file.write_text("aoa_deg,aod_deg,range_m\n-20,20,3\n20,-20,3\n0,0,6\n")
    with pytest.raises(AfdmError, match=r"line 4.*totals"):
        read_poses(file, True, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,1,2,3\nb,1,2,3", "no column aoa_deg"),
        ("recording,aoa_deg,aod_deg,range_m\na,1,5,2,3", "line 2 has more values"),
        ("recording,aoa_deg,aod_deg,range\na,1,2,3", "Did you mean range_m"),
        (
            "recording,aoa_deg,aod_deg,Spacing (cm)\na,1,2,3",
            r"'Spacing .cm.'. Did you mean range_m",
        ),
        ("recording,aoa_deg,aod_deg\na,1,2\n\nb,100,2", "line 4: aoa_deg"),
        ("recording,aoa_deg,aod_deg\na,1,2\na,3,4", "names a again"),
        ("recording,aoa_deg,aod_deg\na,,2", "has no aoa_deg"),
        ('recording,aoa_deg,aod_deg,note\na,1,2,"open\nb,3,4,', "Check its quotes"),
    ],
)
def test_a_wrong_table_is_refused_by_its_line(text, words, tmp_path):
    (tmp_path / "poses.csv").write_text(text)
    with pytest.raises(AfdmError, match=words):
        read_poses(tmp_path / "poses.csv", False, True)


@pytest.mark.parametrize(
    "text",
    [
        "#,AoA (degrees),AoD,Height (m)\n1,10,20,1.5\n2,30,40,1.5",
        "AoA (deg) of each pose\nAoA, deg;AoD, deg\n10;20\n30;40",
        "aoa_deg,aod_deg,note\n10,20,min\n30,40,max\nMeasured with a tape",
        "pose,aoa_deg,aod_deg\n1,10,20\n2,30,40\nAvg,20,30\nStd dev,14,14",
    ],
)
def test_titles_notes_and_summaries_neither_add_a_pose_nor_lose_one(text, tmp_path):
    (tmp_path / "poses.csv").write_text(text)
    paths = [pose.path for pose in read_poses(tmp_path / "poses.csv", True, True)]
    assert [(path.aoa_deg, path.aod_deg) for path in paths] == [(10, 20), (30, 40)]


@given(st.lists(st.text(',;\t"\n\0 1.-e°m#', max_size=12), max_size=4))
def test_any_table_gives_poses_or_one_line(tmp_path_factory, rows):
    file = tmp_path_factory.getbasetemp() / "any.csv"
    file.write_text("\n".join(["recording,aoa_deg,aod_deg,range_m", *rows]))
    try:
        outcome = all(abs(pose.path.aoa_deg) <= 90 for pose in read_poses(file, False, True))
    except AfdmError as error:
        outcome = "\n" not in str(error)
    assert outcome
