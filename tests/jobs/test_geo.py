"""No-data values and georeferencing, from each kind of input into each output. rasterio judges."""

import json

import numpy as np
import pytest
import rasterio
import rioxarray
import tifffile
import xarray as xr
from rasterio import Affine
from rasterio.env import GDALVersion

import mfdask
from mfdask import InputError
from tests.operations.helpers import invoke

UTM = Affine(30, 0, 500000, 0, -20, 4100000)
PRIORS = np.array([[0.1, 0.8], [0.9, 0.2]])
TRUTH = np.where(np.arange(30) < 12, 0, 1) * np.ones((20, 1), int)
TRUTH[:5, :8] = -1


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(
    name="a.tif", *, nodata=-9999.0, dtype="f4", crs="EPSG:32633", transform=UTM, bands=(0, 1)
):
    factor = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    values = np.where(TRUTH < 0, nodata, np.moveaxis(PRIORS[TRUTH] * factor, -1, 0))[list(bands)]
    profile = {"height": 20, "width": 30, "count": len(bands), "crs": crs, "transform": transform}
    with rasterio.open(name, "w", dtype=np.dtype(dtype), nodata=nodata, **profile) as file:
        file.write(values.astype(dtype))
    return name


def opened(name, **options):
    with rioxarray.open_rasterio(name, **options) as array:
        return array.load()


def as_dataset(name):
    dataset = opened(name).to_dataset("band").rename({1: "red", 2: "nir"})
    return xr.Dataset({name: band.rio.write_nodata(-9999.0) for name, band in dataset.items()})


def position_in(name):
    if name.endswith(".zarr") and GDALVersion.runtime() < GDALVersion(3, 11):
        # Older versions of GDAL cannot decode Zarr 3.
        labels = xr.open_zarr(name)["labels"]
        return labels.rio.crs, labels.rio.transform(), labels.values[None]
    variable = {"nc": f"netcdf:{name}:labels", "zarr": f'ZARR:"{name}":/labels'}
    with rasterio.open(variable.get(name.rpartition(".")[2], name)) as file:
        return file.crs, file.transform, file.read()


@pytest.mark.parametrize(
    ("nodata", "dtype"),
    [(-9999.0, "f4"), (np.nan, "f8"), (-3.4028235e38, "f4"), (0, "u1"), (-1, "i2")],
)
@pytest.mark.parametrize(
    "given",
    [str, mfdask.open, opened, lambda name: opened(name, chunks=True).chunk(x=7)],
    ids=["path", "open", "rioxarray", "dask"],
)
def test_no_data_is_outside_the_domain(given, nodata, dtype):
    nodata = np.dtype(dtype).type(nodata).item()
    result = mfdask.label(given(save(nodata=nodata, dtype=dtype)), PRIORS, scale=5, table=True)
    np.testing.assert_array_equal(result["labels"], TRUTH)
    np.testing.assert_allclose(result["label_volume"], [600 * 200, 600 * 360])
    assert result["label_volume"].units in ("m^2", "metre^2")


def test_the_option_replaces_or_ignores_the_declared_value():
    masked = mfdask.label(opened(save(), masked=True), PRIORS)
    assert (masked.attrs["masked"], masked.attrs["missing"]) == (40, 0)
    for given in ("a.tif", opened("a.tif"), mfdask.open("a.tif")):
        assert mfdask.label(given, 3, nodata="none").attrs["masked"] == 0
    values = np.where(TRUTH < 0, np.nan, TRUTH)
    assert mfdask.label(values, 2).attrs["missing"] == 40
    assert mfdask.label(values, 2, nodata=np.nan).attrs["masked"] == 40
    assert mfdask.label(TRUTH, 2, nodata=0).attrs["masked"] == 200
    with pytest.raises(InputError, match="type uint8 cannot be"):
        mfdask.label(TRUTH.astype("u1"), 2, nodata=-1)
    with pytest.raises(InputError, match="a number, nan or none"):
        mfdask.label(TRUTH, 2, nodata="blank")


def test_a_pixel_with_no_data_in_only_one_band_is_missing():
    field = opened(save())
    field[0, 10, 20] = -9999
    result = mfdask.label(field, PRIORS, scale=5)
    assert result.attrs["missing"] == 1
    np.testing.assert_array_equal(result["labels"], TRUTH)


def test_the_fill_value_of_a_netcdf_file_is_missing_unless_nodata_names_it():
    as_dataset(save()).to_netcdf("a.nc", engine="h5netcdf")
    for nodata, counts in {None: (0, 40), "-9999": (40, 0), "none": (0, 0)}.items():
        for variable in ("red", "red,nir"):
            field = mfdask.open("a.nc", variable=variable, nodata=nodata)
            result = mfdask.label(field, 2, variant="nearest")
            assert (result.attrs["masked"], result.attrs["missing"]) == counts


def test_an_internal_mask_and_absent_tiles_are_outside_the_domain():
    profile = {"height": 64, "width": 64, "count": 1, "crs": "EPSG:32633", "transform": UTM}
    profile |= {"dtype": "float32", "tiled": True, "blockxsize": 16, "blockysize": 16}
    values = np.random.default_rng(0).random((1, 64, 64), "f4")
    with rasterio.open("masked.tif", "w", **profile) as file:
        file.write(values)
        file.write_mask(values[0] > 0.3)
        file.build_overviews([2])
    with rasterio.open("sparse.tif", "w", nodata=-9999, sparse_ok=True, **profile) as file:
        file.write(values[:, :16, :32], window=((0, 16), (0, 32)))
    for name in ("masked.tif", "sparse.tif"):
        with rasterio.open(name) as file:
            inside = file.dataset_mask() > 0
        np.testing.assert_array_equal(mfdask.label(name, [0.0, 1.0])["labels"] >= 0, inside)


def test_a_mask_has_its_own_no_data_value():
    mask = save("mask.tif", nodata=255, dtype="u1", bands=[0])
    assert mfdask.label(np.ones((20, 30)) * np.arange(30), 2, mask=mask).attrs["masked"] == 40


@pytest.mark.parametrize("source", ["a.tif", "a.nc", "a.zarr", "array", "dataset"])
@pytest.mark.parametrize("output", ["r.tif", "r.nc", "r.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_position_survives(source, output):
    dataset = as_dataset(save()).reset_coords("spatial_ref")
    for band in ("red", "nir"):
        dataset[band].encoding = {}
        dataset[band].attrs["grid_mapping"] = "spatial_ref"
    dataset.to_netcdf("a.nc", engine="h5netcdf")
    dataset.to_zarr("a.zarr")
    field = {"array": opened("a.tif"), "dataset": dataset}.get(source, source)
    if source in ("a.nc", "a.zarr"):
        field = mfdask.open(source, variable="red,nir", nodata=-9999)
    mfdask.label(field, PRIORS, scale=5, output=output)
    crs, transform, labels = position_in(output)
    assert (crs.to_epsg(), transform) == (32633, UTM)
    np.testing.assert_array_equal(labels[0], TRUTH + output.endswith(".tif"))


@pytest.mark.parametrize(
    ("crs", "transform", "area", "unit"),
    [
        ("EPSG:4326", Affine(0.1, 0, -10.3, 0, -0.1, 51.7), 0.01, "degree^2"),
        ("EPSG:2263", Affine(5, 0, 1e6, 0, 5, 2e5), 25, "US survey foot^2"),
        ("EPSG:32633", UTM @ Affine.rotation(30), 600, "metre^2"),
        ("+proj=laea +lat_0=47 +lon_0=11 +R=6370997", UTM, 600, "m^2"),
    ],
)
def test_any_crs_and_transform_survive(crs, transform, area, unit):
    result = mfdask.label(save(crs=crs, transform=transform), PRIORS, table=True, output="r.zarr")
    np.testing.assert_allclose(result["label_volume"], area * result["label_pixels"])
    assert result["label_volume"].units == unit
    invoke("convert", "r.zarr", "r.tif")
    invoke("convert", "r.zarr", "field.tif", "--what", "field")
    assert position_in("r.tif")[:2] == position_in("field.tif")[:2] == position_in("a.tif")[:2]
    with rasterio.open("field.tif") as file:
        np.testing.assert_array_equal(file.dataset_mask() > 0, TRUTH >= 0)


def test_a_file_that_places_the_centres_of_its_pixels_keeps_its_position():
    with rasterio.open(save(), "r+") as file:
        file.update_tags(AREA_OR_POINT="Point")
    mfdask.label("a.tif", PRIORS, output="r.tif")
    assert position_in("r.tif")[:2] == position_in("a.tif")[:2]


def test_a_crop_gets_its_own_transform():
    field = opened(save())[:, 4::2, 6:].transpose("x", "band", "y")
    mfdask.label(field, PRIORS, scale=5, output="r.tif")
    _, transform, labels = position_in("r.tif")
    assert transform == Affine(30, 0, 500180, 0, -40, 4099930)
    np.testing.assert_array_equal(labels[0], TRUTH[4::2, 6:] + 1)


def test_a_result_that_was_stored_with_only_the_keys_of_a_geotiff_keeps_its_crs():
    field = opened(save())
    with tifffile.TiffFile("a.tif") as file:
        keys = {code: file.pages.first.tags.valueof(code) for code in (34735, 34737)}
    field["spatial_ref"].attrs = {"geotiff_keys": json.dumps(keys)}
    mfdask.label(field, PRIORS, output="r.tif")
    assert position_in("r.tif")[:2] == position_in("a.tif")[:2]


def test_a_grid_mapping_may_have_only_the_attributes_of_cf():
    field = opened(save())
    for key in ("crs_wkt", "spatial_ref"):
        del field["spatial_ref"].attrs[key]
    mfdask.label(field, PRIORS, output="r.tif")
    assert position_in("r.tif")[0].to_epsg() == 32633


def test_what_cannot_be_kept_gets_a_warning():
    field = opened(save())
    with pytest.warns(UserWarning, match="not evenly spaced"):
        mfdask.label(field.isel(x=[0, 1, 2, 20, 21]), PRIORS, output="r.tif")
    with pytest.warns(UserWarning, match="decode_coords"):
        mfdask.label(field.drop_vars("spatial_ref").assign_attrs(grid_mapping="crs"), PRIORS)


def test_several_files_are_channels():
    save("b4.tif", bands=[0], dtype="u2", nodata=0), save("b8.tif", bands=[1])
    np.save("priors.npy", PRIORS)
    invoke("label", "b4.tif", "b8.tif", "r.nc", "--priors", "priors.npy", "--scale", "5")
    np.testing.assert_array_equal(position_in("r.nc")[2][0], TRUTH)
    assert xr.load_dataset("r.nc", engine="h5netcdf")["variable"].values.tolist() == [
        "b4.tif",
        "b8.tif",
    ]
    save("b9.tif", bands=[1], transform=UTM @ Affine.translation(1, 0))
    with pytest.raises(InputError, match=r"b9\.tif and b4\.tif have different positions"):
        mfdask.label(["b4.tif", "b9.tif"], 2)
    with pytest.raises(InputError, match="one more input"):
        mfdask.label(["b4.tif", "b8.tif"], 2, output="b9.tif", overwrite=True)
    with pytest.raises(InputError, match="input"):
        mfdask.label(["b4.tif", "./b8.tif"], 2, output="b8.tif", overwrite=True)
    tifffile.imwrite("small.tif", np.zeros((5, 5), "u1"))
    with pytest.raises(InputError, match=r"small.tif has \(y: 5, x: 5\)"):
        mfdask.label(["b4.tif", "small.tif"], 2)


def test_the_real_geotiff(data):
    path = str(data / "geo/rioxarray_cog.tif")
    mfdask.label(path, 3, scale=100, output="r.tif")
    crs, transform, values = position_in(path)
    assert position_in("r.tif")[:2] == (crs, transform)
    np.testing.assert_array_equal(position_in("r.tif")[2] == 0, values == -9999)


def test_the_real_time_series(data):
    path = data / "geo/rioxarray_planet.nc"
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        result = dataset.mf.label(2, each="time", scale=0.1, output="r.zarr")
        assert result.indexes["time"].equals(dataset.indexes["time"])
        expected = dataset.rio.crs, dataset.rio.transform()
    assert result["slice_volume"].sum("label").values.tolist() == [900, 900]
    invoke("convert", "r.zarr", "r.tif")
    assert position_in("r.tif")[:2] == expected
    np.testing.assert_array_equal(position_in("r.tif")[2], result["labels"] + 1)


ROTATED = Affine(30, 5, 500000, 5, -30, 4000000)


@pytest.mark.parametrize("output", ["r.nc", "r.zarr", "r.tif"])
@pytest.mark.parametrize("step", [1, 2])
def test_a_cropped_or_thinned_map_keeps_its_place(output, step):
    mfdask.label(opened(save())[:, 4::step, 6::step], PRIORS, output=output)
    shift = 0.5 - step / 2
    expected = UTM * Affine.translation(6 + shift, 4 + shift) * Affine.scale(step)
    assert position_in(output)[1].almost_equals(expected)


def test_a_flipped_map_and_a_cropped_result_keep_their_places():
    result = mfdask.label(opened(save()).sortby("y"), PRIORS)
    result.isel(x=slice(3, None)).mf.to_netcdf("r.nc")
    _, transform, labels = position_in("r.nc")
    rows, columns = rasterio.transform.rowcol(
        transform, *(UTM * (np.r_[3:30] + 0.5, np.full(27, 0.5)))
    )
    np.testing.assert_array_equal(labels[0, rows, columns], TRUTH[0, 3:])


def test_a_cropped_rotated_map_keeps_its_place_or_says_that_it_cannot():
    mfdask.label(opened(save(transform=ROTATED))[:, 5:, 10:], PRIORS, output="r.tif")
    assert position_in("r.tif")[1].almost_equals(ROTATED * Affine.translation(10, 5))
    with pytest.warns(UserWarning, match="position is lost"):
        result = mfdask.label(mfdask.open("a.tif").isel(x=slice(10, None)), PRIORS)
    assert "GeoTransform" not in result["spatial_ref"].attrs


@pytest.mark.parametrize(
    "other",
    [
        {"nodata": -1234.0},
        {"crs": "EPSG:32634"},
        {"transform": Affine(30, 0, 500900, 0, -20, 4100000)},
    ],
)
def test_slices_must_agree_in_place_and_in_no_data(other):
    save("s1.tif"), save("s2.tif")
    assert (mfdask.label("s*.tif", PRIORS, each="z")["labels"] == TRUTH).all()
    save("s2.tif", **other)
    with pytest.raises(InputError, match=r"s2\.tif.*must be alike"):
        mfdask.label("s*.tif", PRIORS, each="z")


def test_rotated_channels_must_agree_in_place():
    elsewhere = ROTATED * Affine.translation(3000, 0)
    files = [
        save("a.tif", transform=ROTATED, bands=[0]),
        save("b.tif", transform=elsewhere, bands=[1]),
    ]
    with pytest.raises(InputError, match="different positions"):
        mfdask.label(files, PRIORS)


def test_an_ome_tiff_says_that_it_loses_the_crs():
    with pytest.warns(UserWarning, match="cannot state the CRS"):
        mfdask.label(save(), PRIORS, output="r.ome.tif")


def test_the_fill_value_of_integers_counts_also_after_xarray_has_decoded_it():
    values = np.where(TRUTH < 0, -9999, 30000 * TRUTH).astype("i2")
    xr.DataArray(values, dims=("y", "x"), name="v", attrs={"_FillValue": -9999}).to_netcdf("i.nc")
    decoded = xr.load_dataarray("i.nc")
    for field in ("i.nc", decoded):
        np.testing.assert_array_equal(mfdask.label(field, 2, auto=True)["labels"] < 0, TRUTH < 0)
    assert mfdask.label(decoded, 2, auto=True, nodata="none").attrs["masked"] == 0
