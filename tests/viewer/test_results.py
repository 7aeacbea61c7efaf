"""The layers of a result lie on those of its input. Their colours need napari."""

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.viewer.results import open_layers
from tests.viewer import fields
from tests.viewer.screen import why_no_window

if reason := why_no_window():
    pytest.skip(reason, allow_module_level=True)


@pytest.mark.parametrize("region", [None, "time=1:3", "y=5:20,x=7:30", "time=2,x=7:30"])
def test_a_result_lies_on_its_input(region, tmp_path):
    """The times are dates and uneven, and the map's origin is too far away to be kept."""
    time = "time", [0.0, 600, 6000], {"units": "seconds since 2016-12-19"}
    coords = {dim: (dim, 4e6 + np.arange(40.0), {"units": "m"}) for dim in "yx"}
    values = np.random.default_rng(0).random((3, 40, 40))
    xr.DataArray(values, {"time": time, **coords}, name="a").to_netcdf(tmp_path / "a.nc")
    mfdask.label(tmp_path / "a.nc", 2, each="time", region=region, output=tmp_path / "b.zarr")
    (_, field, _), (_, result, _) = open_layers(str(tmp_path / "b.zarr"))
    starts = xr.open_zarr(tmp_path / "b.zarr").attrs.get("region", {})
    corner = [starts.get(dim, [0])[0] for dim in field["axis_labels"]]
    np.testing.assert_array_equal(result["scale"], field["scale"])
    np.testing.assert_allclose(result["translate"], field["translate"] + corner * field["scale"])


def test_a_result_of_several_channel_files_lies_on_them(tmp_path):
    paths = [str(tmp_path / name) for name in ("red.npy", "green.npy", "blue.npy")]
    for path, values in zip(paths, np.random.default_rng(0).random((3, 40, 40)), strict=True):
        np.save(path, values)
    mfdask.label(paths, 2, output=tmp_path / "b.zarr")
    (shown, _, _), _ = open_layers(str(tmp_path / "b.zarr"))
    np.testing.assert_array_equal(shown, open_layers(paths)[0][0])


def test_a_region_that_is_not_in_the_input_is_refused(tmp_path):
    path, _ = fields.image(tmp_path)
    mfdask.label(path, 2, region="x=20:90", output=tmp_path / "b.zarr")
    xr.DataArray(np.zeros((50, 50)), dims=list("yx"), name="a").to_netcdf(tmp_path / "other.nc")
    with pytest.raises(mfdask.InputError, match="has a grid of 50x50"):
        open_layers(str(tmp_path / "b.zarr"), input=str(tmp_path / "other.nc"))
