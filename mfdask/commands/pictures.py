"""The commands `plot` and `report`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from mfdask.commands.options import PictureOptions
from mfdask.errors import InputError, about, format_shape, warn
from mfdask.features import SCORES
from mfdask.io.options import ReadOptions
from mfdask.io.results import attributes_of, is_result, open_result
from mfdask.jobs.arrays import as_array, as_dask
from mfdask.jobs.inputs import load_input, reading_for
from mfdask.jobs.options import FieldOptions
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import workspace
from mfdask.plot import sheet, views
from mfdask.plot.cuts import cuts_of
from mfdask.plot.report import page
from mfdask.plot.scene import Scene
from mfdask.results import KINDS
from mfdask.storage import Location, is_url


@dataclass(frozen=True)
class Drawing:
    """All the options of both commands."""

    picture: PictureOptions
    field: FieldOptions
    reading: ReadOptions

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Drawing":
        picture = PictureOptions.take(keywords).checked()
        return cls(picture, FieldOptions.take(keywords), ReadOptions.take(keywords))


def plot(path: str, output: str, **keywords: Any) -> None:
    """Draw the field or result at `path`. The keywords are the flags of the command."""
    drawing = Drawing.of(keywords)
    refuse_unfinished(path)
    with _writing(path, output, sheet.FORMATS, drawing) as file:
        scene = scene_of(path, drawing)
        with about(path):
            rows = views.draw(scene, drawing.picture.view)
        sheet.save(rows, file, file.suffix)


def report(path: str, output: str | None, **keywords: Any) -> str:
    """Write the page about the result at `path`, and return where it is."""
    drawing = Drawing.of(keywords)
    refuse_unfinished(path)
    open_result(path)
    place = Location.of(path)
    if output is None:
        # A page about a result in an object store goes to the current folder.
        beside = place.path if place.is_local else Path(place.name)
        output = str(beside.with_suffix(".html"))
    with _writing(path, output, (".html", ".htm"), drawing) as file:
        text = page(scene_of(path, drawing), place.name)
        file.write_text(text, encoding="utf-8", errors="replace")
    return output


@contextmanager
def _writing(path: str, output: str, endings: tuple[str, ...], drawing: Drawing) -> Iterator[Path]:
    """A file that becomes `output` when it is whole, unless that is one of the inputs."""
    if not Location.of(output).is_local:
        raise InputError(f"{output}: pictures and reports are written to a local file")
    if Path(output).suffix.lower() not in endings:
        raise InputError(f"{output}: its extension must be one of {', '.join(endings)}")
    attrs = attributes_of(Location.of(path)) if is_result(path) else {}
    named = [
        path,
        drawing.picture.input,
        attrs.get("input"),
        attrs.get("mask"),
        attrs.get("priors_from"),
    ]
    inputs = [each for each in named if isinstance(each, str) and not is_url(each)]
    with (
        workspace(output, inputs, overwrite=drawing.picture.overwrite) as space,
        dask.config.set(scheduler="threads"),
        space.exporting() as file,
    ):
        yield file


def scene_of(path: str, drawing: Drawing) -> Scene:
    direction, reading = drawing.picture.direction, drawing.reading
    if is_result(path) and (reading.variable is None or drawing.picture.input is not None):
        if drawing.field != FieldOptions():
            raise InputError(f"{path} is a result, and knows its manifold and its grid")
        result = open_result(path)
        grid = result[KINDS[result.attrs["mfdask"]].ids]
        attrs = result.attrs["input_attrs"] | {"manifold_settings": _settings(result)}
        cuts = cuts_of(grid, [str(dim) for dim in grid.dims], attrs, drawing.picture.slices)
        field = _input_of(result, grid, drawing.picture.input, reading)
        return Scene(result.attrs["manifold"], attrs, cuts, field, result, direction)
    if drawing.picture.input is not None:
        raise InputError(f"--input is for results, and {path} is none")
    source = load_input(path, drawing.field, reading)
    attrs = source.array.attrs | {"manifold_settings": source.field.manifold.settings()}
    cuts = cuts_of(source.array, source.dims, attrs, drawing.picture.slices)
    field = source.array.copy(data=as_dask(source.array, len(source.dims)))
    return Scene(source.kind, attrs, cuts, field, None, direction)


def _settings(result: xr.Dataset) -> Any:
    attrs = result.attrs
    return attrs.get("manifold_settings") or attrs["input_attrs"].get("manifold_settings", {})


def _input_of(
    result: xr.Dataset, grid: xr.DataArray, given: str | None, reading: ReadOptions
) -> xr.DataArray | None:
    """The field that was labelled: the one given, or the one that the result names if it can."""
    path = given or result.attrs.get("input")
    # A result that came from someone else must not make us call their server.
    if given is None and (not path or is_url(path) or not Path(path).exists()):
        return None
    known = {field.name for field in fields(ReadOptions)}
    options = {k: v for k, v in result.attrs.get("input_options", {}).items() if k in known}
    options |= {key: value for key, value in asdict(reading).items() if value is not None}
    reading = reading_for(result.attrs["manifold"], ReadOptions(**options))
    try:
        return _matching(as_array(path, reading), result, grid, options)
    except InputError as error:
        if given is not None:
            raise
        warn(f"the input is left out of the picture: {error}")
        return None


def _matching(
    array: xr.DataArray, result: xr.Dataset, grid: xr.DataArray, options: dict[str, Any]
) -> xr.DataArray:
    kind, name = result.attrs["manifold"], array.encoding["mfdask_source"]
    if set(grid.dims) <= set(array.dims):
        array = array.transpose(*grid.dims, ...)
    # Only tensors and scores are rearranged on reading; all else is drawn as it is stored.
    manifold = kind if kind in ("spd", *SCORES) else "euclidean"
    reading = ReadOptions(tensor_order=options.get("tensor_order"))
    source = load_input(array, FieldOptions(manifold, grid.ndim), reading)
    if source.field.shape != grid.shape:
        raise InputError(
            f"{name} is {format_shape(source.field.shape)}, but the result "
            f"{format_shape(grid.shape)}"
        )
    pixel = source.array.shape[grid.ndim :]
    if kind == "orientation":
        fits = pixel in ((4,), (5,))
    else:
        own = kind in ("euclidean", "cielab", "spd")
        fits = not own or _squeezed(pixel) == _squeezed(result["priors"].shape[1:])
    if not fits:
        raise InputError(
            f"{name} has pixels of {format_shape(pixel)}, unlike the field that was labelled"
        )
    dims = [*grid.dims, *(f"pixel_{n}" for n in range(len(pixel)))]
    field = xr.DataArray(as_dask(source.array, grid.ndim), dims=dims)
    if source.field.mask is None:
        return field
    return field.assign_coords(mask=(grid.dims, source.field.mask))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]
