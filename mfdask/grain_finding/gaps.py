"""The pixels that are in no region: which of them stay empty, and which regions the rest may join.

Together these pixels are the *gaps*. They are unindexed or misindexed, or too noisy to be linked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.crystal.misorientation import degrees_to_chord, misorientation_chord, nearest_equivalent
from mfdask.crystal.quaternions import add_quaternions, get_quaternion, unit_quaternion
from mfdask.grain_finding.orientations import OUTSIDE, BlockOrientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters

# The most regions that a pixel chooses among. In a volume, four grains meet in a point.
CANDIDATES = 4
# A region is no candidate if it is more than this many steps further away than the nearest one.
_EXTRA_DISTANCE = 2.0


class RegionMap(NamedTuple):
    """The region of each pixel of a block after linking, with the stencils that search it."""

    region: NDArray[np.int32]  # −1 for a pixel in no region
    near_offsets: NDArray[np.intp]  # (row parity, neighbour)
    search_offsets: NDArray[np.intp]  # (row parity, neighbour)
    search_distances: NDArray[np.float64]  # in steps


class UndecidedPixels(NamedTuple):
    """The pixels that could join more than one region."""

    pixels: NDArray[np.intp]  # indices into the block's flat arrays
    candidates: NDArray[np.int32]  # (pixel, CANDIDATES), nearest first, padded with −1


def region_map(
    block: PaddedBlock, region: NDArray[np.int32], parameters: GrainParameters
) -> RegionMap:
    return RegionMap(
        region=region,
        near_offsets=block.offsets(parameters.near_stencil),
        search_offsets=block.offsets(parameters.search_stencil),
        search_distances=parameters.search_stencil.distances,
    )


def find_candidates(
    block: PaddedBlock,
    orientations: BlockOrientations,
    *,
    regions: RegionMap,
    parameters: GrainParameters,
) -> tuple[NDArray[np.int32], NDArray[np.bool_], UndecidedPixels]:
    """Label the gap pixels that need no filter, and find the candidates of the others.

    A pixel needs no filter if it has only one candidate, or if its orientation fits a region
    beside it. This returns each pixel's label (−1 if it is empty or undecided), whether it keeps
    its measured orientation, and the undecided pixels.
    """
    labels = regions.region.copy()
    kept = regions.region >= 0
    to_fill = ~kept & (orientations.phase != OUTSIDE)
    _exclude_pores(
        pixels=np.flatnonzero(to_fill),
        in_region=kept,
        parity=orientations.parity,
        pore=block.offsets(parameters.pore_stencil),
        to_fill=to_fill,
    )
    pixels = np.flatnonzero(to_fill)
    candidates = np.full((len(pixels), CANDIDATES), -1, np.int32)
    _find_candidates(
        pixels=pixels,
        orientations=orientations,
        regions=regions,
        keep_limit=degrees_to_chord(parameters.keep_angle),
        candidates=candidates,
        labels=labels,
        kept=kept,
    )
    undecided = labels[pixels] < 0
    return labels, kept, UndecidedPixels(pixels[undecided], candidates[undecided])


@helper
def local_mean(orientations: BlockOrientations, regions: RegionMap, i: Any) -> Any:
    """Return the mean orientation of the pixel i and of its neighbours in the same region."""
    own = get_quaternion(orientations.q, i)
    offsets = regions.near_offsets[orientations.parity[i]]
    total = own
    for n in range(1, len(offsets)):
        j = np.uintp(i + offsets[n])
        if regions.region[j] == regions.region[i]:
            other = get_quaternion(orientations.q, j)
            total = add_quaternions(
                total, nearest_equivalent(other, own, orientations.symmetry, orientations.phase[i])
            )
    return unit_quaternion(total)


@kernel
def _exclude_pores(pixels: Any, in_region: Any, parity: Any, pore: Any, to_fill: Any) -> None:
    """Clear `to_fill` wherever the whole `pore` fits into a gap, as in a morphological opening."""
    for i in pixels:
        fits = True
        for offset in pore[parity[i]]:
            if in_region[i + offset]:
                fits = False
                break
        if fits:
            for offset in pore[parity[i]]:
                to_fill[i + offset] = False


@kernel
def _find_candidates(
    pixels: Any,
    orientations: BlockOrientations,
    regions: RegionMap,
    keep_limit: np.float32,
    candidates: Any,
    labels: Any,
    kept: Any,
) -> None:
    """Search outwards from each pixel. Misorientations are squared chords, as is `keep_limit`."""
    q, phases, symmetry = orientations.q, orientations.phase, orientations.symmetry
    for row in range(len(pixels)):
        i, found = pixels[row], candidates[row]
        offsets = regions.search_offsets[orientations.parity[i]]
        count = 0
        furthest = np.inf
        best = keep_limit
        for n in range(1, len(offsets)):
            if regions.search_distances[n] > furthest or count == CANDIDATES:
                break
            j = i + offsets[n]
            region = regions.region[np.uintp(j)]
            skip = region < 0
            for k in range(CANDIDATES):
                skip |= found[k] == region
            if skip:
                continue
            found[count] = region
            count += 1
            furthest = min(furthest, regions.search_distances[n] + _EXTRA_DISTANCE)
            # A pixel can join a region by its orientation only if it is very close to that region.
            if phases[i] == phases[j] and n < regions.near_offsets.shape[1]:
                own, phase = get_quaternion(q, i), phases[i]
                # The mean is costly, so a single pixel is first tested at about twice the angle.
                if (
                    misorientation_chord(own, get_quaternion(q, j), symmetry, phase)
                    < 4 * keep_limit
                ):
                    to_mean = misorientation_chord(
                        own, local_mean(orientations, regions, j), symmetry, phase
                    )
                    if to_mean < best:
                        best = to_mean
                        labels[i] = region
                        kept[i] = True
        if count == 1:
            labels[i] = found[0]
