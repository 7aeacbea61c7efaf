"""A fitted classifier of descriptions, as plain arrays: a logistic regression and some forests.

A class's distance is the negative logarithm of a weighted product of their probabilities. Stored
models depend on the floors here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    aligned_empty,
    fma,
    from_bits,
    full,
    load,
    maximum,
    store,
    to_bits,
    where,
)

# These floors keep one part from ruling out a class that the others are sure of.
_LEAST_PROBABILITY, _LEAST_VOTES = 1e-3, 0.02
# The binary digits in which a class's votes are counted.
_DIGITS = 6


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
            and 0 < self.root.shape[1] < 2**_DIGITS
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
        # An inner node votes for a class after the last one.
        votes_for = np.where(is_leaf, self.feature, len(self.offset))
        rows = np.where(is_leaf, 0, self.feature) * LANES, thresholds, self.child, votes_for
        nodes = np.column_stack(rows).astype(np.uint32)
        # No level of a tree has more waiting nodes than there are pixels.
        queue, chosen = (
            np.empty((256, 2), np.uint64),
            np.zeros((len(self.offset) + 1, _DIGITS + 1), np.uint64),
        )
        linear, offset = np.array(self.linear, np.float32), np.array(self.offset, np.float32)

        def distances(descriptions: NDArray[np.float32]) -> NDArray[np.float32]:
            result, votes = aligned_empty((2, len(descriptions), len(offset), LANES), np.float32)
            _regress(descriptions, linear, self.power[0], offset, result)
            for roots, power in zip(np.array(self.root), self.power[1:], strict=True):
                _vote(descriptions, nodes, nodes.view(np.float32), roots, queue, chosen, votes)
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
def _vote(
    descriptions: Any, nodes: Any, as_floats: Any, roots: Any, queue: Any, chosen: Any, votes: Any
) -> None:
    """Count the trees' votes. A node's row has its feature, threshold, child and class.

    The pixels of four runs go down a tree together, as the bits of one integer. The ring `queue`
    holds the inner nodes that some have reached. A class's row in `chosen` has the pixels that this
    tree gives it, and then the digits of their counts.
    """
    runs, size, _ = descriptions.shape
    count, one, ring = votes.shape[1], np.uint64(1), np.uint64(len(queue) - 1)
    for first in range(0, runs, 4):
        # After the last run, that run stands in for the others.
        a, b = first * size * LANES, min(first + 1, runs - 1) * size * LANES
        c, d = min(first + 2, runs - 1) * size * LANES, min(first + 3, runs - 1) * size * LANES
        for root in roots:
            head, tail, everyone = np.uint64(0), np.uint64(nodes[root, 3] == count), ~np.uint64(0)
            queue[0, 0], queue[0, 1] = root, everyone
            chosen[nodes[root, 3], 0] = everyone
            while head < tail:
                node, pixels = queue[head & ring, 0], queue[head & ring, 1]
                head += one
                at, limit, left = nodes[node, 0], as_floats[node, 1], np.uint64(nodes[node, 2])
                above = np.uint64(
                    to_bits(load(descriptions, a + at) > limit)
                    | to_bits(load(descriptions, b + at) > limit) << 16
                    | to_bits(load(descriptions, c + at) > limit) << 32
                    | to_bits(load(descriptions, d + at) > limit) << 48
                )
                tail = _pass_on(left, pixels & ~above, nodes, queue, chosen, tail, ring)
                tail = _pass_on(left + one, pixels & above, nodes, queue, chosen, tail, ring)
            for k in range(count):
                carry, chosen[k, 0] = chosen[k, 0], 0
                for digit in range(1, _DIGITS + 1):
                    chosen[k, digit], carry = chosen[k, digit] ^ carry, chosen[k, digit] & carry
        for k in range(count):
            for n in range(min(4, runs - first)):
                total = full(votes, 0.0)
                for digit in range(_DIGITS, 0, -1):
                    bits = from_bits(np.uint16(chosen[k, digit] >> np.uint64(n * LANES)))
                    total = total * 2.0 + where(bits, full(votes, 1.0), 0.0)
                store(votes, ((first + n) * count + k) * LANES, total)
            for digit in range(_DIGITS + 1):
                chosen[k, digit] = 0


@helper
def _pass_on(
    node: Any, pixels: Any, nodes: Any, queue: Any, chosen: Any, tail: Any, ring: Any
) -> Any:
    """Let some pixels reach a node, and return the queue's new end. A branch would be slower."""
    vote = nodes[node, 3]
    chosen[vote, 0] |= pixels
    queue[tail & ring, 0], queue[tail & ring, 1] = node, pixels
    return tail + (np.uint64(pixels != 0) & np.uint64(vote == len(chosen) - 1))


@kernel
def _add_votes(votes: Any, share_of_one: float, power: float, result: Any) -> None:
    for i in range(0, result.size, LANES):
        store(
            result, i, load(result, i) - log(load(votes, i) * share_of_one + _LEAST_VOTES) * power
        )
