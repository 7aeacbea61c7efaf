"""Files with the habits of other programs: their valid values, positions and times."""

import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image

import mfdask
from mfdask import InputError
from tests.operations.helpers import ROOT, invoke
from tests.systems import WINDOWS

TRUTH = (np.arange(40) >= 20) * np.ones((30, 1), int)
VALUES = (TRUTH + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)).astype("f4")
HOLE = np.zeros(TRUTH.shape, bool)
HOLE[5:10, 5:10] = True
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)}


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labels(field, **options):
    return mfdask.label(field, [0.0, 1.0], scale=10, **options)["labels"].values


@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
@pytest.mark.parametrize("attrs", [{}, {"valid_range": np.float32([-1, 2])}])
def test_unwritten_values_and_those_out_of_range_are_left_out(name, attrs):
    with netCDF4.Dataset(name, "w") as file:
        file.createDimension("y", 30), file.createDimension("x", 40)
        variable = file.createVariable("t", "f4", ("y", "x"))
        variable[:] = np.where(HOLE, 500, VALUES) if attrs else np.ma.array(VALUES, mask=HOLE)
        variable.setncatts(attrs)
    np.testing.assert_array_equal(labels(name), np.where(HOLE, -1, TRUTH))
    assert np.isfinite(mfdask.open(name, nodata="none")).all()


def test_the_valid_range_of_bytes_that_are_declared_signed():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("y", 30), file.createDimension("x", 40)
        variable = file.createVariable("t", "u1", ("y", "x"))
        variable[:] = np.where(HOLE, 200, 127 * TRUTH)
        variable.setncatts({"_Unsigned": "false", "valid_range": np.int8([-5, 127])})
    np.testing.assert_array_equal(mfdask.open("a.nc")["mask"], ~HOLE)
    np.testing.assert_array_equal(labels(xr.load_dataarray("a.nc")) >= 0, ~HOLE)


def test_integer_fill_values_are_left_out_beside_a_mask():
    values = np.where(HOLE, -9, TRUTH).astype("i2")
    coords = {"mask": (("y", "x"), 1 - TRUTH)}
    xr.DataArray(values, coords, ("y", "x"), "t", {"_FillValue": -9}).to_netcdf("a.nc")
    np.testing.assert_array_equal(labels("a.nc") >= 0, ~HOLE & (TRUTH == 0))


def test_plain_hdf5_follows_the_same_attributes():
    with h5py.File("a.h5", "w") as file:
        file["t"] = np.where(HOLE, -999, 100 * VALUES).astype("i2")
        file["t"].attrs.update({"_FillValue": np.int16([-999]), "scale_factor": [0.01]})
    np.testing.assert_allclose(mfdask.open("a.h5"), np.where(HOLE, np.nan, VALUES), atol=0.01)


def test_the_bands_of_a_dataset_share_its_fill_value():
    bands = xr.DataArray([np.where(HOLE, -9, VALUES)] * 2, dims=("band", "y", "x"))
    dataset = bands.assign_attrs(_FillValue=-9).assign_coords(band=["a", "b"]).to_dataset("band")
    assert mfdask.label(dataset, 2).attrs["masked"] == 25


@pytest.mark.parametrize(
    ("text", "value"),
    [("-3.402823e+38", np.finfo("f4").min), ("-1.#INF", -np.inf), ("1.#QNAN", np.nan)],
)
def test_the_no_data_tag_is_read_as_gdal_reads_it(text, value):
    tifffile.imwrite(
        "a.tif", np.where(HOLE, value, VALUES), extratags=[(42113, "s", 0, text, True)]
    )
    np.testing.assert_array_equal(labels("a.tif"), np.where(HOLE, -1, TRUTH))


def geotiff(values, **options):
    profile = {"height": 30, "width": 40, "count": len(values), "dtype": values.dtype}
    with rasterio.open("a.tif", "w", **profile, **UTM, **options) as file:
        file.write(values)
    return "a.tif"


def test_lerc_keeps_nan():
    values = np.where(HOLE, np.nan, VALUES)
    np.testing.assert_array_equal(mfdask.open(geotiff(values[None], compress="lerc")), values)


def test_a_fourth_band_is_told_from_alpha():
    bands = np.random.default_rng(0).integers(0, 200, (4, 30, 40), "u1")
    with pytest.warns(UserWarning, match="read as a band, and --alpha mask"):
        np.testing.assert_array_equal(mfdask.open(geotiff(bands)), np.moveaxis(bands, 0, -1))
    np.testing.assert_array_equal(mfdask.open("a.tif", alpha="mask")["mask"], bands[3] > 0)
    tifffile.imwrite("plain.tif", np.moveaxis(bands, 0, -1))
    with pytest.warns(UserWarning, match="unless you give --alpha channel"):
        assert mfdask.open("plain.tif").sizes["channel"] == 3
    assert "pixel shape  4" in invoke("info", "plain.tif", "--alpha", "channel").stdout
    bands[3] = 255 * ~HOLE
    np.testing.assert_array_equal(mfdask.open(geotiff(bands))["mask"], ~HOLE)
    assert mfdask.open("a.tif", alpha="channel").sizes["channel"] == 4
    with pytest.raises(InputError, match="unknown alpha 'band'"):
        mfdask.open("a.tif", alpha="band")


def test_a_picture_with_a_world_file_is_a_map():
    Image.fromarray(np.uint8(255 * TRUTH)).save("a.png")
    Path("a.pgw").write_text("30\n0\n0\n-30\n400015\n4999985\n", encoding="utf-8")
    mfdask.label("a.png", 2, output="r.tif")
    with rasterio.open("r.tif") as file:
        assert file.transform == UTM["transform"]


LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [25.0, 60.0]}
LAMBERT |= {"longitude_of_central_meridian": -100.0, "latitude_of_projection_origin": 42.5}
SATELLITE = {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0}
SATELLITE |= {"longitude_of_projection_origin": -75.0, "sweep_angle_axis": "x"}
SATELLITE |= {"latitude_of_projection_origin": 0.0}
ELLIPSOID = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}


@pytest.mark.parametrize(
    ("mapping", "unit", "first", "step", "metres", "place"),
    [
        (LAMBERT | ELLIPSOID, "km", (100, 300), 1, 1000, (-98.663, 45.324)),
        (SATELLITE | ELLIPSOID, "rad", (-0.02, 0.1), 5.6e-5, 2004.017, (-83.275, 35.873)),
        (pyproj.CRS(32633).to_cf(), "m", (4e5, 5e6), 30, 30, (13.728, 45.146)),
    ],
)
def test_packed_coordinates_in_any_unit_give_their_place(mapping, unit, first, step, metres, place):
    coords = {}
    for dim, start, sign, size in zip("xy", first, (1, -1), (40, 30), strict=True):
        attrs = {"units": unit, "scale_factor": sign * float(step), "add_offset": float(start)}
        coords[dim] = dim, np.arange(size, dtype="i2"), attrs
    variables = {"t": (("y", "x"), VALUES, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}
    xr.Dataset(variables, coords).to_netcdf("a.nc")
    for field in ("a.nc", xr.load_dataset("a.nc")):
        result = mfdask.label(field, 2, table=True, output="r.tif", overwrite=True)
        area = result["label_volume"] * (1e6 if result["label_volume"].units == "km^2" else 1)
        np.testing.assert_allclose(area, 600 * metres**2, rtol=1e-6)
        with rasterio.open("r.tif") as file:
            np.testing.assert_allclose(file.res, metres, rtol=1e-6)
            to_degrees = pyproj.Transformer.from_crs(file.crs, 4326, always_xy=True)
            np.testing.assert_allclose(to_degrees.transform(*file.xy(0, 0)), place, atol=1e-3)


def test_an_array_of_stackstac():
    coords = {"y": 4e6 - 10 * np.arange(30), "x": 5e5 + 10 * np.arange(40)}
    field = xr.DataArray(VALUES, coords, name="t", attrs={"crs": "epsg:32633"})
    field.to_netcdf("a.nc")
    field = field.assign_coords(shape=np.array({30, 40}, object), title=np.array(None, object))
    for given in ("a.nc", field):
        mfdask.label(given, 2, output="r.tif", overwrite=True)
        with rasterio.open("r.tif") as file:
            assert (file.crs.to_epsg(), file.xy(0, 0)) == (32633, (5e5, 4e6))
    for name in ("r.zarr", "r.nc"):
        assert mfdask.label(field, 2, output=name).coords["shape"].values == "[30, 40]"
    mfdask.label(field.drop_attrs(), 2, output="bare.tif")
    with rasterio.open("bare.tif") as file:
        assert (file.crs, file.xy(0, 0)) == (None, (5e5, 4e6))


@pytest.mark.parametrize("output", [None, "r.zarr", "r.nc"])
@pytest.mark.parametrize(
    ("unit", "calendar"), [("months", "standard"), ("days", "noleap"), ("days", "standard")]
)
def test_a_result_has_the_times_of_its_input(output, unit, calendar):
    attrs = {"units": f"{unit} since 1960-01-01", "calendar": calendar, "bounds": "time_bounds"}
    variables = {"t": (("time", "y", "x"), [VALUES] * 2), "time_bounds": (("time", "n"), np.eye(2))}
    xr.Dataset(variables, {"time": ("time", [15.5, 75.0], attrs)}).to_netcdf("a.nc")
    result = mfdask.label("a.nc", 2, each="time", output=output)
    expected = xr.load_dataset("a.nc", decode_times=unit == "days")["time"]
    np.testing.assert_array_equal(result["time"], expected)
    if output:
        assert invoke("convert", output, "again.nc").exit_code == 0
        assert invoke("plot", output, "r.png").exit_code == 0
        for name in {"again.nc", output} - {"r.zarr"}:
            with netCDF4.Dataset(name) as file:
                assert "bounds" not in file["time"].ncattrs()


def test_a_name_that_netcdf_does_not_allow_is_refused_at_the_start():
    field = xr.DataArray(VALUES, dims=("a/b", "x"))
    with pytest.raises(InputError, match="does not allow the name 'a/b'"):
        mfdask.label(field, 2, output="r.nc")
    with pytest.raises(InputError, match="does not allow the name 'a/b'"):
        mfdask.label(field, 2).mf.to_netcdf("r.nc")
    with pytest.raises(InputError, match="coordinate a/b; rename it"):
        mfdask.label(field.assign_coords({"a/b": range(30)}), 2, output="r.zarr")
    assert not list(Path().iterdir())


IMAGEJ = Path("/usr/share/java/ij.jar")
OPEN_IN_IMAGEJ = """class Open {
public static void main(String[] names) { for (String name : names) {
    ij.ImagePlus image = new ij.io.Opener().openImage(name);
    System.out.println(image.getProcessor().getf(image.getWidth() - 1, image.getHeight() - 1)
        + " " + image.getCalibration().getX(0));
}}}"""


def test_imagej_opens_an_image_of_labels():
    values = np.tile(VALUES, (30, 20))
    shifted = xr.DataArray(VALUES, dims=("y", "x"))
    shifted.coords.update({d: (d, 6.0 + 2 * shifted[d].values, {"units": "um"}) for d in "yx"})
    fields = {"plain.tif": values, "map.tif": geotiff(VALUES[None]), "shifted.tif": shifted}
    for name, field in fields.items():
        mfdask.label(field, [0.0, 1.0], output=name)
        with tifffile.TiffFile(name) as file:
            assert not file.pages.first.is_tiled
    if not (IMAGEJ.exists() and shutil.which("javac")):
        pytest.skip("ImageJ or a Java compiler is not installed")
    Path("Open.java").write_text(OPEN_IN_IMAGEJ, encoding="utf-8")
    command = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, "Open.java", *fields]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == ["2.0 0.0", "2.0 0.0", "2.0 6.0"]


def slices(names):
    Path("slices").mkdir()
    for number, name in enumerate(names):
        Image.fromarray(np.full((4, 4), number, "u1")).save(f"slices/{name}.png")


@pytest.mark.parametrize(
    "names",
    [
        ["z_0.05", "z_0.1", "z_0.15", "z_0.2"],
        ["z_0", "z_0.5", "z_1", "z_1.5"],
        ["z-1.5", "z-0.5", "z0.5", "z1.5"],
        ["s1.8", "s1.9", "s1.10", "s1.11"],
        ["scan-8", "scan-9", "scan-10", "scan-11"],
    ],
)
def test_slices_are_in_the_order_of_their_numbers(names):
    slices(names)
    assert mfdask.open("slices").values[:, 0, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("other", ["a[1]_rec_spr", "a[1]_rec0_mask", "overview"])
def test_the_advised_pattern_selects_the_slices(other):
    slices([*(f"a[1]_rec{n:04}" for n in range(4)), other])
    with pytest.raises(InputError, match="such as '") as error:
        mfdask.open("slices")
    pattern = str(error.value).split("'")[1]
    assert mfdask.open(f"slices/{pattern}").values[:, 0, 0].tolist() == [0, 1, 2, 3]


def test_huge_sizes_in_a_small_file_are_refused_without_taking_memory():
    with mrcfile.new("a.mrc", np.zeros((4, 30, 40), "f4")) as file:
        file.header.nsymbt = 2**31 - 1
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2 * 10**9)
        file.createVariable("x", "f8", "x", chunksizes=[1024])
        file.createVariable("t", "f4", ("y", "x"), chunksizes=[2, 1024])
    tracemalloc.start()
    try:
        for name, message in (("a.mrc", "cut short"), ("a.nc", "coordinate x has 2,000,000,000")):
            with pytest.raises(InputError, match=message):
                mfdask.open(name)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("flags", "version", "x"), [(1, 0, -20), (5, 0, 20), (1, 20140, 20)])
def test_imod_says_which_sign_its_origin_has(flags, version, x):
    with mrcfile.new("a.mrc", np.zeros((4, 30, 40), "f4")) as file:
        file.voxel_size, file.header.origin, file.header.nversion = 2, (20, 30, 40), version
    with Path("a.mrc").open("r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, flags], "<i4").tobytes())
    assert mfdask.open("a.mrc")["x"][0] == x


@pytest.mark.skipif(WINDOWS, reason="only Unix can limit the size of a process's files")
@pytest.mark.parametrize("limit", [500, 20_000, 1_000_000])
@pytest.mark.parametrize("output", ["r.nc", "r.dream3d"])
def test_a_full_disk_ends_an_hdf5_output_with_one_line(limit, output):
    values = np.random.default_rng(0).normal(size=(600, 600, 4)).astype("f4")
    np.save("a.npy", values / np.linalg.norm(values, axis=-1, keepdims=True))
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); import resource, mfdask.cli; "
    code += f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); mfdask.cli.main()"
    command = [
        sys.executable,
        "-B",
        "-c",
        code,
        "convert",
        "a.npy",
        output,
        "--symmetry",
        "m-3m",
        "-q",
    ]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 1
    assert len(outcome.stderr.splitlines()) == 1
    assert "too large" in outcome.stderr
    assert not Path(output).exists()
