"""Joining the parts that share an anchor into regions, which are numbered by their first pixels."""

from functools import partial

import numpy as np

from mfdask.grain_finding.linking import ChunkRegions
from mfdask.tables.forest import LINK, links_between
from mfdask.tables.joining import Joining
from mfdask.tables.rows import Keys, Rows, combined, pair_key, row_type, rows_of, select
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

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


def find_regions(steps: Steps, parts: Table, anchors: Table, *, min_size: int) -> tuple[Table, int]:
    """Return the region of each part, and the number of regions. Smaller ones are left out."""
    (links,) = steps.run(_link_parts, anchors, [LINK])
    merged = partial(combined, pixels=np.add)
    joining = Joining(merged, _describe, [REGION_OF_PART, _COUNT], min_size=min_size)
    _, (regions, counts) = joining.join(steps, parts, links, keep=True)
    return regions, counts.last_key if len(counts) else 0


def _link_parts(anchors: Table) -> tuple[Rows]:
    rows = anchors.read()
    shared = np.flatnonzero(rows["key"][1:] == rows["key"][:-1])
    return (links_between(rows["part"][shared], rows["part"][shared + 1]),)


def _describe(regions: Rows, numbers: Keys) -> tuple[Rows, Rows]:
    """Return the rows for the regions' parts, and one whose key is the number of regions so far."""
    columns = {"reference": regions["orientation"], "phase": regions["phase"]}
    of_parts = rows_of(REGION_OF_PART, numbers, region=numbers, **columns)
    return of_parts, rows_of(_COUNT, numbers[-1:] + 1)
