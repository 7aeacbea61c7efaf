"""What `auto` chooses, on generated fields whose classes are known."""

import logging

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import mfdask
from benchmarks.auto_fields import random_marks, stretched_colours
from benchmarks.quality import matched_share
from mfdask.labelling.auto import clustering, crops, drawn, regions, smoothing
from pipelines import generated
from tests.cases import case


def right(result, truth):
    return float((result.labels.values == truth).mean())


def stripes(shape, cells=5, seed=0):
    """Three textures with equal means and variances."""
    rng = np.random.default_rng(seed)
    truth = generated.cells(shape, cells, rng) % 3
    position = np.indices(shape)
    patterns = [np.sin(1.3 * position[0]), np.sin(1.3 * position[-1]), rng.normal(0, 0.7, shape)]
    return (np.choose(truth, patterns) + rng.normal(0, 0.3, shape)).astype("f4"), truth


@pytest.mark.parametrize(("cells", "noise"), [(400, 0.05), (40, 0.25), (5, 1.2)])
def test_the_result_is_near_that_of_the_best_setting(cells, noise):
    field, priors, truth = generated.colours((128, 128), cells, 5, noise, seed=21)
    tuned = max(
        right(mfdask.label(field, priors, weights=f"gaussian:{sigma}", polish=polish), truth)
        for sigma in (0.4, 0.8, 1.5, 3)
        for polish in (False, True)
    )
    assert right(mfdask.label(field, priors, auto=True), truth) > tuned - 0.01


def test_thin_lines_without_noise_are_kept():
    truth = np.zeros((64, 64), int)
    truth[::8] = 1
    assert right(mfdask.label(truth * 1.0, [0.0, 1.0]), truth) < 0.9
    assert right(mfdask.label(truth * 1.0, [0.0, 1.0], auto=True), truth) == 1


def test_misindexed_points_are_removed():
    field, priors, truth = generated.orientations((96, 96), 40, 10, 1, seed=3, wild=0.2)
    result = mfdask.label(field, priors, symmetry="m-3m", auto=True)
    assert right(result, truth) > 0.98
    # A cutoff is recorded in degrees, and lies between the noise and the wrong points.
    assert 3 < result.cutoff < 30


@pytest.mark.parametrize("kind", ["euclidean", "spd2", "spd3", "phases", "distances"])
def test_every_manifold_with_holes_and_a_mask(kind):
    sample = case(kind, (48, 64))
    result = sample.label(auto=True)
    assert ((result.labels.values >= 0) == sample.mask).all()
    correct = [
        (r.labels.values == sample.truth)[sample.mask].mean() for r in (result, sample.label())
    ]
    assert correct[0] >= correct[1]


@pytest.mark.parametrize("is_drawn", [False, True])
def test_classes_get_a_shape_where_the_noise_has_one(is_drawn):
    sample = stretched_colours(96)
    priors = sample.marks[0] if is_drawn else 6
    results = [mfdask.label(sample.field, priors, auto=auto) for auto in (False, True)]
    plain, fitted = (matched_share(r.labels.values, sample.labels) for r in results)
    assert results[1].auto_choice["class_model"] != "plain"
    assert plain < 0.9 < 0.98 < fitted


def test_classes_that_differ_only_in_spread_get_a_shape_each():
    rng = np.random.default_rng(0)
    truth = generated.cells((96, 96), 6, rng) % 2 + 1
    field = rng.normal(size=(96, 96, 2)) * np.array([[0, 0], [1, 0.2], [0.2, 1]])[truth]
    result = mfdask.label(field, random_marks(truth, 7, 6, seed=0), auto=True)
    assert result.auto_choice["class_model"] == "own"
    assert right(result, truth) > 0.95


def test_a_few_small_marks_do_not_split_a_class():
    rng = np.random.default_rng(1)
    cells = generated.cells((96, 96), 60, rng)
    field = (cells % 3 + rng.normal(0, 0.15, 60)[cells]) + rng.normal(0, 0.01, (96, 96))
    marks = random_marks(cells % 3 + 1, 5, 3, seed=0)
    assert mfdask.label(field, marks).sizes["prior"] > 3
    assert mfdask.label(field, marks, auto=True).sizes["prior"] == 3


def test_a_class_on_both_sides_of_another_is_split():
    levels = np.repeat([0.0, 0.5, 1.0], 20) + np.random.default_rng(0).normal(0, 0.03, (40, 60))
    marks = np.zeros((40, 60), np.uint8)
    marks[5:12, 5:12] = marks[5:12, 45:52] = 1
    marks[5:12, 25:32] = 2
    result = mfdask.label(levels, marks, auto=True)
    assert right(result, np.repeat([1, 2, 1], 20)) > 0.99


@pytest.mark.parametrize("priors", ["count", "marks", "samples"])
def test_textures(priors):
    field, truth = stripes((144, 144))
    patterns = [stripes((40, 40), 1)[0], stripes((40, 40), 1)[0].T]
    patterns.append(np.random.default_rng(1).normal(0, 0.76, (40, 40)).astype("f4"))
    given = {
        "count": {"priors": 3},
        "marks": {"priors": random_marks(truth + 1, 9, 4, seed=0)},
        "samples": {"samples": patterns},
    }[priors]
    result = mfdask.label(field, manifold="texture", auto=True, **given)
    assert result.auto_choice["filter_bank"]
    assert matched_share(result.labels.values, truth) > 0.95


@pytest.mark.parametrize("is_drawn", [False, True])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_unit_of_the_field_does_not_matter(factor, is_drawn):
    field, _, truth = generated.colours((96, 96), 20, 5, 0.2, seed=4)
    field = np.rint(field * 20)
    priors = random_marks(truth + 1, 3, 4, seed=0) if is_drawn else 5
    usual, scaled = (mfdask.label(field * f, priors, auto=True) for f in (1, factor))
    assert right(scaled, usual.labels.values) >= 0.999


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_without_auto_a_scale_that_is_far_off_gets_a_warning(factor):
    field, priors, _ = generated.colours((32, 32), 6, 4, 0.1)
    with pytest.warns(UserWarning, match="give --auto"):
        mfdask.label(field * factor, priors * factor)
    mfdask.label(field * factor, priors * factor, scale=1 / factor)


def test_weights_follow_the_spacing():
    field, priors, _ = generated.colours((16, 48, 48), 6, 4, 1.0)
    steps = {"z": 2.0, "y": 1.0, "x": 1.0}
    coords = {
        dim: (dim, step * np.arange(n), {"units": "mm"})
        for (dim, step), n in zip(steps.items(), field.shape, strict=False)
    }
    result = mfdask.label(xr.DataArray(field, coords, (*steps, "channel")), priors, auto=True)
    z, y, x = map(float, result.attrs["weights"].removeprefix("gaussian:").split("x"))
    assert y == x > z == pytest.approx(max(x / 2, 0.35), abs=0.01)


@pytest.mark.parametrize(
    "given",
    [
        {"weights": "uniform:3"},
        {"weights": "nonlocal:neighbors=5,window=5"},
        {"init_weights": "uniform:5"},
        {"scale": 1.0},
        {"cutoff": 0.9},
        {"polish": False},
    ],
    ids=str,
)
def test_what_the_user_gives_is_kept(given):
    field, priors, _ = generated.colours((48, 48), 8, 4, 0.3)
    result = mfdask.label(field, priors, auto=True, **given)
    assert given.items() <= result.attrs.items()
    # The recorded settings are those that were used.
    used = {name: result.attrs[name] for name in ("weights", "init_weights", "scale", "cutoff")}
    np.testing.assert_array_equal(result.entropy, mfdask.label(field, priors, **used).entropy)


def test_the_choice_is_told(caplog):
    field, priors, _ = generated.colours((48, 48), 8, 4, 0.3)
    with caplog.at_level(logging.INFO, "mfdask"):
        result = mfdask.label(field, priors, auto=True, scale=2)
    [line] = [message for message in caplog.messages if message.startswith("Auto chose")]
    assert result.attrs["weights"] in line
    assert "scale" not in line


@pytest.mark.parametrize("shape", [(10**9,), (40_000, 50_000), (4096,) * 3, (3, 10**5, 10**5)])
def test_the_crops_of_a_huge_field_are_small_and_apart(shape):
    indices = np.random.default_rng(0).integers(np.prod(shape), size=100)
    boxes = crops.crop_boxes(shape, indices, pixels=2**17, halo=(0,) * len(shape))
    assert len(set(map(str, boxes))) == 8
    assert all(0 <= s.start < s.stop <= n for box in boxes for s, n in zip(box, shape, strict=True))
    assert 2**16 < sum(np.prod([s.stop - s.start for s in box]) for box in boxes) < 1.2 * 2**17


@pytest.mark.parametrize("manifold", ["euclidean", "texture"])
@pytest.mark.parametrize("shape", [(2,), (1, 9), (3, 3), (40,), (2, 5, 6), (30, 1, 30)], ids=str)
def test_tiny_and_thin_fields(shape, manifold):
    field = np.random.default_rng(0).random(shape)
    marks = np.zeros(shape, np.uint8)
    marks.flat[[0, -1]] = 1, 2
    for priors in [1, 2] + [marks] * (field.size >= 24):
        result = mfdask.label(field, priors, manifold=manifold, ndim=len(shape), auto=True)
        assert np.isin(result.labels, result.label).all()


def test_a_constant_field_has_one_class():
    with pytest.warns(UserWarning, match="only 1 distinct"):
        assert not mfdask.label(np.ones((40, 40)), 3, auto=True).labels.any()


@pytest.mark.parametrize("fill", [-3e38, -9999])
def test_a_few_fill_values_do_not_spoil_the_shapes(fill):
    sample = stretched_colours(96)
    field, marks = sample.field.copy(), sample.marks[0]
    field[(np.random.default_rng(0).random(marks.shape) < 0.005) & (marks == 0)] = fill
    assert right(mfdask.label(field, marks, auto=True), sample.labels) > 0.98
    assert matched_share(mfdask.label(field, 6, auto=True).labels.values, sample.labels) > 0.98


def test_a_manifold_of_the_user():
    class Circle(mfdask.Manifold):
        point_ndim = 0

        def distance(self, points, priors):
            return np.abs((points[:, None] - priors + 180) % 360 - 180)

    rng = np.random.default_rng(0)
    truth = generated.cells((48, 48), 6, rng) % 3
    angles = (120.0 * truth + rng.normal(0, 40, truth.shape)) % 360
    result = mfdask.label(angles, 3, manifold=Circle(), auto=True)
    assert matched_share(result.labels.values, truth) > 0.97


@pytest.mark.parametrize(
    "cells", [((160, 160), 8, 4, 1.5, 12), ((32, 32, 32), 18, 8, 0.5, 73)], ids=["image", "volume"]
)
def test_heavy_noise_is_polished(cells):
    field, priors, truth = generated.colours(*cells)
    chosen, unpolished = (mfdask.label(field, priors, auto=True, polish=p) for p in (None, False))
    assert chosen.polish
    assert right(chosen, truth) > right(unpolished, truth) + 0.005


def test_a_baseline_is_polished_only_on_request():
    field, priors, _ = generated.colours((64, 64), 8, 4, 0.4)
    filtered = mfdask.label(field, priors, auto=True)
    assert filtered.polish
    nearest = mfdask.label(field, priors, variant="nearest").labels.values
    for given in (priors, filtered):
        assert right(mfdask.label(field, given, auto=True, variant="nearest"), nearest) == 1


def test_marks_do_not_call_for_weights_that_erase_a_class(monkeypatch):
    rng = np.random.default_rng(1)
    truth = generated.cells((128, 128), 10, rng) % 3 + 1
    truth[10::32] = truth[11::32] = 4
    noise = ndimage.gaussian_filter(rng.normal(0, 0.5, truth.shape), 1)
    field, marks = np.array([0, 0.2, 0.5, 0.8, -1])[truth] + noise, random_marks(truth, 5, 6, 1)

    def lines_kept():
        return np.mean(
            mfdask.label(field, marks, auto=True, features="value").labels.values[truth == 4] == 4
        )

    # Among many classes, held-out marks would not show the loss of one.
    monkeypatch.setattr(drawn, "_NOT_MENDED", 99)
    monkeypatch.setattr(drawn, "_MOST_WRONG", 1)
    assert lines_kept() > 0.97
    monkeypatch.setattr(smoothing, "_LEAST_KEPT", 0)
    assert lines_kept() < 0.9


def test_similar_classes_under_noise_are_learned_from_regions(monkeypatch):
    field, _, truth = generated.colours((160, 160), 48, 12, 0.3, seed=0)

    def share():
        return matched_share(mfdask.label(field, 12, auto=True).labels.values, truth)

    assert share() > 0.97
    monkeypatch.setattr(regions, "_MOST_PRIORS", 0)
    assert share() < 0.94


def test_a_class_outside_the_crops_keeps_its_prior(monkeypatch):
    field = generated.colours((128, 192), 30, 8, 0.3, seed=2).field
    field[:, 170:] = np.random.default_rng(0).normal(2, 0.3, (128, 22, 3))
    monkeypatch.setattr(crops, "crop_boxes", lambda *_, **__: [np.s_[0:128, 0:160]])
    labels = mfdask.label(field, 6, auto=True).labels.values
    assert len(np.unique(labels[:, 172:])) == 1
    assert labels[0, -1] not in labels[:, :168]


@pytest.mark.parametrize("unit", [1e-9, 1])
def test_the_quick_mean_of_matrices_is_near_the_riemannian_one(unit):
    points = unit * generated.tensors((20, 20), 1, 1, 0.5).field.reshape(-1, 3, 3)
    manifold = mfdask.SPD()
    quick = clustering._QuickMeans(manifold).mean(points)
    assert manifold.distance(quick[None], manifold.mean(points)[None]) < 1e-3
