"""The rule of polishing: a mean-field step of a Potts model, among the labels nearby.

Here the planes hold probabilities q, and q_k ∝ exp(evidence_k + strength × (P q)_k). Soft values
let a border move by less than a pixel per sweep, where hard ones would stick.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, from_bits, full, load, maximum, store, to_bits, where
from mfdask.filter.planes import Planes, keep, next_slot
from mfdask.filter.surroundings import Surroundings, own_slot
from mfdask.filter.sweep import Tiles, update

SWEEPS = 24
# The evidence is this many times the distance, in units of the noise's standard deviation.
EVIDENCE = 1.0
STRENGTH = 7.0
# A label that is this much less likely than the best is dropped, which keeps the state sparse.
_NEGLIGIBLE = 0.01


class MeanField(NamedTuple):
    evidence: NDArray[np.int32]  # each tile's planes of it
    strength: float


@kernel
def harden(heads: Any, planes: Planes, labels: Any) -> None:
    """Turn the filter's heights into probabilities of 1 for these labels, and 0 for the rest."""
    for tile in range(len(heads)):
        slot = heads[tile]
        while slot:
            for i in range(0, labels.shape[1], LANES):
                won = load(labels[tile], i) == planes.label[slot]
                old = load(planes.heights[slot], i)
                store(planes.heights[slot], i, where(won & (old > 0.0), full(old, 1.0), 0.0))
            slot = planes.following[slot]


@update.register(MeanField)
def _relax(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    size, slot = planes.heights.shape[1], rule.evidence[tile]
    for n in range(count):
        while slot and planes.label[slot] < near.labels[n]:
            slot = planes.following[slot]
        evidence = planes.heights[slot if planes.label[slot] == near.labels[n] else 0]
        for i in range(0, size, LANES):
            share = load(values[n], i)
            possible = (share > 0.0) & from_bits(tiles.inside[tile, i // LANES])
            score = load(evidence, i) + share * rule.strength
            store(values[n], i, where(possible, score, -math.inf))
    for i in range(0, size, LANES):
        peak, mass = full(values, -3e38), full(values, 0.0)
        for n in range(count):
            peak = maximum(peak, load(values[n], i))
        for n in range(count):
            weight = exp(load(values[n], i) - peak)
            weight = where(weight > _NEGLIGIBLE, weight, 0.0)
            store(values[n], i, weight)
            mass += weight
        for n in range(count):
            store(values[n], i, load(values[n], i) / maximum(mass, 1.0))
    head, same = 0, 2**LANES - 1
    for n in range(count - 1, -1, -1):
        new, old = planes.heights[next_slot(planes)], planes.heights[own_slot(near, near.labels[n])]
        for i in range(0, size, LANES):
            same &= to_bits(load(values[n], i) == load(old, i))
            store(new, i, load(values[n], i))
        head = keep(planes, near.labels[n], head, False)
    return head, same != 2**LANES - 1
