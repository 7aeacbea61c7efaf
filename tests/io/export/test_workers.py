"""Files that many workers write have the same bytes as those that one writes."""

import io

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from mfdask.io.arrays import computing
from mfdask.io.arrays import raw as raw_module
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd import writers
from mfdask.io.ebsd.writers import rows
from mfdask.io.export import write_labels
from tests.io.ebsd import files
from tests.io.workers import rough_workers


@pytest.fixture(autouse=True)
def small_calls(monkeypatch):
    monkeypatch.setattr(computing, "_BOX_BYTES", 50_000)
    monkeypatch.setattr(computing, "_LEAST_BYTES_PER_CALL", 1)


def contents(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.mark.parametrize(
    ("name", "read_back"),
    [
        ("a.npy", lambda path: np.load(path) + 1),
        ("a.nii", lambda path: nibabel.load(path).get_fdata()[..., 0].T),
        ("a.nii.gz", lambda path: nibabel.load(path).get_fdata()[..., 0].T),
        ("a.tif", tifffile.imread),
        ("a.ome.zarr", lambda path: zarr.open_array(path / "0")[:]),
    ],
)
def test_labels(tmp_path, name, read_back):
    values = np.random.default_rng(0).integers(-1, 3, (530, 1100), dtype="i2")
    legend = {"source_attrs": {}, "colours": np.eye(3, dtype="u1"), "names": list("abc")}
    for count, chunks in ((1, -1), (5, (200, 333))):
        (tmp_path / str(count)).mkdir()
        labels = xr.DataArray(da.from_array(values, chunks), dims=("y", "x"))
        with rough_workers(count) as workers:
            write_labels(labels, tmp_path / str(count) / name, **legend)
    assert len(workers.sizes) >= 5
    assert contents(tmp_path / "5") == contents(tmp_path / "1")
    np.testing.assert_array_equal(read_back(tmp_path / "5" / name), values + 1)
    if name == "a.ome.zarr":
        coarse = zarr.open_array(tmp_path / "5" / name / "2")[:]
        np.testing.assert_array_equal(coarse, values[::4, ::4] + 1)


@pytest.mark.parametrize("name", ["a.ctf", "a.ang"])
def test_text_maps(tmp_path, monkeypatch, name):
    euler = files.angles(9, 14)
    x, y, present = files.honeycomb(9, 14)
    if name == "a.ctf":
        text, present = files.ctf_text(euler), True
    else:
        text = files.ang_text(euler[present], x[present], y[present])
    field = files.read(files.save(tmp_path, name, text))
    writers.write(field, tmp_path / f"alone{name}")
    monkeypatch.setattr(rows, "BATCH_SIZE", 11)
    with rough_workers(4) as workers:
        writers.write(field.chunk(y=4, x=5), tmp_path / f"shared{name}")
    assert len(workers.sizes) >= 10
    assert (tmp_path / f"shared{name}").read_bytes() == (tmp_path / f"alone{name}").read_bytes()
    files.assert_angles(files.read(tmp_path / f"shared{name}"), euler, phase=present)


def test_a_writer_touches_no_byte_outside_its_box(monkeypatch):
    touched = []

    class Recorder(io.BytesIO):
        def write(self, data):
            touched.extend(range(self.tell(), self.tell() + len(data)))

    monkeypatch.setattr(raw_module, "open_to_fill", lambda path: Recorder())
    box = np.s_[1:3, 0:4, 2:5]
    RawArray(None, (3, 4, 6), np.dtype("u1"), offset=7).write(box, np.ones((2, 4, 3)))
    assert touched == (7 + np.arange(72).reshape(3, 4, 6)[box]).ravel().tolist()
