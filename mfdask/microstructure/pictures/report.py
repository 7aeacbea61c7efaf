"""What the report says of grains."""

import shlex
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.table_arrays import take_rows
from mfdask.microstructure.pictures import children, measures
from mfdask.microstructure.pictures.boundary_totals import BoundaryTotals
from mfdask.microstructure.pictures.grain_sizes import GrainSizes
from mfdask.microstructure.summary import stored_size_number_note
from mfdask.plot.orientations import phase_names
from mfdask.plot.report_parts import (
    Advice,
    Picture,
    Report,
    Table,
    columns_of,
    heading,
    listed_rows,
)
from mfdask.plot.scene import ResultScene

_FINDINGS = (
    "grain_size_number",
    "grain_size_number_without_twins",
    "weighted_mean_diameter",
    "twin_fraction",
    "twin_fractions",
    "parents",
    "phase_fractions_before",
    "phase_fractions_after",
    "likely_pseudo_symmetry",
    "relationship_is_shown",
    *children.FIGURES,
)


def report_on(
    scene: ResultScene, sizes: GrainSizes | None, totals: BoundaryTotals, *, is_volume: bool
) -> Report:
    """Return the report. `sizes` is None if there are no grains."""
    result, views = scene.result, scene.own_views()
    numbers = {"grains": f"{scene.count():,}"}
    sections: list[Picture | Table] = children.sections(result)
    if sizes:
        unit = result["grain_diameter"].attrs.get("units", "")
        numbers["median diameter"] = f"{sizes.median_diameter():.3g} {unit}"
        numbers |= _grain_numbers(result, unit, "volume" if is_volume else "area")
        names = np.array(["", *phase_names(scene.attrs)])
        sections += [Picture("Grain sizes", "sizes"), _phase_table(result, sizes, names)]
        if "grain_sphericity" in result:
            sections.append(Picture("Grain shapes", "shapes"))
        if "boundaries" in views:
            sections.append(Picture("Boundaries", "boundaries"))
        if totals.counts.any():
            sections.append(_boundary_table(totals, is_volume))
        if totals.by_angle.any() or totals.between_phases:
            sections.append(Picture("Misorientations", "misorientations"))
        sections += [Picture(title, n) for n, title in measures.TITLES.items() if n in views]
        sections += [Picture("Pole figures", "poles"), _grain_table(result, sizes, names)]
    points = result["status"].size - result.attrs["masked"]
    states = {"points changed": "changed", "points filled": "filled", "points empty": "left_empty"}
    numbers |= {what: f"{result.attrs[name] / points:.1%}" for what, name in states.items()}
    advice = [_pseudo_symmetry(each) for each in result.attrs.get("likely_pseudo_symmetry") or ()]
    advice += children.advice(result)
    if note := stored_size_number_note(result):
        advice.append(Advice("The ASTM grain size number misleads.", note))
    return Report(numbers, sections, children.remark(result), advice, findings=_FINDINGS)


def _pseudo_symmetry(rotation: object) -> Advice:
    return Advice(
        "A pseudo-symmetry is likely.",
        "Many single points differ from their grains by the same rotation, so some small grains "
        "and twins may be errors of the indexing. If the indexing confuses these orientations, "
        "find the grains again with",
        f"--pseudo-symmetry {shlex.quote(str(rotation))}",
    )


def _grain_numbers(result: xr.Dataset, unit: str, measure: str) -> dict[str, str]:
    """Return the figures of the grains that a result has. One of an earlier release has none."""
    attrs = result.attrs
    figures = {
        "weighted_mean_diameter": (f"mean diameter by {measure}", ".3g", f" {unit}"),
        "grain_size_number": ("ASTM grain size number, with twins as grains", ".1f", ""),
        "grain_size_number_without_twins": ("ASTM grain size number without twins", ".1f", ""),
        "twin_fraction": ("twin boundaries", ".1%", ""),
        "parents": ("grains joined over twins", ",.0f", ""),
    }
    numbers = {
        caption: f"{float(attrs[name]):{form}}{suffix}"
        for name, (caption, form, suffix) in figures.items()
        if attrs.get(name) is not None
    }
    for name in measures.TITLES:
        if name in result:
            angles = result[name].variable.astype(np.float64)
            totals = xr.Dataset({"sum": angles.sum(), "count": angles.count()}).compute()
            if totals["count"]:
                numbers[f"mean {measures.short_name(name)}"] = (
                    f"{float(totals['sum'] / totals['count']):.2f}°"
                )
    return numbers


def _phase_table(result: xr.Dataset, sizes: GrainSizes, names: NDArray[np.str_]) -> Table:
    """Return a table with a row for each phase, also for one that cleaning has removed."""
    pixels = sizes.count * sizes.pixels
    unit = result["grain_diameter"].attrs.get("units", "")
    before = np.array([0, *result.attrs.get("phase_fractions_before", ())], float)
    listed = np.union1d(sizes.phase, np.flatnonzero(before))
    counts = {n: sizes.count[sizes.phase == n].sum() for n in listed}
    columns: dict[str, Iterable[Any]] = {"phase": names[listed], "grains": counts.values()}
    if before.any():
        columns["share in the input"] = [f"{share:.1%}" for share in before[listed]]
    shares = [pixels[sizes.phase == n].sum() / pixels.sum() for n in listed]
    columns["share of the points"] = [f"{share:.1%}" for share in shares]
    for name, measure in (("mean", sizes.mean_diameter), ("median", sizes.median_diameter)):
        columns[f"{name} diameter ({unit})"] = [measure(n) if counts[n] else "" for n in listed]
    if "grain_cut" in result:
        whole = sizes.without_cut_grains()
        counts = {n: whole.count[whole.phase == n].sum() for n in listed}
        columns["whole grains"] = counts.values()
        means = [whole.mean_diameter(n) if counts[n] else "" for n in listed]
        columns[f"mean diameter of whole grains ({unit})"] = means
    return Table("Grains by phase", columns)


def _boundary_table(totals: BoundaryTotals, is_volume: bool) -> Table:
    kinds = totals.listed
    measure = ("" if totals.is_smooth else "staircase ") + ("area" if is_volume else "length")
    columns: dict[str, Iterable[Any]] = {
        "kind": [totals.names[kind] for kind in kinds],
        "pairs of grains": [f"{count:,}" for count in totals.counts[kinds]],
        heading(measure, totals.unit): totals.lengths[kinds],
        "share": [f"{share:.1%}" for share in totals.shares[kinds]],
    }
    return Table("Boundaries by kind", columns)


def _grain_table(result: xr.Dataset, sizes: GrainSizes, names: NDArray[np.str_]) -> Table:
    """Return a table with a row for each large grain."""
    rows, title = listed_rows(sizes.largest, result.sizes["grain"], "grains")
    headings = {
        "grain_pixels": "points",
        "grain_size": "size",
        "grain_diameter": "diameter",
        "grain_cut": "cut",
        "grain_aspect_ratio": "aspect ratio",
        "grain_sphericity": "sphericity",
        "grain_neighbors": "neighbours",
        "grain_spread": "spread",
        "grain_kam": "KAM",
        "grain_parent": "group of twins",
        "grain_edge": "at the edge",
    }
    columns = columns_of(result, headings, rows)
    phase = take_rows(result.variables["grain_phase"], rows)
    return Table(title, {"grain": rows, "phase": names[phase], **columns})
