"""Joining the parts that share an anchor into regions, which are numbered by their first pixels."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from mfdask.grain_finding.linking import ChunkRegions
from mfdask.tables.forest import LINK, Forest, connect, links_between
from mfdask.tables.rows import (
    Rows,
    pair_key,
    row_type,
    rows_of,
    select,
    starts_of,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The key of a part is its first pixel. Its address is the `pair_key` of its chunk and its number.
PART = row_type(address="<i8", pixels="<i8", orientation=("<f4", 4), phase="<i2")
# The key is the anchor's pixel, and `part` is the key of its part.
ANCHOR = row_type(part="<i8")
# The key is the address of a part. The reference is the orientation of the region's first pixel.
REGION_OF_PART = row_type(region="<i4", reference=("<f4", 4), phase="<i2")
_COUNT = row_type()


def part_rows(chunk: int, parts: ChunkRegions) -> tuple[Rows, Rows]:
    """Return the rows for the parts and for the anchors of the chunk that has this number."""
    # A part that lies wholly in the halo is left out, as other chunks see all of its links.
    has_pixels = parts.pixels > 0
    rows = rows_of(
        PART,
        parts.first,
        address=pair_key(chunk, np.arange(len(parts.first))),
        pixels=parts.pixels,
        orientation=parts.orientation,
        phase=parts.phase,
    )
    anchors = rows_of(ANCHOR, parts.anchors, part=parts.first[parts.anchor_parts])
    return select(rows, has_pixels), select(anchors, has_pixels[parts.anchor_parts])


def join_parts(steps: Steps, parts: Table, anchors: Table, *, min_size: int) -> tuple[Table, int]:
    """Return the region of each part, and the number of regions. Smaller ones are left out."""
    (links,) = steps.run(_link_parts, anchors, [LINK])
    if len(links):
        (parts,) = steps.run(partial(_by_region, forest=connect(steps, links)), parts, [PART])
    regions, counts = steps.run(
        partial(_number_regions, min_size=min_size),
        parts,
        [REGION_OF_PART, _COUNT],
        keep=True,
        counting=partial(_count_regions, min_size=min_size),
    )
    return regions, counts.last_key if len(counts) else 0


def _link_parts(anchors: Table) -> tuple[Rows]:
    rows = anchors.read()
    shared = np.flatnonzero(rows["key"][1:] == rows["key"][:-1])
    return (links_between(rows["part"][shared], rows["part"][shared + 1]),)


def _by_region(parts: Table, forest: Forest) -> tuple[Rows]:
    """Give each part the key of its region's first part, which stays ahead of the others."""
    rows = parts.read()
    rows["key"] = forest.roots_of(rows["key"])
    return (rows,)


def _regions_in(rows: Rows, min_size: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Return the first row of each region, and whether the region is large enough."""
    starts = starts_of(rows["key"])
    return starts, np.add.reduceat(rows["pixels"], starts) >= min_size


def _count_regions(parts: Table, min_size: int) -> int:
    return int(_regions_in(parts.read(), min_size)[1].sum())


def _number_regions(parts: Table, first_number: int, min_size: int) -> tuple[Rows, Rows]:
    """Return the region of each part, and a row whose key is the number of regions so far."""
    rows = parts.read()
    starts, is_large = _regions_in(rows, min_size)
    sizes = np.diff(starts, append=len(rows))
    first_parts = select(rows, np.repeat(starts[is_large], sizes[is_large]))
    numbers = first_number + np.arange(is_large.sum())
    regions = rows_of(
        REGION_OF_PART,
        rows["address"][np.repeat(is_large, sizes)],
        region=np.repeat(numbers, sizes[is_large]),
        reference=first_parts["orientation"],
        phase=first_parts["phase"],
    )
    return regions, rows_of(_COUNT, np.array([first_number + len(numbers)]))
