"""Reading .npy files, and the raw arrays and chunk shapes that other readers share."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import plan_chunks
from mfdask.io.arrays.raw import RawArray
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions


def read(path):
    return read_field(path, ReadOptions())


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["u1", ">i2", "<f4", ">f8", "?"])
@pytest.mark.parametrize("shape", [(7,), (600, 530, 3), (70, 66, 65), (5, 4, 3, 3, 3)])
def test_values_come_back(tmp_path, order, dtype, shape):
    values = np.random.default_rng(0).integers(0, 100, shape).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", values)
    path = (tmp_path / "a.npy").rename(tmp_path / "A.NPY")
    field = pickle.loads(pickle.dumps(read(path)))
    assert field.dtype == values.dtype.newbyteorder("=")
    assert "point_dims" not in field.attrs
    assert np.array_equal(field, values)


@given(st.data())
def test_any_box_is_read_and_written(tmp_path, data):
    shape = data.draw(st.permutations([3, 1, 5, data.draw(st.sampled_from([2, 9000]))]))
    ends = [sorted(data.draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in shape]
    box = tuple(slice(*pair) for pair in ends)
    values = np.arange(np.prod(shape), dtype=">i4").reshape(shape)
    raw = RawArray(tmp_path / "raw", values.shape, values.dtype, offset=3)
    raw.path.write_bytes(b"abc" + values.tobytes())
    assert np.array_equal(raw.read(box), values[box])
    values[box] *= -1
    raw.write(box, values[box])
    assert raw.path.read_bytes() == b"abc" + values.tobytes()


def test_chunks_are_small_and_follow_the_stored_ones():
    assert plan_chunks((9000, 9000, 3), 1, unsplit_axes=[2]) == (512, 512, 3)
    assert plan_chunks((900, 900, 900, 6), 4, unsplit_axes=[3]) == (64, 64, 64, 6)
    assert plan_chunks((9000, 9000), 1, stored_chunks=(100, 240)) == (400, 480)
    assert np.prod(plan_chunks((9000, 9000, 500), 8, unsplit_axes=[2])) * 8 <= 2**24


def test_each_reading_of_a_file_gets_new_dask_keys(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((4, 4)))
    assert read(tmp_path / "a.npy").data.name != read(tmp_path / "a.npy").data.name


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([{}, {}]), "type object"),
        (np.ones((2, 2), complex), "complex"),
        (np.ones((0, 3)), "no pixels"),
        (np.float64(1), "no pixels"),
    ],
)
def test_an_array_that_cannot_be_a_field_is_refused(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("length", [3, 9, 60, 500])
def test_a_truncated_file_is_refused(tmp_path, length):
    path = tmp_path / "a.npy"
    np.save(path, np.ones((20, 20)))
    field = read(path)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match=r"a\.npy"):
        read(path)
    with pytest.raises(InputError, match=r"a\.npy.*cut short"):
        field.compute()
