"""What the tests of the formats share: known samples, and ways to read and to damage a file."""

import tracemalloc

import numpy as np
from helpers import SMALL
from hypothesis import strategies as st

from gr_afdm import AfdmError, open_recording
from gr_afdm.dsp.stream import Gap

RATE, CARRIER = SMALL.waveform.sample_rate_hz, SMALL.waveform.carrier_hz
DAMAGE = st.tuples(
    st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=4)), max_size=3),
    st.none() | st.floats(0, 1),
)


def noise(channels=3, count=5000):
    """Return samples that 8 bits hold exactly. The default spans three of the reader's pieces."""
    parts = np.random.default_rng(channels).integers(-127, 128, (count, 2 * channels)) / 128
    return parts.astype("f4").view("c8")


def pieces(paths, **options):
    recording = open_recording(paths, **options)
    return recording.stream(SMALL.changed(rx={"elements": recording.channels}))


def read(paths, **options):
    """Return all samples, and the gaps by the sample that they come before."""
    arrays, gaps = [], {}
    for piece in pieces(paths, **options):
        if isinstance(piece, Gap):
            gaps[sum(map(len, arrays))] = piece
        else:
            assert piece.dtype == np.complex64
            arrays.append(piece)
    return np.concatenate(arrays), gaps


def assert_reads(paths, samples, gaps=None, **options):
    found, breaks = read(paths, **options)
    assert found.shape == samples.shape
    np.testing.assert_allclose(found, samples, atol=1e-5)
    assert breaks == (gaps or {})


def detuned(samples, offset_hz, rate_hz=RATE):
    """Return what a radio that is tuned `offset_hz` too high records."""
    ramp = np.exp(-2j * np.pi * offset_hz / rate_hz * np.arange(len(samples)))
    return (samples * ramp[:, None]).astype("c8")


def peak_bytes(paths, **options):
    tracemalloc.start()
    try:
        assert sum(len(piece) for piece in pieces(paths, **options))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_survives(path, damage, reach, name=None):
    """Damage a file's first `reach` bytes, or cut it. It is read, or refused in one line."""
    data, (edits, cut) = bytearray(path.read_bytes()), damage
    for where, junk in edits:
        at = int(where * min(reach, len(data)))
        data[at : at + len(junk)] = junk
    path.write_bytes(data if cut is None else data[: int(cut * len(data))])
    try:
        recording = open_recording(name or path)
        profile = SMALL.changed(rx={"elements": min(max(recording.channels, 2), 99)})
        said = f"{sum(isinstance(piece, Gap) for piece in recording.stream(profile))} gaps."
    except AfdmError as error:
        said = str(error)
    assert said.endswith(".")
    assert "\n" not in said
