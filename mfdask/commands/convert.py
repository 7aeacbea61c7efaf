"""The command `convert`, which writes a field or a part of a result in another format."""

from dataclasses import dataclass
from typing import Any

import dask
import xarray as xr

from mfdask.commands.options import ConvertOptions
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import PixelArray
from mfdask.engine.stores import OutputArray, shard_for
from mfdask.errors import InputError, about
from mfdask.grid.georeference import grid_mapping_of
from mfdask.io import outputs
from mfdask.io.netcdf_files import is_netcdf
from mfdask.io.options import ReadOptions
from mfdask.io.results import (
    finish_store,
    identifying_attrs,
    is_result,
    kind_of,
    open_result,
    stack_dims,
    to_json,
)
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.delivery import check_format
from mfdask.jobs.exporting import export, exports_of, field_of, workers_for_export
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import Session, Workload, session
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.jobs.workspace import workspace
from mfdask.storage import Location, is_url

# The side of a stored chunk, by the number of the grid's axes. Each gives 2**18 pixels.
_CHUNK_SIDES = {1: 2**18, 2: 512, 3: 64}


def convert(path: str, **keywords: Any) -> None:
    """Convert the field or result at `path`. The keywords are the flags of the command."""
    what = ConvertOptions.take(keywords).what
    field_options = FieldOptions.take(keywords)
    read_options = ReadOptions.take(keywords)
    refuse_unfinished(path)
    with session(RunOptions.take(keywords), [path]) as work, dask.config.set(scheduler="threads"):
        if is_result(path) and read_options.variable is None:
            _convert_result(work, open_result(path), what)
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
    named = result.encoding.get("source"), result.attrs.get("input")
    inputs = [each for each in named if isinstance(each, str) and not is_url(each)]
    with (
        workspace(path, inputs, overwrite=overwrite) as space,
        about(path),
        space.exporting() as file,
    ):
        export(result, file)


def _may_be_field(what: str | None) -> bool:
    """Return whether ``--what`` asks for the field, or is not given."""
    return what is None or what.lower() == "field"


def _convert_result(work: Session, result: xr.Dataset, what: str | None) -> None:
    workspace = work.workspace
    check_format(work, {**outputs.ENDINGS, **exports_of(result).endings})
    if not workspace.output_is_store:
        with about(workspace.output), workspace.exporting() as path:
            export(result, path, what, ome_version=work.options.ome_version)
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
        about(work.workspace.output),
        work.workspace.exporting() as path,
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
    array = source.array
    ndim = len(source.dims)
    # A coordinate that covers the grid, such as the mask, is large and is copied in chunks too.
    variables = {"field": array}
    for name, coord in array.coords.items():
        if ndim > 1 and set(coord.dims) == set(source.dims):
            variables[str(name)] = coord.transpose(*source.dims)
    sources = {name: PixelArray(as_dask(each, ndim), ndim) for name, each in variables.items()}
    held = sum(each.held for each in sources.values())
    cost = MemoryCost(
        halo=(0,) * ndim,
        radius=(0,) * ndim,
        working=5 * held,
        held=held,
        reading=max(each.reading for each in sources.values()),
        stored=sources["field"].stored,
    )
    plan = work.plan(
        source.field.shape, Workload([cost], preferred_sides=[_CHUNK_SIDES.get(ndim, 16)])
    )
    work.create_result()
    targets = {
        name: OutputArray.create(
            work.workspace.result / name,
            plan.chunks,
            dims=[str(dim) for dim in each.dims],
            dtype=each.dtype.newbyteorder("="),
            fill_value=0,
            point_shape=each.shape[ndim:],
            attributes=to_json(_field_attrs(source) if name == "field" else each.attrs),
            shard=shard_for(plan.chunks, plan.workers),
        )
        for name, each in variables.items()
    }
    stage = Stage(
        "Converting",
        _CopyChunk(targets),
        sources=sources,
        cost=cost,
        outputs=list(targets.values()),
    )
    Runner(plan, work.executor).total(stage, any)
    coords = {name: coord.variable for name, coord in array.coords.items() if name not in variables}
    finish_store(work.workspace.result, xr.Dataset(coords=coords), identifying_attrs("field"))
    work.workspace.publish()


def _field_attrs(source: Input) -> dict[Any, Any]:
    """Return the attributes from which a stored field is read back on the same manifold."""
    array = source.array
    attrs = array.attrs | {"point_dims": source.point_dims, "manifold": source.kind}
    if not source.field.features.transform:
        attrs["manifold_settings"] = source.field.manifold.settings()
    if (mapping := grid_mapping_of(array)) is not None:
        attrs["grid_mapping"] = mapping
    attrs["coordinates"] = " ".join(str(name) for name in array.coords if name not in array.dims)
    return {key: value for key, value in attrs.items() if value != ""}
