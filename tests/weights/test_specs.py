"""How the text of a weights option is read, and what is refused."""

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.grid.geometry import Grid
from mfdask.weights import parse_weights
from tests.cases import assert_identical, case


@pytest.mark.parametrize(
    ("spec", "radius"),
    [
        ("gaussian:0.8", (2, 2)),
        ("gaussian:1", (3, 3)),
        ("gaussian:0x0.5", (0, 1)),
        ("UNIFORM:3X7", (1, 3)),
    ],
)
def test_radii(spec, radius):
    assert parse_weights(spec, Grid((9, 9))).radius == radius


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("uniform:4", "must be odd"),
        ("uniform:-3", "whole number"),
        ("uniform", "size is missing"),
        ("uniform:3x3x3", "3 values, but the grid has 2"),
        ("uniform:999", "limit of 255"),
        ("gaussian:1e9", "limit of 255"),
        ("gaussian:nan", "finite"),
        ("gaussian:0,5", "decimals take a point"),
        ("gaussian:1,szie=3", "did you mean 'size'"),
        ("gaussian:2mm", "does not say how large"),
        ("gausian:1", "did you mean 'gaussian'"),
        ("nonlocal:neighbors=10,window=3", "has 9 pixels"),
        (5, "expected text"),
    ],
)
def test_refusals(spec, cause):
    with pytest.raises(mfdask.InputError, match=cause):
        parse_weights(spec, Grid((9, 9)))


def test_a_gaussian_that_is_cut_to_nothing_warns():
    with pytest.warns(UserWarning, match="smooths nothing"):
        parse_weights("gaussian:0.3", Grid((9, 9)))


def test_millimetres_follow_the_coordinates():
    sample = case("euclidean", (12, 30, 30))
    steps = {"z": (4, "mm"), "y": (2000, "um"), "x": (1, "mm")}
    coords = {
        dim: (dim, np.arange(n) * step, {"units": unit})
        for (dim, (step, unit)), n in zip(steps.items(), sample.mask.shape, strict=True)
    }
    field = xr.DataArray(sample.field, coords, [*steps, "channel"])
    in_mm = mfdask.label(field, sample.priors, weights="gaussian:2mm")
    assert_identical(in_mm, mfdask.label(field, sample.priors, weights="gaussian:0.5x1x2"))
