"""The *variants* of a point: the other solutions that the indexing confuses with it.

A variant is a rotation of the crystal, and perhaps another phase. Variant 0 is the point itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations

# The most variants that a phase can have besides variant 0. One general rotation of a cubic crystal
# has that number.
MOST_VARIANTS = 48
# A neighbour is a variant of a point within this multiple of the noise, but within these angles at
# least and at most. A wider angle would take more of the neighbouring grains for variants.
_TIMES_NOISE = 6
_TOLERANCES = 4.0, 10.0
# Variants that are closer to each other than this, in degrees, cannot be told apart.
_LEAST_SEPARATION = 5.0


class Variant(NamedTuple):
    """A point of the phase `source` with the orientation q may truly be q `rotation` of `phase`."""

    source: int
    phase: int
    rotation: NDArray[np.float64]


class VariantTable(NamedTuple):
    """The variants of each phase, for kernels. The first axis is the phase, and row 0 is empty.

    A *copy* is a variant times one of the symmetries of its phase.
    """

    counts: NDArray[np.intp]
    rotations: NDArray[np.float32]  # (phase, variant, component)
    phases: NDArray[np.float32]  # (phase, variant)
    copy_counts: NDArray[np.intp]
    copies: NDArray[np.float32]  # (phase, component, copy), padded to whole vectors
    copy_phases: NDArray[np.float32]  # (phase, copy)
    copy_variants: NDArray[np.int8]  # (phase, copy)
    # (phase, copy, variant): if a neighbour is this copy of a point, which of the neighbour's
    # variants is the same as this variant of the point, or −1 if none is.
    same: NDArray[np.int8]
    least_cosine: np.float32  # of half the angle within which two orientations are the same


def _cosine(degrees: float) -> float:
    return math.cos(math.radians(degrees) / 2)


def _distinct(
    variants: Sequence[Variant], phase: int, groups: Sequence[NDArray[np.float64]]
) -> tuple[list[Variant], float]:
    """Return the variants of one phase, and the cosine of half the least angle between two."""
    own, nearest = [Variant(phase, phase, np.array([1.0, 0, 0, 0]))], 0.0
    for variant in (each for each in variants if each.source == phase):
        others = np.reshape([each.rotation for each in own if each.phase == variant.phase], (-1, 4))
        cosine = np.abs(multiply(variant.rotation, groups[variant.phase]) @ others.T).max(initial=0)
        if cosine < _cosine(_LEAST_SEPARATION) and len(own) <= MOST_VARIANTS:
            own.append(variant)
            nearest = max(nearest, float(cosine))
    return own, nearest


def variant_table(
    variants: Sequence[Variant], classes: Sequence[str], noise: float
) -> VariantTable:
    """Return the table for phases with these Laue classes. Earlier variants take precedence."""
    groups = [rotations(name) for name in ("-1", *classes)]
    of_phases, nearest = zip(
        *(_distinct(variants, phase, groups) for phase in range(len(groups))), strict=True
    )
    tolerance = min(
        float(np.clip(_TIMES_NOISE * noise, *_TOLERANCES)), math.degrees(math.acos(max(nearest)))
    )
    copy_counts = [sum(len(groups[each.phase]) for each in own) for own in of_phases]
    phases, most = len(groups), max(map(len, of_phases))
    most_copies = -(-max(copy_counts) // LANES) * LANES
    table = VariantTable(
        counts=np.array(list(map(len, of_phases)), np.intp),
        rotations=np.zeros((phases, most, 4), np.float32),
        phases=np.zeros((phases, most), np.float32),
        copy_counts=np.array(copy_counts, np.intp),
        copies=np.zeros((phases, 4, most_copies), np.float32),
        copy_phases=np.zeros((phases, most_copies), np.float32),
        copy_variants=np.zeros((phases, most_copies), np.int8),
        same=np.full((phases, most_copies, most), -1, np.int8),
        least_cosine=np.float32(_cosine(tolerance)),
    )
    for phase, own in enumerate(of_phases):
        table.rotations[phase, : len(own)] = [each.rotation for each in own]
        table.phases[phase, : len(own)] = [each.phase for each in own]
        copies = np.vstack([multiply(each.rotation, groups[each.phase]) for each in own])
        numbers = np.repeat(np.arange(len(own)), [len(groups[each.phase]) for each in own])
        copy_phases = table.phases[phase, numbers]
        table.copies[phase, :, : len(copies)] = copies.T
        table.copy_phases[phase, : len(copies)] = copy_phases
        table.copy_variants[phase, : len(copies)] = numbers
        for neighbour_phase in {each.phase for each in own}:
            neighbours = np.flatnonzero(copy_phases == neighbour_phase)
            for number, theirs in enumerate(of_phases[neighbour_phase]):
                cosines = np.abs(multiply(copies[neighbours], theirs.rotation) @ copies.T)
                rows, columns = np.nonzero(
                    (cosines > table.least_cosine) & (copy_phases == theirs.phase)
                )
                table.same[phase, neighbours[rows], numbers[columns]] = number
    return table
