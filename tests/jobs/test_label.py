"""`mfdask.label`: what goes in, and what comes out."""

import json
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import mfdask
from pipelines import generated
from tests import dense
from tests.cases import assert_identical, case

FIELD, PRIORS, _ = generated.colours((40, 50), 8, 4, 0.1)


def python(code, *arguments):
    command = [sys.executable, "-W", "error", "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def labelled():
    coords = {
        "north": ("north", np.linspace(5, 1, 40), {"units": "km"}),
        "east": np.arange(50) * 2,
        "band": ["red", "green", "blue"],
        "height": (("north", "east"), np.arange(2000.0).reshape(40, 50)),
        "time": np.datetime64("2020-01-02", "ns"),
    }
    return xr.DataArray(FIELD, coords, ("north", "east", "band"), attrs={"gain": np.float32("inf")})


def test_dimensions_and_coordinates_are_kept(labelled, tmp_path):
    result = labelled.transpose("band", ...).mf.label(PRIORS, output=tmp_path / "r.zarr")
    assert result.labels.dims == ("north", "east")
    for name in ("north", "east", "height", "time"):
        xr.testing.assert_identical(result.labels[name].variable, labelled[name].variable)
    assert result.band.values.tolist() == ["red", "green", "blue"]
    assert_identical(result, mfdask.label(FIELD, PRIORS))


def test_plain_xarray_opens_a_result_without_a_warning(labelled, tmp_path):
    mask = np.ones((40, 50))
    mask[:5] = 0
    result = mfdask.label(labelled, PRIORS, mask=mask, output=tmp_path / "r.zarr", cutoff=0.5)
    code = """if True:
        import json, sys, xarray
        r = xarray.open_zarr(sys.argv[1]).load()
        assert "mfdask" not in sys.modules
        facts = r.labels.dtype.kind, int(r.labels.min()), r.entropy.size, r.attrs
        print(json.dumps(facts, allow_nan=False))
    """
    kind, lowest, entropies, attrs = json.loads(python(code, tmp_path / "r.zarr"))
    assert (kind, lowest, entropies) == ("i", -1, result.iterations)
    assert (attrs["format_version"], attrs["converged"], attrs["masked"]) == (1, True, 250)
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


def test_a_result_holds_what_repeats_the_run():
    options = {"weights": "gaussian:0.7", "epsilon": 1e-8, "cutoff": 0.6, "scale": 3, "seed": 5}
    first = mfdask.label(FIELD, 4, **options)
    assert_identical(
        first, mfdask.label(FIELD, first.priors_from, **{k: first.attrs[k] for k in options})
    )
    assert_identical(first, mfdask.label(FIELD, first, **options))


@pytest.mark.parametrize("imports", ["mfdask, xarray", "xarray, mfdask"])
def test_the_accessor_is_there_in_either_order_of_imports(imports):
    assert "FieldAccessor" in python(f"import {imports}; print(xarray.DataArray([1]).mf)")


def test_the_public_names():
    assert all(getattr(mfdask, name) for name in mfdask.__all__)
    assert callable(mfdask.label)
    with pytest.raises(AttributeError):
        mfdask.lable  # noqa: B018


def test_the_soft_assignment_is_lazy(tmp_path):
    own = case("euclidean", (50, 70))
    own.label(soft=True, chunks=32, tolerance=0.3, output=tmp_path / "r.zarr")
    reference = dense.label(own.distances, dense.uniform(3, 3), mask=own.mask, tolerance=0.3)
    result = xr.open_zarr(tmp_path / "r.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        soft = result.mf.assignment()
    expected = np.where(own.mask[..., None], np.exp(reference.log_w), np.nan)
    np.testing.assert_allclose(soft, expected, atol=1e-4)
    with pytest.raises(mfdask.InputError, match="soft=True"):
        own.label().mf.assignment()


def test_containers_change_nothing(tmp_path):
    expected = mfdask.label(FIELD, PRIORS)
    np.save(tmp_path / "f.npy", FIELD)
    stored = zarr.create_array(tmp_path / "f.zarr", data=FIELD, chunks=(16, 16, 3))
    mapped = np.load(tmp_path / "f.npy", mmap_mode="r")
    for field in (
        stored,
        mapped,
        np.asfortranarray(FIELD),
        FIELD.astype(">f4"),
        tmp_path / "f.zarr",
    ):
        assert_identical(mfdask.label(field, PRIORS), expected)
    assert_identical(mfdask.label(mfdask.open(tmp_path / "f.npy"), PRIORS), expected)


def test_the_input_array_is_not_written_to():
    own = case("euclidean", (16, 32))
    before = own.field.copy()
    own.label(polish=True, weights="nonlocal", refine=True)
    np.testing.assert_array_equal(own.field, before)


def test_a_masked_array_has_missing_pixels():
    hidden = np.random.default_rng(0).random(FIELD.shape) < 0.05
    result = mfdask.label(np.ma.masked_array(FIELD, hidden), PRIORS)
    assert_identical(result, mfdask.label(np.where(hidden, np.nan, FIELD), PRIORS))


@pytest.mark.parametrize(
    ("shape", "priors", "options", "grid"),
    [
        ((9, 8, 3), np.eye(3), {}, (9, 8)),
        ((9, 8, 3), [0, 1], {}, (9, 8, 3)),
        ((9, 8), [[0], [1]], {}, (9, 8)),
        ((9, 3), np.eye(3), {}, (9,)),
        ((9, 8, 3), 2, {}, (9, 8)),
        ((9, 8, 7), 2, {}, (9, 8, 7)),
        ((9, 8, 7), 2, {"ndim": 2}, (9, 8)),
        ((5, 9, 8, 7), 2, {}, (5, 9, 8)),
        ((1, 1, 3), np.eye(3), {}, (1, 1)),
        ((9, 8, 3), [[0.5] * 3], {}, (9, 8)),
    ],
)
def test_which_axes_are_the_grid(shape, priors, options, grid):
    field = np.random.default_rng(0).random(shape)
    assert mfdask.label(field, priors, **options).labels.shape == grid


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"epsilon": 0.25}, "below 1/K, which is 0.25 for 4 priors"),
        ({"epsilon": -1}, "epsilon must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"cutoff": 0}, "cutoff must be"),
        ({"scale": -2}, "scale must be"),
        ({"seed": -1}, "seed must be"),
        ({"chunks": 0}, "chunks must be"),
        ({"chunks": (8, 8, 8)}, "the grid has 2 axes"),
        ({"workers": 0}, "workers must be"),
        ({"memory": "10MB"}, r"--memory \d+MB would do"),
        ({"variant": "aps"}, "did you mean 'apss'"),
        ({"manifold": "sphere"}, "unknown manifold"),
        ({"manifold": "spd"}, "square matrix"),
        ({"manifold": "distances"}, "give no priors"),
        ({"symmetry": "m-3m"}, "is a quaternion"),
        ({"mask": np.ones((50, 40))}, "the mask is 50x40, but the field 40x50"),
        ({"priors": None}, "none are given"),
        ({"priors": np.ones((4, 2))}, "does not end in the shape of one prior, 2"),
        ({"priors": [[0, 0, np.nan]]}, "prior 0 .* is not a valid point"),
        ({"priors": np.ones((0, 3))}, "empty"),
        ({"priors": 0}, "whole number"),
        ({"priors": 10**6}, "limit of 16384"),
        ({"priors": "cube:99"}, "limit of 16384"),
        ({"priors": "cover:0"}, "above 0"),
        ({"priors": "covr:1"}, "did you mean 'cover'"),
        ({"priors": "absent.csv"}, "absent.csv: no such file"),
    ],
    ids=str,
)
def test_impossible_jobs_are_refused_before_any_pixel_is_read(options, cause, tmp_path):
    def never(block):
        pytest.fail("the field was read")

    field = dask.array.zeros((40, 50, 3)).map_blocks(never, meta=np.empty((0, 0, 0)))
    with pytest.raises(mfdask.InputError, match=cause):
        mfdask.label(field, **{"priors": PRIORS, **options}, output=tmp_path / "r.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("field", "options", "cause"),
    [
        (np.zeros((0, 5, 3)), {}, "empty"),
        (FIELD + 1j, {}, "not real numbers"),
        (FIELD * np.nan, {}, "every pixel is missing"),
        (FIELD, {"mask": np.zeros((40, 50))}, "every pixel is masked"),
        (np.zeros((2, 2, 2, 2, 3)), {}, "1 to 3 axes"),
    ],
)
def test_fields_with_nothing_to_label(field, options, cause):
    with pytest.raises(mfdask.InputError, match=cause):
        mfdask.label(field, PRIORS, **options)


def test_the_table_has_exact_means_for_any_chunks():
    own = case("euclidean", (70, 80))
    whole, cut = own.label(table=True), own.label(table=True, chunks=32)
    xr.testing.assert_equal(whole, cut)
    for k in range(len(own.priors)):
        region = own.field[whole.labels == k]
        assert whole.label_pixels[k] == whole.label_volume[k] == len(region)
        np.testing.assert_allclose(whole.label_mean[k], np.nanmean(region, 0, float), atol=1e-7)
