"""The connected sets of a graph whose links are a table. The lowest member of a set is its root.

A link is stored under its higher end. The call that has a range of the links joins them in memory,
and gives each member in its range a lower parent. What it has learnt about members below its range
becomes the links of the next level. Each level is far smaller than the one before it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfdask.compiled.union_find import components
from mfdask.tables.rows import Keys, Rows, row_type, rows_of
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

LINK = row_type(lower="<i8")


def links_between(a: Keys, b: Keys) -> Rows:
    """Return a link from each of `a` to that of `b`, unless they are the same."""
    a, b = a[a != b], b[a != b]
    return rows_of(LINK, np.maximum(a, b), lower=np.minimum(a, b))


@dataclass(frozen=True)
class Forest:
    """Tables of parents. The members of a level are roots in all the levels before it."""

    levels: tuple[Table, ...] = ()

    def then(self, later: "Forest") -> "Forest":
        """Return the forest in which the roots of this one are joined as in `later`."""
        return Forest(self.levels + later.levels)

    def roots_of(self, members: Keys) -> Keys:
        """Return the root of each member. One without links is its own root."""
        if not self.levels:
            return members
        roots, inverse = np.unique(members, return_inverse=True)
        for level in self.levels:
            climbing = np.arange(len(roots))
            while len(climbing):
                has_parent, parents = level.look_up(roots[climbing])
                climbing = climbing[has_parent]
                roots[climbing] = parents["lower"][has_parent]
        return roots[inverse]


def connect(steps: Steps, links: Table) -> Forest:
    """Return the forest of the sets that these links connect."""
    forest = Forest()
    while len(links):
        parents, remaining = steps.run(_join, links, [LINK, LINK])
        level = Forest((parents,))
        (links,) = steps.run(partial(_between_roots, level=level), remaining, [LINK])
        forest = forest.then(level)
    return forest


def _join(links: Table) -> tuple[Rows, Rows]:
    """Return the parents of the members in this range, and the links among those below it."""
    rows = links.read()
    members, ends = np.unique(np.append(rows["key"], rows["lower"]), return_inverse=True)
    sets = components(len(members), ends[: len(rows)], ends[len(rows) :])
    _, lowest = np.unique(sets, return_index=True)
    parents = links_between(members, members[lowest[sets]])
    below = np.searchsorted(parents["key"], links.low)
    return parents[below:], parents[:below]


def _between_roots(links: Table, level: Forest) -> tuple[Rows]:
    rows = links.read()
    roots = level.roots_of(np.append(rows["key"], rows["lower"]))
    return (links_between(roots[: len(rows)], roots[len(rows) :]),)
