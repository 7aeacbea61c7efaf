"""Giving each group that is too small to an *owner*, which is a group that is large enough.

A small group follows the neighbour with which it shares the most sides, among the neighbours that
are large enough or have got an owner in an earlier round. A round looks only at the neighbours of
the groups that got an owner in the round before it.
"""

from functools import partial

import numpy as np

from mfdask.tables.forest import Forest
from mfdask.tables.rows import (
    Rows,
    best_of,
    combined,
    concatenate,
    pair_key,
    row_type,
    rows_of,
    select,
    split_key,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The keys of all these are groups.
GROUP_SIZE = row_type(pixels="<i8")
_OWNER = row_type(owner="<i8")
# A small group's sides with another group, and that one's owner if it is known.
_NEIGHBOUR = row_type(other="<i8", sides="<i8", owner="<i8")
# The key is a number of pixels.
_LARGEST = row_type()
# A small group has about this many neighbours in a volume, and 6 in a map.
_USUAL_NEIGHBOURS = 14


def absorb_small(
    steps: Steps,
    sizes: Table,
    contacts: Table,
    *,
    groups: Forest,
    min_size: int,
    keep_largest: bool = True,
) -> Table:
    """Return the owner of each small group, or −1 if it has none to join.

    The rows of `sizes` add up to the size of each group, and `contacts` is between regions. With
    `keep_largest`, the largest groups count as large enough if all are too small.
    """
    small, largest = steps.run(partial(_find_small, limit=min_size), sizes, [_OWNER, _LARGEST])
    if keep_largest and largest.last_key < min_size:
        find_smaller = partial(_find_small, limit=largest.last_key)
        small, _ = steps.run(find_smaller, sizes, [_OWNER, _LARGEST])
    if not len(small):
        return small
    offers, among_small = steps.run(
        partial(_neighbours_of_small, groups=groups, small=small), contacts, [_NEIGHBOUR] * 2
    )
    rounds: list[Table] = []
    while len(offers):
        # The rounds of two neighbours differ by one at most, so earlier rounds get no offers.
        rounds += steps.run(partial(_accept, recent=rounds[-2:]), offers, [_OWNER])
        if not len(among_small):
            break
        pass_on = partial(_offer_to_neighbours, among_small=among_small)
        (offers,) = steps.run(pass_on, rounds[-1], [_NEIGHBOUR], weight=_USUAL_NEIGHBOURS)
    return steps.run(_final_owners, small.together_with(*rounds), [_OWNER])[0]


def _find_small(sizes: Table, limit: int) -> tuple[Rows, Rows]:
    groups = combined(sizes.read(), pixels=np.add)
    small = rows_of(_OWNER, groups["key"][groups["pixels"] < limit], owner=-1)
    return small, rows_of(_LARGEST, groups["pixels"].max(initial=0, keepdims=True))


def _summed(neighbours: Rows) -> Rows:
    """Return one row for each group and neighbour. The argument is used up."""
    neighbours["key"] = pair_key(neighbours["key"], neighbours["other"])
    neighbours = combined(neighbours, sides=np.add)
    neighbours["key"] = split_key(neighbours["key"])[0]
    return neighbours


def _neighbours_of_small(contacts: Table, groups: Forest, small: Table) -> tuple[Rows, Rows]:
    """Return the large neighbours of small groups, and their small neighbours."""
    rows = contacts.read()
    ends = groups.roots_of(np.concatenate(split_key(rows["key"]))).reshape(2, -1)
    is_small = small.look_up(ends.ravel())[0].reshape(ends.shape) & (ends[0] != ends[1])

    def neighbours(wanted: np.ndarray) -> Rows:
        others = ends[::-1][wanted]
        sides = np.broadcast_to(rows["sides"], ends.shape)[wanted]
        return _summed(rows_of(_NEIGHBOUR, ends[wanted], other=others, sides=sides, owner=others))

    return neighbours(is_small & ~is_small[::-1]), neighbours(is_small & is_small[::-1])


def _accept(offers: Table, recent: list[Table]) -> tuple[Rows]:
    """Give each group its best offer, unless it got an owner in one of the `recent` rounds."""
    rows = _summed(offers.read())
    # Of neighbours with equally many sides, the next higher one wins, or else the lowest.
    best = best_of(rows, -rows["sides"], rows["other"] < rows["key"], rows["other"])
    for owners in recent:
        best = select(best, ~owners.look_up(best["key"])[0])
    return (rows_of(_OWNER, best["key"], owner=best["owner"]),)


def _offer_to_neighbours(owners: Table, among_small: Table) -> tuple[Rows]:
    rows = owners.read()
    offers = (
        rows_of(
            _NEIGHBOUR,
            found["other"],
            other=found["key"],
            sides=found["sides"],
            owner=rows["owner"][places],
        )
        for places, found in among_small.matches(np.ascontiguousarray(rows["key"]))
    )
    return (concatenate(_NEIGHBOUR, offers),)


def _final_owners(owners: Table) -> tuple[Rows]:
    return (combined(owners.read(), owner=np.maximum),)
