"""Drawn classes that are known by their surroundings, and when `auto` prefers that."""

import logging

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from scipy.spatial.transform import Rotation

import mfdask
from benchmarks import marks as benchmark
from benchmarks.auto_fields import random_marks, stretched_colours
from mfdask import InputError
from mfdask.labelling.auto import context, drawn, smoothing
from mfdask.labelling.auto.chooser import Chooser
from mfdask.labelling.auto.held_out import Marked
from pipelines import generated
from tests.cases import assert_identical
from tests.operations.faults import Crash, stopping_after


def fine_and_coarse(shape, seed=0, cells=6):
    """Two classes with the same values, which form specks in one and blots in the other."""
    rng = np.random.default_rng(seed)
    truth = generated.cells(shape, cells, rng) % 2 + 1
    fine, coarse = rng.normal(size=shape), ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    return np.where(truth == 1, fine, coarse / coarse.std()).astype("f4"), truth


def on_manifold(kind, values):
    """Return a field and its keywords, whose points differ as these numbers do."""
    turns = Rotation.from_rotvec(0.2 * values.reshape(-1, 1) * [0, 0.6, 0.8])
    matrices = turns.as_matrix().reshape(*values.shape, 3, 3)
    tensors = matrices @ np.diag([3.0, 1, 0.5]) @ matrices.swapaxes(-1, -2)
    quaternions = turns.as_quat().reshape(*values.shape, 4)
    return {
        "euclidean": (values, {}),
        "spd": (tensors, {"manifold": "spd"}),
        "axis": (tensors, {"manifold": "axis"}),
        "eigenvalues": (tensors * np.exp(values)[..., None, None], {"manifold": "eigenvalues"}),
        "orientation": (quaternions, {"manifold": mfdask.Orientation("cubic")}),
    }[kind]


def right(result, truth):
    return float((result.labels.values == truth).mean())


@pytest.mark.parametrize("kind", ["euclidean", "spd", "axis", "eigenvalues", "orientation"])
def test_surroundings_tell_apart_what_values_cannot(kind):
    values, truth = fine_and_coarse((128, 144))
    field, keywords = on_manifold(kind, values)
    marks = random_marks(truth, 3, 20, seed=0)
    result = mfdask.label(field, marks, ndim=2, auto=True, table=True, **keywords)
    assert result.auto_choice["class_model"] == "context"
    assert right(result, truth) > 0.9
    by_value = mfdask.label(field, marks, ndim=2, auto=True, features="value", **keywords)
    assert right(by_value, truth) < right(result, truth) - 0.08
    assert result.label_mean.shape == result.priors.shape == (2, *by_value.priors.shape[1:])
    assert right(mfdask.label(field, result, ndim=2, **keywords), result.labels.values) > 0.99


def jobs():
    image, truth = fine_and_coarse((210, 330))
    holes = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, image)
    holes[:, :100] = image[:, :100]
    mask = np.hypot(*(np.indices(truth.shape) - 200)) > 30
    marks = random_marks(truth * mask, 3, 12, seed=0)
    volume, in_volume = fine_and_coarse((50, 36, 70))
    stack = xr.DataArray(np.stack([image, image[::-1]])[:, :60], dims=["time", "y", "x"])
    return {
        "holes": {"field": holes, "priors": marks, "mask": mask, "polish": True},
        "volume": {"field": volume, "priors": random_marks(in_volume, 3, 8, seed=0), "ndim": 3},
        "stack": {
            "field": stack,
            "priors": stack.copy(data=np.stack([marks[:60], 0 * marks[:60]])),
            "each": "time",
        },
        "texture": {"field": image[:40], "priors": marks[:40], "manifold": "texture"},
        "position": {"field": holes, "priors": marks, "position": True, "variant": "apss"},
        "nonlocal": {"field": image[:60], "priors": marks[:60], "weights": "nonlocal:window=3"},
    }


@pytest.mark.parametrize("name", jobs())
def test_chunks_workers_and_resuming_change_nothing(name, tmp_path, monkeypatch):
    job = jobs()[name] | {"features": "context"}
    whole = mfdask.label(**job, workers=1, chunks=512)
    job |= {"output": tmp_path / "out.zarr", "chunks": 16, "iterations_per_pass": 3, "workers": 2}
    with stopping_after(1), pytest.raises(Crash):
        mfdask.label(**job)
    monkeypatch.delattr(Chooser, "choose")
    resumed = mfdask.label(**job, resume=True)
    assert resumed.labels.data.npartitions > 1
    assert_identical(resumed, whole)
    np.testing.assert_array_equal(resumed.context_threshold, whole.context_threshold)


def test_what_lies_under_the_mask_has_no_influence():
    job = jobs()["holes"] | {"features": "context"}
    other = job | {"field": np.where(job["mask"], job["field"], 1e6).astype("f4")}
    assert_identical(mfdask.label(**other), mfdask.label(**job))


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_unit_of_the_field_does_not_matter(factor):
    field, truth = fine_and_coarse((96, 96))
    marks = random_marks(truth, 3, 12, seed=0)
    usual, scaled = (mfdask.label(field * f, marks, features="context") for f in (1, factor))
    assert right(scaled, usual.labels.values) > 0.995


def test_thin_classes_get_narrow_weights_and_others_wide_ones(monkeypatch):
    field, truth = fine_and_coarse((160, 160), cells=2)
    assert mfdask.fit(field, random_marks(truth, 3, 20, 0), auto=True).auto_choice["sigma"] > 1
    truth[::20] = 3
    field[truth == 3] = 4
    marks = random_marks(truth, 3, 20, seed=0)

    def lines_kept():
        return np.mean(
            mfdask.label(field, marks, features="context").labels.values[truth == 3] == 3
        )

    assert lines_kept() > 0.9
    monkeypatch.setattr(smoothing, "_KEPT_WITH_CONTEXT", 0)
    assert lines_kept() < 0.5


def blurred_specks(seed=0):
    """A rare class that fades into the other, so that no border shows where it ends."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(200, 200)), 3)
    field /= field.std()
    return (field + rng.normal(0, 0.1, field.shape)).astype("f4"), 1 + (field > 1.6)


def test_a_rare_class_is_not_as_large_as_its_marks_suggest(monkeypatch):
    field, truth = blurred_specks()
    marks = random_marks(truth, 1, 25, seed=0)

    def excess():
        return (mfdask.label(field, marks, features="context").labels == 2).sum() / (
            truth == 2
        ).sum()

    with_shares = excess()
    monkeypatch.setattr(context, "_SHARE_POWER", 0)
    assert 0.9 < with_shares < excess() - 0.2


def test_a_class_that_the_sample_lacks_is_still_found(monkeypatch):
    field, truth = fine_and_coarse((96, 96))
    monkeypatch.setattr(context, "class_shares", lambda _: np.array([1.0, 0.0]))
    result = mfdask.label(field, random_marks(truth, 3, 20, seed=0), features="context")
    assert (result.labels.values[truth == 2] == 2).mean() > 0.6


def test_shares_are_estimated_from_overlapping_classes():
    rng = np.random.default_rng(0)
    values = rng.normal(np.where(np.arange(9000) < 900, 2, 0))
    shares = context.class_shares((values[:, None] - [0, 2]) ** 2 / 2)
    np.testing.assert_allclose(shares, [0.9, 0.1], atol=0.01)


@pytest.mark.parametrize(("noise", "model"), [(0.02, "own"), (0.25, "own"), (1.5, "context")])
def test_value_is_taken_while_neighbours_can_mend_its_errors(noise, model):
    field, _, truth = generated.colours((160, 160), 12, 4, noise, seed=3)
    result = mfdask.label(field, random_marks(truth + 1, 3, 10, seed=0), auto=True)
    assert result.auto_choice["class_model"] == model


def test_marks_that_are_right_by_luck_do_not_make_value_win(monkeypatch):
    field, truth = fine_and_coarse((128, 128))
    marks = random_marks(truth, 1, 40, seed=0)
    monkeypatch.setattr(drawn.ValueFitter, "_held_out", lambda _, __, true: np.stack([true, true]))
    assert mfdask.fit(field, marks, auto=True).auto_choice["class_model"] == "context"
    monkeypatch.setattr(drawn, "_LEAST_AGREEMENT", 0)
    assert mfdask.fit(field, marks, auto=True).auto_choice["class_model"] == "own"


@pytest.mark.parametrize("given", [{"refine": True}, {"cutoff": 3}, {"variant": "simple"}], ids=str)
def test_options_for_the_plain_distance_rule_context_out(given):
    field, truth = fine_and_coarse((64, 64))
    result = mfdask.label(field, random_marks(truth, 3, 12, seed=0), auto=True, **given)
    assert "context_basis" not in result


def test_the_reported_range_holds_the_share_of_right_pixels(caplog):
    inside = 0
    for seed in range(6):
        field, truth = fine_and_coarse((96, 96), seed, cells=40)
        with caplog.at_level(logging.INFO, "mfdask"):
            result = mfdask.label(field, random_marks(truth, 1, 15, seed), features="context")
        _, low, high = result.auto_choice["held_out"]
        assert f"so expect {low:.0%} to {high:.0%}" in caplog.text
        inside += low < right(result, truth) < high < low + 0.45
    assert inside >= 5


def test_marks_are_held_out_whole_and_one_mark_gives_no_estimate():
    positions = np.array([[y, x] for y in (0, 20, 40, 60) for x in range(10)])
    marked = Marked(np.zeros((40, 1)), np.repeat([0, 0, 1, 1], 10), positions)
    assert [np.flatnonzero(held).tolist() for _, held in marked.folds()] == (
        np.arange(40).reshape(4, 10).tolist()
    )
    # Wilson's interval for four of four, at two standard deviations.
    assert marked.estimate(np.ones(40, bool), np.ones(2)) == [1, 0.5, 1]
    lonely = Marked(marked.patches, np.repeat([0, 0, 0, 1], 10), positions)
    assert all(set(lonely.classes[kept]) == {0, 1} for kept, _ in lonely.folds())
    assert lonely.estimate(np.ones(40, bool), np.ones(2)) is None


@pytest.mark.parametrize("kind", ["spd", "axis"])
def test_a_context_is_carried_into_the_frame_of_other_tensors(kind):
    field, _, truth = generated.tensors((64, 80), 8, 4, 0.1, seed=0)
    turn = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
    first = xr.DataArray(field, attrs={"tensor_to_world": np.eye(3).tolist()})
    second = xr.DataArray(turn.T @ field @ turn, attrs={"tensor_to_world": turn.tolist()})
    model = mfdask.fit(first, random_marks(truth + 1, 3, 8, 0), manifold=kind, features="context")
    assert right(mfdask.label(second, model), mfdask.label(first, model).labels.values) > 0.995


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"priors": 3, "features": "context"}, "must be fitted to marks"),
        ({"features": "contest"}, "context"),
        ({"features": "context", "refine": True}, "refine does not go with features context"),
        ({"position": True, "cutoff": 2}, "cutoff does not go with position"),
        ({"priors": np.eye(3), "position": True}, "these have no place"),
    ],
)
def test_what_cannot_be_combined_is_refused(keywords, message):
    sample = stretched_colours(48)
    with pytest.raises(InputError, match=message):
        mfdask.label(sample.field, **{"priors": sample.marks[0]} | keywords)


def test_a_model_that_is_damaged_or_for_other_axes_is_refused():
    field, truth = fine_and_coarse((48, 48))
    model = mfdask.fit(field, random_marks(truth, 3, 8, seed=0), features="context")
    with pytest.raises(InputError, match="along 2 axes, but the field has 3"):
        mfdask.label(np.stack([field] * 5), model, ndim=3)
    damaged = [model.drop_vars(name) for name in model if name.startswith("context")]
    damaged += [model.drop_vars([name for name in model if name.startswith("context")])]
    damaged += [model.isel({dim: slice(1, None)}) for dim in ("context_node", "context_level")]
    damaged += [model.assign(context_child=model.context_child // 2)]
    damaged += [model.assign(context_feature=model.context_feature + 999)]
    for each in damaged:
        with pytest.raises(InputError, match="give the whole result"):
            mfdask.label(field, each)


def test_real_fields_are_labelled_better_than_by_a_forest(data):
    ours, theirs = [], []
    for name in ("glas", "superalloy"):
        with np.load(data / "labelled" / f"{name}.npz") as file:
            field, labels, marks = file["field"], file["labels"], file["marks"][1]
        features = benchmark.forest_features(field, 2)
        theirs.append(benchmark.iou(benchmark.forest(features, marks)(features), labels, marks))
        found = mfdask.label(field, marks, ndim=2, auto=True).labels.values
        ours.append(benchmark.iou(found, labels, marks))
    assert np.mean(ours) > np.mean(theirs) + 0.05
