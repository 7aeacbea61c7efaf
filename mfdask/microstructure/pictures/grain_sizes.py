"""The sizes of a result's grains, in a form that does not grow with their number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfdask.io.table_arrays import read_rows, row_ranges
from mfdask.plot.layout import Panel, printable
from mfdask.plot.palette import distinct_colours
from mfdask.plot.report_parts import MAX_ROWS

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
            best = np.argsort(-pixels, kind="stable")[:MAX_ROWS]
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


def histogram(
    sizes: GrainSizes, unit: str, *, weights: NDArray[Any], measure: str, names: Sequence[str]
) -> Panel:
    """Return a histogram of the grains' diameters, with the phases stacked.

    Each row of `sizes` counts with its weight. `measure` says what the weights are, such as "area".
    """
    diameters, count = sizes.diameter, sizes.count.sum()
    phases = [n for n in range(len(names)) if (sizes.phase == n + 1).any()]

    def draw(axes: Axes) -> None:
        bins = int(np.clip(math.sqrt(count) * 1.5, 5, 40))
        edges = np.linspace(0, diameters.max() * 1.001, bins + 1)
        bottom = np.zeros(bins)
        for n, colour in zip(phases, distinct_colours(np.array(phases)), strict=True):
            grains = sizes.phase == n + 1
            shares = weights[grains] / weights.sum()
            percent = 100 * np.histogram(diameters[grains], edges, weights=shares)[0]
            axes.bar(
                edges[:-1],
                percent,
                width=np.diff(edges),
                bottom=bottom,
                align="edge",
                color=colour / 255,
                edgecolor="w",
                linewidth=0.5,
            )
            bottom += percent
        if len(phases) > 1:
            axes.legend(axes.containers, [printable(names[n], 24) for n in phases], frameon=False)
        axes.set_xlabel(f"equivalent diameter ({printable(unit, 12)})")
        axes.set(ylabel=f"% of the {measure}", xlim=(0, edges[-1]))

    title = f"Sizes of {count:,} grains, as shares of the {measure}"
    return Panel(title, width=3.8, height=2.4, draw=draw, margins=(0.7, 0.45, 0.15))
