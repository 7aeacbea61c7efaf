"""Handing a finished result over: as a Zarr store, as a file in another format, or in memory."""

from collections.abc import Collection, Sequence

import dask.threaded
import xarray as xr

from mfdask.errors import InputError, about
from mfdask.io import outputs
from mfdask.io.results import assemble_result, finish_store, identifying_attrs, open_result
from mfdask.jobs.exporting import export
from mfdask.jobs.inputs import Input
from mfdask.jobs.session import Session
from mfdask.jobs.workspace import Workspace
from mfdask.results import Map, ResultKind
from mfdask.units import format_bytes

# Naming the scheduler would make Dask import distributed, which takes most of a second.
_THREADS = dask.threaded.get


def check_output(workspace: Workspace, kind: ResultKind, source: Input) -> None:
    """Refuse, before any work, an output whose format cannot hold the result of this field."""
    check_format(workspace, kind.exported_parts)
    if workspace.output and not workspace.output_is_store:
        with about(workspace.output):
            outputs.check_grid(workspace.output.path, source.grid, source.dims)


def check_format(workspace: Workspace, parts: Collection[str]) -> None:
    """Refuse an output that is neither a Zarr store nor a local file for one of these parts."""
    output = workspace.output
    if output is None or workspace.output_is_store:
        return
    if not output.is_local:
        raise InputError(f"{output}: only a .zarr result or field can go to an object store")
    with about(output):
        outputs.check_extension(output.path, parts)


def needed_maps(workspace: Workspace, kind: ResultKind, options: Collection[str]) -> list[Map]:
    """Return the maps that the output needs. The job writes no others."""
    maps = kind.maps_with(options)
    if workspace.output is None or workspace.output_is_store:
        return maps
    needed = kind.exported_parts[outputs.usual_part(workspace.output.path)]
    return [record for record in maps if record.name in needed]


def deliver(
    session: Session, kind: ResultKind, columns: xr.Dataset, *, dims: Sequence[str]
) -> xr.Dataset:
    """Join `columns` and their attributes to the maps in the workspace, and hand the result over.

    If the output is not a Zarr store, the returned Dataset lacks all that lies along `dims`.
    """
    workspace = session.workspace
    attrs = {**identifying_attrs(kind.name), **columns.attrs}
    columns = columns.drop_attrs(deep=False)
    workspace.check_lock()
    if workspace.output is None:
        workspace.input_files.check_unchanged()
        result = assemble_result(workspace.result, columns, attrs, chunks=None)
        if result.nbytes > session.executor.resources.memory_for_arrays:
            raise InputError(
                f"the result takes {format_bytes(result.nbytes)}, more than the memory allows; "
                "give an output to write it to"
            )
        return result.load(scheduler=_THREADS).drop_encoding()
    if workspace.output_is_store:
        finish_store(workspace.result, columns, attrs)
        workspace.publish()
        return open_result(workspace.output.url)
    result = assemble_result(workspace.result, columns, attrs, chunks={})
    summary = result.drop_dims(dims, errors="ignore").load(scheduler=_THREADS)
    # This attribute lists the arrays of a store, and no store is kept.
    summary.attrs = {key: value for key, value in result.attrs.items() if key != "contents"}
    with dask.config.set(scheduler=_THREADS), workspace.exporting() as path:
        export(result, path)
    return summary
