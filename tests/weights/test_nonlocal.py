"""The graph of nonlocal weights, and the filter with it."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

import mfdask
from mfdask.grid.geometry import Grid
from mfdask.weights import parse_weights
from tests import dense
from tests.cases import assert_agrees, case


def brute_force(field, mask, neighbors, window, patch, patch_sigma, sigma):
    """Return the matrix of weights, computed from the definition pixel by pixel."""
    shape = mask.shape
    reach = range(-patch, patch + 1)
    gauss = {
        at: np.exp(-np.dot(at, at) / (2 * patch_sigma**2))
        for at in product(reach, repeat=mask.ndim)
    }

    def value(pixel, step):
        at = np.add(pixel, step) % (2 * np.array(shape))
        at = tuple(np.minimum(at, 2 * np.array(shape) - 1 - at))
        return field[at] if mask[at] else np.nan

    def distance(i, j):
        terms = [g * np.linalg.norm(value(i, step) - value(j, step)) for step, g in gauss.items()]
        return np.nansum(terms) / sum(gauss.values())

    pixels = [p for p in np.ndindex(shape) if mask[p]]
    matrix = np.zeros(shape + shape)
    for i in pixels:
        near = [j for j in pixels if np.abs(np.subtract(i, j)).max() <= window // 2]
        ranked = sorted((distance(i, j), np.sum(np.subtract(i, j) ** 2), j) for j in near)
        for d, _, j in ranked[:neighbors]:
            matrix[i + j] = matrix[j + i] = np.exp(-d / (2 * sigma**2))
    matrix = matrix.reshape(mask.size, mask.size)
    return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)


def spec(**settings):
    """Return the text of the option for nonlocal weights with these settings."""
    return "nonlocal:" + ",".join(f"{name}={value}" for name, value in settings.items())


def built_graph(field, mask, manifold=None, **settings):
    """Return the graph that mfdask builds, as a dense matrix of weights."""
    weights = parse_weights(spec(**settings), Grid(mask.shape))
    rows = np.arange(mask.size).reshape(mask.shape)
    starts, places, values = weights.graph(
        manifold or mfdask.Euclidean(),
        points=field,
        inside=mask,
        rows=rows,
        n_rows=mask.size,
    )
    steps = weights.offsets() @ (np.array(rows.strides) // rows.itemsize)
    columns = np.repeat(rows.ravel(), np.diff(starts)) + steps[places]
    return sparse.csr_array((values, columns, starts), (mask.size,) * 2).toarray()


@pytest.mark.parametrize(
    ("shape", "neighbors", "window", "patch", "flat"),
    [
        ((7, 9), 4, 5, 1, False),
        ((6, 5), 9, 3, 2, False),
        ((2, 11), 3, 7, 0, False),
        ((30,), 3, 7, 2, False),
        ((3, 4, 4), 5, 3, 1, False),
        ((6, 7), 7, 5, 1, True),
        ((9, 10), 40, 9, 1, False),
    ],
)
def test_the_graph_is_that_of_the_definition(shape, neighbors, window, patch, flat):
    rng = np.random.default_rng(0)
    field = np.ones((*shape, 2)) if flat else rng.random((*shape, 2))
    field[rng.random(shape) < 0.1] = np.nan
    mask = rng.random(shape) > 0.1
    settings = {
        "neighbors": neighbors,
        "window": window,
        "patch": patch,
        "patch_sigma": 1.2,
        "sigma": 0.4,
    }
    expected = brute_force(field, mask, **settings)
    np.testing.assert_allclose(built_graph(field, mask, **settings), expected, atol=1e-6)
    reference = dense.nonlocal_matrix(field, len(shape), dense.euclidean_pairs, mask, **settings)
    np.testing.assert_allclose(reference.toarray(), expected, atol=1e-12)


def test_each_pair_is_measured_once():
    shifts = []

    class Counting(mfdask.Euclidean):
        def pairs(self, points):
            measure = super().pairs(points)
            return lambda shift: shifts.append(shift) or measure(shift)

    built_graph(
        np.random.default_rng(0).random((12, 12, 3)), np.ones((12, 12), bool), Counting(), window=5
    )
    assert len(shifts) == len(set(shifts)) == 12


@pytest.mark.parametrize(
    ("kind", "shape", "mix"),
    [
        ("euclidean", (60, 70), "both"),
        ("euclidean", (60, 70), "rho"),
        ("euclidean", (60, 70), "alpha"),
        ("euclidean", (60, 70), "different"),
        ("euclidean", (14, 15, 34), "both"),
        ("euclidean", (14, 15, 34), "rho"),
        ("euclidean", (14, 15, 34), "alpha"),
        ("spd3", (40, 50), "both"),
        ("spd2", (40, 50), "both"),
        ("cubic", (40, 50), "both"),
        ("distances", (40, 50), "both"),
        ("spd3", (9, 12, 20), "both"),
        ("cubic", (9, 12, 20), "both"),
    ],
)
def test_the_filter_on_each_mix_of_weights(kind, shape, mix):
    """`mix` says which of α and ρ are nonlocal. With "different", both are, but not alike."""
    sample = case(kind, shape)
    ndim = len(shape)

    def nonlocal_weights(neighbors):
        settings = {
            "neighbors": neighbors,
            "window": 7 if ndim == 2 else 3,
            "patch": 1,
            "sigma": 0.6,
        }
        matrix = dense.nonlocal_matrix(sample.field, ndim, sample.pair, sample.mask, **settings)
        return spec(**settings), dense.by_matrix(matrix)

    local = "uniform:3", dense.uniform(*[3] * ndim)
    first = nonlocal_weights(9)
    rho = local if mix == "alpha" else first
    alpha = local if mix == "rho" else nonlocal_weights(5) if mix == "different" else first
    result = sample.label(weights=rho[0], init_weights=alpha[0], chunks=32)
    assert_agrees(result, dense.label(sample.distances, rho[1], alpha[1], mask=sample.mask))


@pytest.mark.parametrize("k", [20, 37])
def test_more_labels_than_lanes(k):
    sample = case("euclidean", (40, 40), k=k)
    matrix = dense.nonlocal_matrix(sample.field, 2, sample.pair, sample.mask)
    reference = dense.label(
        sample.distances, dense.by_matrix(matrix), mask=sample.mask, variant="apss"
    )
    assert_agrees(sample.label(weights="nonlocal", variant="apss"), reference)
