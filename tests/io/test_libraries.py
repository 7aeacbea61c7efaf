"""Files that other libraries wrote have the values, validity and position that they read back."""

import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import rasterio
import SimpleITK
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio import Affine
from scipy.spatial.transform import Rotation

from mfdask.grid.georeference import crs_of
from mfdask.grid.position import position_of
from mfdask.io.options import ReadOptions
from mfdask.jobs.inputs import load_input
from mfdask.jobs.options import FieldOptions

SEEDS = st.integers(0, 2**32 - 1)


def as_read(given, ndim, **options):
    """Return the field, its values in their own range, and which pixels a job would use."""
    source = load_input(given, FieldOptions(ndim=ndim), ReadOptions(**options))
    field = source.field
    mask = None if field.mask is None else field.mask.compute()
    points, inside = field.features(field.values.compute(), mask)
    is_number = ~np.isnan(points).reshape(*inside.shape, -1).any(axis=-1)
    return source.array, source.array.values, inside & is_number


def random_values(rng, shape, dtype):
    return rng.uniform(1, 100, shape).astype(dtype)


@settings(max_examples=80)
@given(
    seed=SEEDS,
    dtype=st.sampled_from(["uint8", "int16", "uint16", "int32", "float32", "float64"]),
    bands=st.sampled_from([1, 2, 3, 5]),
    validity=st.sampled_from(["all", "nodata", "rounded", "nan", "mask", "mask file"]),
    compress=st.sampled_from([None, "deflate", "lzw", "zstd", "lerc"]),
    layout=st.sampled_from([{}, {"tiled": True, "blockxsize": 16, "blockysize": 16}]),
    interleave=st.sampled_from(["pixel", "band"]),
    crs=st.sampled_from(["EPSG:32633", "EPSG:4326", "EPSG:2263", "EPSG:3413", None]),
    angle=st.sampled_from([0, 0, 90, 17]),
    steps=st.sampled_from([(0.5, -0.25), (0.5, 0.25), (-0.1, -0.1)]),
    stated=st.sampled_from(["Area", "Point", "world file"]),
)
def test_a_geotiff(
    seed, dtype, bands, validity, compress, layout, interleave, crs, angle, steps, stated
):
    rng = np.random.default_rng(seed)
    values = random_values(rng, (bands, 21, 37), dtype)
    is_invalid = rng.random((21, 37)) < 0.2
    transform = Affine.translation(*rng.uniform(10, 50, 2)) @ Affine.rotation(angle)
    profile = {"height": 21, "width": 37, "count": bands, "dtype": dtype, "crs": crs, **layout}
    profile |= {"transform": transform @ Affine.scale(*steps), "interleave": interleave}
    if stated == "world file":
        profile |= {"profile": "BASELINE", "tfw": True}
    if validity in ("nodata", "rounded", "nan"):
        fill = nodata = 0
        if dtype == "float32" and validity == "rounded":
            fill, nodata = np.finfo("f4").min, -3.402823e38
        elif dtype.startswith("float"):
            fill = nodata = np.nan if validity == "nan" else -9999.9
        values[:, is_invalid], profile["nodata"] = fill, nodata
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.tif")
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=validity == "mask"),
            rasterio.open(path, "w", compress=compress, **profile) as file,
        ):
            file.write(values)
            file.update_tags(AREA_OR_POINT="Point" if stated == "Point" else "Area")
            if validity.startswith("mask"):
                file.write_mask(~is_invalid)
        array, found, valid = as_read(path, 2)
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(valid, file.dataset_mask() > 0)
            expected = np.moveaxis(file.read(), 0, -1)
            np.testing.assert_array_equal(np.atleast_3d(found)[valid], expected[valid])
            corner = position_of(array).affine @ [36, 20, 0, 1]
            np.testing.assert_allclose(corner[:2], file.xy(20, 36), rtol=1e-12)
            assert (crs_of(array) and crs_of(array).to_epsg()) == (file.crs and file.crs.to_epsg())


@settings(max_examples=120)
@given(
    seed=SEEDS,
    kind=st.sampled_from(["NETCDF4", "NETCDF4", "NETCDF3_CLASSIC"]),
    name=st.sampled_from(["a.nc", "a.h5"]),
    dtype=st.sampled_from(["i2", "i4", "f4", "f8"]),
    fill=st.sampled_from([None, "_FillValue", "missing_value", "both"]),
    limits=st.sampled_from([{}, {"valid_range": [10, 90]}, {"valid_min": 20}, {"valid_max": 70}]),
    packing=st.sampled_from([{}, {"scale_factor": 0.1}, {"scale_factor": -2, "add_offset": 7.5}]),
    packs_axes=st.booleans(),
)
def test_a_netcdf_file(seed, kind, name, dtype, fill, limits, packing, packs_axes):
    rng = np.random.default_rng(seed)
    values = random_values(rng, (9, 14), dtype)
    values[rng.random(values.shape) < 0.1] = 55
    values[rng.random(values.shape) < 0.1] = 66
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name if kind == "NETCDF4" else "a.nc")
        with netCDF4.Dataset(path, "w", format=kind) as file:
            for dim, size in zip("yx", values.shape, strict=True):
                file.createDimension(dim, size)
                axis = file.createVariable(dim, "i2" if packs_axes else "f8", dim)
                axis[:] = np.arange(size)[:: -1 if dim == "y" else 1]
                axis.setncatts({"scale_factor": 30.0, "add_offset": 4e6} if packs_axes else {})
            fill_value = 55 if fill in ("_FillValue", "both") else None
            variable = file.createVariable("v", dtype, ("y", "x"), fill_value=fill_value)
            variable[:7] = values[:7]  # The last rows are never written.
            typed = limits | ({"missing_value": 66} if fill in ("missing_value", "both") else {})
            variable.setncatts({key: np.array(item, dtype) for key, item in typed.items()})
            variable.setncatts({key: float(item) for key, item in packing.items()})
        array, found, valid = as_read(path, 2)
        with netCDF4.Dataset(path) as file:
            expected = file["v"][:]
            np.testing.assert_array_equal(valid, ~np.ma.getmaskarray(expected))
            np.testing.assert_allclose(found[valid], expected.compressed(), rtol=1e-6, atol=1e-5)
            corner = position_of(array).affine @ [13, 8, 0, 1]
            np.testing.assert_allclose(corner[:2], [file["x"][13], file["y"][8]], atol=1e-9)
        if fill == "_FillValue":
            opened = xr.load_dataarray(path, engine="netcdf4")
            np.testing.assert_array_equal(as_read(opened, 2)[2], valid)


@settings(max_examples=40)
@given(
    seed=SEEDS,
    name=st.sampled_from(["a.nii", "a.nii.gz", "a.nrrd", "a.nhdr", "a.mrc"]),
    dtype=st.sampled_from(["u2", "i2", "f4"]),
    is_mirrored=st.booleans(),
)
def test_a_volume_of_itk(seed, name, dtype, is_mirrored):
    rng = np.random.default_rng(seed)
    image = SimpleITK.GetImageFromArray(random_values(rng, (5, 6, 7), dtype))
    image.SetSpacing(rng.uniform(0.5, 3, 3))
    image.SetOrigin(rng.uniform(-90, 90, 3))
    if name != "a.mrc":
        directions = Rotation.random(random_state=rng).as_matrix() * [1 - 2 * is_mirrored, 1, 1]
        image.SetDirection(directions.ravel())
    with tempfile.TemporaryDirectory() as folder:
        SimpleITK.WriteImage(image, path := str(Path(folder, name)))
        array, _, valid = as_read(path, 3)
        image = SimpleITK.ReadImage(path)
        assert valid.all()
        np.testing.assert_array_equal(array.transpose(*"zyx"), SimpleITK.GetArrayFromImage(image))
    for index in ((0, 0, 0), (6, 0, 0), (0, 5, 0), (0, 0, 4)):
        expected = image.TransformIndexToPhysicalPoint(index)
        np.testing.assert_allclose(
            (position_of(array).affine @ [*index, 1])[:3], expected, atol=1e-3
        )
