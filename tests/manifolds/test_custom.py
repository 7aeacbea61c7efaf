"""A manifold that a user defines by subclassing `Manifold`."""

import numpy as np
import pytest

import mfdask
from pipelines import generated
from tests import dense
from tests.cases import assert_agrees


class Circle(mfdask.Manifold):
    name = "circle"
    point_ndim = 0

    def distance(self, points, priors):
        assert np.isfinite(points).all()
        return arc(points[:, None], priors)


def arc(a, b):
    """Return the distance between angles along the circle."""
    return np.abs((a - b + np.pi) % (2 * np.pi) - np.pi)


@pytest.fixture
def angles():
    """A noisy field of angles with missing pixels, and its three priors."""
    rng = np.random.default_rng(0)
    priors = np.array([0, 2.0, 4.0])
    truth = generated.cells((40, 50), 9, rng) % 3
    field = (priors[truth] + rng.normal(0, 0.4, truth.shape)) % (2 * np.pi)
    field[rng.random(truth.shape) < 0.1] = np.nan
    return field, priors


def test_distance_is_all_that_the_filter_needs(angles):
    field, priors = angles
    matrix = dense.nonlocal_matrix(field, 2, arc, window=5, sigma=1)
    result = mfdask.label(
        field, priors, manifold=Circle(), init_weights="nonlocal:window=5,sigma=1"
    )
    distances = arc(field[..., None], priors)
    assert_agrees(result, dense.label(distances, dense.uniform(3, 3), dense.by_matrix(matrix)))
    assert result.manifold == "circle"


def test_priors_are_learned_on_a_custom_manifold(angles):
    field, priors = angles
    found = mfdask.label(field, 3, manifold=Circle(), table=True).priors.values
    assert arc(found[:, None], priors).min(axis=0).max() < 0.15


def test_refine_names_the_methods_that_are_missing(angles):
    with pytest.raises(mfdask.InputError, match="log and exp"):
        mfdask.label(*angles, manifold=Circle(), refine=True)


def test_distances_of_the_wrong_shape_are_refused(angles):
    class Transposed(Circle):
        def distance(self, points, priors):
            return super().distance(points, priors).T

    with pytest.raises(mfdask.InputError, match="a row per point"):
        mfdask.label(*angles, manifold=Transposed())
