"""The report: one HTML page about a result, with its pictures embedded."""

import base64
import io
import json
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mfdask.plot import views
from mfdask.plot.layout import save
from mfdask.plot.orientations import phase_names
from mfdask.plot.report_parts import Picture, Table
from mfdask.plot.scene import ResultScene

_DPI = 160
# These attributes of a result are left out of its table of parameters.
_NOT_PARAMETERS = {"mfdask", "contents", "input_attrs", "shape", "masked", "missing"}
_NOT_PARAMETERS |= {"iterations", "converged", "stop_reason"}


def page(scene: ResultScene, name: str) -> str:
    """Return the HTML of the report on a result that is called `name`.

    A result can come from anyone, so every text from it is escaped, and the page may load nothing.
    """
    attrs, report, names = scene.result.attrs, scene.report(), views.available(scene)
    first = Picture("Before and after" if "compare" in names else "Result", next(iter(names)))
    has_phases = scene.kind == "orientation" and len(phase_names(scene.attrs)) > 1
    sections = [first, *[Picture("Phases", "phases")] * has_phases, *report.sections]
    sections += [Picture("Assembling", "offsets")] * ("offsets" in names)
    sections += [Picture("Entropy", "entropy")] * ("entropy" in names)
    hidden = {*_NOT_PARAMETERS, *report.findings}
    given = {k: v for k, v in attrs.items() if k not in hidden and v not in (None, {})}
    texts = [v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in given.values()]
    grid = " × ".join(map(str, attrs["shape"]))
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["cell"] = _cell
    return environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8")).render(
        name=name,
        attrs=attrs,
        report=report,
        numbers={"grid": grid, "manifold": attrs["manifold"], **report.numbers},
        sections=sections,
        has_input=scene.field is not None,
        notes=scene.attrs.get("notes"),
        parameters=Table("Parameters", {"name": given, "value": texts}),
        picture=partial(_picture, scene),
        zip=zip,
    )


def _picture(scene: ResultScene, view: str) -> tuple[int, str]:
    """Return the width of a view on the page, and its PNG file in Base64."""
    file = io.BytesIO()
    save(views.draw(scene, view), file, ".png", dpi=_DPI)
    png = file.getvalue()
    # These bytes of a PNG file hold its width. The page shows it at 104 pixels per inch.
    return int.from_bytes(png[16:20]) * 104 // _DPI, base64.b64encode(png).decode()


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:,.0f}" if float(value) >= 1e4 else f"{value:.4g}"
    return str(value)
