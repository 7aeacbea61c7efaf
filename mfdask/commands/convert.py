"""The command `convert`, which writes a field or a part of a result in another format."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from mfdask.commands.options import ConvertOptions
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.engine.stores import OutputArray, shard_for
from mfdask.errors import InputError, about
from mfdask.io import outputs
from mfdask.io.netcdf_files import is_netcdf
from mfdask.io.options import ReadOptions
from mfdask.io.results import (
    input_files,
    is_result,
    kind_of,
    open_result,
    stack_dims,
)
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.delivery import check_format
from mfdask.jobs.exporting import export, exports_of, field_of, part_of_result, workers_for_export
from mfdask.jobs.fields import copying, create_arrays, finish_field, large_variables
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.local_computing import computing_here
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import Session, session
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import workspace
from mfdask.storage import Location, is_url


def convert(path: str, **keywords: Any) -> None:
    """Convert the field or result at `path`. The keywords are the flags of the command."""
    what = ConvertOptions.take(keywords).what
    field_options = FieldOptions.take(keywords)
    read_options = ReadOptions.take(keywords)
    refuse_unfinished(path)
    with session(RunOptions.take(keywords), [path]) as work, computing_here():
        if is_result(path) and read_options.variable is None:
            _convert_result(work, open_result(path), what, field_options.region)
        elif _may_be_field(what):
            check_format(work, outputs.ENDINGS)
            _convert_field(work, load_input(path, field_options, read_options))
        else:
            raise InputError(
                f"{path} is a field, not a result, so it has no {what}; leave out --what"
            )


def save_as_netcdf(result: xr.Dataset, path: Any, *, overwrite: bool) -> None:
    """Write a result that is already open, in this thread."""
    kind_of(result)
    if not is_netcdf(path) or not Location.of(path).is_local:
        raise InputError(f"{path}: give a local file whose name ends in .nc")
    named = result.encoding.get("source"), *input_files(result.attrs)
    inputs = [each for each in named if isinstance(each, str) and not is_url(each)]
    with (
        workspace(path, inputs, overwrite=overwrite) as space,
        space.exporting() as file,
        about(path),
    ):
        export(result, file)


def _may_be_field(what: str | None) -> bool:
    """Return whether ``--what`` asks for the field, or is not given."""
    return what is None or what.lower() == "field"


def _convert_result(work: Session, result: xr.Dataset, what: str | None, region: Any) -> None:
    workspace = work.workspace
    result = part_of_result(result, region)
    check_format(work, {**outputs.ENDINGS, **exports_of(result).endings})
    if not workspace.output_is_store:
        with workspace.exporting() as path, about(work.destination):
            export(result, path, what, ome=work.ome)
    elif _may_be_field(what):
        options = FieldOptions(each=stack_dims(result))
        _store_field(work, load_input(field_of(result), options, ReadOptions()))
    else:
        raise InputError(
            f"{workspace.output}: only a result's field can be written as .zarr; choose another "
            f"extension for --what {what}"
        )


def _convert_field(work: Session, source: Input) -> None:
    if work.workspace.output_is_store:
        _store_field(work, source)
        return
    field = source.array.assign_attrs(point_dims=source.point_dims)
    field.attrs |= {"each": source.each} if source.each else {}
    if source.kind == "orientation":
        settings = source.field.manifold.settings()
        field = field.assign_attrs(manifold=source.kind, manifold_settings=settings)
    with (
        work.workspace.exporting() as path,
        about(work.destination),
        workers_for_export(path, source.path),
    ):
        outputs.write_field(field, path)


@dataclass(frozen=True)
class _CopyChunk:
    """The task that writes one chunk of each variable."""

    targets: dict[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> None:
        for name, target in self.targets.items():
            target.write(chunk.core, chunk.blocks[name])


def _store_field(work: Session, source: Input) -> None:
    """Write a field as a Zarr store, in chunks that the filter reads with little waste."""
    ndim = len(source.dims)
    variables = large_variables(source)
    sources = {name: PixelArray(as_dask(each, ndim), ndim) for name, each in variables.items()}
    workload = copying(sources)
    plan = work.plan(source.field.shape, workload)
    work.create_result()
    store = work.workspace.result
    targets = create_arrays(store, source, plan.chunks, shard_for(plan.chunks, plan.workers))
    (cost,) = workload.costs
    stage = Stage("Converting", _CopyChunk(targets), sources, cost, outputs=list(targets.values()))
    Runner(plan, work.executor).total(stage, any)
    finish_field(store, source, {})
    work.workspace.publish()
