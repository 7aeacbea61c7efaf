"""The inputs that `mfdask.label` accepts and refuses, and what its result holds."""

import json
import subprocess
import sys

import dask
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

import mfdask
from pipelines import generated
from tests import dense
from tests.cases import assert_identical, case

FIELD, PRIORS, _ = generated.colours((40, 50), 8, 4, 0.1)


def run_python(code, *arguments):
    """Run code in a new interpreter in which warnings are errors, and return what it prints."""
    command = [sys.executable, "-W", "error", "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def with_coords():
    coords = {
        "north": ("north", np.linspace(5, 1, 40), {"units": "km"}),
        "east": np.arange(50) * 2,
        "band": ["red", "green", "blue"],
        "height": (("north", "east"), np.arange(2000.0).reshape(40, 50)),
        "time": np.datetime64("2020-01-02", "ns"),
    }
    return xr.DataArray(FIELD, coords, ("north", "east", "band"), attrs={"gain": np.float32("inf")})


def test_dimensions_and_coordinates_are_kept(with_coords, tmp_path):
    result = with_coords.transpose("band", ...).mf.label(PRIORS, output=tmp_path / "r.zarr")
    assert result.labels.dims == ("north", "east")
    for name in ("north", "east", "height", "time"):
        xr.testing.assert_identical(result.labels[name].variable, with_coords[name].variable)
    assert result.band.values.tolist() == ["red", "green", "blue"]
    assert_identical(result, mfdask.label(FIELD, PRIORS))


def test_plain_xarray_opens_a_result_without_a_warning(with_coords, tmp_path):
    mask = np.ones((40, 50))
    mask[:5] = 0
    result = mfdask.label(with_coords, PRIORS, mask=mask, output=tmp_path / "r.zarr", cutoff=0.5)
    code = """if True:
        import json, sys, xarray
        r = xarray.open_zarr(sys.argv[1]).load()
        assert "mfdask" not in sys.modules
        facts = r.labels.dtype.kind, int(r.labels.min()), r.entropy.size, r.attrs
        print(json.dumps(facts, allow_nan=False))
    """
    kind, lowest, entropies, attrs = json.loads(run_python(code, tmp_path / "r.zarr"))
    assert (kind, lowest, entropies) == ("i", -1, result.iterations)
    assert (attrs["format_version"], attrs["converged"], attrs["masked"]) == (4, True, 250)
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


def test_a_result_records_enough_to_repeat_the_run():
    options = {"weights": "gaussian:0.7", "epsilon": 1e-8, "cutoff": 0.6, "scale": 3, "seed": 5}
    first = mfdask.label(FIELD, 4, **options)
    assert_identical(
        first, mfdask.label(FIELD, first.priors_from, **{k: first.attrs[k] for k in options})
    )
    assert_identical(first, mfdask.label(FIELD, first, **options))


@pytest.mark.parametrize("imports", ["mfdask, xarray", "xarray, mfdask"])
def test_the_accessor_is_there_in_either_order_of_imports(imports):
    assert "FieldAccessor" in run_python(f"import {imports}; print(xarray.DataArray([1]).mf)")


def test_every_public_name_exists_and_a_misspelt_one_does_not():
    assert all(getattr(mfdask, name) for name in mfdask.__all__)
    assert callable(mfdask.label)
    with pytest.raises(AttributeError):
        mfdask.lable  # noqa: B018


def test_the_soft_assignment_is_lazy(tmp_path):
    example = case("euclidean", (50, 70))
    example.label(soft=True, chunks=32, tolerance=0.3, output=tmp_path / "r.zarr")
    reference = dense.label(
        example.distances, dense.uniform(3, 3), mask=example.mask, tolerance=0.3
    )
    result = xr.open_zarr(tmp_path / "r.zarr")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        soft = result.mf.assignment()
    expected = np.where(example.mask[..., None], np.exp(reference.log_w), np.nan)
    np.testing.assert_allclose(soft, expected, atol=1e-4)
    with pytest.raises(mfdask.InputError, match="soft=True"):
        example.label().mf.assignment()


def test_the_container_of_the_field_does_not_change_the_result(tmp_path):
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
    example = case("euclidean", (16, 32))
    before = example.field.copy()
    example.label(polish=True, weights="nonlocal", refine=True)
    np.testing.assert_array_equal(example.field, before)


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
def test_a_field_with_nothing_to_label_is_refused(field, options, cause):
    with pytest.raises(mfdask.InputError, match=cause):
        mfdask.label(field, PRIORS, **options)


def test_the_table_has_exact_means_for_any_chunks():
    example = case("euclidean", (70, 80))
    whole, chunked = example.label(table=True), example.label(table=True, chunks=32)
    xr.testing.assert_equal(whole, chunked)
    for k in range(len(example.priors)):
        region = example.field[whole.labels == k]
        assert whole.label_pixels[k] == whole.label_volume[k] == len(region)
        np.testing.assert_allclose(whole.label_mean[k], np.nanmean(region, 0, float), atol=1e-7)


HALVES = np.repeat([0, 1], 8) * np.ones((12, 1), int)


@pytest.mark.parametrize("form", ["transposed", "floats", "bands first"])
def test_scribbles_are_told_from_priors(form):
    field = xr.DataArray(np.eye(3)[HALVES], dims=("y", "x", "band"))
    marks = xr.DataArray(np.zeros((12, 16), np.uint8), dims=("y", "x"))
    marks[2, 2], marks[2, 12] = 3, 7
    if form == "transposed":
        marks = marks.T
    elif form == "floats":
        marks = marks.values * 1.0
    else:
        field = field.transpose("band", ...)
    result = mfdask.label(field, marks)
    np.testing.assert_array_equal(result.labels, np.where(HALVES, 7, 3))


def test_priors_are_told_from_scribbles():
    grey = np.random.default_rng(0).integers(256, size=(128, 128), dtype=np.uint8)
    assert mfdask.label(grey, np.arange(0, 256, 2), variant="nearest").sizes["prior"] == 128
    colours = np.array([[200, 30, 30], [30, 30, 200]], np.uint8)
    assert mfdask.label(colours, colours, variant="nearest").labels.values.tolist() == [0, 1]


def test_the_axis_of_classes_is_found_wherever_a_classifier_puts_it(tmp_path):
    truth = np.arange(16) // 4 * np.ones((12, 1), int)
    scores = np.eye(4, dtype="f4")[truth]
    tifffile.imwrite(tmp_path / "four.tif", scores, photometric="rgb")
    first = xr.DataArray(np.moveaxis(scores, -1, 0), dims=("class", "y", "x"))
    for field in (tmp_path / "four.tif", first):
        np.testing.assert_array_equal(mfdask.label(field, manifold="probabilities").labels, truth)
    with pytest.warns(UserWarning, match="read as 16 classes"):
        mfdask.label(first.values, manifold="probabilities", variant="nearest")
    tifffile.imwrite(tmp_path / "pages.tif", first.values, photometric="minisblack")
    assert mfdask.label(tmp_path / "pages.tif", 4, ndim=2).labels.dims == ("y", "x")


@pytest.mark.parametrize(
    "text",
    [
        "phi1,Phi,phi2,phase\n0,0,0,1\n",
        "0,0,0,1\n50,40,10,1\n",
        "phi1 (rad),Phi,phi2\n6.2831853,0,0\n",
    ],
)
def test_euler_angles_of_zero_are_the_identity(text, tmp_path):
    (tmp_path / "priors.csv").write_text(text)
    result = mfdask.label(np.eye(4)[[0] * 9], tmp_path / "priors.csv", symmetry="2/m")
    np.testing.assert_allclose(np.abs(result.priors[0]), [1, 0, 0, 0], atol=1e-6)


def test_a_narrow_16_bit_image_gets_a_warning():
    with pytest.warns(UserWarning, match="--scale 33"):
        mfdask.label((HALVES * 1000).astype(np.int16), 2)


def test_black_is_outside_whatever_its_index_in_a_palette(tmp_path):
    mask = Image.fromarray(HALVES.astype(np.uint8))
    mask.putpalette([255, 255, 255, 0, 0, 0])
    mask.save(tmp_path / "mask.png")
    result = mfdask.label(np.zeros((12, 16)), [0, 1], mask=tmp_path / "mask.png")
    np.testing.assert_array_equal(result.labels, -HALVES)


def test_a_cropped_hexagonal_map_keeps_its_shifted_rows(data):
    field = mfdask.open(data / "ebsd" / "mtex_testdata_hex.ctf")
    for first, shifted in ((1, "even"), (2, "odd")):
        result = mfdask.label(field.isel(y=slice(first, None)), 2)
        assert result.input_attrs["hexagonal"] == shifted
    with pytest.raises(mfdask.InputError, match="must keep its rows"):
        mfdask.label(field.transpose("x", "y", ...), 2)


def test_coordinates_that_cannot_be_stored_are_refused(with_coords):
    with pytest.raises(mfdask.InputError, match="cannot store the coordinate place"):
        mfdask.label(with_coords.stack(place=("north", "east")), PRIORS)
    with pytest.raises(mfdask.InputError, match="needs the name 'state'"):
        mfdask.label(with_coords.assign_coords(state="CA"), PRIORS, soft=True)
