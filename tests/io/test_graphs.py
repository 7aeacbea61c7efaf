"""The usual inputs have graphs that list no blocks, so that the driver's work does not grow."""

import pickle

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

from mfdask.io.arrays import blockwise, sampling
from mfdask.io.arrays.computing import read_box
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.options import ReadOptions
from mfdask.io.tensors import from_components
from mfdask.jobs.inputs import load_input
from mfdask.jobs.options import FieldOptions
from mfdask.labelling.scribbles import read_marks
from mfdask.microstructure.screening import screened
from mfdask.workers.array_parts import ArrayParts
from tests.io.ebsd import files

TENSOR = np.array([3, 1, 4, 0.5, 1, 5], "f4")


def opened(path, **options):
    return load_input(path, FieldOptions(**options), ReadOptions())


def computed_by_parts(values):
    """Check that a part of the array is small and has its values, and return all values."""
    assert values.npartitions > 1
    assert blockwise.is_blockwise(values)
    pickled = pickle.dumps(ArrayParts(values).part(()))
    assert len(pickled) < 20_000
    found = read_box(pickle.loads(pickled), ())
    assert (found.shape, found.dtype) == (values.shape, values.dtype)
    return found


def write_grey(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, values, tile=(256, 256))
    elif path.suffix == ".nii":
        nibabel.Nifti1Image(values, np.eye(4)).to_filename(path)
    elif path.name == "plain.zarr":
        zarr.create_array(path, data=values, chunks=(300, 300))
    else:
        xr.Dataset({"a": (("y", "x"), values)}).to_zarr(path, consolidated=False)
    return path


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii", "plain.zarr", "dataset.zarr"])
def test_a_field_and_its_mask(tmp_path, name):
    values = np.random.default_rng(0).integers(0, 3, (600, 700), dtype="u1")
    path = write_grey(tmp_path / name, values)
    field = opened(path, mask=path).field
    np.testing.assert_array_equal(computed_by_parts(field.values), values)
    np.testing.assert_array_equal(computed_by_parts(field.mask), values != 0)


def test_transparency_with_a_mask_in_other_chunks_and_scribbles(tmp_path):
    values = np.random.default_rng(0).integers(0, 3, (1100, 1000, 4), dtype="u1")
    Image.fromarray(values).save(tmp_path / "a.png", compress_level=0)
    path = write_grey(tmp_path / "plain.zarr", values[..., 0])
    source = opened(tmp_path / "a.png", mask=path)
    np.testing.assert_array_equal(computed_by_parts(source.field.values), values[..., :3])
    np.testing.assert_array_equal(computed_by_parts(source.field.mask), values[..., ::3].all(-1))
    marks = read_marks(path, source.target).image
    np.testing.assert_array_equal(computed_by_parts(marks) + 1, values[..., 0])


@pytest.mark.parametrize("name", ["a.nii", "a.npy"])
def test_six_components(tmp_path, name):
    values = np.tile(TENSOR, (130, 64, 40, 1, 1))
    values[..., [1, 3, 4]] *= 2.5
    field = opened(write_grey(tmp_path / name, values), manifold="spd", ndim=None).field
    expected = [[3, 2.5, 1.25], [2.5, 4, 2.5], [1.25, 2.5, 5]]
    assert (computed_by_parts(field.values) == expected).all()


def test_one_map_of_probabilities_at_one_time(tmp_path):
    values = np.random.default_rng(0).random((1, 600, 700), dtype="f4")
    dataset = xr.Dataset({"a": (("time", "y", "x"), values, {"point_dims": []})})
    dataset.to_zarr(tmp_path / "a.zarr", consolidated=False)
    field = opened(tmp_path / "a.zarr", manifold="probabilities").field
    np.testing.assert_array_equal(computed_by_parts(field.values), values[0, ..., None])


def test_a_screened_map_with_holes(tmp_path):
    header, points = files.split(files.ctf_text(files.angles(2, 600)))
    path = files.save(tmp_path, "map.ctf", [*header, *points[:5], *points[6:]])
    field = screened(opened(path), "bc>=700").field
    counts = np.arange(1200).reshape(2, 600)
    np.testing.assert_array_equal(computed_by_parts(field.values)[..., 4], counts >= 700)
    np.testing.assert_array_equal(computed_by_parts(field.mask), counts != 5)


@pytest.mark.parametrize("key", [np.s_[..., 1], np.s_[None, :, 0], np.s_[:, :, None, 1:], (...,)])
def test_select_agrees_with_numpy(key):
    values = np.arange(60).reshape(5, 3, 4)
    np.testing.assert_array_equal(blockwise.select(da.from_array(values, 2), *key), values[key])


@pytest.mark.parametrize("has_tissue", [False, True])
def test_the_tensor_order_is_checked_on_a_bounded_sample(monkeypatch, recwarn, has_tissue):
    monkeypatch.setattr(sampling, "_MAX_PIXELS_READ", 20 * 8**3)
    read = []

    def read_chunk(box):
        read.append(box)
        is_central = has_tissue and all(side.start == 256 for side in box[:3])
        return np.tile(np.array([3, 2.5, 1.25, 4, 2.5, 5]) * is_central, (8, 8, 8, 1))

    shape = (512, 512, 512, 6)
    values = lazy_array(read_chunk, shape, "f4", chunks=(8, 8, 8, 6), location="a.zarr")
    field = from_components(xr.DataArray(values))
    assert len(read) == 21
    assert field.attrs["tensor_order"] == ("upper" if has_tissue else "lower")
    assert any("give --tensor-order" in str(each.message) for each in recwarn) != has_tissue
