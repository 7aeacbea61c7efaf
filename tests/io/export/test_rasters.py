"""Writing labels and fields as PNG, TIFF, OME-Zarr and .npy."""

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

from mfdask.errors import InputError
from mfdask.io.export import check_can_hold, format_of, tiff, write_field, write_labels
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

COLOURS = np.random.default_rng(0).integers(0, 256, (300, 3), "u1")


def read(path):
    return read_field(path, ReadOptions())


def write_random_labels(path, shape, count=5):
    """Write labels of `count` classes, check that no other file is left, and return them."""
    values = np.random.default_rng(0).integers(-1, count, shape, "i2")
    dims = list("zyx"[-len(shape) :])
    steps = {"z": 2, "y": 0.5, "x": 0.25}
    coords = {
        dim: (dim, steps[dim] * np.arange(size), {"units": "um"})
        for dim, size in zip(dims, shape, strict=True)
    }
    labels = xr.DataArray(da.from_array(values, 270), coords, dims)
    names = [f"class {n}" for n in range(count)]
    write_labels(labels, path, source_attrs={}, colours=COLOURS[:count], names=names)
    assert list(path.parent.iterdir()) == [path]
    return values


@pytest.mark.parametrize("count", [255, 256])
@pytest.mark.parametrize("name", ["a.png", "a.TIF"])
def test_pillow_reads_the_labels(tmp_path, name, count):
    values = write_random_labels(tmp_path / name, (530, 600), count)
    with Image.open(tmp_path / name) as image:
        assert np.array_equal(image, values + 1)
        assert image.mode == ("P" if count == 255 else "I;16")
        if count == 255:
            assert image.getpalette()[3:] == COLOURS[:255].ravel().tolist()
    assert np.array_equal(read_field(tmp_path / name, ReadOptions(), indices=True), values + 1)


@pytest.mark.parametrize("shape", [(1, 4, 5), (4, 5, 1), (1, 1), (9,), (3, 20, 600)])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr"])
def test_thin_shapes_come_back(tmp_path, shape, name):
    values = write_random_labels(tmp_path / name, shape)
    back = (
        read(tmp_path / name)
        if "zarr" in name
        else read_field(tmp_path / name, ReadOptions(), indices=True)
    )
    assert np.array_equal(back.squeeze(), values.squeeze() + 1)


def test_bigtiff_stack(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "BIGTIFF_FROM_BYTES", 1000)
    values = write_random_labels(tmp_path / "a.tif", (3, 40, 600))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.is_bigtiff, file.pages[0].is_tiled, len(file.pages)) == (True, True, 3)
        assert np.array_equal(file.asarray(), values + 1)
    assert [read(tmp_path / "a.tif")[dim][1] for dim in "zyx"] == [2, 0.5, 0.25]


def test_npy_holds_the_labels_as_they_are(tmp_path):
    values = write_random_labels(tmp_path / "a.npy", (300, 280))
    assert np.load(tmp_path / "a.npy").dtype == np.int16
    assert np.array_equal(np.load(tmp_path / "a.npy"), values)


def test_an_independent_reader_opens_the_pyramid(tmp_path):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Label, Reader

    path = tmp_path / "a.ome.zarr"
    values = write_random_labels(path, (3, 301, 1100))
    node = next(Reader(parse_url(path))())
    assert any(isinstance(spec, Label) for spec in node.specs)
    steps = [(1, 1, 1), (1, 1, 2), (1, 2, 4), (1, 4, 8)]
    for level, (z, y, x) in zip(node.data, steps, strict=True):
        assert np.array_equal(level.compute(), values[::z, ::y, ::x] + 1)
    assert node.metadata["coordinateTransformations"][2][0]["scale"] == [2, 1, 1]
    colours = zarr.open_group(path).attrs["ome"]["image-label"]["colors"]
    assert colours[0] == {"label-value": 1, "rgba": [*COLOURS[0], 255]}


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.nii.gz", "a.nrrd", "a.ome.zarr", "a.npy"])
def test_each_chunk_is_computed_once(tmp_path, name):
    seen = []

    def count(block):
        seen.append(block.size)
        return block

    zeros = da.zeros((600, 700), chunks=(250, 300), dtype="i2")
    values = zeros.map_blocks(count, meta=np.int16([]))
    write_labels(
        xr.DataArray(values), tmp_path / name, source_attrs={}, colours=COLOURS[:1], names=["a"]
    )
    assert sum(seen) == values.size


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("shape", [(9, 8), (9, 8, 3)])
@pytest.mark.parametrize(("name", "dtype"), [("a.png", "u1"), ("a.png", "u2"), ("a.tif", "f4")])
def test_colours_keep_their_type_and_mask(tmp_path, name, dtype, shape, masked):
    values = np.random.default_rng(0).integers(0, 60000, shape).astype(dtype)
    field = xr.DataArray(values, dims=["y", "x", "channel"][: len(shape)]).chunk(2)
    if masked:
        field.coords["mask"] = ("y", "x"), np.eye(9, 8) == 0
    write_field(field, tmp_path / name)
    decode = imagecodecs.png_decode if "png" in name else imagecodecs.tiff_decode
    decoded = decode((tmp_path / name).read_bytes())
    assert decoded.dtype == dtype
    assert np.array_equal(np.atleast_3d(decoded)[..., : -1 if masked else None].squeeze(), values)
    xr.testing.assert_equal(read(tmp_path / name).drop_vars("channel", errors="ignore"), field)


@pytest.mark.parametrize("channels", [2, 5])
def test_any_number_of_channels(tmp_path, channels):
    values = np.random.default_rng(0).random((3, 9, 8, channels))
    write_field(xr.DataArray(values), tmp_path / "a.tif")
    assert np.array_equal(read(tmp_path / "a.tif"), values)


def test_formats_by_extension():
    names = ["a.NII.gz", "a.Ome.Zarr", "a.zarr", "a.gz", "a.tiff"]
    assert list(map(format_of, names)) == ["nifti", "ome", None, None, "tiff"]


@pytest.mark.parametrize(
    ("name", "sizes", "options", "message"),
    [
        ("a.png", {"z": 2, "y": 3, "x": 4}, {}, "cannot hold a volume"),
        ("a.png", {"y": 3, "x": 4, "channel": 5}, {}, "1 or 3 channels"),
        ("a.png", {"y": 3, "x": 4}, {"dtype": "f4"}, "not float32"),
        ("a.tif", {"y": 3, "x": 4, "row": 3, "column": 3}, {}, "3x3 matrices"),
        ("a.tif", {"y": 3, "x": 4}, {"hexagonal": True}, "hexagonal"),
        ("a.jpg", {"y": 3, "x": 4}, {}, "names no format"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, sizes, options, message):
    with pytest.raises(InputError, match=message):
        check_can_hold(name, list(sizes.values()), list(sizes), **{"hexagonal": False} | options)
