"""What polishing improves, and what it must leave alone."""

import numpy as np
import pytest

import mfdask
from pipelines import generated
from tests.cases import case


@pytest.mark.parametrize(
    ("sample", "manifold"),
    [
        (generated.colours((128, 128), 25, 20, 0.25), "euclidean"),
        (generated.colours((24, 48, 48), 25, 20, 0.25), "euclidean"),
        (generated.tensors((128, 128), 25, 12, 0.7), "spd"),
        (generated.orientations((128, 128), 25, 20, 14, wild=0.2), mfdask.Orientation("cubic")),
    ],
    ids=["colours", "volume", "tensors", "orientations"],
)
def test_polishing_removes_a_third_of_the_errors_or_more(sample, manifold):
    options = {"manifold": manifold, "weights": "gaussian:1,size=5"}
    plain = mfdask.label(sample.field, sample.priors, polish=False, **options)
    polished = mfdask.label(sample.field, sample.priors, polish=True, **options)
    assert (polished.labels != sample.truth).mean() < (plain.labels != sample.truth).mean() * 2 / 3


def test_polishing_does_not_depend_on_the_unit_of_the_data():
    field, priors, _ = generated.colours((64, 64), 8, 8, 0.25)
    small = mfdask.label(field, priors, polish=True)
    large = mfdask.label(field * 1024, priors * 1024, scale=1 / 1024, polish=True)
    np.testing.assert_array_equal(small.labels, large.labels)


def test_polishing_restores_the_corners_of_a_clean_image():
    truth = np.kron(np.random.default_rng(0).integers(5, size=(8, 8)), np.ones((7, 7), int))
    priors = np.random.default_rng(1).random((5, 3))
    assert (mfdask.label(priors[truth], priors).labels != truth).any()
    np.testing.assert_array_equal(mfdask.label(priors[truth], priors, polish=True).labels, truth)


def test_polishing_keeps_the_mask():
    sample = case("euclidean", (60, 70))
    np.testing.assert_array_equal(sample.label(polish=True).labels >= 0, sample.mask)
