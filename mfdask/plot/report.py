"""One HTML page about a result, with its pictures inside it."""

import base64
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from mfdask.plot import views
from mfdask.plot.orientations import phase_names
from mfdask.plot.scene import Scene
from mfdask.plot.sheet import save

_MOST_ROWS = 100
_DPI = 160
_STOPS = {
    "tolerance": "the entropy fell below the tolerance",
    "max_iterations": "the limit of iterations was reached",
}
_NO_PARAMETERS = {"mfdask", "contents", "input_attrs", "shape", "iterations", "converged"}
_NO_PARAMETERS |= {"stop_reason", "masked", "missing"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 2em auto;
  max-width: 64em; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 } h1 + p { color: #555; margin-top: .2em }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ddd }
dl { display: flex; flex-wrap: wrap; gap: .6em } dt { color: #555; font-size: .85em }
dl div { background: #f2f5f9; border-radius: 6px; padding: .5em 1em }
dd { margin: 0; font-size: 1.3em; font-weight: 600 }
img { max-width: 100%; height: auto } section { break-inside: avoid }
.table { overflow: auto; max-height: 32em } .table.whole { max-height: none }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92em }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
th { position: sticky; top: 0; background: #fff; border-color: #999 }
.whole th, .whole td { text-align: left } .whole td + td { white-space: normal }
@media print { .table { max-height: none } }
"""


def page(scene: Scene, name: str) -> str:
    """Every text that comes from a file is escaped, and the page may load nothing."""
    result = scene.result
    assert result is not None
    attrs, offered = result.attrs, views.offered(scene)
    reason = _STOPS.get(attrs["stop_reason"], "nothing changed any more")
    # For grains the number of iterations is part of the recipe, and no sign of trouble.
    stop = "" if scene.of_grains else f" The filter stopped because {reason}."
    figures = "".join(
        f"<div><dt>{escape(what)}</dt><dd>{escape(value)}</dd></div>"
        for what, value in _figures(scene, result).items()
    )
    parts = [
        f"<h1>{escape(name)}</h1>",
        f"<p>{'Grains' if scene.of_grains else 'Labels'} from mfdask "
        f"{escape(str(attrs['mfdask_version']))}.{stop}</p>",
        f"<dl>{figures}</dl>",
        _picture(scene, offered[0], "Before and after" if "compare" in offered else "Result"),
    ]
    if scene.field is None:
        parts.append("<p>The input is not at hand; name it with <code>--input</code>.</p>")
    if scene.kind == "orientation" and len(phase_names(scene.attrs)) > 1:
        parts.append(_picture(scene, "phases", "Phases"))
    if "sizes" in offered:
        parts += [_picture(scene, "sizes", "Grain sizes"), *_grain_tables(scene, result)]
    elif not scene.of_grains:
        parts += [_picture(scene, "priors", "Priors"), _label_table(result)]
    parts.append(_picture(scene, "entropy", "Entropy"))
    if notes := scene.attrs.get("notes"):
        items = "".join(f"<li>{escape(str(note))}</li>" for note in notes)
        parts.append(_section("How the input was read", f"<ul>{items}</ul>"))
    given = {k: v for k, v in attrs.items() if k not in _NO_PARAMETERS and v not in (None, {})}
    settings = [
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in given.values()
    ]
    parts.append(_table("Parameters", {"name": list(given), "value": settings}, "table whole"))
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{escape(name)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _figures(scene: Scene, result: xr.Dataset) -> dict[str, str]:
    attrs = result.attrs
    figures = {"grid": " × ".join(map(str, attrs["shape"])), "manifold": str(attrs["manifold"])}
    if scene.of_grains:
        figures["grains"] = f"{result.sizes['grain']:,}"
        if result.sizes["grain"]:
            diameters = result["grain_diameter"]
            median = np.median(diameters.values)
            figures["median diameter"] = f"{median:.3g} {diameters.attrs.get('units', '')}"
        states = {"points changed": 1, "points filled": 2, "points empty": -1}
        shares = xr.Dataset({k: (result["status"] == n).mean() for k, n in states.items()})
        figures |= {str(what): f"{float(share):.1%}" for what, share in shares.compute().items()}
    else:
        used = np.count_nonzero(result["label_pixels"].values)
        figures["labels used"] = f"{used:,} of {result.sizes['label']:,}"
        figures |= {f"pixels {key}": f"{attrs[key]:,}" for key in ("missing", "masked")}
        figures["iterations"] = str(attrs["iterations"])
    return figures


def _section(title: str, content: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{content}</section>"


def _picture(scene: Scene, view: str, title: str) -> str:
    file = io.BytesIO()
    save(views.draw(scene, view), file, ".png", _DPI)
    width = int.from_bytes(file.getvalue()[16:20]) * 104 // _DPI
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return _section(title, f'<img alt="{escape(title)}" width="{width}" src="{source}">')


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:,.0f}" if float(value) >= 1e4 else f"{value:.4g}"
    return escape(str(value))


def _table(title: str, columns: Mapping[str, Iterable[Any]], style: str = "table") -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = "".join(
        "<tr>" + "".join(f"<td>{_cell(value)}</td>" for value in row) + "</tr>\n"
        for row in zip(*columns.values(), strict=True)
    )
    return _section(title, f'<div class="{style}"><table><tr>{head}</tr>\n{rows}</table></div>')


def _columns(result: xr.Dataset, names: Mapping[str, str], rows: Any) -> dict[str, Sequence[Any]]:
    columns = {}
    for variable, name in names.items():
        if variable in result:
            unit = str(result[variable].attrs.get("units", "")).replace("^2", "²")
            heading = f"{name} ({unit.replace('^3', '³')})" if unit else name
            columns[heading] = result[variable].values[rows].tolist()
    return columns


def _largest(pixels: Any, noun: str) -> tuple[Any, str]:
    if len(pixels) <= _MOST_ROWS:
        return np.arange(len(pixels)), noun.capitalize()
    rows = np.argsort(-pixels, kind="stable")[:_MOST_ROWS]
    return rows, f"The {_MOST_ROWS} largest of {len(pixels):,} {noun}"


def _label_table(result: xr.Dataset) -> str:
    pixels = result["label_pixels"].values
    rows, title = _largest(pixels, "labels")
    columns = _columns(result, {"label": "label", "label_pixels": "pixels"}, rows)
    columns["share"] = [f"{share:.1%}" for share in pixels[rows] / pixels.sum()]
    more = {"label_volume": "size", "label_fa": "FA", "label_md": "mean diffusivity"}
    return _table(title, columns | _columns(result, more, rows))


def _grain_tables(scene: Scene, result: xr.Dataset) -> list[str]:
    names, phase = np.array(["", *phase_names(scene.attrs)]), result["grain_phase"].values
    pixels, diameters = result["grain_pixels"].values, result["grain_diameter"]
    present, unit, sizes = np.unique(phase), diameters.attrs.get("units", ""), diameters.values
    phases: dict[str, Iterable[Any]] = {
        "phase": names[present],
        "grains": [np.count_nonzero(phase == n) for n in present],
        "share of the points": [f"{pixels[phase == n].sum() / pixels.sum():.1%}" for n in present],
        f"mean diameter ({unit})": [sizes[phase == n].mean() for n in present],
        f"median diameter ({unit})": [np.median(sizes[phase == n]) for n in present],
    }
    rows, title = _largest(pixels, "grains")
    measures = {"grain_pixels": "points", "grain_size": "size", "grain_diameter": "diameter"}
    measures |= {"grain_aspect_ratio": "aspect ratio", "grain_spread": "spread"}
    columns = _columns(result, measures | {"grain_edge": "at the edge"}, rows)
    grains = {"grain": rows, "phase": names[phase[rows]], **columns}
    return [_table("Grains by phase", phases), _table(title, grains)]
