"""Making, selecting and grouping the rows of a table in memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A 1-D array of records, whose first field is the key.
Rows = NDArray[np.void]
Keys = NDArray[np.int64]


def row_type(**columns: Any) -> np.dtype[np.void]:
    """Return the type of a row that has a key and these columns."""
    return np.dtype([("key", "<i8"), *columns.items()], align=True)


def rows_of(dtype: np.dtype[np.void], key: NDArray[Any], **columns: Any) -> Rows:
    """Return rows with these keys. A column that is not given is 0."""
    rows = np.zeros(len(key), dtype)
    for name, values in {"key": key, **columns}.items():
        rows[name] = values
    return rows


def _opaque(rows: Rows) -> Rows:
    # NumPy copies records field by field, but plain bytes all at once. That also copies the padding
    # between the fields, so a task that runs twice stores the same bytes.
    return rows.view(f"V{rows.itemsize}")


def select(rows: Rows, which: NDArray[Any]) -> Rows:
    """Return a copy of the rows at some positions, or of those where a flag is set."""
    positions = np.flatnonzero(which) if which.dtype == np.bool_ else which
    return _opaque(rows).take(positions).view(rows.dtype)


def concatenate(dtype: np.dtype[np.void], parts: Iterable[Rows]) -> Rows:
    return np.concatenate([_opaque(rows) for rows in (np.zeros(0, dtype), *parts)]).view(dtype)


def sorted_by_key(rows: Rows) -> Rows:
    """Return the rows in the order of their keys. Those with the same key keep their order."""
    keys = np.ascontiguousarray(rows["key"])
    return rows if (keys[1:] >= keys[:-1]).all() else select(rows, keys.argsort(kind="stable"))


def starts_of(keys: NDArray[Any]) -> NDArray[np.intp]:
    """Return where each distinct value begins in a sorted array."""
    is_new = np.ones(len(keys), np.bool_)
    is_new[1:] = keys[1:] != keys[:-1]
    return np.flatnonzero(is_new)


def combined(rows: Rows, **how: np.ufunc) -> Rows:
    """Return one row for each key, in order. `how` names the columns to reduce, as with `np.add`.

    The other columns are those of the first row that has the key.
    """
    rows = sorted_by_key(rows)
    starts = starts_of(rows["key"])
    result = select(rows, starts)
    if len(starts) < len(rows):
        for name, function in how.items():
            result[name] = function.reduceat(rows[name], starts)
    return result


def best_of(rows: Rows, *ranks: NDArray[Any]) -> Rows:
    """Return for each key, in order, its first row with the lowest ranks, the first rank first."""
    order = np.lexsort((*ranks[::-1], rows["key"]))
    return select(rows, order[starts_of(rows["key"][order])])


def pair_key(first: Any, second: Any) -> Keys:
    """Return keys that sort by `first` and then by `second`. Both are from 0 to 2³¹ − 1."""
    return np.asarray(np.asarray(first, np.int64) << 32 | second)


def split_key(keys: Keys) -> tuple[Keys, Keys]:
    """Undo `pair_key`."""
    return keys >> 32, keys & 0xFFFFFFFF
