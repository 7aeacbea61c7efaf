"""Priors are learned from values as large or as small as float32 holds."""

from contextlib import nullcontext

import numpy as np
import pytest

import mfdask

SIZES = [1e-37, 1e-30, 1e-22, 1e19, 1e25, 1e38]
LEFT = np.broadcast_to(np.arange(48) < 24, (40, 48))


def halves(size, channels=3):
    """Return a noisy image with values near `size` on the left, and twice that on the right."""
    noise = np.random.default_rng(0).normal(0, 0.05, (*LEFT.shape, channels))
    return ((np.where(LEFT, 1.0, 2.0)[..., None] + noise) * size).astype(np.float32)


def assert_splits_the_halves(labels):
    np.testing.assert_array_equal(labels.values == labels.values[0, 0], LEFT)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"polish": True}, {"variant": "simple"}])
def test_learned_priors_are_the_means_of_the_halves(size, options):
    # The other sizes are beyond the filter's range, so their distances are scaled to about 1.
    is_far_off = size == 1e19 and "variant" not in options
    with pytest.warns(UserWarning, match="give --auto") if is_far_off else nullcontext():
        result = mfdask.label(halves(size), 2, **options)
    assert_splits_the_halves(result.labels)
    np.testing.assert_allclose(np.sort(result.priors, axis=0) / size, [[1] * 3, [2] * 3], rtol=0.02)


@pytest.mark.parametrize("size", SIZES)
def test_tensors_of_any_size_are_labelled(size):
    field = halves(size)[..., None] * np.eye(3, dtype=np.float32)
    assert_splits_the_halves(mfdask.label(field, 2, manifold="spd").labels)


@pytest.mark.parametrize("size", SIZES)
def test_euclidean_distances_keep_their_precision(size):
    points, priors = halves(size)[0], np.array([[0.5, 1.5, 1.0]]) * size
    expected = np.linalg.norm(points.astype(np.float64) - priors, axis=1)
    np.testing.assert_allclose(mfdask.Euclidean().distance(points, priors)[:, 0], expected, 1e-5)


@pytest.mark.parametrize("fill", [np.finfo(np.float32).max, np.finfo(np.float32).min])
def test_a_fill_value_gets_a_prior_of_its_own(fill):
    field = halves(1)
    field[:10] = fill
    labels = mfdask.label(field, 3).labels.values
    parts = labels[:9], labels[11:, :23], labels[11:, 25:]
    assert sorted(np.unique(part).item() for part in parts) == [0, 1, 2]
