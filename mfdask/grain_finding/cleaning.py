"""A chunk from regions to labels: every pixel's label and orientation, and what borders on what."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.crystal.misorientation import apart, chord_of, nearest
from mfdask.crystal.quaternions import get, put
from mfdask.grain_finding.block import OUTSIDE, Crystals, turn_towards
from mfdask.grain_finding.gaps import Seeds, local_mean, nominate, seeds_on
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.relaxing import relax
from mfdask.grid.boxes import Box
from mfdask.results import CHANGED, EMPTY, FILLED, KEPT

# The status of a pixel outside the domain. A result shows it as empty.
MASKED = -2
# Quaternions are summed as multiples of this.
QUANTUM = 2.0**-24
# The most sides that a pixel shares with later ones: in a stack of hexagonal grids.
_SIDES = 4


class Cleaned(NamedTuple):
    """On the grid."""

    labels: NDArray[np.int32]
    orientation: NDArray[np.float32]
    status: NDArray[np.int8]


class RegionSums(NamedTuple):
    """Sums over a chunk, for each of its labels and for each pair of them that touch."""

    labels: NDArray[np.int32]
    pixels: NDArray[np.int64]
    first: NDArray[np.int64]
    quaternions: NDArray[np.int64]  # of the kept pixels
    pairs: NDArray[np.int32]
    sides: NDArray[np.int32]  # (pair, direction)
    low: NDArray[np.int32]  # the sides that are below the threshold
    entropy: NDArray[np.int64]


def clean(
    block: PaddedBlock,
    core: Box,
    crystals: Crystals,
    regions: NDArray[np.int32],
    references: NDArray[np.float32],
    parameters: GrainParameters,
) -> tuple[Cleaned, RegionSums]:
    """`regions`, flat over the canvas, are rows of `references`, an orientation of each."""
    measured, counted = crystals.q.copy("F"), block.paint(True, np.bool_, box=core)
    # With like copies within a region, comparing them needs no search.
    turn_towards(crystals, references, regions)
    seeds = seeds_on(block, regions, parameters)
    labels, kept, undecided = nominate(block, crystals, seeds, parameters)
    entropy = relax(block, labels, undecided, counted, parameters)

    pixels = np.flatnonzero(counted & (labels >= 0))
    sums = np.zeros((len(references), 6), np.int64)
    _sum(pixels, labels, kept, crystals, references, sums)
    present = np.flatnonzero(sums[:, 0])
    borders = _borders(block, pixels, labels, crystals, seeds, parameters, len(references))
    first = block.places(sums[present, 1])
    tally = RegionSums(
        present.astype(np.int32),
        *(sums[present, 0], first, sums[present, 2:], *borders, np.array(entropy, np.int64)),
    )

    replaced = pixels[~kept[pixels]]
    status = np.where(labels < 0, np.int8(EMPTY), np.int8(KEPT))
    status[crystals.phase == OUTSIDE] = MASKED
    status[replaced] = np.where(crystals.phase[replaced] > 0, CHANGED, FILLED)
    _replace(replaced, labels, crystals, seeds, measured)
    orientation = np.stack([block.view(plane, core) for plane in measured.T], axis=-1)
    return Cleaned(block.view(labels, core), orientation, block.view(status, core)), tally


def _borders(
    block: PaddedBlock,
    pixels: NDArray[np.intp],
    labels: NDArray[np.int32],
    crystals: Crystals,
    seeds: Seeds,
    parameters: GrainParameters,
    count: int,
) -> tuple[Any, Any, Any]:
    faces = block.steps(parameters.lattice.faces)
    keys = np.empty(len(pixels) * faces.shape[1], np.int64)
    limits = chord_of(parameters.threshold), chord_of(parameters.threshold + 2 * parameters.keep)
    found = _vote(pixels, labels, crystals, seeds, faces, limits, count, keys)
    keys, times = np.unique(keys[:found], return_counts=True)
    pairs, rows = np.unique(keys // (2 * _SIDES), return_inverse=True)
    table = np.zeros((len(pairs), _SIDES, 2), np.int32)
    table[rows, keys // 2 % _SIDES, keys % 2] = times
    sides = (table[..., 0] + table[..., 1])[:, : faces.shape[1]]
    low = table[..., 1].sum(axis=1, dtype=np.int32)
    return np.column_stack(np.divmod(pairs, max(count, 1))).astype(np.int32), sides, low


@kernel
def _sum(
    pixels: Any, labels: Any, kept: Any, crystals: Crystals, references: Any, sums: Any
) -> None:
    """Per label: its pixels, the first of them, and the quaternions of those that are kept."""
    for i in pixels[::-1]:
        row = sums[labels[i]]
        row[0], row[1] = row[0] + 1, i
        if kept[i]:
            reference = get(references, labels[i])
            copy = nearest(get(crystals.q, i), reference, crystals.symmetry, crystals.phase[i])
            for k in range(4):
                row[2 + k] += np.int64(np.rint(copy[k] / QUANTUM))


@helper
def _source(crystals: Crystals, seeds: Seeds, i: Any, label: Any) -> Any:
    """The nearest pixel of a region. A pixel only has a label that is within its reach."""
    for step in seeds.reach[crystals.parity[i]]:
        if seeds.region[i + step] == label:
            return i + step
    return i


@kernel
def _replace(pixels: Any, labels: Any, crystals: Crystals, seeds: Seeds, orientation: Any) -> None:
    for i in pixels:
        put(orientation, i, local_mean(crystals, seeds, _source(crystals, seeds, i, labels[i])))


@kernel
def _vote(
    pixels: Any,
    labels: Any,
    crystals: Crystals,
    seeds: Seeds,
    faces: Any,
    limits: Any,
    count: int,
    keys: Any,
) -> int:
    """A key for each side between two labels: the pair, the direction, and whether it is low."""
    found, symmetry = 0, crystals.symmetry
    for i in pixels:
        for n in range(faces.shape[1]):
            j = i + faces[crystals.parity[i], n]
            if labels[j] < 0 or labels[j] == labels[i]:
                continue
            a, b = _source(crystals, seeds, i, labels[i]), _source(crystals, seeds, j, labels[j])
            phase, low, q = crystals.phase[a], False, crystals.q
            alike = phase == crystals.phase[b]
            # Most borders are so far above the threshold that no averaging could change it.
            if alike and apart(get(q, a), get(q, b), symmetry, phase) < limits[1]:
                here, there = local_mean(crystals, seeds, a), local_mean(crystals, seeds, b)
                low = apart(here, there, symmetry, phase) < limits[0]
            pair = min(labels[i], labels[j]) * count + max(labels[i], labels[j])
            keys[found] = (pair * _SIDES + n) * 2 + low
            found += 1
    return found
