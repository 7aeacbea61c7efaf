"""`each` labels every slice of a stack as a job on that slice alone would."""

import tracemalloc
import warnings

import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mfdask
from mfdask import InputError
from mfdask.labelling import tasks

PRIORS = np.array([0.0, 0.5, 1.0])


def stack(stack_shape, shape, seed=0):
    """Return blocky slices whose noise differs, so that they stop at different iterations."""
    rng = np.random.default_rng(seed)
    values = np.empty(stack_shape + shape, "f4")
    for index in np.ndindex(stack_shape):
        coarse = rng.choice(PRIORS, [n // 7 + 1 for n in shape])
        clean = coarse[np.ix_(*(np.arange(n) // 7 for n in shape))]
        values[index] = clean + rng.normal(0, rng.choice([0.01, 0.2, 0.6]), shape)
    dims = ["subject", "time"][-len(stack_shape) :] + ["z", "y", "x"][-len(shape) :]
    return xr.DataArray(values, dims=dims)


def assert_like_slices(result, field, each, **options):
    for index in np.ndindex(field.shape[: len(each)]):
        alone = mfdask.label(field[index], PRIORS, **options)
        np.testing.assert_array_equal(result["labels"][index], alone["labels"])
        np.testing.assert_array_equal(result["slice_pixels"][index], alone["label_pixels"])
        assert result["slice_iterations"][index] == alone.attrs["iterations"]
        assert result["slice_entropy"][index] == alone["entropy"][-1]
        if options.get("soft"):
            np.testing.assert_array_equal(result.mf.assignment()[index], alone.mf.assignment())


@settings(max_examples=12)
@given(
    stack_shape=st.sampled_from([(3,), (5,), (2, 2)]),
    shape=st.sampled_from([(150,), (20, 30), (50, 70), (18, 10, 20)]),
    side=st.sampled_from([None, 8, 32]),
    depth=st.integers(1, 3),
    length=st.sampled_from([None, 3]),
    weights=st.sampled_from(["uniform:3", "gaussian:0.8"]),
    seed=st.integers(0, 99),
)
def test_each_slice_equals_a_run_on_it_alone(
    stack_shape, shape, side, depth, length, weights, seed
):
    field = stack(stack_shape, shape, seed)
    each = list(field.dims[: len(stack_shape)])
    chunks = side and (depth,) * len(stack_shape) + (side,) * len(shape)
    options = {"weights": weights, "soft": True}
    result = mfdask.label(
        field, PRIORS, each=each, chunks=chunks, iterations_per_pass=length, **options
    )
    assert_like_slices(result, field, each, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "nonlocal:neighbors=5,window=5,patch=1"},
        {"variant": "apss", "tolerance": 0.05},
        {"variant": "simple"},
        {"cutoff": 0.3, "objective": True},
        {"mask": np.add.outer(np.arange(40), np.arange(70)) > 25},
    ],
)
@pytest.mark.parametrize("chunks", [None, (2, 16, 32)])
def test_other_options_act_on_each_slice(options, chunks):
    field = stack((3,), (40, 70))
    result = mfdask.label(field, PRIORS, each="time", chunks=chunks, **options)
    assert_like_slices(result, field, ["time"], **options)


def test_the_entropy_of_a_stack_does_not_depend_on_its_chunks():
    field = stack((5,), (20, 30))
    together, apart = (
        mfdask.label(field, PRIORS, each="time", chunks=(depth, 32, 32)) for depth in (5, 1)
    )
    assert len(np.unique(together["slice_iterations"])) > 1
    np.testing.assert_array_equal(apart["entropy"], together["entropy"])


def test_the_slices_stop_at_different_iterations():
    result = mfdask.label(stack((8,), (30, 30)), PRIORS, each="time")
    assert len(np.unique(result["slice_iterations"])) > 2
    assert (
        result.attrs["iterations"] == result["slice_iterations"].max() == result.sizes["iteration"]
    )
    np.testing.assert_allclose(result["entropy"][-1], result["slice_entropy"].mean())


@pytest.mark.parametrize(
    "options",
    [{}, {"auto": True}, {"refine": True, "table": True}, {"polish": True}],
    ids=["plain", "auto", "refine", "polish"],
)
def test_a_short_event_survives_and_all_times_share_their_priors(options):
    values = np.random.default_rng(0).normal(0, 0.1, (5, 60, 60))
    values[2, 15:45, 15:45] += 1
    field = xr.DataArray(values, {"time": xr.date_range("2020", periods=5)}, ("time", "y", "x"))
    result = mfdask.label(field.transpose("y", "time", "x"), 2, each="time", **options)
    event = result["slice_pixels"].isel(label=int(np.argmax(result["priors"].values)))
    np.testing.assert_allclose(event, [0, 0, 900, 0, 0], atol=20)
    assert result["labels"].dims == field.dims
    assert event.indexes["time"].equals(field.indexes["time"])
    with pytest.warns(UserWarning, match="--each time"):
        assert not mfdask.label(field, [0.0, 1.0])["labels"].any()


@pytest.mark.parametrize("auto", [False, True])
def test_texture_features_stay_within_a_slice(auto):
    noise = np.random.default_rng(0).normal(size=(2, 48, 48))
    field = xr.DataArray(noise * [[[0.01]], [[0.3]]] + 0.5, dims=("time", "y", "x"))
    result = mfdask.label(field, 2, manifold="texture", each="time", auto=auto)
    assert sorted(result["slice_pixels"].values.ravel()) == [0, 0, 48**2, 48**2]
    assert result["label_pixels"].values.tolist() == [48**2] * 2


def test_slices_without_a_valid_pixel_get_no_label():
    field = stack((4,), (20, 30))
    field[1] = np.nan
    mask = xr.DataArray([1, 1, 1, 0], dims="time")
    with pytest.warns(UserWarning, match="2 of the 4 slices have no valid pixel.*time 1"):
        result = mfdask.label(field, PRIORS, each="time", mask=mask)
    assert (result["labels"] >= 0).sum(["y", "x"]).values.tolist() == [600, 0, 600, 0]
    assert result.attrs["converged"]


def test_the_limit_of_iterations_names_how_many_slices_reached_it():
    field = stack((8,), (30, 30))
    needed = mfdask.label(field, PRIORS, each="time")["slice_iterations"].values
    late = needed > needed.min()
    with pytest.warns(UserWarning, match=f"{late.sum()} of the 8 slices stopped at the limit"):
        result = mfdask.label(field, PRIORS, each="time", max_iterations=needed.min())
    np.testing.assert_array_equal(result["slice_stop_reason"], 2 * late)


@pytest.mark.parametrize("failing_call", [5, 30, 45])
def test_an_interrupted_stack_resumes_from_its_checkpoint(tmp_path, monkeypatch, failing_call):
    field = stack((4,), (40, 70))
    options = {"each": "time", "chunks": 32, "iterations_per_pass": 4, "workers": 1}
    calls, advance = [], tasks.Advance.__call__

    def counted(task, chunk):
        calls.append(chunk.index)
        if len(calls) == failing_call:
            raise KeyError("interrupted")
        return advance(task, chunk)

    monkeypatch.setattr(tasks.Advance, "__call__", counted)
    with pytest.raises(KeyError):
        mfdask.label(field, PRIORS, output=tmp_path / "r.zarr", **options)
    with pytest.raises(InputError, match="each was"), warnings.catch_warnings(action="ignore"):
        mfdask.label(field, PRIORS, output=tmp_path / "r.zarr", resume=True)
    resumed = mfdask.label(field, PRIORS, output=tmp_path / "r.zarr", resume=True, **options)
    both_parts = len(calls)
    xr.testing.assert_equal(resumed, mfdask.label(field, PRIORS, **options))
    assert both_parts <= len(calls) - both_parts + 2


def test_the_traces_of_many_slices_stay_within_the_budget():
    field = stack((40,), (64,))
    options = {"each": "time", "tolerance": 0, "variant": "additive", "epsilon": 0, "workers": 1}
    many = xr.DataArray(np.tile(field.values, (300, 1)), dims=field.dims)
    with warnings.catch_warnings(action="ignore"):
        mfdask.label(field, PRIORS, max_iterations=2, **options)
        tracemalloc.start()
        try:
            result = mfdask.label(many, PRIORS, max_iterations=64, memory="470MB", **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert result.attrs["iterations"] == 64
    # The budget leaves 40 MB for data.
    assert peak < 40e6


def test_a_checkpoint_may_hold_the_traces_as_lists(monkeypatch):
    """Those of format version 2 do."""
    field = stack((3,), (20, 30))
    monkeypatch.setattr(tasks, "_packed", lambda rows, dtype: rows)
    assert_like_slices(mfdask.label(field, PRIORS, each="time"), field, ["time"])


def test_thousands_of_small_slices_share_a_few_tasks(monkeypatch):
    chunks, advance = set(), tasks.Advance.__call__
    monkeypatch.setattr(
        tasks.Advance, "__call__", lambda *both: chunks.add(both[1].index) or advance(*both)
    )
    mfdask.label(np.tile(stack((10,), (16, 16)), (200, 1, 1)), PRIORS, each="0", workers=2)
    assert len(chunks) <= 16


@pytest.mark.parametrize("axes", ["TYX", "TZYX"])
def test_the_times_of_a_tiff_file_can_be_labelled_apart(tmp_path, axes):
    field = stack((3,), (6, 20, 30)[1 - len(axes) :])
    tifffile.imwrite(tmp_path / "a.tif", field.values, imagej=True, metadata={"axes": axes})
    result = mfdask.label(tmp_path / "a.tif", PRIORS, each="time")
    assert result["labels"].dims == field.dims
    assert_like_slices(result, field, ["time"])
    with pytest.raises((InputError, UserWarning), match="--each time"):
        mfdask.label(tmp_path / "a.tif", PRIORS)


def test_six_components_of_several_subjects_are_tensors():
    sizes = np.where(np.arange(12) < 6, 1.0, 4.0) * np.ones((2, 5, 5, 1))
    sizes[1] = sizes[1, ..., ::-1]
    field = sizes[..., None] * [3, 0.1, 0.2, 2, 0.1, 1]
    result = mfdask.label(field, 2, manifold="spd", each="dim_0", tensor_order="upper")
    assert result["priors"].shape == (2, 3, 3)
    assert len(np.unique(result["labels"].values + 10 * sizes)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"each": "tim"}, "did you mean 'time'"),
        ({"each": "time,y,x"}, "none is left"),
        ({"each": "time", "channel_dim": "time"}, "only once"),
        ({"each": "time", "weights": "uniform:3x3x3"}, "has 2 axes"),
        ({"each": "time", "mask": np.ones((9, 9))}, "same grid"),
    ],
)
def test_bad_dimensions_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        mfdask.label(stack((2,), (10, 10)), PRIORS, **options)
