"""The distributions of the shapes of a result's grains, counted one stored chunk at a time."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mfdask.io.table_arrays import read_rows, row_ranges
from mfdask.microstructure.exports.csv_tables import major_axis_angles
from mfdask.plot import charts
from mfdask.plot.layout import CURVE_COLOUR, Panel, printable

_COLUMNS = ("aspect_ratio", "sphericity", "neighbors", "axis_direction", "cut")


class _Bins(NamedTuple):
    title: str
    label: str
    edges: NDArray[Any]  # The last bin also counts all larger values.


def _measures(rows: dict[str, NDArray[Any]], axes: list[str]) -> list[tuple[_Bins, NDArray[Any]]]:
    directions = rows["axis_direction"]
    is_map = directions.shape[1] == 2
    counts = np.arange(22 if is_map else 42) - 0.5
    ratios, fractions = np.linspace(1, 6, 26), np.linspace(0, 1, 26)
    measures = [
        (_Bins("Aspect ratios", "aspect ratio, to 6 and over", ratios), rows["aspect_ratio"]),
        (_Bins("Sphericities", "sphericity", fractions), rows["sphericity"]),
        (_Bins("Neighbours", f"number, to {len(counts) - 2} and over", counts), rows["neighbors"]),
    ]
    if is_map:
        bins = _Bins("Longest axes", "degrees from x towards y", np.arange(0, 181, 10))
        return [*measures, (bins, major_axis_angles(directions, axes))]
    # Random directions have evenly spread cosines, but not angles.
    for n, name in enumerate(printable(axis, 12) for axis in axes):
        bins = _Bins(f"Longest axes against {name}", "cosine: 1 is parallel", fractions)
        measures.append((bins, np.abs(directions[:, 0, n])))
    return measures


def panels(result: xr.Dataset) -> list[Panel]:
    """Return a histogram for each measure. Cut grains are left out, as their shapes are unknown."""
    counts: dict[str, Any] = {}
    whole = 0
    for span in row_ranges(result.sizes["grain"]):
        rows = {name: read_rows(result.variables[f"grain_{name}"], *span) for name in _COLUMNS}
        rows = {name: values[~rows["cut"]] for name, values in rows.items()}
        measures = _measures(rows, result["axis"].values.tolist())
        whole += len(rows["cut"])
        for bins, values in measures:
            found, _ = np.histogram(np.minimum(values, bins.edges[-1]), bins.edges)
            counts[bins.title] = counts.get(bins.title, 0) + found
    if not whole:
        return [charts.note("Every grain is cut by an edge, so no shape is known.")]
    return [_histogram(bins, counts[bins.title], whole) for bins, _ in measures]


def _histogram(bins: _Bins, counts: NDArray[np.int64], whole: int) -> Panel:
    def draw(axes: Axes) -> None:
        edges, shares = bins.edges, 100 * counts / whole
        axes.bar(edges[:-1], shares, np.diff(edges), align="edge", fc=CURVE_COLOUR, ec="w", lw=0.5)
        axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 3, 5, 10]))
        axes.set(xlabel=bins.label, xlim=edges[[0, -1]], ylabel=f"% of {whole:,} whole grains")

    return Panel(bins.title, width=3.8, height=2.0, draw=draw, margins=(0.7, 0.45, 0.15))
