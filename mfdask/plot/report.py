"""The report: one HTML page about a result, with its pictures embedded."""

import base64
import io
import json
import shlex
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from mfdask.io.table_arrays import take_rows
from mfdask.plot import measures, views
from mfdask.plot.grain_sizes import LARGEST_GRAINS
from mfdask.plot.layout import save
from mfdask.plot.orientations import phase_names
from mfdask.plot.scene import Scene
from mfdask.results import CHANGED, EMPTY, FILLED, TENSOR_MEASURES

_MAX_ROWS = LARGEST_GRAINS
_DPI = 160
_STOP_REASONS = {
    "tolerance": "the entropy fell below the tolerance",
    "max_iterations": "the limit of iterations was reached",
}
# These attributes of a result are left out of its table of parameters.
_NOT_PARAMETERS = {
    "mfdask",
    "contents",
    "input_attrs",
    "shape",
    "iterations",
    "converged",
    "stop_reason",
    "masked",
    "missing",
    "grain_size_number",
    "grain_size_number_without_twins",
    "weighted_mean_diameter",
    "twin_fraction",
    "twin_fractions",
    "parents",
    "phase_fractions_before",
    "phase_fractions_after",
    "likely_pseudo_symmetry",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 2em auto;
  max-width: 64em; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 } h1 + p { color: #555; margin-top: .2em }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ddd }
dl { display: flex; flex-wrap: wrap; gap: .6em } dt { color: #555; font-size: .85em }
dl div { background: #f2f5f9; border-radius: 6px; padding: .5em 1em }
dd { margin: 0; font-size: 1.3em; font-weight: 600 }
aside { background: #fff6dd; border-left: 4px solid #e0a100; padding: .1em 1em; margin: 1em 0 }
aside code { display: inline-block }
img { max-width: 100%; height: auto } section { break-inside: avoid }
.table { overflow: auto; max-height: 32em } .table.whole { max-height: none }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92em }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
th { position: sticky; top: 0; background: #fff; border-color: #999; white-space: normal;
  overflow-wrap: normal; vertical-align: bottom }
.whole th, .whole td { text-align: left } .whole td + td { white-space: normal }
@media print { .table { max-height: none } }
"""


def page(scene: Scene, name: str) -> str:
    """Return the HTML of the report on a result that is called `name`.

    A result can come from anyone, so every text from it is escaped, and the page may load nothing.
    """
    result = scene.result
    assert result is not None
    attrs = result.attrs
    view_names = views.available(scene)
    reason = _STOP_REASONS.get(attrs["stop_reason"], "nothing changed any more")
    # Finding grains limits the iterations on purpose, so its reason to stop would only mislead.
    stop = "" if scene.has_grains else f" The filter stopped because {reason}."
    numbers = "".join(
        f"<div><dt>{escape(what)}</dt><dd>{escape(value)}</dd></div>"
        for what, value in _key_numbers(scene, result).items()
    )
    parts = [
        f"<h1>{escape(name)}</h1>",
        f"<p>{'Grains' if scene.has_grains else 'Labels'} from mfdask "
        f"{escape(str(attrs['mfdask_version']))}.{stop}</p>",
        f"<dl>{numbers}</dl>",
        *map(_pseudo_symmetry_advice, attrs.get("likely_pseudo_symmetry") or ()),
        _picture_section(
            scene, view_names[0], "Before and after" if "compare" in view_names else "Result"
        ),
    ]
    if scene.field is None:
        parts.append(
            "<p>The input is not shown. To show it, name it with <code>--input</code>.</p>"
        )
    if scene.kind == "orientation" and len(phase_names(scene.attrs)) > 1:
        parts.append(_picture_section(scene, "phases", "Phases"))
    if "sizes" in view_names:
        parts += [_picture_section(scene, "sizes", "Grain sizes"), _phase_table(scene, result)]
        parts += [*_measure_sections(scene, view_names), _grain_table(scene, result)]
    elif not scene.has_grains:
        parts += [_picture_section(scene, "priors", "Priors"), _label_table(result)]
    parts.append(_picture_section(scene, "entropy", "Entropy"))
    if notes := scene.attrs.get("notes"):
        items = "".join(f"<li>{escape(str(note))}</li>" for note in notes)
        parts.append(_section("How the input was read", f"<ul>{items}</ul>"))
    given = {k: v for k, v in attrs.items() if k not in _NOT_PARAMETERS and v not in (None, {})}
    settings = [
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in given.values()
    ]
    parts.append(
        _table_section("Parameters", {"name": list(given), "value": settings}, "table whole")
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(name)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _pseudo_symmetry_advice(rotation: object) -> str:
    option = f"--pseudo-symmetry {shlex.quote(str(rotation))}"
    return (
        "<aside><p><strong>A pseudo-symmetry is likely.</strong> Many single points differ from "
        "their grains by the same rotation, so some small grains and twins may be errors of the "
        "indexing. If the indexing confuses these orientations, find the grains again with "
        f"<code>{escape(option)}</code>.</p></aside>"
    )


def _measure_sections(scene: Scene, view_names: Sequence[str]) -> list[str]:
    """Return the sections on the boundaries, the angles within grains, and the texture."""
    parts = []
    if "boundaries" in view_names:
        parts.append(_picture_section(scene, "boundaries", "Boundaries"))
    if scene.boundary_totals.counts.any():
        parts.append(_boundary_table(scene))
    if scene.boundary_totals.by_angle.any():
        parts.append(_picture_section(scene, "misorientations", "Misorientations"))
    for name, title in measures.TITLES.items():
        if name in view_names:
            parts.append(_picture_section(scene, name, title))
    return [*parts, _picture_section(scene, "poles", "Pole figures")]


def _key_numbers(scene: Scene, result: xr.Dataset) -> dict[str, str]:
    """Return the numbers at the top of the page, by their captions."""
    attrs = result.attrs
    numbers = {"grid": " × ".join(map(str, attrs["shape"])), "manifold": str(attrs["manifold"])}
    if scene.has_grains:
        numbers["grains"] = f"{result.sizes['grain']:,}"
        if result.sizes["grain"]:
            unit = result["grain_diameter"].attrs.get("units", "")
            numbers["median diameter"] = f"{scene.grain_sizes.median_diameter():.3g} {unit}"
            numbers |= _grain_numbers(result, unit, "volume" if scene.is_volume else "area")
        states = {"points changed": CHANGED, "points filled": FILLED, "points empty": EMPTY}
        shares = xr.Dataset({k: (result["status"] == n).mean() for k, n in states.items()})
        numbers |= {str(what): f"{float(share):.1%}" for what, share in shares.compute().items()}
    else:
        used = np.count_nonzero(result["label_pixels"].values)
        numbers["labels used"] = f"{used:,} of {result.sizes['label']:,}"
        numbers |= {f"pixels {key}": f"{attrs[key]:,}" for key in ("missing", "masked")}
        numbers["iterations"] = str(attrs["iterations"])
    return numbers


def _grain_numbers(result: xr.Dataset, unit: str, measure: str) -> dict[str, str]:
    """Return the figures of the grains that a result has. One of an earlier release has none."""
    attrs = result.attrs
    figures = {
        "weighted_mean_diameter": (f"mean diameter by {measure}", ".3g", f" {unit}"),
        "grain_size_number": ("ASTM grain size number, with twins as grains", ".1f", ""),
        "grain_size_number_without_twins": ("ASTM grain size number without twins", ".1f", ""),
        "twin_fraction": ("twin boundaries", ".1%", ""),
        "parents": ("parent grains", ",.0f", ""),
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
                numbers[f"mean {name.upper()}"] = f"{float(totals['sum'] / totals['count']):.2f}°"
    return numbers


def _section(title: str, content: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{content}</section>"


def _picture_section(scene: Scene, view: str, title: str) -> str:
    file = io.BytesIO()
    save(views.draw(scene, view), file, ".png", dpi=_DPI)
    # These bytes of a PNG file hold its width. The page shows it at 104 pixels per inch.
    width = int.from_bytes(file.getvalue()[16:20]) * 104 // _DPI
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return _section(title, f'<img alt="{escape(title)}" width="{width}" src="{source}">')


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:,.0f}" if float(value) >= 1e4 else f"{value:.4g}"
    return escape(str(value))


def _table_section(title: str, columns: Mapping[str, Iterable[Any]], style: str = "table") -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = "".join(
        "<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>\n"
        for row in zip(*columns.values(), strict=True)
    )
    return _section(title, f'<div class="{style}"><table><tr>{head}</tr>\n{rows}</table></div>')


def _heading(name: str, unit: object) -> str:
    return f"{name} ({str(unit).replace('^2', '²').replace('^3', '³')})" if unit else name


def _columns(result: xr.Dataset, names: Mapping[str, str], rows: Any) -> dict[str, Sequence[Any]]:
    """Return some rows of those variables in `names` that the result has, by their headings."""
    columns = {}
    for variable, name in names.items():
        if variable in result:
            heading = _heading(name, result[variable].attrs.get("units", ""))
            columns[heading] = take_rows(result.variables[variable], rows).tolist()
    return columns


def _listed_rows(largest: Any, count: int, noun: str) -> tuple[Any, str]:
    """Return which of `count` labels or grains a table lists, and the title of that table."""
    if count <= _MAX_ROWS:
        return np.arange(count), noun.capitalize()
    return largest[:_MAX_ROWS], f"The {_MAX_ROWS} largest of {count:,} {noun}"


def _label_table(result: xr.Dataset) -> str:
    pixels = result["label_pixels"].values
    rows, title = _listed_rows(np.argsort(-pixels, kind="stable"), len(pixels), "labels")
    columns = _columns(result, {"label": "label", "label_pixels": "pixels"}, rows)
    columns["share"] = [f"{share:.1%}" for share in pixels[rows] / pixels.sum()]
    more = {"label_volume": "size", "label_fa": "FA", "label_fa_sd": "SD of FA"}
    more |= {f"label_{name}": text for name, text in TENSOR_MEASURES.items() if name != "fa"}
    return _table_section(title, columns | _columns(result, more, rows))


def _phase_table(scene: Scene, result: xr.Dataset) -> str:
    """Return a table with a row for each phase, also for one that cleaning has removed."""
    names = np.array(["", *phase_names(scene.attrs)])
    sizes = scene.grain_sizes
    pixels = sizes.count * sizes.pixels
    unit = result["grain_diameter"].attrs.get("units", "")
    before = np.array([0, *result.attrs.get("phase_fractions_before", ())], float)
    listed = np.union1d(sizes.phase, np.flatnonzero(before))
    counts = {n: sizes.count[sizes.phase == n].sum() for n in listed}
    columns: dict[str, Iterable[Any]] = {"phase": names[listed], "grains": counts.values()}
    if before.any():
        columns["share before cleaning"] = [f"{share:.1%}" for share in before[listed]]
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
    return _table_section("Grains by phase", columns)


def _boundary_table(scene: Scene) -> str:
    totals = scene.boundary_totals
    kinds = totals.listed
    measure = ("" if totals.is_smooth else "staircase ") + ("area" if scene.is_volume else "length")
    columns: dict[str, Iterable[Any]] = {
        "kind": [totals.names[kind] for kind in kinds],
        "pairs of grains": [f"{count:,}" for count in totals.counts[kinds]],
        _heading(measure, totals.unit): totals.lengths[kinds],
        "share": [f"{share:.1%}" for share in totals.shares[kinds]],
    }
    return _table_section("Boundaries by kind", columns)


def _grain_table(scene: Scene, result: xr.Dataset) -> str:
    """Return a table with a row for each large grain."""
    names = np.array(["", *phase_names(scene.attrs)])
    rows, title = _listed_rows(scene.grain_sizes.largest, result.sizes["grain"], "grains")
    headings = {
        "grain_pixels": "points",
        "grain_size": "size",
        "grain_diameter": "diameter",
        "grain_aspect_ratio": "aspect ratio",
        "grain_spread": "spread",
        "grain_kam": "KAM",
        "grain_parent": "parent",
        "grain_edge": "at the edge",
        "grain_cut": "cut",
    }
    columns = _columns(result, headings, rows)
    phase = take_rows(result.variables["grain_phase"], rows)
    return _table_section(title, {"grain": rows, "phase": names[phase], **columns})
