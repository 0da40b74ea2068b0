"""Spectrograms of signals that are made here, from plain geometry."""

import numpy as np
import pytest
from helpers import C
from scipy import fft

from gr_afdm import Track, load_profile
from gr_afdm.receiver.observation import Observation
from gr_afdm.view.maps import spectrogram_map
from gr_afdm.view.micro_doppler import MicroDoppler
from gr_afdm.waveform.pilot import pilot_symbol

ROOM = load_profile("room")  # rx at the origin, facing 45°; tx at (6, 0), facing 135°
PILOT = fft.fft(pilot_symbol(ROOM.waveform), norm="forward")
TRACKS = [
    Track(id=n, x_m=x, y_m=y, vx_mps=0, vy_mps=0, x_std_m=0.1, y_std_m=0.1)
    for n, x, y in ((3, 1, 4), (5, 5, 3))
]


def signature(x, y):
    """A place's echo, [tx, rx, bin]. The direct path is held one sample late."""
    back, out = complex(x, y), complex(x - 6, y)
    tx, rx = (
        np.exp(1j * np.pi * np.sin(np.angle(leg) - facing) * (np.arange(4) - 1.5))
        for leg, facing in ((out, 0.75 * np.pi), (back, 0.25 * np.pi))
    )
    delay = 1 + (abs(back) + abs(out) - 6) / C * 10e6
    return np.outer(tx, rx)[..., None] * PILOT * np.exp(-2j * np.pi * delay * fft.fftfreq(256))


def limb_hz(time_s):
    return -40 - 70 * np.sin(2 * np.pi * time_s)


def spectrogram(wanted, intervals, stage="spectra", made=None):
    """Track 3 is a limb that swings; track 5 a louder tone. The direct path is louder still."""
    made = made or MicroDoppler(ROOM, wanted)
    for number in intervals:
        times_s = (number * 256 + np.arange(256)) * ROOM.frame_s
        limb = np.exp(1j * (70 * np.cos(2 * np.pi * times_s) - 2 * np.pi * 40 * times_s))
        waves = np.stack([0.01 * limb, 0.03 * np.exp(2j * np.pi * 120 * times_s), times_s * 0 + 1])
        echoes = np.array([signature(1, 4), signature(5, 3), signature(3, 1e-6)], "c8")
        observed = Observation(
            ROOM.waveform, np.tensordot(waves.T.astype("c8"), echoes, 1), "spectra"
        )
        if stage == "symbols":
            observed = Observation(ROOM.waveform, observed.symbols())
        made.add(times_s[0], observed, TRACKS)
    return made.spectrogram()


def test_the_ridge_follows_the_limb_and_the_other_track_is_nulled():
    made = spectrogram(None, range(25))
    assert made.track_id == 3
    assert made.doppler_hz[made.power_db.argmax(axis=0)] == pytest.approx(
        limb_hz(made.time_s), abs=7
    )
    assert made.power_db[made.doppler_hz > 100].max() < made.power_db.max() - 20


@pytest.mark.parametrize("stage", ["spectra", "symbols"])
def test_a_chosen_track_has_its_own_doppler_and_level(stage):
    made = spectrogram(5, range(6), stage)
    assert made.doppler_hz[made.power_db.argmax(axis=0)] == pytest.approx(120, abs=2)
    assert made.power_db.max() == pytest.approx(20 * np.log10(0.03), abs=0.5)


def test_no_window_spans_a_gap():
    times_s = spectrogram(5, [*range(5), *range(10, 15)]).time_s / ROOM.interval_s
    assert times_s.min() < 2 < 13 < times_s.max()
    assert not ((times_s > 3.5) & (times_s < 11.5)).any()


def test_in_bursts_a_picture_has_a_column_for_each_of_the_last_seconds():
    period_s = 5 * ROOM.interval_s
    micro = MicroDoppler(ROOM.changed(processing={"report_every_s": period_s}), 5, 3.5 * period_s)
    drawn = spectrogram_map(spectrogram(5, range(0, 40, 5), made=micro), micro.step_s)
    assert np.diff(drawn.x) == pytest.approx([period_s] * 3)
    assert drawn.y[drawn.levels_db.argmax(axis=1)] == pytest.approx(120, abs=5)
