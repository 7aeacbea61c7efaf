"""Priors from a cube, a cover, k-means, scribbles and typed values, and refining them."""

from functools import partial

import numpy as np
import pytest
from PIL import Image
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

import mfdask
from mfdask.priors import cover
from pipelines import generated
from tests import dense
from tests.cases import assert_identical, case


def matched_share(labels, truth):
    """Return the share of correct pixels, after matching the labels to the true ones."""
    counts = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(counts, (labels, truth), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / truth.size


def test_a_cube_has_every_combination_of_evenly_spaced_values():
    priors = mfdask.label(np.random.default_rng(0).random((8, 8, 3)), "cube:4").priors.values
    assert len(np.unique(priors, axis=0)) == 64
    np.testing.assert_allclose(np.unique(priors), [0, 1 / 3, 2 / 3, 1])


def test_a_cover_reaches_every_pixel_also_beyond_its_first_sample(monkeypatch):
    field = np.random.default_rng(0).random((90, 100, 3))
    field[50, 50] = 3
    whole = mfdask.label(field, "cover:0.3", variant="nearest").priors.values
    assert pdist(whole).min() >= 0.3 > cdist(field.reshape(-1, 3), whole).min(axis=1).max()
    monkeypatch.setattr(cover, "SAMPLE_SIZE", 20)
    np.testing.assert_array_equal(mfdask.label(field, "cover:0.3", variant="nearest").priors, whole)
    other = mfdask.label(field, "cover:0.3", variant="nearest", seed=1).priors.values
    assert not np.array_equal(other[0], whole[0])


def test_the_radius_for_orientations_is_in_degrees():
    example = case("phases", (40, 40))
    priors = mfdask.label(example.field, "cover:30", manifold=example.manifold).priors.values
    between_priors = dense.orientation(priors, priors, ["O", "D6"]) + np.eye(len(priors))
    furthest_pixel = np.nanmax(dense.orientation(example.field, priors, ["O", "D6"]).min(axis=-1))
    assert between_priors.min() >= np.radians(15) > furthest_pixel


STRONG_NOISE = [
    (generated.colours((160, 160), 40, 8, 0.3), "euclidean"),
    (generated.tensors((160, 160), 40, 6, 0.75), "spd"),
    (generated.orientations((160, 160), 40, 6, 15), mfdask.Orientation("cubic")),
]


@pytest.mark.parametrize(("sample", "manifold"), STRONG_NOISE, ids=["colours", "tensors", "cubic"])
def test_learned_priors_come_close_to_the_true_ones(sample, manifold):
    def share(priors, **options):
        result = mfdask.label(
            sample.field, priors, manifold=manifold, weights="uniform:5", **options
        )
        return matched_share(result.labels.values, sample.truth)

    assert share(sample.priors, variant="nearest") < 0.7
    assert share(len(sample.priors), refine=True) > share(sample.priors) - 0.02


def test_outliers_capture_no_prior_but_a_small_class_does():
    field, priors, _ = generated.colours((100, 100), 12, 3, 0.02)
    field[10:19, 10:19] = small = [1.5, -0.5, 1.5]
    rng = np.random.default_rng(0)
    field[rng.random((100, 100)) < 0.02] = 1e4
    found = mfdask.label(field, 4).priors.values
    assert cdist([*priors, small], found).min(axis=1).max() < 0.02


def test_huge_and_singular_tensors_capture_no_prior():
    field, priors, _ = generated.tensors((12, 30, 30), 12, 3, 0.1)
    chance = np.random.default_rng(0).random(field.shape[:3])
    field[chance < 0.01] *= 1e8
    field[chance > 0.99] = np.diag([1, 1, 1e-9])
    for refine in (False, True):
        found = mfdask.label(field, 3, manifold="spd", refine=refine, cutoff=3).priors.values
        assert dense.spd(priors, found).min(axis=1).max() < 0.1


def test_fewer_distinct_values_than_priors_get_a_warning():
    with pytest.warns(UserWarning, match="only 2 distinct priors"):
        result = mfdask.label(np.repeat([0.0, 1.0], 30), 5)
    assert sorted(result.priors.values) == [0, 1]


def test_the_only_valid_pixels_are_found():
    field = np.full((300, 300), np.nan)
    field[7, 7], field[200, 200] = 1, 5
    assert sorted(mfdask.label(field, 2, variant="nearest").priors.values) == [1, 5]


def test_refine_moves_priors_to_their_regions_and_drops_the_useless():
    field, priors, truth = generated.colours((90, 90), 9, 3, 0.03)
    start = np.vstack([priors + 0.04, priors[0] + 0.0401, [2, 2, 2]])
    result = mfdask.label(field, start, refine=True, scale=10)
    means = [field[truth == k].mean(axis=0) for k in range(3)]
    assert result.sizes["prior"] == 3
    assert cdist(means, result.priors).min(axis=1).max() < 0.005


@pytest.fixture
def drawn():
    """An image whose class 7 has two colours, on either side of class 3's, and scribbles on it."""
    truth = np.repeat([7, 3, 7, 40], 20) * np.ones((50, 1), int)
    grey = np.repeat([0.1, 0.5, 0.9, 0.3], 20) + np.random.default_rng(0).normal(0, 0.03, (50, 80))
    marks = np.zeros_like(truth)
    marks[25, 3:77] = np.where((np.arange(3, 77) + 2) % 20 > 4, truth[25, 3:77], 0)
    return grey, marks, truth


def test_scribbles_give_classes_with_the_users_numbers(drawn):
    grey, marks, truth = drawn
    result = mfdask.label(grey, marks, weights="gaussian:0.4", scale=50, table=True)
    assert (result.labels == truth).mean() > 0.99
    assert sorted(result.prior_label.values) == [3, 7, 7, 40]
    assert result.label_pixels.sel(label=7) == (result.labels == 7).sum()
    assert result.label_mean.sel(label=3) == pytest.approx(0.5, abs=0.01)
    again = mfdask.label(grey[::-1], result, weights="gaussian:0.4", scale=50)
    assert (again.labels == truth).mean() > 0.99


@pytest.mark.parametrize("options", [{}, {"polish": True}, {"refine": True}])
def test_marked_pixels_keep_their_class(drawn, options):
    grey, marks, _ = drawn
    marks[5, 5] = 40
    result = mfdask.label(grey, marks, chunks=32, **options)
    np.testing.assert_array_equal(result.labels.values[marks > 0], marks[marks > 0])


@pytest.mark.parametrize("kind", ["grey", "palette", "white background", "transparent"])
def test_scribbles_from_a_paint_program(drawn, kind, tmp_path):
    grey, marks, _ = drawn
    marks = np.searchsorted([0, 3, 7, 40], marks).astype(np.uint8)
    colours = np.array(
        [[255, 255, 255, 0], [0, 0, 0, 255], [0, 255, 0, 255], [255, 0, 0, 255]], "u1"
    )
    if kind == "white background":
        image = Image.fromarray(colours[marks, :3])
    elif kind == "transparent":
        image = Image.fromarray(colours[marks])
    else:
        image = Image.fromarray(marks)
    if kind == "palette":
        image.putpalette(colours[:, :3].tobytes())
    image.save(tmp_path / "marks.png")
    assert_identical(mfdask.label(grey, tmp_path / "marks.png"), mfdask.label(grey, marks))


def test_priors_can_be_typed_in_the_images_own_range():
    field, priors, _ = generated.colours((40, 40), 8, 4, 0.05)
    image, typed = (np.clip(a * 255, 0, 255).round().astype(np.uint8) for a in (field, priors))
    assert_identical(mfdask.label(image, typed.tolist()), mfdask.label(image, typed / 255))
    with pytest.warns(UserWarning, match="another unit"):
        mfdask.label(field, typed)


def test_tensor_priors_in_another_unit_get_a_warning():
    field, priors, _ = generated.tensors((20, 20), 8, 3, 0.1)
    with pytest.warns(UserWarning, match="another unit"):
        mfdask.label(field, 1000 * priors, manifold="spd")


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_the_search_for_near_orientations_does_not_change_a_cover(symmetry):
    class WithoutSearch(mfdask.Orientation):
        pass

    field = generated.orientations((160, 160), 60, 60, 2, wild=0.02).field
    label = partial(mfdask.label, field, "cover:14", variant="nearest")
    priors = label(manifold=mfdask.Orientation(symmetry)).priors.values
    assert len(priors) > 100
    np.testing.assert_array_equal(priors, label(manifold=WithoutSearch(symmetry)).priors)


def test_a_cover_by_one_prior_gets_a_warning():
    image = np.random.default_rng(0).random((20, 20, 3))
    with pytest.warns(UserWarning, match="one prior covers all"):
        assert mfdask.label(image, "cover:10").sizes["prior"] == 1
