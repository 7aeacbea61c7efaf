"""The pixels outside all regions: which stay empty, and which labels the others may take."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.crystal.misorientation import apart, chord_of, nearest
from mfdask.crystal.quaternions import get, plus, unit
from mfdask.grain_finding.block import OUTSIDE, Crystals
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters

# As many grains meet in a point of a volume.
CANDIDATES = 4
# A region that is so many steps further than the nearest has no chance.
_FURTHER = 2.0


class Seeds(NamedTuple):
    """The pixels of the regions, and how to search among them."""

    region: NDArray[np.int32]  # -1 for the other pixels
    near: NDArray[np.intp]
    reach: NDArray[np.intp]
    distances: NDArray[np.float64]  # of `reach`


class UndecidedPixels(NamedTuple):
    """The pixels whose label is open."""

    pixels: NDArray[np.intp]
    candidates: NDArray[np.int32]  # (pixel, CANDIDATES), nearest first, filled up with -1


def seeds_on(block: PaddedBlock, region: NDArray[np.int32], parameters: GrainParameters) -> Seeds:
    steps = block.steps(parameters.near), block.steps(parameters.reach)
    return Seeds(region, *steps, parameters.reach.distances)


def nominate(
    block: PaddedBlock, crystals: Crystals, seeds: Seeds, parameters: GrainParameters
) -> tuple[NDArray[np.int32], NDArray[np.bool_], UndecidedPixels]:
    """The labels that are certain, the pixels that keep their orientation, and the open rest."""
    labels, kept = seeds.region.copy(), seeds.region >= 0
    gap = ~kept & (crystals.phase != OUTSIDE)
    _spare_pores(np.flatnonzero(gap), kept, crystals.parity, block.steps(parameters.pore), gap)
    pixels = np.flatnonzero(gap)
    candidates = np.full((len(pixels), CANDIDATES), -1, np.int32)
    _nominate(pixels, crystals, seeds, chord_of(parameters.keep), candidates, labels, kept)
    contested = labels[pixels] < 0
    return labels, kept, UndecidedPixels(pixels[contested], candidates[contested])


@helper
def local_mean(crystals: Crystals, seeds: Seeds, i: Any) -> Any:
    """The mean orientation around a pixel of a region, within that region."""
    own, steps = get(crystals.q, i), seeds.near[crystals.parity[i]]
    total = own
    for n in range(1, len(steps)):
        j = np.uintp(i + steps[n])
        if seeds.region[j] == seeds.region[i]:
            copy = nearest(get(crystals.q, j), own, crystals.symmetry, crystals.phase[i])
            total = plus(total, copy)
    return unit(total)


@kernel
def _spare_pores(pixels: Any, seeded: Any, parity: Any, pore: Any, gap: Any) -> None:
    """A morphological opening: the gap is left alone wherever the whole `pore` fits into it."""
    for i in pixels:
        fits = True
        for step in pore[parity[i]]:
            if seeded[i + step]:
                fits = False
                break
        if fits:
            for step in pore[parity[i]]:
                gap[i + step] = False


@kernel
def _nominate(
    pixels: Any,
    crystals: Crystals,
    seeds: Seeds,
    limit: np.float32,
    candidates: Any,
    labels: Any,
    kept: Any,
) -> None:
    for at in range(len(pixels)):
        i, found = pixels[at], candidates[at]
        steps, count, furthest, best = seeds.reach[crystals.parity[i]], 0, np.inf, limit
        for n in range(1, len(steps)):
            if seeds.distances[n] > furthest or count == CANDIDATES:
                break
            j = i + steps[n]
            region = seeds.region[np.uintp(j)]
            known = region < 0
            for k in range(CANDIDATES):
                known |= found[k] == region
            if known:
                continue
            found[count], count = region, count + 1
            furthest = min(furthest, seeds.distances[n] + _FURTHER)
            # Only a region that the pixel all but touches can claim it by its orientation.
            if crystals.phase[i] == crystals.phase[j] and n < seeds.near.shape[1]:
                own, phase = get(crystals.q, i), crystals.phase[i]
                if apart(own, get(crystals.q, j), crystals.symmetry, phase) < 4 * limit:
                    angle = apart(own, local_mean(crystals, seeds, j), crystals.symmetry, phase)
                    if angle < best:
                        best, labels[i], kept[i] = angle, region, True
        if count == 1:
            labels[i] = found[0]
