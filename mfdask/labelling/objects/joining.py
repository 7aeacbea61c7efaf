"""Joining the parts of all chunks into objects, and finding the new labels of small objects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfdask.errors import InputError
from mfdask.labelling.objects.parts import PART_CONTACT, merged
from mfdask.tables.absorbing import absorb_small
from mfdask.tables.forest import LINK, Forest, connect, links_between
from mfdask.tables.rows import (
    Rows,
    combined,
    concatenate,
    pair_key,
    row_type,
    rows_of,
    select,
    starts_of,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The keys of these two are the addresses of parts.
OBJECT_OF_PART = row_type(object="<i4")
NEW_LABEL = row_type(label="<i2")
# The key is that of an object's first part.
_NUMBER = row_type(object="<i8")
# The key is the `pair_key` of two objects.
_CONTACT = row_type(sides="<i8")
# The row of a part is so many times as large as a usual one.
_PART_WEIGHT = 2
_MOST_OBJECTS = 2**31 - 1


class Objects(NamedTuple):
    """The tables that joining makes."""

    measures: Table  # a row like a part's for each object, whose number is the key
    of_parts: Table
    numbers: Table
    forest: Forest  # from the key of a part to that of its object's first part
    contacts: Table  # between parts of different chunks


def join_parts(steps: Steps, parts: Table, sides: Table, *, keep: bool) -> Objects:
    """Return the objects. With `keep`, their measures and parts outlast the steps."""
    links, contacts = steps.run(_pair_sides, sides, [LINK, PART_CONTACT])
    forest = connect(steps, links)
    if len(links):
        by_object = partial(_by_object, forest=forest)
        (parts,) = steps.run(by_object, parts, [parts.dtype], weight=_PART_WEIGHT)
    measures, of_parts, numbers = steps.run(
        _number_objects,
        parts,
        [parts.dtype, OBJECT_OF_PART, _NUMBER],
        keep=keep,
        weight=_PART_WEIGHT,
        counting=_count_objects,
    )
    return Objects(measures, of_parts, numbers=numbers, forest=forest, contacts=contacts)


def _pair_sides(sides: Table) -> tuple[Rows, Rows]:
    """Return the links between parts of one label, and the contacts between the others."""
    rows = sides.read()
    shared = np.flatnonzero(rows["key"][1:] == rows["key"][:-1])
    a, b = select(rows, shared), select(rows, shared + 1)
    is_link = a["label"] == b["label"]
    # A long border between two parts would otherwise give a row for each of its pixels.
    is_new = np.ones(len(a), np.bool_)
    is_new[1:] = (a["part"][1:] != a["part"][:-1]) | (b["part"][1:] != b["part"][:-1])
    counts = np.diff(np.flatnonzero(is_new), append=len(a))
    first, second, is_link = a["part"][is_new], b["part"][is_new], is_link[is_new]
    contacts = rows_of(PART_CONTACT, first, other=second, sides=counts)
    return links_between(first[is_link], second[is_link]), select(contacts, ~is_link)


def _by_object(parts: Table, forest: Forest) -> tuple[Rows]:
    rows = parts.read()
    rows["key"] = forest.roots_of(rows["key"])
    return (rows,)


def _count_objects(parts: Table) -> int:
    keys = [np.zeros(0, np.int64), *(piece["key"].copy() for piece in parts.pieces())]
    return len(starts_of(np.sort(np.concatenate(keys))))


def _number_objects(parts: Table, first_number: int) -> tuple[Rows, Rows, Rows]:
    """Return the objects. One may have a great many parts, so these are read piece by piece."""
    objects = merged(concatenate(parts.dtype, map(merged, parts.pieces())))
    if first_number + len(objects) > _MOST_OBJECTS:
        raise InputError(f"there are more than {_MOST_OBJECTS:,} objects; give wider weights")
    keys = objects["key"].copy()
    objects["key"] = first_number + np.arange(len(objects))
    of_parts = (
        rows_of(OBJECT_OF_PART, p["address"], object=first_number + np.searchsorted(keys, p["key"]))
        for p in parts.pieces()
    )
    numbers = rows_of(_NUMBER, keys, object=objects["key"])
    return objects, concatenate(OBJECT_OF_PART, of_parts), numbers


def new_labels(steps: Steps, objects: Objects, contacts: Table, *, min_size: int) -> Table:
    """Return the label that each part of a small object takes from a neighbour, if it has one."""
    between = partial(_between_objects, forest=objects.forest, numbers=objects.numbers)
    (contacts,) = steps.run(between, contacts.together_with(objects.contacts), [_CONTACT])
    owners = absorb_small(
        steps, objects.measures, contacts, groups=Forest(), min_size=min_size, keep_largest=False
    )
    relabel = partial(_labels_of_owners, owners=owners, measures=objects.measures)
    return steps.run(relabel, objects.of_parts, [NEW_LABEL], keep=True, weight=_PART_WEIGHT)[0]


def _between_objects(contacts: Table, forest: Forest, numbers: Table) -> tuple[Rows]:
    rows = contacts.read()
    roots = forest.roots_of(np.append(rows["key"], rows["other"]))
    a, b = numbers.look_up(roots)[1]["object"].reshape(2, -1)
    keys = pair_key(np.minimum(a, b), np.maximum(a, b))
    return (combined(rows_of(_CONTACT, keys, sides=rows["sides"]), sides=np.add),)


def _labels_of_owners(of_parts: Table, owners: Table, measures: Table) -> tuple[Rows]:
    rows = of_parts.read()
    is_small, found = owners.look_up(rows["object"].astype(np.int64))
    moves = is_small & (found["owner"] >= 0)
    labels = measures.look_up(found["owner"][moves])[1]["label"]
    return (rows_of(NEW_LABEL, rows["key"][moves], label=labels),)
