"""Filling the gaps of one chunk, and summing up its regions and the boundaries between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.crystal.misorientation import degrees_to_chord, misorientation_chord, nearest_equivalent
from mfdask.crystal.quaternions import get_quaternion, put_quaternion
from mfdask.grain_finding.filtering import CandidateFilter
from mfdask.grain_finding.gaps import RegionMap, find_candidates, local_mean, region_map
from mfdask.grain_finding.means import CELLS, cell_of
from mfdask.grain_finding.orientations import OUTSIDE, BlockOrientations, align_to_references
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.scan_edge import outside_scan
from mfdask.grain_finding.status import CHANGED, EMPTY, FILLED, KEPT
from mfdask.grid.boxes import Box

# The status of a pixel outside the domain. A result shows it as empty.
MASKED = -2
# Quaternions are summed as integer multiples of this, so that no sum depends on the chunks.
_QUATERNION_UNIT = 2.0**-24
# The most sides that a pixel shares with later pixels. A stack of hexagonal grids has this many.
_DIRECTIONS = 4
# The columns of a region's sums. The quaternion takes four.
_PIXELS, _FIRST, _QUATERNION, _COLUMNS = 0, 1, 2, 6


class CleanedChunk(NamedTuple):
    """The maps of one chunk after its gaps are filled."""

    labels: NDArray[np.int32]  # each pixel's region, or −1
    orientation: NDArray[np.float32]  # (*chunk, 4)
    status: NDArray[np.int8]


class RegionSums(NamedTuple):
    """The sums over one chunk that merging needs."""

    # These have one row for each region in the chunk.
    labels: NDArray[np.int32]
    pixels: NDArray[np.int64]  # the number of its pixels
    first: NDArray[np.int64]  # the flat grid index of its first pixel
    quaternions: NDArray[np.int64]  # the sum over its kept pixels in cell 0
    # These have one row for each other cell of a region, as `mfdask.grain_finding.means` has them.
    cells: NDArray[np.int64]  # the region's label times `CELLS`, plus the cell
    cell_quaternions: NDArray[np.int64]
    # These have one row for each pair of regions that touch.
    pairs: NDArray[np.int32]
    sides: NDArray[np.int32]  # (pair, direction): the number of pixel sides that they share
    low_sides: NDArray[np.int32]  # how many of those are below the threshold angle
    # This has one row for each iteration of the filter.
    entropy: NDArray[np.int64]


def clean_chunk(
    block: PaddedBlock,
    core: Box,
    *,
    orientations: BlockOrientations,
    region: NDArray[np.int32],
    references: NDArray[np.float32],
    absent: NDArray[np.bool_] | None,
    parameters: GrainParameters,
) -> tuple[CleanedChunk, RegionSums]:
    """Fill the gaps of the chunk `core`, and return its maps and its sums.

    `references` has one orientation for each region. `region` is flat over the block, and gives
    each pixel's row of `references`, or −1. The labels that are returned are such rows too.
    `absent` covers the block's box, and marks the unindexed pixels that the file does not list.
    """
    cleaned = orientations.q.copy("F")
    in_core = block.padded(True, np.bool_, box=core)
    # Once the pixels of a region are aligned, comparing them needs no search through symmetries.
    align_to_references(orientations, references, region)
    regions = region_map(block, region, parameters)
    labels, kept, undecided = find_candidates(
        block, orientations, regions=regions, parameters=parameters
    )
    candidate_filter = CandidateFilter(block, labels, undecided=undecided, parameters=parameters)
    entropy = candidate_filter.decide(in_core)
    if absent is not None:
        depth = parameters.pore_stencil.radius + 1
        block.view(labels)[outside_scan(block.lattice, block.box, absent, depth=depth)] = -1

    pixels = np.flatnonzero(in_core & (labels >= 0))
    table = np.zeros((len(references), _COLUMNS), np.int64)
    in_cells = np.empty((len(pixels), 5), np.int64)
    count = _sum_regions(
        pixels,
        labels,
        kept=kept,
        orientations=orientations,
        references=references,
        sums=table,
        in_cells=in_cells,
    )
    in_cells = in_cells[np.argsort(in_cells[:count, 0])]
    cell_starts = np.flatnonzero(np.diff(in_cells[:, 0], prepend=-1))
    cells, cell_quaternions = (
        in_cells[cell_starts, 0],
        np.add.reduceat(in_cells[:, 1:], cell_starts),
    )
    del in_cells
    present = np.flatnonzero(table[:, _PIXELS])
    pairs, sides, low_sides = _count_sides(
        block,
        pixels=pixels,
        labels=labels,
        orientations=orientations,
        regions=regions,
        parameters=parameters,
        region_count=len(references),
    )
    sums = RegionSums(
        labels=present.astype(np.int32),
        pixels=table[present, _PIXELS],
        first=block.grid_indices(table[present, _FIRST]),
        quaternions=table[present, _QUATERNION:],
        cells=cells,
        cell_quaternions=cell_quaternions,
        pairs=pairs,
        sides=sides,
        low_sides=low_sides,
        entropy=np.array(entropy, np.int64),
    )

    replaced = pixels[~kept[pixels]]
    status = np.where(labels < 0, np.int8(EMPTY), np.int8(KEPT))
    status[orientations.phase == OUTSIDE] = MASKED
    if absent is not None:
        block.view(status)[absent & (block.view(labels) < 0)] = MASKED
    status[replaced] = np.where(orientations.phase[replaced] > 0, CHANGED, FILLED)
    _replace(replaced, labels, orientations=orientations, regions=regions, cleaned=cleaned)
    orientation = np.stack([block.view(component, core) for component in cleaned.T], axis=-1)
    return CleanedChunk(block.view(labels, core), orientation, block.view(status, core)), sums


def _count_sides(
    block: PaddedBlock,
    *,
    pixels: NDArray[np.intp],
    labels: NDArray[np.int32],
    orientations: BlockOrientations,
    regions: RegionMap,
    parameters: GrainParameters,
    region_count: int,
) -> tuple[Any, Any, Any]:
    """Return the fields `pairs`, `sides` and `low_sides` of `RegionSums`."""
    faces = block.offsets(parameters.lattice.faces)
    keys = np.empty(len(pixels) * faces.shape[1], np.int64)
    found = _list_sides(
        pixels=pixels,
        labels=labels,
        orientations=orientations,
        regions=regions,
        faces=faces,
        threshold=degrees_to_chord(parameters.threshold),
        surely_above=degrees_to_chord(parameters.threshold + 2 * parameters.keep_angle),
        region_count=region_count,
        keys=keys,
    )
    keys, counts = np.unique(keys[:found], return_counts=True)
    pair_keys, rows = np.unique(keys // (2 * _DIRECTIONS), return_inverse=True)
    table = np.zeros((len(pair_keys), _DIRECTIONS, 2), np.int32)
    table[rows, keys // 2 % _DIRECTIONS, keys % 2] = counts
    high, low = table[..., 0], table[..., 1]
    pairs = np.column_stack(np.divmod(pair_keys, max(region_count, 1))).astype(np.int32)
    return pairs, (high + low)[:, : faces.shape[1]], low.sum(axis=1, dtype=np.int32)


@kernel
def _sum_regions(
    pixels: Any,
    labels: Any,
    kept: Any,
    orientations: BlockOrientations,
    references: Any,
    sums: Any,
    in_cells: Any,
) -> int:
    """Count each region's pixels, find the first one, and sum the quaternions of the kept ones.

    Those outside cell 0 go into rows of `in_cells`, after their key. The rows are counted.
    """
    count = 0
    for i in pixels[::-1]:
        row = sums[labels[i]]
        row[_PIXELS] += 1
        row[_FIRST] = i
        if kept[i]:
            own, reference = (
                get_quaternion(orientations.q, i),
                get_quaternion(references, labels[i]),
            )
            copy = nearest_equivalent(own, reference, orientations.symmetry, orientations.phase[i])
            total = row[_QUATERNION:]
            cell = cell_of(copy, reference)
            if cell:
                key = labels[i] * np.int64(CELLS) + cell
                if not count or in_cells[count - 1, 0] != key:
                    in_cells[count] = 0
                    in_cells[count, 0] = key
                    count += 1
                total = in_cells[count - 1, 1:]
            for k in range(4):
                total[k] += np.int64(np.rint(copy[k] / _QUATERNION_UNIT))
    return count


@helper
def _nearest_linked(orientations: BlockOrientations, regions: RegionMap, i: Any, label: Any) -> Any:
    """Return the pixel nearest to i that linking has put into the region `label`."""
    # The search always succeeds, because a pixel's candidates come from the same stencil.
    for offset in regions.search_offsets[orientations.parity[i]]:
        if regions.region[i + offset] == label:
            return i + offset
    return i


@kernel
def _replace(
    pixels: Any, labels: Any, orientations: BlockOrientations, regions: RegionMap, cleaned: Any
) -> None:
    """Give each of `pixels` the local mean orientation of the region that it has joined."""
    for i in pixels:
        source = _nearest_linked(orientations, regions, i, labels[i])
        put_quaternion(cleaned, i, local_mean(orientations, regions, source))


@kernel
def _list_sides(
    pixels: Any,
    labels: Any,
    orientations: BlockOrientations,
    regions: RegionMap,
    faces: Any,
    threshold: np.float32,
    surely_above: np.float32,
    region_count: int,
    keys: Any,
) -> int:
    """Write a key for each pixel side between two regions, and return the number of keys.

    A key packs the pair of regions, the direction, and whether the misorientation is below
    `threshold`. The two limits are squared chords.
    """
    q, symmetry = orientations.q, orientations.symmetry
    found = 0
    for i in pixels:
        for n in range(faces.shape[1]):
            j = i + faces[orientations.parity[i], n]
            if labels[j] < 0 or labels[j] == labels[i]:
                continue
            a = _nearest_linked(orientations, regions, i, labels[i])
            b = _nearest_linked(orientations, regions, j, labels[j])
            phase = orientations.phase[a]
            same_phase = phase == orientations.phase[b]
            low = False
            # Most grain boundaries are so far above the threshold that averaging cannot matter.
            if (
                same_phase
                and misorientation_chord(
                    get_quaternion(q, a), get_quaternion(q, b), symmetry, phase
                )
                < surely_above
            ):
                here = local_mean(orientations, regions, a)
                there = local_mean(orientations, regions, b)
                low = misorientation_chord(here, there, symmetry, phase) < threshold
            first, second = (i, j) if labels[i] < labels[j] else (j, i)
            pair = labels[first] * region_count + labels[second]
            keys[found] = (pair * _DIRECTIONS + n) * 2 + low
            found += 1
    return found
