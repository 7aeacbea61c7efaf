"""Dimensions mean what they are called, and lengths take any unit."""

import h5py
import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask import InputError


def noise(**sizes):
    return xr.DataArray(np.random.default_rng(0).random(tuple(sizes.values())), dims=list(sizes))


@pytest.mark.parametrize(
    ("sizes", "options", "grid"),
    [
        ({"lat": 9, "lon": 3}, {}, "lat lon"),
        ({"depth": 5, "lat": 9, "lon": 4}, {}, "depth lat lon"),
        ({"time": 2, "depth": 5, "lat": 9, "lon": 8}, {"each": "time"}, "time depth lat lon"),
        ({"time": 1, "depth": 5, "lat": 9, "lon": 8}, {}, "depth lat lon"),
        ({"variable": 6, "y": 9, "x": 8}, {}, "y x"),
        ({"y": 9, "x": 8, "wavelength": 30}, {}, "y x"),
        ({"variable": 2, "band": 3, "y": 9, "x": 8}, {}, "y x"),
        ({"wavelength": 30}, {}, "wavelength"),
        ({"echo": 6, "y": 9, "x": 8}, {}, "echo y x"),
        ({"echo": 6, "y": 9, "x": 8}, {"channel_dim": "echo"}, "y x"),
        ({"band": 3, "y": 9, "x": 8}, {"each": "band"}, "band y x"),
        ({"y": 9, "x": 8, "time": 5}, {"channel_dim": "time"}, "y x"),
        ({"y": 9, "x": 3}, {"ndim": 1}, "y"),
        ({"y": 9, "x": 8}, {"manifold": "probabilities"}, "y x"),
        ({"kind": 2, "y": 9, "x": 8}, {"manifold": "logits"}, "y x"),
    ],
)
def test_the_names_decide_which_dimensions_form_the_grid(sizes, options, grid):
    result = mfdask.label(noise(**sizes), 2, variant="nearest", **options)
    assert " ".join(result["labels"].dims) == grid


@pytest.mark.parametrize(
    "attrs", [{"axis": "X"}, {"standard_name": "longitude"}, {"units": "degrees_east"}]
)
def test_a_cf_axis_is_never_taken_for_channels(attrs):
    field = noise(a=9, b=3).assign_coords(b=("b", [0, 1, 2], attrs))
    assert mfdask.label(field, 2)["labels"].dims == ("a", "b")
    with pytest.raises(InputError, match="axes in space hold no such values"):
        mfdask.label(field, np.eye(3))


def test_four_axes_are_refused_with_advice_that_works():
    with pytest.raises(InputError, match=r"time, depth, lat, lon.*give --each time to"):
        mfdask.label(noise(time=2, depth=5, lat=9, lon=8), 2)


@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        ((1, 1, 40, 50, 1), (40, 50)),
        ((1, 1, 40, 50), (40, 50)),
        ((1, 1, 40, 50, 3), (40, 50)),
        ((1, 6, 7, 8, 1), (6, 7, 8)),
        ((1, 1, 6, 7, 8), (6, 7, 8)),
        ((1, 40, 50, 3), (1, 40, 50)),
        ((40, 50, 1, 6), (40, 50, 1)),
    ],
)
def test_axes_of_length_1_do_no_harm(tmp_path, shape, grid):
    values = np.random.default_rng(0).random(shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"] = values
    labels = mfdask.label(tmp_path / "a.h5", 2, variant="nearest")["labels"]
    assert labels.shape == grid
    plain = mfdask.label(values.reshape(*grid, -1), 2, variant="nearest", ndim=len(grid))
    np.testing.assert_array_equal(labels, plain["labels"])


@pytest.mark.parametrize("sigma", ["30m", "0.03km", "30 metres", "3e7µm", "3000CM", "1.5x3px"])
def test_a_length_may_have_any_unit(sigma):
    coords = {
        "y": ("y", np.arange(30) * -0.02, {"units": "km"}),
        "x": ("x", np.arange(40) * 10.0, {"units": "metre"}),
    }
    field = noise(time=2, y=30, x=40).assign_coords(coords)
    options = {"each": "time", "scale": 20}
    found = mfdask.label(field, [0.0, 1.0], weights=f"gaussian:{sigma}", **options)
    expected = mfdask.label(field, [0.0, 1.0], weights="gaussian:1.5x3", **options)
    xr.testing.assert_equal(found, expected)


def test_an_unknown_unit_is_refused():
    with pytest.raises(InputError, match="unknown unit of length 'mmm'"):
        mfdask.label(noise(y=9, x=9), 2, weights="gaussian:2mmm")


def test_unit_axes_and_counted_channels_keep_their_places():
    values = np.random.default_rng(0).random((1, 12, 14, 1))
    assert mfdask.label(values, 2)["labels"].shape == (1, 12, 14)
    bands = xr.DataArray(values[0].T.repeat(3, axis=0), dims=("band", "y", "x"))
    assert mfdask.label(bands, [0.2, 0.8], ndim=3)["labels"].dims == ("y", "x", "band")
