"""The figures of a whole map that a result has as attributes, and the warnings that follow."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.grid.units import micrometres
from mfdask.io.table_arrays import read_rows, row_ranges

# By ASTM E112, the grain size number is this less log₂ of the mean area in µm².
_ASTM_OFFSET = 16.977
# What each grain size number counts. E112 takes a twin as a part of its parent grain.
_SIZE_NUMBERS = {
    "grain_size_number": "whole grains",
    "grain_size_number_without_twins": "whole parents",
}

# Sums over rows of the tables, by what is summed and the phase or law that it belongs to.
Totals = Counter[tuple[str, int]]


def grain_totals(columns: Mapping[str, NDArray[Any]]) -> Totals:
    """Return what some rows of the table of grains add to the totals."""
    size, is_whole = columns["grain_size"], ~columns["grain_cut"]
    totals = _by_number("pixels", columns["grain_phase"], columns["grain_pixels"])
    totals["size", 0] = size.sum()
    totals["weighted diameter", 0] = (size * columns["grain_diameter"]).sum()
    totals["size of whole grains", 0] = size[is_whole].sum()
    totals["whole grains", 0] = is_whole.sum()
    totals["parents", 0] = columns["is_first_of_parent"].sum()
    return totals


def boundary_totals(columns: Mapping[str, NDArray[Any]]) -> Totals:
    """Return what some rows of the table of boundaries add to the totals."""
    return _by_number("length", columns["boundary_twin"], columns["boundary_smooth_length"])


def _by_number(name: str, numbers: NDArray[Any], values: NDArray[Any]) -> Totals:
    return Counter({(name, n): total for n, total in enumerate(np.bincount(numbers, values))})


def _rounded(value: float) -> float:
    """Drop the digits that depend on the order of a sum."""
    return float(f"{value:.9g}")


def _shares(amounts: Sequence[float]) -> list[float]:
    return [_rounded(amount / (sum(amounts) or 1)) for amount in amounts]


def summary_attrs(
    totals: Totals, *, indexed: Sequence[int], laws: int, unit: str, is_volume: bool
) -> dict[str, Any]:
    """Return the attributes. `indexed` has the number of each phase's points in the input."""
    attrs: dict[str, Any] = {
        "weighted_mean_diameter": _rounded(totals["weighted diameter", 0] / totals["size", 0]),
        "phase_fractions_before": _shares(indexed),
        "phase_fractions_after": _shares([totals["pixels", n + 1] for n in range(len(indexed))]),
    }
    for name, counted in _SIZE_NUMBERS.items():
        if not is_volume and (length := micrometres(unit)) and totals[counted, 0]:
            mean_area = totals[f"size of {counted}", 0] / totals[counted, 0] * length**2
            attrs[name] = _rounded(_ASTM_OFFSET - math.log2(mean_area))
    if laws:
        _, *fractions = _shares([totals["length", n] for n in range(laws + 1)])
        attrs |= {"twin_fraction": _rounded(sum(fractions)), "twin_fractions": fractions}
        attrs["parents"] = int(totals["parents", 0])
    return attrs


def size_number_note(totals: Totals, attrs: Mapping[str, Any]) -> str | None:
    """Return what is wrong with the grain size numbers, if they leave out most of the area."""
    shares = {
        name: 1 - totals[f"size of {counted}", 0] / totals["size", 0]
        for name, counted in _SIZE_NUMBERS.items()
        if name in attrs and totals["size", 0]
    }
    found = [
        f"the {name.replace('_', ' ')} leaves out {math.floor(100 * _rounded(share))}% of the area"
        for name, share in shares.items()
        if _rounded(share) > 0.5
    ]
    if not found:
        return None
    return (
        f"The edge cuts the large grains: {', and '.join(found)}. Such a number describes only the "
        "small grains, and needs a larger map."
    )


def stored_size_number_note(result: xr.Dataset) -> str | None:
    """Do `size_number_note` for a result, if it has its table of grains."""
    if "grain_cut" not in result or not _SIZE_NUMBERS.keys() & result.attrs:
        return None

    def pieces(*names: str) -> Iterator[list[NDArray[Any]]]:
        for rows in row_ranges(result.sizes["grain"]):
            yield [read_rows(result.variables[f"grain_{name}"], *rows) for name in names]

    totals: Totals = Counter()
    for size, is_cut in pieces("size", "cut"):
        totals["size", 0] += size.sum()
        totals["size of whole grains", 0] += size[~is_cut].sum()
    if "grain_parent" in result:
        is_whole = np.ones(result.attrs["parents"], np.bool_)
        for parent, is_cut in pieces("parent", "cut"):
            is_whole[parent[is_cut]] = False
        for parent, size in pieces("parent", "size"):
            totals["size of whole parents", 0] += size[is_whole[parent]].sum()
    return size_number_note(totals, result.attrs)


def warn_of_lost_phases(
    totals: Totals, *, indexed: Sequence[int], names: Sequence[str], min_size: int
) -> None:
    """Warn of each phase that cleaning has left with less than half of its points."""
    for number, (name, before) in enumerate(zip(names, indexed, strict=True), start=1):
        if 2 * (after := int(totals["pixels", number])) < before:
            warn(
                f"{name} had {before:,} point(s), and has {after:,} after cleaning; if it forms "
                f"real particles that are smaller than --min-size {min_size}, lower that"
            )
