"""The job `convert`: a file as a chunked Zarr field, and a result in other formats."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.engine.overlap import Patch
from mfdask.engine.plan import Load
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import Pixels
from mfdask.engine.stores import Target
from mfdask.errors import InputError, about, unknown
from mfdask.features import SCORES, divisor_of
from mfdask.io import export as formats
from mfdask.io.label_values import label_values
from mfdask.io.options import ReadOptions
from mfdask.io.results import RESULTS, finish, is_result, open_result, plain, stamp
from mfdask.jobs.arrays import lazy
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.session import Running, Session, session
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import Workspace

_EBSD = (".ctf", ".ang")
_SIDES = {1: 2**18, 2: 512, 3: 64}


def check_output(space: Workspace, source: Input, also: tuple[str, ...] = ()) -> None:
    """Refuse, before any work, an output that cannot hold the labels of this field."""
    output = space.output
    if output is None or space.output_is_store:
        return
    _check_extension(space, also)
    if output.path.suffix.lower() not in also:
        hexagonal = bool(source.grid.hexagonal)
        with about(output):
            formats.check(output.url, source.field.shape, source.dims, hexagonal, point_dims=())


def _check_extension(space: Workspace, also: tuple[str, ...]) -> None:
    output = space.output
    if output is None or space.output_is_store:
        return
    if not output.is_local:
        raise InputError(f"{output}: only a .zarr result or field can go to an object store")
    if output.path.suffix.lower() not in also and formats.format_of(output.url) is None:
        endings = ", ".join([*also, *formats.EXTENSIONS])
        raise InputError(f"{output}: its extension names no format; use .zarr, or one of {endings}")


@dataclass(frozen=True)
class ConvertJob:
    input: str
    what: str | None = None
    manifold: str | None = None
    ndim: int | None = None
    reading: ReadOptions = ReadOptions()
    running: Running = Running()

    def run(self) -> None:
        refuse_unfinished(self.input)
        with session(self.running, [self.input]) as work, dask.config.set(scheduler="threads"):
            _check_extension(work.space, (".csv", *_EBSD))
            if is_result(self.input) and self.reading.variable is None:
                self._of_result(work)
            else:
                self._of_field(work)

    @property
    def _wants_field(self) -> bool:
        return self.what is None or self.what.lower() == "field"

    def _of_result(self, work: Session) -> None:
        result, space = open_result(self.input), work.space
        if not space.output_is_store:
            with about(space.output), space.exporting() as path:
                export(result, path, self.what)
        elif self._wants_field:
            _store(work, load_input(field_of(result), None, ReadOptions()))
        else:
            raise InputError(f"{space.output}: of a result, only the field is written as .zarr")

    def _of_field(self, work: Session) -> None:
        if not self._wants_field:
            raise InputError(f"{self.input} is a field, not a result, so it has no {self.what}")
        source = load_input(self.input, self.manifold, self.reading, ndim=self.ndim)
        if work.space.output_is_store:
            _store(work, source)
            return
        with about(work.space.output), work.space.exporting() as path:
            _write_field(source.array.assign_attrs(point_dims=source.point_dims), path)


@dataclass(frozen=True)
class _Copy:
    targets: dict[str, Target]

    def __call__(self, patch: Patch) -> None:
        for name, target in self.targets.items():
            target.write(patch.core, patch.blocks[name])


def _store(work: Session, source: Input) -> None:
    """Write a field as a store of our own, in chunks that the filter reads with little waste."""
    array, shape, ndim = source.array, source.field.shape, len(source.dims)
    large = [
        str(name) for name, coord in array.coords.items() if set(coord.dims) == set(source.dims)
    ]
    variables = {"field": array} | {
        name: array[name].transpose(*source.dims) for name in large if ndim > 1
    }
    sources = {name: Pixels(lazy(each, ndim), ndim) for name, each in variables.items()}
    held, nothing = sum(each.held for each in sources.values()), (0,) * ndim
    load = Load(nothing, nothing, 2 * held, held, 0, max(each.reading for each in sources.values()))
    plan = work.plan(shape, [load], default=(_SIDES[ndim],) * ndim)
    attrs = array.attrs | {"point_dims": source.point_dims, "manifold": source.kind}
    if not source.field.features.transform:
        attrs["manifold_settings"] = source.field.manifold.settings()
    attrs["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    attrs = {key: value for key, value in attrs.items() if value != ""}
    work.create_result()
    targets = {
        name: Target.create(
            work.space.result / name,
            plan.chunks,
            [str(dim) for dim in each.dims],
            each.dtype.newbyteorder("="),
            0,
            each.shape[ndim:],
            plain(attrs if name == "field" else each.attrs),
        )
        for name, each in variables.items()
    }
    for _ in Runner(plan, work.executor).run(Stage("Converting", _Copy(targets), sources, load)):
        pass
    coords = {name: coord.variable for name, coord in array.coords.items() if name not in variables}
    finish(work.space.result, xr.Dataset(coords=coords), stamp("field"))
    work.space.publish()


def export(result: xr.Dataset, path: Path, what: str | None = None) -> None:
    """Write one part of a result. The extension picks the format, and the usual part for it."""
    from mfdask.io import tables

    suffix = path.suffix.lower()
    parts: dict[str, Callable[[xr.Dataset, Path], Any]] = {
        "labels": _write_labels,
        "field": lambda result, path: _write_field(field_of(result), path),
        "priors": tables.write_priors,
        "table": tables.write_labels,
    }
    if result.attrs["mfdask"] == "grains":
        from mfdask.io import grain_tables
        from mfdask.jobs.grains_qualities import with_qualities

        parts |= {"table": grain_tables.write_grains, "neighbors": grain_tables.write_neighbors}
        if suffix in _EBSD:
            result = with_qualities(result)
    usual = "table" if suffix == ".csv" else "field" if suffix in _EBSD else "labels"
    what = (what or usual).lower().replace("neighbours", "neighbors")
    if what not in parts:
        raise unknown("part of this result", what, parts)
    if what in ("table", "neighbors") and suffix != ".csv":
        raise InputError("a table is written as .csv")
    parts[what](result, path)


def _write_field(field: xr.DataArray, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        raise InputError(".csv holds a result's table or priors, and no field")
    if path.suffix.lower() not in _EBSD:
        formats.write_field(field, path)
    elif field.attrs.get("manifold") == "orientation":
        from mfdask.io.ebsd import writers

        writers.write(field, path)
    else:
        raise InputError(f"{path.suffix} holds orientations, and this field has none")


def _write_labels(result: xr.Dataset, path: Path) -> None:
    from mfdask.plot.palette import label_colours

    labels, numbers = result["labels"], None
    if result.attrs["mfdask"] == "grains":
        labels, names = result["grain_id"], [f"grain {n}" for n in range(result.sizes["grain"])]
    elif "prior_label" in result:
        numbers = result["label"].values.tolist()
        names = [f"class {number}" for number in numbers]
        if path.suffix.lower() == ".npy":
            numbers = None
        else:
            labels = labels.copy(
                data=_look_up(labels, result, np.arange(len(names), dtype="i2"), -1)
            )
    else:
        names = [f"label {n}" for n in range(result.sizes["label"])]
    attrs, colours = result.attrs["input_attrs"], label_colours(result)
    formats.write_labels(
        labels, path, source_attrs=attrs, colours=colours, names=names, numbers=numbers
    )


def _look_up(
    labels: xr.DataArray, result: xr.Dataset, rows: NDArray[Any], outside: Any
) -> da.Array:
    """Each pixel's row of a table that has one for each label."""
    numbers = result["label"].values
    table = np.full((numbers.max() + 2, *rows.shape[1:]), outside, rows.dtype)
    table[numbers] = rows
    values = lazy(labels, labels.ndim)
    new = list(range(values.ndim, values.ndim + rows.ndim - 1))
    chunks = (*values.chunks, *((n,) for n in rows.shape[1:]))
    return da.map_blocks(_take, values, table=table, new_axis=new, chunks=chunks, dtype=rows.dtype)


def _take(labels: NDArray[Any], table: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(table[labels])


def field_of(result: xr.Dataset) -> xr.DataArray:
    """The input with each pixel replaced by its prior; of grains, the cleaned orientations."""
    if result.attrs.get("mfdask") not in RESULTS:
        raise InputError("this Dataset is no result of mfdask, or it has lost its attributes")
    attrs, kind = dict(result.attrs["input_attrs"]), result.attrs["manifold"]
    if result.attrs["mfdask"] == "grains":
        return result["orientation"].assign_attrs(attrs)
    if kind in ("texture", *SCORES):
        raise InputError(
            f"the priors of {kind} are no values of the input, so there is no such field"
        )
    labels, dtype = result["labels"], np.dtype(result.attrs["input_dtype"])
    priors = label_values(result) * divisor_of(dtype)
    if dtype.kind in "iu":
        priors = np.clip(np.rint(priors), np.iinfo(dtype).min, np.iinfo(dtype).max)
    elif dtype.kind == "b":
        dtype = np.dtype(np.float32)
    outside = np.nan if dtype.kind == "f" and kind != "spd" else 0
    values = _look_up(labels, result, priors.astype(dtype), outside)
    coords = dict(labels.coords) | (
        {"mask": labels.variable >= 0} if result.attrs["masked"] else {}
    )
    coords |= {dim: result[dim].variable for dim in attrs["point_dims"] if dim in result.coords}
    if kind == "orientation":
        attrs |= {"manifold": kind, "manifold_settings": result.attrs["manifold_settings"]}
    return xr.DataArray(values, coords, (*labels.dims, *attrs["point_dims"]), attrs=attrs)
