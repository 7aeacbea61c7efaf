"""Joining the parts of all chunks into objects, and finding the new labels of small objects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfdask.errors import InputError
from mfdask.labelling.objects.parts import PART_CONTACT, merged
from mfdask.tables.absorbing import absorb_small
from mfdask.tables.forest import LINK, Forest, links_between
from mfdask.tables.joining import Joining
from mfdask.tables.rows import Keys, Rows, combined, pair_key, row_type, rows_of, select
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The keys of these two are the addresses of parts.
OBJECT_OF_PART = row_type(object="<i4")
NEW_LABEL = row_type(label="<i2")
# The key is that of an object's first part.
_NUMBER = row_type(object="<i8")
# The key is the `pair_key` of two objects.
_CONTACT = row_type(sides="<i8")
# The row of a part takes the memory of this number of usual rows.
_PART_WEIGHT = 2
_MOST_OBJECTS = 2**31 - 1


class Objects(NamedTuple):
    """The tables that joining makes."""

    measures: Table  # a row like a part's for each object, whose number is the key
    of_parts: Table
    numbers: Table
    forest: Forest  # from the key of a part to that of its object's first part
    contacts: Table  # between parts of different chunks


def find_objects(steps: Steps, parts: Table, sides: Table, *, keep: bool) -> Objects:
    """Return the objects. With `keep`, their measures and parts outlast the steps."""
    links, contacts = steps.run(_pair_sides, sides, [LINK, PART_CONTACT])
    makes = [OBJECT_OF_PART, parts.dtype, _NUMBER]
    joining = Joining(merged, _describe, makes, weight=_PART_WEIGHT)
    forest, (of_parts, measures, numbers) = joining.join(steps, parts, links, keep=keep)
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


def _describe(objects: Rows, numbers: Keys) -> tuple[Rows, Rows, Rows]:
    if numbers.max(initial=0) >= _MOST_OBJECTS:
        raise InputError(f"there are more than {_MOST_OBJECTS:,} objects; give wider weights")
    by_first_part = rows_of(_NUMBER, objects["key"], object=numbers)
    objects["key"] = numbers
    return rows_of(OBJECT_OF_PART, numbers, object=numbers), objects, by_first_part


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
