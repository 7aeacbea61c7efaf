"""Merging regions into grains, which are numbered in the order of their first pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.means import CELLS, cells_of, joined_cells
from mfdask.microstructure.laws import PhaseLaw
from mfdask.microstructure.merging.twins import PARENT, find_parents, law_numbers
from mfdask.microstructure.merging.voting import contact_key, merge_by_vote
from mfdask.tables.absorbing import GROUP_SIZE, absorb_small
from mfdask.tables.forest import Forest
from mfdask.tables.rows import (
    Keys,
    Rows,
    best_of,
    combined,
    concatenate,
    pair_key,
    row_type,
    rows_of,
    select,
    split_key,
    starts_of,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The most sides that a pixel shares with later pixels.
_DIRECTIONS = 4
_QUATERNION = ("<f4", 4)

# The sums of one chunk over a region, which is the key. The address is the `pair_key` of the chunk
# and of the region's row in it. The rows of other cells than 0 have only quaternions.
REGION_SUM = row_type(
    address="<i8", pixels="<i8", first="<i8", quaternions=("<i8", 4), phase="<i2", cell="<i2"
)
# The pixel sides between two regions in one chunk. The key is that of `contact_key`.
CONTACT = row_type(sides="<i4", low_sides="<i4", by_direction=("<i4", _DIRECTIONS))
# The keys of these three are the numbers of a region, of a grain and of a boundary. `norm` is the
# length of the sum that `orientation` is the direction of.
REGION = row_type(pixels="<i8", first="<i8", norm="<f8", orientation=_QUATERNION, phase="<i2")
GRAIN = row_type(pixels="<i8", first="<i8", orientation=_QUATERNION, phase="<i2")
BOUNDARY = row_type(grains=("<i4", 2), by_direction=("<i8", _DIRECTIONS), twin="i1")
# The key is the address of a `REGION_SUM`, and the columns are those of `GrainLookup`.
GRAIN_OF_REGION = row_type(
    first="<i8",
    pixels="<i8",
    labels="<i4",
    grain="<i4",
    orientation=_QUATERNION,
    phase="<i2",
    absorbed="?",
)

# A region under the key of its owner. `own_pixels` is 0 if the region was absorbed.
_MEMBER = row_type(
    pixels="<i8", own_pixels="<i8", first="<i8", norm="<f8", orientation=_QUATERNION, phase="<i2"
)
# A grain that has no number yet, under the key of its first pixel.
_UNNUMBERED = row_type(owner="<i8", pixels="<i8", orientation=_QUATERNION, phase="<i2")
# A grain under the key of its owner.
_OWNED = row_type(first="<i8", pixels="<i8", grain="<i4", orientation=_QUATERNION, phase="<i2")
# The key is the `pair_key` of a region or grain and of one of its cells.
_CELL = row_type(quaternions=("<i8", 4), phase="<i2")
# The key is the `pair_key` of the lower and the higher grain.
_GRAIN_CONTACT = row_type(by_direction=("<i8", _DIRECTIONS))


class MergedTables(NamedTuple):
    """What merging has found. `ROW_TYPES` has the type of each table's rows."""

    regions: Table
    grains: Table
    boundaries: Table
    grain_of_region: Table
    parents: Table  # It has no rows without twin laws.


ROW_TYPES = dict(
    zip(MergedTables._fields, (REGION, GRAIN, BOUNDARY, GRAIN_OF_REGION, PARENT), strict=True)
)


def region_rows(chunk: int, sums: RegionSums, regions: Rows) -> tuple[Rows, Rows]:
    """Return the rows for the regions and for the contacts of the chunk that has this number.

    The labels in `sums` are rows of `regions`, which has the columns `region` and `phase`.
    """
    numbers = regions["region"]
    contacts = rows_of(
        CONTACT,
        contact_key(*numbers[sums.pairs.T]),
        sides=sums.sides.sum(axis=1),
        low_sides=sums.low_sides,
    )
    contacts["by_direction"][:, : sums.sides.shape[1]] = sums.sides
    rows = rows_of(
        REGION_SUM,
        numbers[sums.labels],
        address=pair_key(chunk, np.arange(len(sums.labels))),
        pixels=sums.pixels,
        first=sums.first,
        quaternions=sums.quaternions,
        phase=regions["phase"][sums.labels],
    )
    labels, cells = np.divmod(sums.cells, CELLS)
    of_cells = rows_of(
        REGION_SUM,
        numbers[labels],
        quaternions=sums.cell_quaternions,
        phase=regions["phase"][labels],
        cell=cells,
    )
    return concatenate(REGION_SUM, [rows, of_cells]), contacts


@dataclass(frozen=True)
class _Owners:
    """The way from a region to the group that its grain has grown from."""

    groups: Forest
    of_small_groups: Table

    def of(self, regions: Keys) -> tuple[Keys, NDArray[np.bool_]]:
        """Return each region's owner or −1, and whether the region's own group was too small."""
        groups = self.groups.roots_of(regions)
        absorbed, rows = self.of_small_groups.look_up(groups)
        return np.where(absorbed, rows["owner"], groups), absorbed


def merge_regions(
    steps: Steps,
    sums: Table,
    contacts: Table,
    *,
    min_size: int,
    symmetry: Symmetries,
    laws: Sequence[PhaseLaw] = (),
) -> MergedTables:
    """Merge regions by the vote, and let a grain of fewer than `min_size` pixels join another."""
    groups = merge_by_vote(steps, contacts)
    regions, sizes = steps.run(
        partial(sum_regions, groups=groups, symmetry=symmetry),
        sums,
        [REGION, GROUP_SIZE],
        keep=True,
    )
    owners = _Owners(groups, absorb_small(steps, sizes, contacts, groups=groups, min_size=min_size))
    (members,) = steps.run(partial(_by_owner, owners=owners), regions, [_MEMBER])
    (unnumbered,) = steps.run(partial(_sum_grains, symmetry=symmetry), members, [_UNNUMBERED])
    grains, owned = steps.run(
        _number_grains, unnumbered, [GRAIN, _OWNED], keep=True, counting=Table.count_keys
    )
    (grain_of_region,) = steps.run(
        partial(_for_chunks, owners=owners, owned=owned), sums, [GRAIN_OF_REGION], keep=True
    )
    (between_grains,) = steps.run(
        partial(_between_grains, owners=owners, owned=owned), contacts, [_GRAIN_CONTACT]
    )
    number_boundaries = partial(_number_boundaries, grains=grains, laws=laws, symmetry=symmetry)
    (boundaries,) = steps.run(
        number_boundaries, between_grains, [BOUNDARY], keep=True, counting=Table.count_keys
    )
    parents = find_parents(steps, grains, boundaries) if laws else Table.of(steps.root, PARENT, [])
    return MergedTables(regions, grains, boundaries, grain_of_region, parents)


def _sum_cells(cells: Rows, symmetry: Symmetries) -> NDArray[np.float64]:
    """Return the sum of the quaternions of each region or grain, given rows of `_CELL`."""
    cells = combined(cells, quaternions=np.add)
    starts = starts_of(split_key(cells["key"])[0])
    phases = cells["phase"][starts]
    return joined_cells(cells["quaternions"], starts, phases=phases, symmetry=symmetry)


def sum_regions(sums: Table, groups: Forest, symmetry: Symmetries) -> tuple[Rows, Rows]:
    """Return the regions, and what they add to the sizes of their groups."""
    rows = sums.read()
    keys = pair_key(rows["key"], rows["cell"])
    cells = rows_of(_CELL, keys, quaternions=rows["quaternions"], phase=rows["phase"])
    quaternions = _sum_cells(cells, symmetry)
    del cells
    rows = combined(select(rows, rows["cell"] == 0), pixels=np.add, first=np.minimum)
    norms = np.linalg.norm(quaternions, axis=1)
    regions = rows_of(
        REGION,
        rows["key"],
        pixels=rows["pixels"],
        first=rows["first"],
        norm=norms,
        orientation=quaternions / norms[:, None],
        phase=rows["phase"],
    )
    sizes = rows_of(GROUP_SIZE, groups.roots_of(rows["key"]), pixels=rows["pixels"])
    return regions, combined(sizes, pixels=np.add)


def _by_owner(regions: Table, owners: _Owners) -> tuple[Rows]:
    rows = regions.read()
    keys, absorbed = owners.of(rows["key"])
    columns = {name: rows[name] for name in ("pixels", "first", "norm", "orientation", "phase")}
    members = rows_of(_MEMBER, keys, own_pixels=rows["pixels"] * ~absorbed, **columns)
    return (select(members, keys >= 0),)


def _largest_members(members: Rows) -> Rows:
    """Return each owner's first largest region, with the size and first pixel of its grain."""
    totals = combined(members, pixels=np.add, first=np.minimum)
    largest = best_of(members, -members["own_pixels"])
    largest["pixels"], largest["first"] = totals["pixels"], totals["first"]
    return largest


def _sum_grains(members: Table, symmetry: Symmetries) -> tuple[Rows]:
    """Return the grains. One may have any number of regions, so they are read piece by piece."""
    largest = _largest_members(concatenate(_MEMBER, map(_largest_members, members.pieces())))
    keys = np.ascontiguousarray(largest["key"])

    def aligned_pieces() -> Iterator[tuple[Rows, NDArray[np.intp], NDArray[np.float32], Keys]]:
        """Yield regions, their grains, their copies nearest to the largest, and their cells."""
        for piece in members.pieces():
            kept = select(piece, piece["own_pixels"] > 0)
            grains = np.searchsorted(keys, kept["key"])
            targets = largest["orientation"][grains]
            copies, _ = align(kept["orientation"], targets, kept["phase"], symmetry=symmetry)
            yield kept, grains, copies, cells_of(copies, targets)

    # The pieces come in the order of the regions, so these sums are always rounded in the same way.
    means = np.zeros((len(largest), 4), order="F")
    is_bent = np.zeros(len(largest), np.bool_)
    for kept, grains, copies, cells in aligned_pieces():
        is_bent[grains[cells > 0]] = True
        for total, component in zip(means.T, copies.T, strict=True):
            np.add.at(total, grains, component * kept["norm"])
    if is_bent.any():
        parts = []
        for kept, grains, copies, cells in aligned_pieces():
            sums = np.rint(copies * kept["norm"][:, None])
            rows = rows_of(_CELL, pair_key(grains, cells), quaternions=sums, phase=kept["phase"])
            parts.append(combined(select(rows, is_bent[grains]), quaternions=np.add))
        means[is_bent] = _sum_cells(concatenate(_CELL, parts), symmetry)
    means /= np.copysign(np.linalg.norm(means, axis=1), means[:, 0])[:, None]
    columns = {name: largest[name] for name in ("pixels", "phase")}
    return (rows_of(_UNNUMBERED, largest["first"], owner=keys, orientation=means, **columns),)


def _number_grains(unnumbered: Table, first_number: int) -> tuple[Rows, Rows]:
    rows = unnumbered.read()
    numbers = first_number + np.arange(len(rows))
    columns = {"first": rows["key"]} | {n: rows[n] for n in ("pixels", "orientation", "phase")}
    return (
        rows_of(GRAIN, numbers, **columns),
        rows_of(_OWNED, rows["owner"], grain=numbers, **columns),
    )


def _for_chunks(sums: Table, owners: _Owners, owned: Table) -> tuple[Rows]:
    """Return the grain of each region, for each chunk that has a part of the region."""
    rows = sums.read()
    rows = select(rows, rows["cell"] == 0)
    keys, absorbed = owners.of(rows["key"])
    found, grains = owned.look_up(keys)
    lookups = rows_of(
        GRAIN_OF_REGION,
        rows["address"],
        labels=rows["key"],
        grain=np.where(found, grains["grain"], -1),
        absorbed=absorbed,
        **{name: grains[name] for name in ("first", "pixels", "orientation", "phase")},
    )
    return (lookups,)


def _between_grains(contacts: Table, owners: _Owners, owned: Table) -> tuple[Rows]:
    rows = contacts.read()
    regions, ends = np.unique(np.concatenate(split_key(rows["key"])), return_inverse=True)
    found, grains = owned.look_up(owners.of(regions)[0])
    a, b = np.where(found, grains["grain"], -1)[ends].reshape(2, -1)
    lower, higher = np.minimum(a, b), np.maximum(a, b)
    apart = (lower >= 0) & (lower != higher)
    keys = pair_key(lower[apart], higher[apart])
    between = rows_of(_GRAIN_CONTACT, keys, by_direction=rows["by_direction"][apart])
    return (combined(between, by_direction=np.add),)


def _number_boundaries(
    contacts: Table,
    first_number: int,
    *,
    grains: Table,
    laws: Sequence[PhaseLaw],
    symmetry: Symmetries,
) -> tuple[Rows]:
    rows = combined(contacts.read(), by_direction=np.add)
    pairs = np.stack(split_key(rows["key"]))
    numbers = first_number + np.arange(len(rows))
    boundaries = rows_of(BOUNDARY, numbers, grains=pairs.T, by_direction=rows["by_direction"])
    if laws:
        a, b = grains.look_up(pairs.ravel())[1].reshape(2, -1)
        boundaries["twin"] = law_numbers(a, b, laws=laws, symmetry=symmetry)
    return (boundaries,)
