"""The command `convert`: a file as a chunked Zarr field, or a result in another format."""

from dataclasses import dataclass
from typing import Any

import dask
import xarray as xr

from mfdask.commands.options import ConvertOptions
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.engine.stores import OutputArray
from mfdask.errors import InputError, about
from mfdask.io import outputs
from mfdask.io.options import ReadOptions
from mfdask.io.results import finish, is_result, open_result, stamp, to_json
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.delivery import check_format
from mfdask.jobs.exporting import export, field_of
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import Session, Workload, session
from mfdask.jobs.unfinished import refuse_unfinished

_SIDES = {1: 2**18, 2: 512, 3: 64}


def convert(path: str, **keywords: Any) -> None:
    """Convert the field or result at `path`. The keywords are the flags of the command."""
    what = ConvertOptions.take(keywords).what
    field_options, reading = FieldOptions.take(keywords), ReadOptions.take(keywords)
    refuse_unfinished(path)
    with session(RunOptions.take(keywords), [path]) as work, dask.config.set(scheduler="threads"):
        check_format(work.workspace, outputs.ENDINGS)
        if is_result(path) and reading.variable is None:
            _convert_result(work, open_result(path), what)
        elif _is_field(what):
            _convert_field(work, load_input(path, field_options, reading))
        else:
            raise InputError(f"{path} is a field, not a result, so it has no {what}")


def _is_field(what: str | None) -> bool:
    return what is None or what.lower() == "field"


def _convert_result(work: Session, result: xr.Dataset, what: str | None) -> None:
    workspace = work.workspace
    if not workspace.output_is_store:
        with about(workspace.output), workspace.exporting() as path:
            export(result, path, what)
    elif _is_field(what):
        _store(work, load_input(field_of(result), FieldOptions(), ReadOptions()))
    else:
        raise InputError(f"{workspace.output}: of a result, only the field is written as .zarr")


def _convert_field(work: Session, source: Input) -> None:
    if work.workspace.output_is_store:
        _store(work, source)
        return
    field = source.array.assign_attrs(point_dims=source.point_dims)
    if source.kind == "orientation":
        settings = source.field.manifold.settings()
        field = field.assign_attrs(manifold=source.kind, manifold_settings=settings)
    with about(work.workspace.output), work.workspace.exporting() as path:
        outputs.write_field(field, path)


@dataclass(frozen=True)
class _Copy:
    targets: dict[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> None:
        for name, target in self.targets.items():
            target.write(chunk.core, chunk.blocks[name])


def _store(work: Session, source: Input) -> None:
    """Write a field as a store of our own, in chunks that the filter reads with little waste."""
    array, shape, ndim = source.array, source.field.shape, len(source.dims)
    large = [
        str(name) for name, coord in array.coords.items() if set(coord.dims) == set(source.dims)
    ]
    variables = {"field": array} | {
        name: array[name].transpose(*source.dims) for name in large if ndim > 1
    }
    sources = {name: PixelArray(as_dask(each, ndim), ndim) for name, each in variables.items()}
    held, nothing = sum(each.held for each in sources.values()), (0,) * ndim
    cost = MemoryCost(
        nothing, nothing, 2 * held, held, 0, max(each.reading for each in sources.values())
    )
    plan = work.plan(shape, Workload([cost], preferred_sides=[_SIDES[ndim]]))
    attrs = array.attrs | {"point_dims": source.point_dims, "manifold": source.kind}
    if not source.field.features.transform:
        attrs["manifold_settings"] = source.field.manifold.settings()
    attrs["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    attrs = {key: value for key, value in attrs.items() if value != ""}
    work.create_result()
    targets = {
        name: OutputArray.create(
            work.workspace.result / name,
            plan.chunks,
            [str(dim) for dim in each.dims],
            each.dtype.newbyteorder("="),
            0,
            each.shape[ndim:],
            to_json(attrs if name == "field" else each.attrs),
        )
        for name, each in variables.items()
    }
    for _ in Runner(plan, work.executor).run(Stage("Converting", _Copy(targets), sources, cost)):
        pass
    coords = {name: coord.variable for name, coord in array.coords.items() if name not in variables}
    finish(work.workspace.result, xr.Dataset(coords=coords), stamp("field"))
    work.workspace.publish()
