"""Fitting the anchors for `position`: some of each class's marks, or each parcel's centre."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features.nearness import Nearness
from mfdask.labelling.auto.clustering import cluster
from mfdask.labelling.auto.held_out import Marked
from mfdask.labelling.auto.trials import typical_gap
from mfdask.labelling.fitted import Priors
from mfdask.manifolds import Euclidean, Manifold

# A class has at most this many anchors, since each costs time in every pixel.
_ANCHORS = 128
# Lying twice as far from a class costs this many times log 2 in the log probability of a context.
# Other distances have no such unit, and get this many typical gaps between two priors.
_POWER, _GAPS = 4.0, 2.0
_ROUNDS = 20


def near_marks(manifold: Manifold, priors: Priors, marked: Marked, spacing: NDArray[Any]) -> Priors:
    """Return drawn priors that are tied to their class's marks."""
    assert priors.classes is not None
    positions = marked.positions[:, -len(spacing) :].astype(np.float64)
    anchors = [_spread(positions[marked.classes == n], spacing) for n in priors.classes]
    variances = [positions[marked.classes == n].var(axis=0) for n in priors.classes]
    extent = np.sqrt(variances @ np.square(spacing))
    power = (
        _POWER if priors.context else _GAPS * typical_gap(priors.distances(manifold, marked.points))
    )
    return replace(priors, nearness=Nearness(np.array(anchors), spacing, np.array(power), extent))


def _spread(positions: NDArray[Any], spacing: NDArray[Any]) -> NDArray[Any]:
    """Return anchors that cover the positions: each is the farthest from those before it."""
    chosen, squares = [0], np.full(len(positions), np.inf)
    while len(chosen) < _ANCHORS:
        steps = (positions - positions[chosen[-1]]) * spacing
        squares = np.minimum(squares, np.square(steps).sum(axis=1))
        chosen.append(int(squares.argmax()))
    return positions[chosen]


def parcels(
    manifold: Manifold,
    points: NDArray[Any],
    positions: NDArray[Any],
    *,
    count: int,
    spacing: NDArray[Any],
    seed: int,
) -> Priors:
    """Return up to `count` priors with a centre each, by k-means on values and positions together.

    It starts from parcels that are compact and no more.
    """
    positions = positions[:, -len(spacing) :].astype(np.float64)
    alone = np.ones(1, np.bool_)
    places = (positions * spacing)[:, None]
    centres = cluster(Euclidean(), places, pooled=alone, count=count, seed=seed) / spacing
    nearness = Nearness(centres[:, None], spacing, np.array(1.0), np.zeros(len(centres)))
    labels = nearness.lengths(positions.T)[0].argmin(axis=0)
    for _ in range(_ROUNDS):
        members = [np.flatnonzero(labels == n) for n in np.unique(labels)]
        priors = Priors(np.array([manifold.mean(points[own[:256]]) for own in members], np.float64))
        rows = priors.distances(manifold, points)
        centres = np.array([positions[own].mean(axis=0) for own in members])
        # The spread of the values, and not the gap between priors, stays put as these move.
        spread = float(np.median(np.concatenate([rows[n, own] for n, own in enumerate(members)])))
        power = _GAPS * (spread or typical_gap(rows))
        nearness = Nearness(centres[:, None], spacing, np.array(power), np.zeros(len(centres)))
        before, labels = labels, nearness.added_to(rows, positions.T).argmin(axis=0)
        if np.array_equal(before, labels):
            break
    return replace(priors, nearness=nearness)
