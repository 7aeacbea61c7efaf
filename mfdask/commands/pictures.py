"""The commands `plot` and `report`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import dask
import xarray as xr
from matplotlib.figure import Figure

from mfdask.commands.options import PictureOptions
from mfdask.errors import InputError, about, format_shape, warn
from mfdask.features import SCORE_MANIFOLDS, TENSOR_MANIFOLDS
from mfdask.io.options import ReadOptions
from mfdask.io.results import attributes_of, is_result, kind_of, open_result, stack_dims
from mfdask.jobs.arrays import as_array, as_dask
from mfdask.jobs.inputs import load_input, read_options_for
from mfdask.jobs.options import FieldOptions
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import workspace
from mfdask.plot import layout, views
from mfdask.plot.report import page
from mfdask.plot.scene import CONTRASTS, ResultScene, Scene
from mfdask.plot.stacks import slices_to_draw
from mfdask.storage import Location, is_url


@dataclass(frozen=True)
class _DrawingOptions:
    """The groups of options that both commands take."""

    picture: PictureOptions
    field: FieldOptions
    reading: ReadOptions

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> "_DrawingOptions":
        picture = PictureOptions.take(keywords).checked()
        return cls(picture, FieldOptions.take(keywords), ReadOptions.take(keywords))


def plot(path: str, output: str, **keywords: Any) -> None:
    """Draw the field or result at `path`. The keywords are the flags of the command."""
    options = _DrawingOptions.take(keywords)
    refuse_unfinished(path)
    with _output_file(path, output, options, endings=layout.FORMATS) as file:
        scene = _open_scene(path, options)
        with about(path):
            rows = views.draw(scene, options.picture.view)
        layout.save(rows, file, file.suffix)


def figure_of(result: xr.Dataset, picture: PictureOptions) -> Figure:
    """Return what `plot` would draw of a result that is already open."""
    options = _DrawingOptions(picture.checked(), FieldOptions(), ReadOptions())
    return layout.figure(views.draw(_scene_of(result, options), options.picture.view))


def report(path: str, output: str | None, **keywords: Any) -> str:
    """Write the page about the result at `path`, and return where it is."""
    options = _DrawingOptions.take(keywords)
    refuse_unfinished(path)
    # This refuses anything that is not a result.
    open_result(path)
    place = Location.of(path)
    if output is None:
        # A page about a result in an object store goes to the current folder.
        beside = place.path if place.is_local else Path(place.name)
        output = str(beside.with_suffix(".html"))
    with _output_file(path, output, options, endings=(".html", ".htm")) as file:
        text = page(_result_scene(path, options), place.name)
        file.write_text(text, encoding="utf-8", errors="replace")
    return output


@contextmanager
def _output_file(
    path: str, output: str, options: _DrawingOptions, *, endings: tuple[str, ...]
) -> Iterator[Path]:
    """Yield a temporary file, which becomes `output` once it is complete.

    The output must not be `path`, nor any file that the result at `path` was made from.
    """
    if not Location.of(output).is_local:
        raise InputError(
            f"{output}: pictures and reports can only be written to a local file; give a local "
            "path, and copy the file afterwards"
        )
    if Path(output).suffix.lower() not in endings:
        raise InputError(f"{output}: its extension must be one of {', '.join(endings)}")
    attrs = _attributes_of_result(path) if is_result(path) else {}
    named = [path, options.picture.input]
    named += [attrs.get(key) for key in ("input", "mask", "priors_from")]
    inputs = [each for each in named if isinstance(each, str) and not is_url(each)]
    with (
        workspace(output, inputs, overwrite=options.picture.overwrite) as space,
        dask.config.set(scheduler="threads"),
        space.exporting() as file,
    ):
        yield file


def _attributes_of_result(path: str) -> dict[Any, Any]:
    return attributes_of(Location.of(path)) or open_result(path).attrs


def _open_scene(path: str, options: _DrawingOptions) -> Scene:
    """Open the field or result at `path`. With ``--variable``, a map of a result is a field."""
    has_input = options.picture.input is not None
    if is_result(path) and (options.reading.variable is None or has_input):
        return _result_scene(path, options)
    if has_input:
        raise InputError(f"--input is for results, but {path} is a field; leave it out")
    source = load_input(path, options.field, options.reading)
    attrs = source.array.attrs | {"manifold_settings": source.field.manifold.settings()}
    return Scene(
        kind=source.kind,
        attrs=attrs,
        slices=slices_to_draw(
            source.array, source.dims, attrs, each=source.each, wanted=options.picture.slices
        ),
        field=source.array.copy(data=as_dask(source.array, len(source.dims))),
        direction=options.picture.direction,
    )


def _result_scene(path: str, options: _DrawingOptions) -> ResultScene:
    if options.field != FieldOptions():
        raise InputError(
            f"{path} is a result, which records its manifold and its grid; leave out --manifold "
            "and --ndim, and any other option that describes a field"
        )
    return _scene_of(open_result(path), options)


def _scene_of(result: xr.Dataset, options: _DrawingOptions) -> ResultScene:
    kind = kind_of(result)
    if not kind.maps:
        raise InputError(
            f"a result of {kind.command} has no map to draw; apply it to a field first"
        )
    scene_type: type[ResultScene] = resolve_name(kind.scene)
    grid = result[kind.ids]
    dims = [str(dim) for dim in grid.dims]
    attrs = result.attrs["input_attrs"] | {"manifold_settings": _manifold_settings(result)}
    return scene_type(
        kind=result.attrs["manifold"],
        attrs=attrs,
        slices=slices_to_draw(
            grid, dims, attrs, each=stack_dims(result), wanted=options.picture.slices
        ),
        field=_open_input(result, grid, options),
        result=result,
        direction=options.picture.direction,
    )


def _manifold_settings(result: xr.Dataset) -> Any:
    attrs = result.attrs
    return attrs.get("manifold_settings") or attrs["input_attrs"].get("manifold_settings", {})


def _open_input(
    result: xr.Dataset, grid: xr.DataArray, options: _DrawingOptions
) -> xr.DataArray | None:
    """Return the field that the result was made from, or None if it cannot be shown.

    That is the file of ``--input``, or else the one that the result names. It is read with the
    options that the result records, unless the user gives others.
    """
    given = options.picture.input
    path: Any = result.attrs.get("input") if given is None else given
    # A result that came from someone else must not make mfdask call their server.
    if given is None and (not path or is_url(path) or not Path(path).exists()):
        return None
    names = {field.name for field in fields(ReadOptions)}
    values = {k: v for k, v in result.attrs.get("input_options", {}).items() if k in names}
    values |= {key: value for key, value in asdict(options.reading).items() if value is not None}
    reading = read_options_for(result.attrs["manifold"], ReadOptions(**values))
    try:
        array = as_array(path, reading)
        return _on_result_grid(array, result, grid, tensor_order=reading.tensor_order)
    except InputError as error:
        if given is not None:
            raise
        warn(f"the input is left out of the picture: {error}")
        return None


def _on_result_grid(
    array: xr.DataArray, result: xr.Dataset, grid: xr.DataArray, *, tensor_order: Any
) -> xr.DataArray:
    """Return the input with the result's dimensions, or refuse it if its shape does not fit."""
    kind = result.attrs["manifold"]
    name = array.encoding.get("mfdask_source", "the input")
    if set(grid.dims) <= set(array.dims):
        array = array.transpose(*grid.dims, ...)
    # Only tensors and scores are rearranged on reading. Anything else is drawn as it is stored.
    manifold = kind if kind in (*TENSOR_MANIFOLDS, *SCORE_MANIFOLDS) else "euclidean"
    reading = ReadOptions(tensor_order=tensor_order)
    each = stack_dims(result)
    source = load_input(array, FieldOptions(manifold, grid.ndim - len(each), each=each), reading)
    advice = "name the field that the result was made from with --input"
    if source.field.shape != grid.shape:
        raise InputError(
            f"{name} has a grid of {format_shape(source.field.shape)}, but the result has one of "
            f"{format_shape(grid.shape)}; {advice}"
        )
    pixel_shape = source.array.shape[grid.ndim :]
    fits = True
    if kind == "orientation":
        fits = pixel_shape in ((4,), (5,))
    elif "priors" in result and kind in ("eigenvalues", "axis"):
        fits = source.field.features.point_shape == result["priors"].shape[1:]
    elif "priors" in result and kind in ("euclidean", "cielab", "spd"):
        fits = _squeezed(pixel_shape) == _squeezed(result["priors"].shape[1:])
    if not fits:
        raise InputError(
            f"{name} has pixels of shape {format_shape(pixel_shape)}, which do not fit the "
            f"result's priors; {advice}"
        )
    dims = [*grid.dims, *(f"pixel_{n}" for n in range(len(pixel_shape)))]
    field = xr.DataArray(as_dask(source.array, grid.ndim), dims=dims)
    field.attrs["nodata"] = source.field.features.nodata
    for column in CONTRASTS:
        if column in source.array.coords and set(source.array[column].dims) == set(source.dims):
            values = source.array[column].variable.transpose(*source.dims)
            field.coords[column] = grid.dims, as_dask(xr.DataArray(values), grid.ndim)
    if source.field.mask is None:
        return field
    return field.assign_coords(mask=(grid.dims, source.field.mask))


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size > 1]
