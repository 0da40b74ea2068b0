"""NumPy's and MATLAB's files."""

import os

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from reading import (
    CARRIER,
    DAMAGE,
    RATE,
    assert_reads,
    assert_survives,
    detuned,
    noise,
    peak_bytes,
)
from scipy.io import savemat

from gr_afdm import AfdmError, open_recording

X = noise()


def save_v73(path, variables):
    """Write MATLAB's layout: its own 512 bytes, arrays transposed, complex values as records."""

    def put(group, name, value):
        if isinstance(value, dict):
            for key, field in value.items():
                put(group.require_group(name), key, field)
            return None
        value = np.atleast_2d(value).T
        if value.dtype == object:
            cells = [put(file.require_group("#refs#"), str(n), c) for n, c in enumerate(value.flat)]
            value = np.array([[cell.ref] for cell in cells], h5py.ref_dtype)
        elif value.dtype.kind == "c":
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        return group.create_dataset(name, data=value, compression=1 if value.size > 99 else None)

    with h5py.File(path, "w", userblock_size=512) as file:
        put(file, "/", variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "stored.npz": lambda path, variables: np.savez(path, **variables),
    "packed.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v4.mat": lambda path, variables: savemat(path, variables, format="4"),
    "v6.mat": savemat,
    "v7.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
}


def saved(folder, name="stored.npz", **variables):
    WRITERS[name](folder / name, variables)
    return folder / name


@pytest.mark.parametrize("dtype", ["<c8", ">c8", "c16"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shaped", [X, X.T, X.T[None]], ids=["tall", "wide", "extra axis"])
def test_npy_in_either_orientation_and_order(tmp_path, shaped, order, dtype):
    with open(tmp_path / "any name.dat", "wb") as file:
        np.save(file, np.array(shaped, dtype, order=order))
    assert_reads(tmp_path / "any name.dat", X)


def test_a_vector_per_file_of_uhds_integer_records(tmp_path):
    records = (X.view("f4") * 32768).astype("i2").view([("re", "i2"), ("im", "i2")])
    for n in range(3):
        np.save(tmp_path / f"{n}.npy", records[:, n])
    assert_reads(sorted(tmp_path.iterdir()), X)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("turned", [False, True])
def test_a_matrix_with_its_rate_and_tuning_beside_it(tmp_path, caplog, name, turned):
    rx = detuned(X, 1e6)
    rx = np.ascontiguousarray(rx.T) if turned else rx
    more = {"t": np.arange(5000.0), "tx": X, "pilot": X[:9, 0]}
    assert_reads(saved(tmp_path, name, rx=rx, Fs=RATE, center_freq=CARRIER + 1e6, **more), X)
    assert "states no sample rate" not in caplog.text


@pytest.mark.parametrize("name", ["packed.npz", "v7.mat", "v73.mat"])
def test_numbered_vectors_are_channels_in_the_order_of_their_numbers(tmp_path, name):
    x = noise(11)
    assert_reads(saved(tmp_path, name, **{f"ch{n + 1}": x[:, n] for n in range(10, -1, -1)}), x)


@pytest.mark.parametrize("name", ["v7.mat", "v73.mat"])
def test_a_struct_with_a_cell_of_channels(tmp_path, name):
    cells = np.empty(3, object)
    cells[:] = list(X.T)
    path = saved(tmp_path, name, capture={"rx": cells, "sample_rate": RATE})
    assert_reads(path, X)
    assert open_recording(path).rate_hz == RATE


def test_a_carrier_in_single_precision_is_not_a_tuning(tmp_path):
    assert float(np.float32(CARRIER)) != CARRIER
    assert_reads(saved(tmp_path, rx=X, fc=np.float32(CARRIER)), X)


def test_variables_are_picked_by_name(tmp_path):
    path = saved(tmp_path, left=X[:, 0], right=X[:, 1:])
    with pytest.raises(AfdmError, match=r"several arrays .* left, right\. .*npz:left"):
        open_recording(path)
    assert_reads(f"{path}:right,left", X[:, [1, 2, 0]])
    with pytest.raises(AfdmError, match=r"no complex array 'rx'\. It has left, right"):
        open_recording(f"{path}:rx")


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"rx": X.real}, "only real-valued"),
        ({"rx": X[:3]}, "3 × 3, so its time axis is unclear"),
        ({"rx": X.reshape(10, -1, 3)}, "10 × 500 × 3"),
        ({"run1": X, "run2": X}, "several arrays"),
        ({"rx": X, "fs": RATE, "samp_rate": 1e6}, "fs = .* and samp_rate = .* disagree"),
        ({"rx": X, "fs": 20.48}, r"20.48 samples a second \(variable fs\)"),
        ({"rx": X, "fc": 2.4e9}, r"recorded at 2400000000 Hz \(variable fc\)"),
    ],
)
def test_what_is_unclear_is_refused_with_the_cause(tmp_path, variables, words):
    with pytest.raises(AfdmError, match=words):
        assert_reads(saved(tmp_path, **variables), X)


def test_a_given_rate_overrides_a_stated_one_and_says_so(tmp_path, caplog):
    assert open_recording(saved(tmp_path, rx=X), raw_rate_hz=25e6).rate_hz == 25e6
    assert not caplog.text
    assert open_recording(saved(tmp_path, rx=X, fs=48e3), raw_rate_hz=25e6).rate_hz == 25e6
    assert "states 48000 samples a second" in caplog.text


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(tmp_path / "r.npy", np.array([Marker()]))
    with pytest.raises(AfdmError, match="pickled"):
        open_recording(tmp_path / "r.npy")
    assert_reads(saved(tmp_path, rx=X, notes=np.array([Marker()])), X)
    assert not (tmp_path / "ran").exists()


def test_an_npy_file_that_is_cut_short(tmp_path):
    path = tmp_path / "r.npy"
    np.save(path, X)
    os.truncate(path, path.stat().st_size - 30)
    assert_reads(path, X[:-2])
    np.save(path, np.ascontiguousarray(X.T))
    os.truncate(path, path.stat().st_size - 30)
    with pytest.raises(AfdmError, match="truncated"):
        open_recording(path)


@pytest.mark.parametrize("name", ["stored.npz", "packed.npz", "v7.mat", "v73.mat"])
def test_memory_is_flat(tmp_path, name):
    rx = np.ones((4, 150_000), "c8")
    assert_reads(saved(tmp_path, name, rx=X), X)  # imports are not the reader's memory
    assert peak_bytes(saved(tmp_path, name, rx=rx)) < rx.nbytes / 4


@pytest.mark.parametrize(
    ("name", "reach"), [*zip(WRITERS, [900, 600, 60, 400, 300, 2500], strict=True)]
)
@settings(max_examples=30)
@given(DAMAGE)
def test_a_damaged_file_is_read_or_refused(tmp_path, name, reach, damage):
    assert_survives(saved(tmp_path, name, rx=X[:5], fs=RATE), damage, reach)


@settings(max_examples=80)
@given(DAMAGE)
def test_a_damaged_npy_header_is_read_or_refused(tmp_path, damage):
    np.save(tmp_path / "r.npy", X[:9])
    assert_survives(tmp_path / "r.npy", damage, 80)


def test_a_type_code_that_crashes_scipy_is_refused(tmp_path):
    path = saved(tmp_path, "v6.mat", rx=X[:5])
    tag = np.array([7, 60], "u4").tobytes()  # single precision, and the bytes of the real parts
    path.write_bytes(path.read_bytes().replace(tag, np.array([0, 60], "u4").tobytes()))
    with pytest.raises(AfdmError, match="damaged"):
        open_recording(path)
