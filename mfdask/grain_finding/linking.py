"""Linking the similar neighbours in one chunk into regions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, load, lowest_bit, to_bits
from mfdask.compiled.union_find import flatten, unite
from mfdask.crystal.misorientation import degrees_to_chord, misorientation_chord
from mfdask.crystal.quaternions import get_quaternion
from mfdask.grain_finding.denoising import denoise
from mfdask.grain_finding.orientations import OUTSIDE, BlockOrientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.boxes import Box, widen

# The strip number of the pixels that are near no other chunk.
_INTERIOR = 0


class ChunkRegions(NamedTuple):
    """The *parts* of regions that one chunk has found.

    An *anchor* is a pixel close to the side between two chunks, which both of them see. Two parts
    that have the same anchor belong to the same region.
    """

    # These have one row for each part.
    pixels: NDArray[np.int64]  # the number of its pixels in the chunk
    first: NDArray[np.int64]  # the flat grid index of the first of them
    orientation: NDArray[np.float32]  # the averaged orientation of that pixel
    phase: NDArray[np.int16]
    # These have one row for each anchor.
    anchors: NDArray[np.int64]  # its flat grid index
    anchor_parts: NDArray[np.int32]  # the part that it belongs to


class _LinkRule(NamedTuple):
    """The links that a pixel can have to later pixels, shortest first, and when they hold."""

    offsets: NDArray[np.intp]  # (row parity, link)
    crossed: NDArray[np.intp]  # (row parity, link, 2): the pixels that a link passes over
    side_links: int  # how many links go to a pixel that shares a side
    touching_links: int  # how many links go to a pixel that shares a side or a corner
    near_links: int  # how many links go to a pixel that can enter the mean
    limit: np.float32  # the link angle as a squared chord
    stray_limit: np.float32  # the same between two stray pixels
    # These are compared with the number of pixels in a pixel's mean.
    gap_below: int  # A pixel with fewer counts as a gap, which links may cross.
    stray_below: int  # A pixel with fewer is stray: it makes no region with those it agrees with.
    line_below: int  # Two pixels with fewer on average lie on a line, and link at corners too.
    thin_below: int  # Two pixels with fewer lie in a thin grain, and are linked over longer gaps.


def link_chunk(
    block: PaddedBlock, core: Box, *, orientations: BlockOrientations, parameters: GrainParameters
) -> tuple[NDArray[np.int32], ChunkRegions]:
    """Return the number of the part that each pixel of `core` is in, or −1, and the parts."""
    near = parameters.near_stencil
    means, agreeing = denoise(orientations, block.offsets(near), parameters.averaging_angle)
    strips = _number_strips(block, core, width=parameters.link_stencil.radius)
    means.phase[strips < 0] = OUTSIDE
    roots = np.arange(block.size, dtype=np.uint32)
    is_anchor = (strips > _INTERIOR) & (agreeing > 0)
    rule = _link_rule(block, parameters)
    _link(means, agreeing, strips=strips, rule=rule, roots=roots, is_anchor=is_anchor)

    pixels, first = np.zeros((2, block.size), np.int32)
    counted = block.padded(True, np.bool_, box=core) & (agreeing > 0)
    _count(roots, counted, pixels=pixels, first=first)
    anchors = np.flatnonzero(is_anchor)
    wanted = pixels >= parameters.min_region_size
    # A small part with an anchor may belong to a large region.
    wanted[roots[anchors]] = True
    part_roots = np.flatnonzero(wanted)
    part_of_root = np.full(block.size, -1, np.int32)
    part_of_root[part_roots] = np.arange(len(part_roots))
    # A part that lies wholly in the halo has no first pixel, so its root stands in.
    first_pixels = np.where(pixels[part_roots] > 0, first[part_roots], part_roots)
    return part_of_root[block.view(roots, core)], ChunkRegions(
        pixels=pixels[part_roots].astype(np.int64),
        first=block.grid_indices(first_pixels),
        orientation=means.q[first_pixels],
        phase=means.phase[first_pixels].astype(np.int16),
        anchors=block.grid_indices(anchors),
        anchor_parts=part_of_root[roots[anchors]],
    )


def _number_strips(block: PaddedBlock, core: Box, width: int) -> NDArray[np.int16]:
    """Number the strips just inside and just outside each side that `core` shares with a chunk.

    The rest of the core gets `_INTERIOR`, and all beyond the strips gets −1. A chunk that sees any
    pixel of a strip sees the whole strip. So one anchor can stand for all the pixels that are
    linked to it within their strip.
    """
    shape = block.lattice.shape
    box = widen(core, (width,) * len(core), shape)
    strips = np.zeros((), np.int16)
    for position, span, length in zip(np.ogrid[box], core, shape, strict=True):
        # Each axis adds one digit, in base 5, to the number of a strip.
        digit = np.zeros(position.shape, np.int16)
        if span.start:
            digit[position < span.start + width] = 1
            digit[position < span.start] = 2
        if span.stop < length:
            digit[position >= span.stop - width] = 3
            digit[position >= span.stop] = 4
        strips = strips * np.int16(5) + digit
    return block.padded(strips, np.int16, fill=-1, box=box)  # type: ignore[no-any-return]


def _link_rule(block: PaddedBlock, parameters: GrainParameters) -> _LinkRule:
    near, reach = parameters.near_stencil, parameters.link_stencil
    links = reach.forward
    crossed = np.zeros((len(links.vectors), 2), np.intp)
    for n, vector in enumerate(links.vectors):
        # A link passes over the pixels nearest to its middle, other than its own two ends.
        to_middle = np.round(np.linalg.norm(reach.vectors - vector / 2, axis=1), 6)
        to_middle[0] = to_middle[np.isclose(reach.vectors, vector).all(axis=1)] = np.inf
        crossed[n] = np.flatnonzero(to_middle == to_middle.min())[[0, -1]]
    return _LinkRule(
        offsets=block.offsets(links),
        crossed=np.ascontiguousarray(block.offsets(reach)[:, crossed]),
        side_links=int((links.distances < 1.01).sum()),
        touching_links=int((links.distances < 1.5).sum()),
        near_links=len(near.forward.vectors),
        limit=degrees_to_chord(parameters.link_angle),
        stray_limit=degrees_to_chord(parameters.stray_link_angle),
        stray_below=parameters.min_region_size,
        gap_below=min(parameters.min_region_size, 3) if parameters.max_gap else -1,
        line_below=len(near.vectors) // 4 + 1,
        thin_below=2 * len(near.vectors) // 5,
    )


@helper
def _allowed(means: BlockOrientations, agreeing: Any, rule: _LinkRule, start: int, n: int) -> Any:
    """Return a bit for each of 16 pixels that gets its nth link if the orientations agree."""
    phases, parity = load(means.phase, start), means.parity[start]
    other = start + rule.offsets[parity, n]
    same_phase = to_bits((phases > 0) & (load(means.phase, other) == phases))
    if n < rule.side_links:
        return same_phase
    a, b = start + rule.crossed[parity, n, 0], start + rule.crossed[parity, n, 1]
    over_gap = (load(agreeing, a) < rule.gap_below) & (load(agreeing, b) < rule.gap_below)
    if n >= rule.near_links:
        thin = (load(agreeing, start) < rule.thin_below) & (load(agreeing, other) < rule.thin_below)
        return same_phase & to_bits(over_gap & thin)
    line = load(agreeing, start) + load(agreeing, other) < 2 * rule.line_below + 1
    return same_phase & (to_bits(over_gap) | (to_bits(line) if n < rule.touching_links else 0))


@kernel
def _link(
    means: BlockOrientations,
    agreeing: Any,
    strips: Any,
    rule: _LinkRule,
    roots: Any,
    is_anchor: Any,
) -> None:
    """Unite the linked pixels in `roots`, and clear `is_anchor` where an earlier pixel serves."""
    q, phase = means.q, means.phase
    for start in range(0, len(phase), LANES):
        if not to_bits(load(phase, start) > 0):
            continue
        for n, offset in enumerate(rule.offsets[means.parity[start]]):
            if n == rule.near_links and not to_bits(load(agreeing, start) < rule.thin_below):
                break
            allowed = _allowed(means, agreeing, rule, start, n)
            while allowed:
                pixel = start + lowest_bit(allowed)
                allowed &= allowed - 1
                i, j = np.uintp(pixel), np.uintp(pixel + offset)
                chord = misorientation_chord(
                    get_quaternion(q, j), get_quaternion(q, i), means.symmetry, phase[i]
                )
                if chord < rule.limit or (
                    chord < rule.stray_limit
                    and agreeing[i] < rule.stray_below
                    and agreeing[j] < rule.stray_below
                ):
                    unite(roots, i, j)
                    is_anchor[j] &= strips[j] != strips[i]
    flatten(roots)


@kernel
def _count(roots: Any, counted: Any, pixels: Any, first: Any) -> None:
    """Find the number of `counted` pixels of each root, and the first of them."""
    for i in range(len(roots) - 1, -1, -1):
        if counted[i]:
            pixels[roots[i]] += 1
            first[roots[i]] = i
