"""Finding the twin boundaries, and joining the grains on their two sides into parent grains."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.crystal.quaternions import multiply
from mfdask.microstructure.laws import PhaseLaw
from mfdask.tables.forest import LINK, Forest, connect, links_between
from mfdask.tables.rows import Rows, row_type, rows_of
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The key is a grain. `is_first` says whether it is the lowest grain of its parent.
PARENT = row_type(parent="<i4", is_first="?")


def law_numbers(
    a: Rows, b: Rows, *, laws: Sequence[PhaseLaw], symmetry: Symmetries
) -> NDArray[np.int8]:
    """Return for each pair of grains the number of the first law that relates them, or 0."""
    numbers = np.zeros(len(a), np.int8)
    _, angles = align(a["orientation"], b["orientation"], a["phase"], symmetry=symmetry)
    for law in laws:
        _, (law_angle,) = align(law.variants[:1], np.eye(1, 4), np.array([law.phase]), symmetry)
        pairs = np.flatnonzero(
            (numbers == 0)
            & (a["phase"] == law.phase)
            & (b["phase"] == law.phase)
            & (np.abs(angles - law_angle) <= law.tolerance)
        )
        here, there, phases = a["orientation"][pairs], b["orientation"][pairs], a["phase"][pairs]
        for variant in law.variants:
            _, deviations = align(multiply(here, variant), there, phases, symmetry=symmetry)
            numbers[pairs[deviations <= law.tolerance]] = law.number
    return numbers


def find_parents(steps: Steps, grains: Table, boundaries: Table) -> Table:
    """Return each grain's parent. Parents are numbered in the order of their lowest grains."""
    (links,) = steps.run(_link_twins, boundaries, [LINK])
    forest = connect(steps, links)
    (of_roots,) = steps.run(
        partial(_number_roots, forest=forest),
        grains,
        [PARENT],
        counting=partial(_count_roots, forest=forest),
    )
    of_grains = partial(_parents_of_grains, forest=forest, of_roots=of_roots)
    return steps.run(of_grains, grains, [PARENT], keep=True)[0]


def _link_twins(boundaries: Table) -> tuple[Rows]:
    rows = boundaries.read()
    return (links_between(*rows["grains"][rows["twin"] > 0].T),)


def _roots_among(grains: Table, forest: Forest) -> NDArray[np.int64]:
    numbers = grains.read()["key"]
    return np.asarray(numbers[forest.roots_of(numbers) == numbers])


def _count_roots(grains: Table, forest: Forest) -> int:
    return len(_roots_among(grains, forest))


def _number_roots(grains: Table, first_number: int, forest: Forest) -> tuple[Rows]:
    roots = _roots_among(grains, forest)
    return (rows_of(PARENT, roots, parent=first_number + np.arange(len(roots))),)


def _parents_of_grains(grains: Table, forest: Forest, of_roots: Table) -> tuple[Rows]:
    numbers = grains.read()["key"]
    _, roots = of_roots.look_up(forest.roots_of(numbers))
    return (rows_of(PARENT, numbers, parent=roots["parent"], is_first=roots["key"] == numbers),)
