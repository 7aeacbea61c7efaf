"""Small noisy fields on each manifold, with holes and a mask, and their reference distances."""

from typing import Any, NamedTuple

import numpy as np

import mfdask
from pipelines import generated
from tests import dense


class Case(NamedTuple):
    field: np.ndarray
    priors: np.ndarray
    truth: np.ndarray
    mask: np.ndarray
    manifold: Any
    distances: np.ndarray
    pair: Any

    def label(self, **options):
        options = {"manifold": self.manifold, "mask": self.mask} | options
        return mfdask.label(self.field, self.priors, **options)


def case(kind, shape, k=6, seed=0):
    rng = np.random.default_rng(seed)
    cells = max(int(np.prod(shape)) // 250, 2 * k)
    if kind in ("euclidean", "distances"):
        sample, manifold = generated.colours(shape, cells, k, 0.15, seed), "euclidean"
    elif kind.startswith("spd"):
        sample, manifold = generated.tensors(shape, cells, k, 0.3, seed, int(kind[3])), "spd"
    else:
        sample = generated.orientations(shape, cells, k, 5, seed, wild=0.05)
    field, priors, truth = sample
    field[rng.random(shape) < 0.1] = np.nan
    field[tuple(slice(n // 2, n // 2 + 6) for n in shape)] = np.nan
    mask = rng.random(shape) > 0.02
    mask[tuple(slice(0, n // 3) for n in shape)] = False
    if kind == "distances":
        distances = dense.euclidean(field, priors)
        pair = lambda a, b: np.abs(a - b).max(axis=-1)  # noqa: E731
        return Case(distances, None, truth, mask, kind, distances, pair)
    if kind == "euclidean":
        distances = dense.euclidean(field, priors)
        return Case(field, priors, truth, mask, manifold, distances, dense.euclidean_pairs)
    if kind.startswith("spd"):
        return Case(field, priors, truth, mask, manifold, dense.spd(field, priors), dense.spd_pairs)
    groups, symmetry = (["O", "D6"], "m-3m,6/mmm") if kind == "phases" else (["O"], "m-3m")
    phases = np.where(np.arange(k) % 3 == 0, len(groups), 1)
    field = np.concatenate([field, phases[truth][..., None]], axis=-1, dtype="f4")
    priors = np.column_stack([priors, phases])
    distances = dense.orientation(field, priors, groups)
    return Case(
        field, priors, truth, mask, mfdask.Orientation(symmetry), distances, dense.cubic_pairs
    )


def assert_agrees(result, reference):
    """At least 99.9% equal labels, the same stop, and the same entropy on the way."""
    assert (result.labels.values == reference.labels).mean() >= 0.999
    assert (result.iterations, result.stop_reason) == (reference.iterations, reference.stop_reason)
    # In an undecided pixel float32's rounding doubles with each iteration: 2**20 times it shows.
    np.testing.assert_allclose(result.entropy[:20], reference.entropy[:20], rtol=0.01, atol=1e-6)


def assert_identical(a, b):
    np.testing.assert_array_equal(a.labels, b.labels)
    np.testing.assert_array_equal(a.entropy, b.entropy)
    np.testing.assert_array_equal(a.priors, b.priors)
    assert a.stop_reason == b.stop_reason
