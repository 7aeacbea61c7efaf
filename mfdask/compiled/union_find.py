"""Disjoint sets of numbered members.

The array `roots` points from each member to a lower member of its set. The lowest member of a set
is its root, and points to itself.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel


@helper
def _root(roots: Any, i: Any) -> Any:
    while roots[i] != i:
        roots[i] = roots[roots[i]]
        i = roots[i]
    return i


@helper
def unite(roots: Any, i: Any, j: Any) -> None:
    """Join the sets of the members i and j."""
    a, b = _root(roots, i), _root(roots, j)
    roots[max(a, b)] = min(a, b)


@helper
def flatten(roots: Any) -> None:
    """Make each member point straight to its root."""
    for i in range(len(roots)):
        roots[i] = roots[roots[i]]


@kernel
def _unite_all(roots: Any, a: Any, b: Any) -> None:
    for n in range(len(a)):
        unite(roots, a[n], b[n])
    flatten(roots)


def components(count: int, a: NDArray[Any], b: NDArray[Any]) -> NDArray[np.int32]:
    """Return the set of each of `count` members, where each a[n] is linked to b[n].

    Sets are numbered from 0, in the order of their lowest members.
    """
    roots = np.arange(count)
    _unite_all(roots, a.astype(np.intp), b.astype(np.intp))
    return np.cumsum(roots == np.arange(count), dtype=np.int32)[roots] - 1
