"""Joining the parts that chunks have found into *sets*, such as regions or objects.

The row of a part has its first pixel as the key, and the columns `pixels` and `address`. The
address is the `pair_key` of its chunk and its number there. Sets are numbered in the order of their
first pixels, so nothing depends on the chunks.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfdask.tables.forest import Forest, connect
from mfdask.tables.rows import Keys, Rows, concatenate, select
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table


@dataclass(frozen=True)
class Joining:
    """What a set is made of, and what is stored of it."""

    merged: Callable[[Rows], Rows]  # It returns one row for all parts that have the same key.
    # It takes some sets and their numbers, and returns rows of the types `makes`. The first table
    # has a row for each set, which is then stored under the address of each of its parts.
    describe: Callable[[Rows, Keys], Sequence[Rows]]
    makes: Sequence[np.dtype[np.void]]
    min_size: int = 1  # Sets of fewer pixels are left out.
    weight: int = 1  # the size of a part's row, in usual rows

    def join(
        self, steps: Steps, parts: Table, links: Table, *, keep: bool
    ) -> tuple[Forest, list[Table]]:
        """Return the way from each part to the first of its set, and the tables of `describe`."""
        forest = connect(steps, links)
        if len(links):
            by_set = partial(_by_set, forest=forest)
            (parts,) = steps.run(by_set, parts, [parts.dtype], weight=self.weight)
        count = self._count if self.min_size > 1 else Table.count_keys
        tables = steps.run(
            self._number, parts, self.makes, keep=keep, weight=self.weight, counting=count
        )
        return forest, tables

    def _sets(self, parts: Table) -> Rows:
        # One set may have a great many parts, so these are read piece by piece.
        sets = self.merged(concatenate(parts.dtype, map(self.merged, parts.pieces())))
        return select(sets, sets["pixels"] >= self.min_size) if self.min_size > 1 else sets

    def _count(self, parts: Table) -> int:
        return len(self._sets(parts))

    def _number(self, parts: Table, first_number: int) -> Sequence[Rows]:
        sets = self._sets(parts)
        keys = sets["key"].copy()
        of_sets, *others = self.describe(sets, first_number + np.arange(len(sets)))
        return concatenate(of_sets.dtype, _for_parts(parts, keys, of_sets)), *others


def _by_set(parts: Table, forest: Forest) -> tuple[Rows]:
    """Give each part the key of its set's first part, which stays ahead of the others."""
    rows = parts.read()
    rows["key"] = forest.roots_of(rows["key"])
    return (rows,)


def _for_parts(parts: Table, keys: Keys, of_sets: Rows) -> Iterator[Rows]:
    """Yield for each part the row of its set, if that is among those with these `keys`."""
    for piece in parts.pieces() if len(keys) else ():
        places = np.minimum(np.searchsorted(keys, piece["key"]), len(keys) - 1)
        found = keys[places] == piece["key"]
        rows = select(of_sets, places[found])
        rows["key"] = piece["address"][found]
        yield rows
