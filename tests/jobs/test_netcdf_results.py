"""A result goes to netCDF and comes back whole, and draws itself."""

import io
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import mfdask
from mfdask import InputError
from mfdask.io.results import open_result
from pipelines import generated
from tests.operations.helpers import invoke

RNG = np.random.default_rng(0)
HALVES = np.where(np.arange(40) < 20, 0.2, 0.8) + RNG.normal(0, 0.1, (3, 30, 40))
SERIES = xr.DataArray(
    HALVES,
    {
        "time": xr.date_range("2020", periods=3),
        "name": ("time", ["a", "b", "ü"]),
        "height": (("y", "x"), HALVES[0]),
    },
    ("time", "y", "x"),
    attrs={"history": {"steps": [1, None]}, "flag": True, "empty": ""},
)


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(**output):
    return mfdask.label(SERIES, 2, each="time", soft=True, table=True, seed=2**70, **output)


def hermitian(**output):
    matrices = np.exp(HALVES[0, ..., None, None]) * np.array([[2, 1j], [-1j, 2]])
    return mfdask.label(matrices, 2, **output)


def grains(**output):
    field = generated.orientations((40, 50), 4, 4, 0.5).field
    return mfdask.grains(field, symmetry="m-3m", mask=np.ones((40, 50)), **output)


@pytest.mark.parametrize("job", [series, hermitian, grains])
def test_a_netcdf_file_holds_the_whole_result(job):
    expected = job(output="r.zarr")
    job().mf.to_netcdf("memory.nc")
    invoke("convert", "r.zarr", "converted.nc")
    for found in (job(output="r.nc"), open_result("memory.nc"), open_result("converted.nc")):
        xr.testing.assert_identical(found.load(), expected.load())
        assert repr(found.attrs.items() and sorted(found.attrs.items())) == repr(
            sorted(expected.attrs.items())
        )
    assert (
        invoke("info", "r.nc").stdout.split("\n")[1:]
        == invoke("info", "r.zarr").stdout.split("\n")[1:]
    )


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_file_that_xarray_has_opened_is_a_result_too():
    result = series(output="r.nc")
    plain = xr.load_dataset("r.nc", engine="netcdf4")
    assert plain["labels"].flag_values.dtype == plain["labels"].dtype == np.int16
    assert plain["labels"].flag_values.tolist() == [-1, 0, 1]
    assert plain["labels"].flag_meanings == "outside label_0 label_1"
    xr.testing.assert_equal(plain.mf.assignment(), result.mf.assignment())
    for priors in (plain, "r.nc"):
        again = mfdask.label(SERIES, priors, each="time")
        xr.testing.assert_equal(again["labels"], result["labels"])


def test_an_existing_file_is_replaced_only_on_request():
    result = hermitian(output="r.nc")
    xr.testing.assert_equal(hermitian(output="r.nc", resume=True), result)
    with pytest.raises(InputError, match="input"):
        result.mf.to_netcdf("r.nc", overwrite=True)
    result.close()
    with pytest.raises(InputError, match="exists already"):
        series().mf.to_netcdf("r.nc")
    series().mf.to_netcdf("r.nc", overwrite=True)
    assert open_result("r.nc").attrs["each"] == ["time"]
    with pytest.raises(InputError, match=r"ends in \.nc"):
        series().mf.to_netcdf("r.tif")


def test_a_large_result_is_written_in_pieces():
    result = mfdask.label(HALVES[0], 2)
    result.mf.to_netcdf("warm.nc")
    result["labels"] = ("y", "x"), da.ones((4096, 4096), "i2", chunks=512)
    tracemalloc.start()
    result.mf.to_netcdf("r.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result["labels"].nbytes / 8
    assert open_result("r.nc")["labels"].sum() == 4096**2


@pytest.mark.parametrize("view", [None, "labels", "entropy"])
def test_the_accessor_draws_what_the_command_draws(view):
    SERIES.drop_attrs().to_dataset(name="a").to_netcdf("a.nc", engine="h5netcdf")
    result = mfdask.label("a.nc", 2, each="time", output="r.nc")
    invoke("plot", "r.nc", "command.png", *(["--view", view] if view else []))
    result.mf.plot(view).savefig("accessor.png", dpi=200)
    in_memory = mfdask.label(SERIES, 2, each="time").mf.plot(view, input=SERIES)
    in_memory.savefig("memory.png", dpi=200)
    for name in ("accessor.png", "memory.png"):
        with Image.open(name) as found, Image.open("command.png") as expected:
            np.testing.assert_array_equal(found, expected)
    assert Image.open(io.BytesIO(in_memory._repr_png_())).format == "PNG"


def test_a_stack_of_volumes_is_drawn_one_time_after_the_other():
    field = xr.DataArray(np.stack([HALVES] * 7), dims=("time", "z", "y", "x"))
    result = mfdask.label(field, 2, each="time")

    def titles(**options):
        return [
            text.get_text()
            for text in result.mf.plot("labels", **options).texts
            if "=" in text.get_text()
        ]

    assert len(titles()) == 5
    assert "time = 6, z = 1" in titles()[-1]
    assert [title[-15:] for title in titles(slices="time=2,z=0")] == ["time = 2, z = 0"]
    with pytest.raises(InputError, match="no slice 7"):
        titles(slices="time=7")


def test_one_selected_time_is_drawn_like_an_image():
    one = mfdask.label(SERIES, [0.2, 0.8], each="time").isel(time=1)
    expected = mfdask.label(SERIES[1], [0.2, 0.8]).mf.plot("labels")
    assert one.mf.plot("labels")._repr_png_() == expected._repr_png_()
