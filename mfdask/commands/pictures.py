"""The commands `plot` and `report`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mfdask.commands.options import PictureOptions
from mfdask.engine.field import Field
from mfdask.errors import InputError, about, format_shape, warn
from mfdask.features import SCORE_MANIFOLDS, TENSOR_MANIFOLDS
from mfdask.grid.boxes import Box
from mfdask.grid.dimensions import grid_of
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.region import parse_region
from mfdask.io.options import ReadOptions
from mfdask.io.results import (
    attributes_of,
    field_attrs,
    input_files,
    is_at_hand,
    is_result,
    kind_of,
    open_result,
    stack_dims,
)
from mfdask.jobs.arrays import are_paths, as_array, as_dask, is_path
from mfdask.jobs.inputs import Input, load_input, read_options_for
from mfdask.jobs.local_computing import computing_here
from mfdask.jobs.options import FieldOptions
from mfdask.jobs.overlays import Target
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import workspace
from mfdask.plot import focus, layout, views
from mfdask.plot.marks import DrawnMarks
from mfdask.plot.palette import distinct_colours
from mfdask.plot.report import page
from mfdask.plot.scene import CONTRASTS, ResultScene, Scene
from mfdask.plot.stacks import slices_to_draw
from mfdask.storage import Location, is_url
from mfdask.workers.array_parts import ArrayParts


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


def figure_of(result: xr.Dataset, picture: PictureOptions, region: Any) -> Figure:
    """Return what `plot` would draw of a result that is already open."""
    options = _DrawingOptions(picture.checked(), FieldOptions(region=region), ReadOptions())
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
    named = [path, *_given_input(options), options.picture.marks, options.field.mask]
    named += [*input_files(attrs), attrs.get("mask"), attrs.get("priors_from")]
    inputs = [each for each in named if isinstance(each, str) and not is_url(each)]
    with (
        workspace(output, inputs, overwrite=options.picture.overwrite) as space,
        computing_here(),
        space.exporting() as file,
    ):
        yield file


def _given_input(options: _DrawingOptions) -> Any:
    """Return the files of ``--input``."""
    given = options.picture.input
    return given if are_paths(given) else [given]


def _attributes_of_result(path: str) -> dict[Any, Any]:
    return attributes_of(Location.of(path)) or open_result(path).attrs


def _open_scene(path: str, options: _DrawingOptions) -> Scene:
    """Open the field or result at `path`. With ``--variable``, a map of a result is a field."""
    has_input = options.picture.input is not None
    if is_result(path) and (options.reading.variable is None or has_input):
        return _result_scene(path, options)
    if has_input:
        raise InputError(f"--input is for results, but {path} is a field; leave it out")
    source = load_input(path, replace(options.field, region=None), options.reading)
    attrs = source.array.attrs | {"manifold_settings": source.field.manifold.settings()}
    field = source.array.copy(data=as_dask(source.array, len(source.dims)))
    if options.field.mask is not None:
        field = field.assign_coords(mask=(source.dims, source.field.mask))
    plain = replace(source.field, features=replace(source.field.features, transform=None))
    has_mask = plain.mask is not None or plain.features.zero_is_outside
    has_mask |= plain.features.nodata is not None
    return Scene(
        kind=source.kind,
        attrs=attrs,
        field=field,
        **_framing(
            source.target,
            attrs,
            options,
            is_inside=partial(_in_domain, plain) if has_mask else None,
            marks=_open_marks(options.picture.marks, source.target, None),
        ),
    )


def _framing(
    target: Target,
    attrs: dict[str, Any],
    options: _DrawingOptions,
    *,
    is_inside: focus.Reader | None,
    marks: DrawnMarks | None,
) -> dict[str, Any]:
    """Return those arguments of a scene that say which part of the grid is drawn, and how."""
    grid, wanted = target.grid, options.picture.slices
    sizes = {str(dim): size for dim, size in grid.sizes.items()}
    region = parse_region(options.field.region, sizes)
    chosen = focus.Focus(region)
    if marks:
        chosen = focus.on_marks(
            marks.is_marked, marks.boxes, sizes, region, stacked=len(target.each)
        )
    elif is_inside and wanted is None:
        chosen = focus.on_mask(is_inside, sizes, list(map(max, target.chunks)), region)
    slices = slices_to_draw(grid, list(sizes), attrs, each=target.each, wanted=wanted, focus=chosen)
    return {
        "slices": slices,
        "region": region,
        "marks": marks,
        "direction": options.picture.direction,
    }


def _in_domain(field: Field, box: Box) -> NDArray[np.bool_]:
    blocks = {name: read_from(source.parts, box) for name, source in field.sources.items()}
    return field.features(blocks["values"], blocks.get("mask"))[1]


def _open_marks(given: Any, target: Target, result: xr.Dataset | None) -> DrawnMarks | None:
    """Read marks, and give each class the colour that it has in the result."""
    if given is None:
        return None
    from mfdask.labelling.scribbles import read_marks

    with about(f"marks {given}" if is_path(given) else "marks"):
        marks = read_marks(given, target)
    numbers = marks.numbers.tolist()
    known = result["label"].values.tolist() if result and "prior_label" in result else []
    order = list(dict.fromkeys([*known, *numbers]))
    names = [
        f"{n} {name}".strip() for n, name in zip_longest(numbers, marks.names or (), fillvalue="")
    ]
    return DrawnMarks(
        ArrayParts(marks.image),
        dims=list(map(str, target.grid.dims)),
        boxes=marks.boxes(),
        names=names,
        colours=distinct_colours(np.array(list(map(order.index, numbers)))),
    )


def _marks_of(result: xr.Dataset, picture: PictureOptions) -> Any:
    """Return the marks that the user gives, or for their view the local file of the result's."""
    if picture.marks is not None or str(picture.view).strip().lower() != "marks":
        return picture.marks
    path = result.attrs.get("priors_from") if "prior_label" in result else None
    return path if is_at_hand(path) and not is_result(str(path)) else None


def _result_scene(path: str, options: _DrawingOptions) -> ResultScene:
    if replace(options.field, region=None) != FieldOptions():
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
    ids, source = ArrayParts(as_dask(grid, grid.ndim)), _open_input(result, grid, options)
    target = Target(grid_of(grid, grid.dims), ids.array.chunks, stack_dims(result))
    attrs = field_attrs(result)
    if source is None and options.picture.marks is not None:
        raise InputError("marks are drawn on the result's input; name it with --input")
    marks = None
    if source:
        marks = _open_marks(_marks_of(result, options.picture), source.target, result)
    return scene_type(
        kind=result.attrs["manifold"],
        attrs=attrs,
        field=_as_drawn(source, grid) if source else None,
        result=result,
        **_framing(
            target,
            attrs,
            options,
            is_inside=(lambda box: read_from(ids, box) >= 0) if result.attrs["masked"] else None,
            marks=marks and replace(marks, dims=list(map(str, grid.dims))),
        ),
    )


def _open_input(result: xr.Dataset, grid: xr.DataArray, options: _DrawingOptions) -> Input | None:
    """Return the field that the result was made from, or None if it cannot be shown.

    That is what ``--input`` names, or else what the result names. It is read with the
    options that the result records, unless the user gives others.
    """
    given, named = options.picture.input, input_files(result.attrs)
    if given is None and not (named and all(map(is_at_hand, named))):
        return None
    names = {field.name for field in fields(ReadOptions)}
    values = {k: v for k, v in result.attrs.get("input_options", {}).items() if k in names}
    values |= {key: value for key, value in asdict(options.reading).items() if value is not None}
    reading = read_options_for(result.attrs["manifold"], ReadOptions(**values))

    def opened(field: Any) -> Input:
        array = as_array(field, reading)
        return _on_result_grid(array, result, grid, tensor_order=reading.tensor_order)

    try:
        return opened(named if given is None else given)
    except InputError as error:
        # A script may repeat the flag to replace its earlier value, as with any other flag.
        if are_paths(given) and result.attrs.get("input"):
            with suppress(InputError):
                source = opened(given[-1])
                warn("only the last --input is used, because it is the whole field")
                return source
        if given is not None:
            raise
        warn(f"the input is left out of the picture: {error}")
        return None


def _on_result_grid(
    array: xr.DataArray, result: xr.Dataset, grid: xr.DataArray, *, tensor_order: Any
) -> Input:
    """Return the input with the result's dimensions, or refuse it if its shape does not fit."""
    kind = result.attrs["manifold"]
    name = array.encoding.get("mfdask_source", "the input")
    if set(grid.dims) <= set(array.dims):
        array = array.transpose(*grid.dims, ...)
    # Only tensors and scores are rearranged on reading. Anything else is drawn as it is stored.
    manifold = kind if kind in (*TENSOR_MANIFOLDS, *SCORE_MANIFOLDS) else "euclidean"
    reading = ReadOptions(tensor_order=tensor_order)
    each = stack_dims(result)
    options = FieldOptions(manifold, grid.ndim - len(each), each=each)
    source = load_input(array, options, reading)
    if source.field.shape != grid.shape and (region := result.attrs.get("region")):
        source = load_input(array, replace(options, region=region), reading)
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
    return source


def _as_drawn(source: Input, grid: xr.DataArray) -> xr.DataArray:
    """Return the values, the mask and the contrast of a result's input, on the result's grid."""
    dims = [*grid.dims, *(f"pixel_{n}" for n in range(len(source.point_dims)))]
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
