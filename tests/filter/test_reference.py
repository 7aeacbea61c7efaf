"""The sparse float32 filter must agree with the plain float64 one in tests/dense.py."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import mfdask
from tests import dense
from tests.cases import assert_agrees, case

IMAGE = (70, 75)
VOLUME = (18, 21, 35)


@pytest.mark.parametrize("shape", [(900,), IMAGE, VOLUME], ids=str)
@pytest.mark.parametrize(
    "kind", ["euclidean", "spd3", "spd2", "spd4", "cubic", "phases", "distances"]
)
def test_each_manifold_with_holes_and_a_mask(kind, shape):
    sample = case(kind, shape)
    reference = dense.label(sample.distances, dense.uniform(*[3] * len(shape)), mask=sample.mask)
    assert_agrees(sample.label(), reference)


@pytest.mark.parametrize(
    ("shape", "rho", "alpha", "references"),
    [
        (IMAGE, "uniform:7", "uniform:1", (dense.uniform(7, 7), dense.uniform(1, 1))),
        (IMAGE, "gaussian:0.8", "uniform:3x9", (dense.gaussian(0.8, 0.8), dense.uniform(3, 9))),
        (IMAGE, "uniform:3", "uniform:41", (dense.uniform(3, 3), dense.uniform(41, 41))),
        (IMAGE, "Gaussian: 2, size=3", None, (dense.gaussian(2, 2, size=3),)),
        (VOLUME, "gaussian:0.4x0.7x1.1", None, (dense.gaussian(0.4, 0.7, 1.1),)),
        (
            VOLUME,
            "uniform:1x3x5",
            "uniform:19x1x1",
            (dense.uniform(1, 3, 5), dense.uniform(19, 1, 1)),
        ),
        ((2, 90), "uniform:9", None, (dense.uniform(9, 9),)),
        ((40, 3, 2), "uniform:7", None, (dense.uniform(7, 7, 7),)),
        ((1, 65, 33), "uniform:5", None, (dense.uniform(5, 5, 5),)),
        ((33, 40, 1), "uniform:5", None, (dense.uniform(5, 5, 5),)),
    ],
)
def test_weights(shape, rho, alpha, references):
    sample = case("euclidean", shape)
    reference = dense.label(sample.distances, *references, mask=sample.mask)
    assert_agrees(sample.label(weights=rho, init_weights=alpha), reference)


@pytest.mark.parametrize("shape", [IMAGE, VOLUME], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"cutoff": 0.4},
        {"cutoff": 0.3, "scale": 50},
        {"scale": 0.01},
        {"epsilon": 1e-5},
        {"epsilon": 1e-50},
        {"epsilon": 0, "tolerance": 0.01},
        {"variant": "apss"},
        {"variant": "apss", "cutoff": 0.4, "scale": 20},
        {"variant": "additive"},
        {"variant": "additive", "cutoff": 0.4},
        {"variant": "apss+additive", "epsilon": 1e-6},
    ],
    ids=str,
)
def test_options_and_variants(shape, options):
    sample = case("euclidean", shape)
    reference = dense.label(
        sample.distances, dense.uniform(*[3] * len(shape)), mask=sample.mask, **options
    )
    assert_agrees(sample.label(iterations_per_pass=5, **options), reference)


@settings(max_examples=25)
@given(st.integers(2, 20), st.floats(1e-6, 0.999), st.integers(1, 4), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:stopped at the limit")
def test_the_projection_is_exact_for_any_epsilon(k, share, iterations, seed):
    distances = np.random.default_rng(seed).exponential(4, (9, 11, k))
    options = {"epsilon": share / k, "max_iterations": iterations, "tolerance": 0}
    result = mfdask.label(distances, manifold="distances", soft=True, **options)
    reference = dense.label(distances, dense.uniform(3, 3), **options)
    np.testing.assert_allclose(result.mf.assignment(), np.exp(reference.log_w), rtol=2e-4)
    assert result.entropy[-1] == pytest.approx(reference.entropy[-1], rel=1e-4)


def test_the_cutoff_of_orientations_is_a_misorientation_in_degrees():
    sample = case("cubic", IMAGE)
    options = {"mask": sample.mask, "scale": 16}
    reference = dense.label(
        sample.distances, dense.uniform(3, 3), cutoff=np.radians(15) / 2, **options
    )
    assert_agrees(sample.label(cutoff=15, **options), reference)


def test_a_far_prior_costs_the_others_no_precision():
    sample = case("distances", IMAGE)
    distances = np.concatenate([sample.distances, sample.distances[..., :1] + 1e9], axis=-1)
    result = mfdask.label(distances, manifold="distances")
    assert_agrees(result, dense.label(distances, dense.uniform(3, 3)))


def test_infinite_distances_forbid_a_label_and_spread_no_nan():
    truth = np.repeat([0, 1, 2], 10)[:, None] * np.ones(8, int)
    result = mfdask.label(np.where(np.eye(3)[truth], 0, np.inf), manifold="distances")
    np.testing.assert_array_equal(result.labels, truth)
    assert (result.converged, result.missing) == (True, 0)


def test_a_large_hole_is_filled():
    sample = case("euclidean", (96, 96))
    sample.field[20:70, 20:80] = sample.distances[20:70, 20:80] = np.nan
    assert_agrees(sample.label(mask=None), dense.label(sample.distances, dense.uniform(3, 3)))


@pytest.mark.parametrize("shifted", ["odd", "even"])
@pytest.mark.parametrize(
    ("weights", "profile", "rings"),
    [("uniform:3", np.ones_like, 1), ("gaussian:0.8", lambda d: np.exp(-(d**2) / 1.28), 2)],
)
def test_hexagonal_grids_have_their_true_neighbours(shifted, weights, profile, rings):
    sample = case("euclidean", (37, 41))
    matrix = dense.hexagonal_matrix((37, 41), shifted, profile, rings)
    field = xr.DataArray(sample.field, attrs={"hexagonal": shifted})
    result = mfdask.label(field, sample.priors, mask=sample.mask, weights=weights, chunks=16)
    assert_agrees(result, dense.label(sample.distances, dense.by_matrix(matrix), mask=sample.mask))


@pytest.mark.filterwarnings("ignore:stopped at the limit")
@pytest.mark.parametrize("chunks", [16, 100])
def test_the_objective_equals_the_reference_and_rises(chunks):
    sample = case("euclidean", IMAGE)
    rho = dense.gaussian(0.8, 0.8)
    result = sample.label(weights="gaussian:0.8", objective=True, max_iterations=12, chunks=chunks)
    for n in (1, 5, 12):
        log_w = dense.label(sample.distances, rho, mask=sample.mask, max_iterations=n).log_w
        log_w[~sample.mask] = -np.log(len(sample.priors))
        expected = (log_w * rho(log_w))[sample.mask].sum()
        assert result.objective.sel(iteration=n) == pytest.approx(expected, rel=1e-4)
    assert (np.diff(result.objective) > 0).all()


def test_the_baselines():
    sample = case("euclidean", IMAGE)
    field = np.nan_to_num(sample.field, nan=0.5)
    nearest = mfdask.label(field, sample.priors, variant="nearest", weights="uniform:9")
    np.testing.assert_array_equal(nearest.labels, dense.euclidean(field, sample.priors).argmin(-1))
    smooth = ndimage.gaussian_filter(field.astype(float), (2.5, 2.5, 0), radius=7)
    simple = mfdask.label(field, sample.priors, variant="simple", weights="gaussian:2.5")
    assert (simple.labels == dense.euclidean(smooth, sample.priors).argmin(-1)).mean() >= 0.999
