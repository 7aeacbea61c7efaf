"""The sizes of a result's grains, in a form that does not grow with their number."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.table_arrays import read_rows, row_ranges

# How many of the largest grains are remembered.
LARGEST_GRAINS = 100
_COLUMNS = ["phase", "pixels", "diameter"]


@dataclass(frozen=True)
class GrainSizes:
    """The number of grains of each phase and size. n pixels allow fewer than √(2n) sizes."""

    # These have one row for each phase and size.
    phase: NDArray[np.int16]
    pixels: NDArray[np.int64]
    diameter: NDArray[np.float64]
    count: NDArray[np.int64]
    whole: NDArray[np.int64]  # how many of them are not cut, or 0 if the result does not say
    # The rows of the largest grains in the result's table, the largest first.
    largest: NDArray[np.intp]

    @classmethod
    def of(cls, result: xr.Dataset) -> "GrainSizes":
        """Read the table of a result that has grains, one stored chunk at a time."""
        counts = None
        largest, their_pixels = np.zeros(0, np.intp), np.zeros(0, np.int64)
        for start, stop in row_ranges(result.sizes["grain"]):
            rows = {n: read_rows(result.variables[f"grain_{n}"], start, stop) for n in _COLUMNS}
            whole: Any = False
            if "grain_cut" in result:
                whole = ~read_rows(result.variables["grain_cut"], start, stop)
            table = pd.DataFrame(rows).assign(count=1, whole=whole)
            found = table.groupby(_COLUMNS, sort=False).sum()
            counts = found if counts is None else counts.add(found, fill_value=0)
            pixels = np.append(their_pixels, rows["pixels"])
            best = np.argsort(-pixels, kind="stable")[:LARGEST_GRAINS]
            largest, their_pixels = np.append(largest, np.arange(start, stop))[best], pixels[best]
        assert counts is not None
        columns = {name: counts.index.get_level_values(name).to_numpy() for name in _COLUMNS}
        columns |= {name: counts[name].to_numpy(np.int64) for name in ("count", "whole")}
        return cls(**columns, largest=largest)

    def without_cut_grains(self) -> "GrainSizes":
        return replace(self, count=self.whole)

    def mean_diameter(self, phase: int) -> float:
        return float(np.average(self.diameter, weights=self.count * (self.phase == phase)))

    def median_diameter(self, phase: int | None = None) -> float:
        """Return the median diameter of the grains of one phase, or of all grains."""
        order = np.argsort(self.diameter)
        counts = self.count if phase is None else self.count * (self.phase == phase)
        ends = np.cumsum(counts[order])
        middle = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
        return float(self.diameter[order[middle]].mean())
