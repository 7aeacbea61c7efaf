"""Merging regions into groups, where most of the pixel sides between them are low.

A side is *low* if its misorientation is below the threshold angle. A small region between two
grains may be similar to both, and must not connect them. So in each round a group merges only
across its best boundary, and only into a group with at least as long a perimeter. Then the votes
are counted again.

A group that has no mostly low boundary is *settled*. It can never get one, since a sum of other
boundaries is not mostly low either. So the rounds soon work on very small tables.
"""

from functools import partial

import numpy as np

from mfdask.tables.forest import LINK, Forest, connect, links_between
from mfdask.tables.rows import (
    Keys,
    Rows,
    best_of,
    combined,
    pair_key,
    row_type,
    rows_of,
    select,
    split_key,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The key is that of `contact_key`. A pair of a group with itself has its sides to settled groups.
_VOTES = row_type(sides="<i8", low_sides="<i8")
# The keys of these three are groups.
_UNSETTLED = row_type()
_PERIMETER = row_type(sides="<i8")
_CHOICE = row_type(other="<i8", high_minus_low="<i8")


def contact_key(a: Keys, b: Keys) -> Keys:
    """Return the key for a pair of regions or groups.

    The higher number comes first. The lower may be that of a matrix around millions of grains, but
    the pairs in one range of these keys lie close together, so looking up their ends is cheap.
    """
    return pair_key(np.maximum(a, b), np.minimum(a, b))


def merge_by_vote(steps: Steps, contacts: Table) -> Forest:
    """Return the groups. `contacts` needs the key and the columns of `_VOTES`."""
    groups = Forest()
    while True:
        mostly_low, unsettled = steps.run(_count_votes, contacts, [_VOTES, _UNSETTLED])
        if not len(mostly_low):
            return groups
        contacts, perimeters = steps.run(
            partial(_drop_settled, unsettled=unsettled), contacts, [_VOTES, _PERIMETER]
        )
        (choices,) = steps.run(partial(_offer, perimeters=perimeters), mostly_low, [_CHOICE])
        (links,) = steps.run(_choose, choices, [LINK])
        merged = connect(steps, links)
        (contacts,) = steps.run(partial(_after_merging, merged=merged), contacts, [_VOTES])
        groups = groups.then(merged)


def _summed(keys: Keys, sides: Keys, low_sides: Keys) -> Rows:
    votes = rows_of(_VOTES, keys, sides=sides, low_sides=low_sides)
    return combined(votes, sides=np.add, low_sides=np.add)


def _read_votes(contacts: Table) -> Rows:
    rows = contacts.read()
    return _summed(rows["key"], rows["sides"], rows["low_sides"])


def _count_votes(contacts: Table) -> tuple[Rows, Rows]:
    """Return the mostly low boundaries, and the groups that have one."""
    votes = _read_votes(contacts)
    mostly_low = select(votes, 2 * votes["low_sides"] > votes["sides"])
    return mostly_low, rows_of(_UNSETTLED, np.unique(split_key(mostly_low["key"])))


def _drop_settled(contacts: Table, unsettled: Table) -> tuple[Rows, Rows]:
    """Return the votes that can still matter, and what they add to the groups' perimeters."""
    votes = _read_votes(contacts)
    ends = np.stack(split_key(votes["key"]))
    is_unsettled = unsettled.look_up(ends.ravel())[0].reshape(ends.shape)
    matters = is_unsettled.any(axis=0)
    ends = np.where(is_unsettled, ends, ends[::-1])[:, matters]
    sides, is_pair = votes["sides"][matters], ends[0] != ends[1]
    perimeters = rows_of(
        _PERIMETER, np.append(ends[0], ends[1, is_pair]), sides=np.append(sides, sides[is_pair])
    )
    return (
        _summed(contact_key(*ends), sides, votes["low_sides"][matters] * is_pair),
        combined(perimeters, sides=np.add),
    )


def _offer(mostly_low: Table, perimeters: Table) -> tuple[Rows]:
    """Offer each mostly low boundary to the group that has the shorter perimeter."""
    votes = mostly_low.read()
    higher, lower = split_key(votes["key"])
    groups, ends = np.unique(np.append(higher, lower), return_inverse=True)
    lengths = np.zeros(len(groups), np.int64)
    for places, rows in perimeters.matches(groups):
        np.add.at(lengths, places, rows["sides"])
    to_lower = lengths[ends[len(votes) :]] < lengths[ends[: len(votes)]]
    choices = rows_of(
        _CHOICE,
        np.where(to_lower, lower, higher),
        other=np.where(to_lower, higher, lower),
        high_minus_low=votes["sides"] - 2 * votes["low_sides"],
    )
    return (_best(choices),)


def _best(choices: Rows) -> Rows:
    return best_of(choices, choices["high_minus_low"], choices["other"])


def _choose(choices: Table) -> tuple[Rows]:
    best = _best(choices.read())
    return (links_between(best["key"], best["other"]),)


def _after_merging(contacts: Table, merged: Forest) -> tuple[Rows]:
    """Return the votes between the merged groups."""
    votes = contacts.read()
    before = np.stack(split_key(votes["key"]))
    after = merged.roots_of(before.ravel()).reshape(before.shape)
    stays = (after[0] != after[1]) | (before[0] == before[1])
    keys = contact_key(*after[:, stays])
    return (_summed(keys, votes["sides"][stays], votes["low_sides"][stays]),)
