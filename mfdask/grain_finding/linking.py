"""The regions of one chunk: pixels that are linked, neighbour to neighbour."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, load, lowest_bit, to_bits
from mfdask.crystal.misorientation import apart, chord_of
from mfdask.crystal.quaternions import get
from mfdask.grain_finding.block import OUTSIDE, Crystals
from mfdask.grain_finding.denoising import denoise
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.union_find import flatten, unite
from mfdask.grid.boxes import Box, widen

_INTERIOR = 0


class ChunkRegions(NamedTuple):
    """What a chunk has of some regions. Chunks that name the same anchor share a region."""

    pixels: NDArray[np.int64]
    first: NDArray[np.int64]  # the place of the first of those pixels
    orientation: NDArray[np.float32]  # of that pixel
    phase: NDArray[np.int16]
    anchors: NDArray[np.int64]  # places
    anchored: NDArray[np.int32]  # the piece at each


class _Links(NamedTuple):
    steps: NDArray[np.intp]  # (row parity, link), those to a shared side first
    between: NDArray[np.intp]  # (row parity, link, 2): the pixels that a link passes over
    sides: int
    corners: int  # the links up to here are to pixels that touch
    limit: np.float32
    stray: int  # a pixel with less support is a gap, which links may cross
    thick: int  # pixels with less support are linked at their corners too


def link(
    block: PaddedBlock, core: Box, crystals: Crystals, parameters: GrainParameters
) -> tuple[NDArray[np.int32], ChunkRegions]:
    """The piece of each pixel of the core, or -1, and the pieces."""
    means, support = denoise(crystals, block.steps(parameters.near), parameters.tolerance)
    zones = _zones(block, core, parameters.near.radius)
    means.phase[zones < 0] = OUTSIDE
    roots, anchor = np.arange(block.size, dtype=np.uint32), (zones > _INTERIOR) & (support > 0)
    _link(means, support, zones, _links(block, parameters), roots, anchor)
    pixels, first = np.zeros((2, block.size), np.int32)
    _count(roots, block.paint(True, np.bool_, box=core) & (support > 0), pixels, first)
    anchors, wanted = np.flatnonzero(anchor), pixels >= parameters.seed
    wanted[roots[anchors]] = True
    kept, numbers = np.flatnonzero(wanted), np.full(block.size, -1, np.int32)
    numbers[kept] = np.arange(len(kept))
    heads = np.where(pixels[kept] > 0, first[kept], kept)
    return numbers[block.view(roots, core)], ChunkRegions(
        pixels[kept].astype(np.int64),
        block.places(heads),
        means.q[heads],
        means.phase[heads].astype(np.int16),
        block.places(anchors),
        numbers[roots[anchors]],
    )


def _zones(block: PaddedBlock, core: Box, rim: int) -> NDArray[np.int16]:
    """Numbers for the strips along the core's sides, and -1 beyond them.

    Whichever chunk sees a part of a strip sees all of it. So one pixel, an anchor, can stand for
    all that are linked to it within their strip.
    """
    shape = block.lattice.shape
    box, zones = widen(core, (rim,) * len(core), shape), np.zeros((), np.int16)
    for along, own, length in zip(np.ogrid[box], core, shape, strict=True):
        zone = np.zeros(along.shape, np.int16)
        if own.start:
            zone[along < own.start + rim] = 1
            zone[along < own.start] = 2
        if own.stop < length:
            zone[along >= own.stop - rim] = 3
            zone[along >= own.stop] = 4
        zones = zones * np.int16(5) + zone
    return block.paint(zones, np.int16, -1, box)  # type: ignore[no-any-return]


def _links(block: PaddedBlock, parameters: GrainParameters) -> _Links:
    near, forward = parameters.near, parameters.near.forward
    between = np.zeros((len(forward.vectors), 2), np.intp)
    for n, vector in enumerate(forward.vectors):
        off = np.round(np.linalg.norm(near.vectors - vector / 2, axis=1), 6)
        off[0] = off[np.isclose(near.vectors, vector).all(axis=1)] = np.inf
        between[n] = np.flatnonzero(off == off.min())[[0, -1]]
    return _Links(
        block.steps(forward),
        np.ascontiguousarray(block.steps(near)[:, between]),
        int((forward.distances < 1.01).sum()),
        int((forward.distances < 1.5).sum()),
        chord_of(parameters.link),
        min(parameters.seed, 3) if parameters.max_gap else -1,
        len(near.vectors) // 4 + 1,
    )


@helper
def _allowed(crystals: Crystals, support: Any, links: _Links, start: int, n: int) -> Any:
    """Which of 16 pixels have their nth link if the orientations agree."""
    phases, parity = load(crystals.phase, start), crystals.parity[start]
    other = start + links.steps[parity, n]
    alike = to_bits((phases > 0) & (load(crystals.phase, other) == phases))
    if n < links.sides:
        return alike
    a, b = start + links.between[parity, n, 0], start + links.between[parity, n, 1]
    bridged = (load(support, a) < links.stray) & (load(support, b) < links.stray)
    thin = (load(support, start) < links.thick) & (load(support, other) < links.thick)
    return alike & (to_bits(bridged) | (to_bits(thin) if n < links.corners else 0))


@kernel
def _link(
    crystals: Crystals, support: Any, zones: Any, links: _Links, roots: Any, anchor: Any
) -> None:
    q, phase = crystals.q, crystals.phase
    for start in range(0, len(phase), LANES):
        if not to_bits(load(phase, start) > 0):
            continue
        for n, step in enumerate(links.steps[crystals.parity[start]]):
            allowed = _allowed(crystals, support, links, start, n)
            while allowed:
                at, allowed = start + lowest_bit(allowed), allowed & allowed - 1
                i, j = np.uintp(at), np.uintp(at + step)
                if apart(get(q, j), get(q, i), crystals.symmetry, phase[i]) < links.limit:
                    unite(roots, i, j)
                    anchor[j] &= zones[j] != zones[i]
    flatten(roots)


@kernel
def _count(roots: Any, counted: Any, pixels: Any, first: Any) -> None:
    for i in range(len(roots) - 1, -1, -1):
        if counted[i]:
            pixels[roots[i]] += 1
            first[roots[i]] = i
