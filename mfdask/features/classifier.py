"""A fitted classifier of descriptions, as plain arrays: a logistic regression and some forests.

A class's distance is the negative logarithm of a weighted product of their probabilities. Stored
models depend on the floors here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned_empty, fma, full, load, maximum, store

# These floors keep one part from ruling out a class that the others are sure of.
_LEAST_PROBABILITY, _LEAST_VOTES = 1e-3, 0.02
# This many pixels walk down a tree side by side, which hides the wait for each step.
_ABREAST = 64


@dataclass(frozen=True)
class Classifier:
    """The trees' nodes lie end to end, and each comes after its parent."""

    linear: NDArray[np.float32]  # (classes, size + 1): the regression, with its intercept last
    power: NDArray[np.float32]  # the weight of the regression, and of each forest
    offset: NDArray[np.float32]  # added to each class's distance
    root: NDArray[np.uint32]  # (forests, trees)
    feature: NDArray[np.uint32]  # what a node looks at; for a leaf, its class
    threshold: NDArray[np.float32]  # above it, a pixel goes to the second child
    child: NDArray[np.uint32]  # the first of two; a leaf is its own child

    def is_sound(self, size: int) -> bool:
        """Return whether the kernels can use the arrays on descriptions of this size."""
        count, nodes = len(self.offset), np.arange(len(self.child))
        if not (
            self.linear.shape == (count, size + 1)
            and self.power.shape == (len(self.root) + 1,)
            and self.feature.shape == self.threshold.shape == self.child.shape
        ):
            return False
        inner = (nodes < self.child) & (self.child < len(nodes) - 1) & (self.feature < size)
        leaves = (self.child == nodes) & (self.feature < count)
        return bool((inner | leaves).all() and (self.root < len(nodes)).all())

    def distance_function(self) -> Any:
        """Return the function from descriptions (runs, size, 16) to (runs, classes, 16)."""
        is_leaf = self.child == np.arange(len(self.child))
        thresholds = np.where(is_leaf, np.inf, self.threshold).astype(np.float32).view(np.uint32)
        looks_at, votes_for = np.where(is_leaf, 0, self.feature), np.where(is_leaf, self.feature, 0)
        rows = looks_at * LANES, thresholds, self.child, votes_for * LANES
        nodes = np.column_stack(rows).astype(np.uint32)
        linear, offset = np.array(self.linear, np.float32), np.array(self.offset, np.float32)

        def distances(descriptions: NDArray[np.float32]) -> NDArray[np.float32]:
            result, votes = aligned_empty((2, len(descriptions), len(offset), LANES), np.float32)
            _regress(descriptions, linear, self.power[0], offset, result)
            work = np.empty((2, _ABREAST), np.uint32)
            for roots, power in zip(np.array(self.root), self.power[1:], strict=True):
                votes[:] = 0
                _vote(descriptions, nodes, nodes.view(np.float32), roots, work, votes)
                _add_votes(votes, 1 / len(roots), power, result)
            return result

        return distances


@kernel
def _regress(descriptions: Any, linear: Any, power: float, offset: Any, result: Any) -> None:
    runs, size, _ = descriptions.shape
    count = len(linear)
    for run in range(runs):
        to = run * count * LANES
        top = full(result, -np.inf)
        for k in range(count):
            logit = full(result, linear[k, size])
            for f in range(size):
                logit = fma(load(descriptions, (run * size + f) * LANES), linear[k, f], logit)
            store(result, to + k * LANES, logit)
            top = maximum(top, logit)
        total = full(result, 0.0)
        for k in range(count):
            odds = exp(load(result, to + k * LANES) - top)
            store(result, to + k * LANES, odds)
            total += odds
        for k in range(count):
            probability = load(result, to + k * LANES) / total + _LEAST_PROBABILITY
            store(result, to + k * LANES, offset[k] - log(probability) * power)


@kernel
def _vote(descriptions: Any, nodes: Any, as_floats: Any, roots: Any, work: Any, votes: Any) -> None:
    """Add each tree's vote. A node's row has its feature, threshold, child and class."""
    runs, size, _ = descriptions.shape
    values, tally = descriptions.flat, votes.flat
    at, origin = work[0], work[1]
    for first in range(0, runs * LANES, _ABREAST):
        count = min(_ABREAST, runs * LANES - first)
        for i in range(count):
            origin[i] = (first + i) // LANES * size * LANES + i % LANES
        for root in roots:
            for i in range(count):
                at[i] = root
            moved = np.uint32(1)
            while moved:
                moved = np.uint32(0)
                for i in range(count):
                    node = at[i]
                    is_above = values[origin[i] + nodes[node, 0]] > as_floats[node, 1]
                    at[i] = following = np.uint32(nodes[node, 2] + np.uint32(is_above))
                    moved |= following ^ node
            for i in range(count):
                run = np.uint64(first + i) // np.uint64(LANES)
                place = run * np.uint64(votes.shape[1] * LANES) + np.uint64(i & (LANES - 1))
                tally[place + nodes[at[i], 3]] += np.float32(1)


@kernel
def _add_votes(votes: Any, share_of_one: float, power: float, result: Any) -> None:
    for i in range(0, result.size, LANES):
        store(
            result, i, load(result, i) - log(load(votes, i) * share_of_one + _LEAST_VOTES) * power
        )
