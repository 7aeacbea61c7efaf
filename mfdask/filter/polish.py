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
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    any_lane,
    fma,
    from_bits,
    full,
    load,
    lowest_bit,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.filter.planes import Planes, blank, keep, marked
from mfdask.filter.surroundings import Surroundings, own_slot, span
from mfdask.filter.sweep import Tiles, update

SWEEPS = 24
# The evidence is this many times the distance, in units of the noise's standard deviation.
EVIDENCE = 1.0
STRENGTH = 7.0
# A label that is this much less likely than the best is dropped, which keeps the state sparse.
_NEGLIGIBLE = math.log(0.01)


class MeanField(NamedTuple):
    evidence: NDArray[np.uint32]  # each tile's planes of it
    strength: float
    work: NDArray[Any]  # (2, tile size)
    alive: NDArray[np.int64]  # per label, a bit for each vector in which it is not dropped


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
    peak, mass, slot = rule.work[0], rule.work[1], rule.evidence[tile]
    for i in range(0, len(peak), LANES):
        # Outside the domain, no label comes near this peak.
        domain = from_bits(tiles.inside[tile, i // LANES])
        store(peak, i, where(domain, full(peak, -3e38), 3e38))
        store(mass, i, full(mass, 0.0))
    for n in range(count):
        while slot and planes.label[slot] < near.labels[n]:
            slot = planes.following[slot]
        evidence = planes.heights[slot if planes.label[slot] == near.labels[n] else 0]
        row = values[n]
        for i in span(near, n):
            share = load(row, i)
            score = where(share > 0.0, fma(share, rule.strength, load(evidence, i)), -math.inf)
            store(row, i, score)
            store(peak, i, maximum(score, load(peak, i)))
    for n in range(count):
        row, vectors = values[n], 0
        for i in span(near, n):
            vectors |= any_lane(load(row, i) - load(peak, i) > _NEGLIGIBLE) << (i >> 4)
        rule.alive[n] = vectors
        while vectors:
            i, vectors = lowest_bit(vectors) * LANES, vectors & (vectors - 1)
            below_peak = load(row, i) - load(peak, i)
            weight = where(below_peak > _NEGLIGIBLE, exp(below_peak), 0.0)
            store(row, i, weight)
            store(mass, i, load(mass, i) + weight)
    head = changed = 0
    for n in range(count - 1, -1, -1):
        new, support, vectors = planes.heights[blank(planes)], (0, 0), rule.alive[n]
        slot = own_slot(near, near.labels[n])
        changed |= vectors ^ planes.vectors[slot]
        while vectors:
            i, vectors = lowest_bit(vectors) * LANES, vectors & (vectors - 1)
            probability = load(values[n], i) / maximum(load(mass, i), 1.0)
            changed |= any_lane(absolute(probability - load(planes.heights[slot], i)) > 0.0)
            store(new, i, probability)
            support = marked(planes, support, i, to_bits(probability > 0.0))
        head = keep(planes, near.labels[n], head, support)
    return head, changed != 0
