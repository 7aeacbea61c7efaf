"""Handing a finished result over: as a Zarr store, as a file in another format, or in memory."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import dask.threaded
import xarray as xr

from mfdask.errors import InputError, about, in_background, warn
from mfdask.io import netcdf_files, outputs
from mfdask.io.results import (
    as_opened,
    assemble_result,
    finish_store,
    identifying_attrs,
    open_checked_result,
    open_result,
    to_json,
)
from mfdask.jobs.exporting import export, exports_for
from mfdask.jobs.inputs import Input
from mfdask.jobs.local_computing import computing_here
from mfdask.jobs.session import Session
from mfdask.jobs.workspace import Workspace
from mfdask.results import Map, ResultKind
from mfdask.units import format_bytes

# Naming the scheduler would make Dask import distributed, which takes most of a second.
_THREADS = dask.threaded.get
# Loading a table holds its chunks and their concatenation for a moment.
_LOADING_FACTOR = 2
_tables_are_wanted = ContextVar("tables_are_wanted", default=True)


@contextmanager
def without_returned_tables() -> Iterator[None]:
    """Spare a job the loading of long tables, for a caller that needs only their lengths."""
    token = _tables_are_wanted.set(False)
    try:
        yield
    finally:
        _tables_are_wanted.reset(token)


def check_output(session: Session, kind: ResultKind, source: Input) -> None:
    """Refuse, before any work, an output whose format cannot hold the result of this field."""
    workspace = session.workspace
    exports = exports_for(kind)
    check_format(session, exports.endings)
    if workspace.output and netcdf_files.is_netcdf(workspace.output.name):
        with about(workspace.output):
            netcdf_files.check_names([*source.array.dims, *source.coords])
    if session.image:
        attrs = {"point_dims": [], "each": source.each}
        session.image.pyramid_for(source.target.grid.assign_attrs(attrs))
    if workspace.output and not workspace.output_is_whole:
        with about(session.destination):
            grid = replace(source.grid, shape=source.field.shape)
            exports.check_grid(workspace.output.path, grid, source.dims, each=source.each)


def check_format(session: Session, parts: Mapping[str, tuple[str, ...]]) -> None:
    """Refuse an output that is neither a Zarr store nor a local file for one of these parts."""
    workspace = session.workspace
    output = workspace.output
    if session.options.ome_version and not (output and output.name.lower().endswith(".ome.zarr")):
        raise InputError("ome_version is for an output that ends in .ome.zarr; leave it out")
    if output is None or workspace.output_is_store:
        return
    if not output.is_local:
        raise InputError(f"{output}: only a .zarr result or field can go to an object store")
    with about(output):
        outputs.check_extension(output.path, parts)


def needed_maps(workspace: Workspace, kind: ResultKind, options: Collection[str]) -> list[Map]:
    """Return the maps that the output needs. The job writes no others."""
    maps = kind.maps_with(options)
    if workspace.output is None or workspace.output_is_whole:
        return maps
    needed = exports_for(kind).maps_for(workspace.output.path)
    return [record for record in maps if record.name in needed]


def deliver(
    session: Session, kind: ResultKind, columns: xr.Dataset, *, dims: Sequence[str]
) -> xr.Dataset:
    """Join `columns` and their attributes to the maps in the workspace, and hand the result over.

    If the output gets only a part, the returned Dataset lacks all that lies along `dims`.
    """
    workspace = session.workspace
    attrs = {**identifying_attrs(kind.name), **columns.attrs}
    columns = columns.drop_attrs(deep=False)
    workspace.check_lock()
    if workspace.output is None:
        result = assemble_result(workspace.result, columns, attrs, chunks=None)
        return load_into_memory(session, result)
    if workspace.output_is_store:
        finish_store(workspace.result, columns, attrs)
        store = workspace.publish()
        if in_background.get() and not kind.numbered_dim:
            # A study takes only its table from here, and opening would be a tenth of a small job.
            return as_opened(columns).assign_attrs(to_json(attrs))
        return open_checked_result(store, kind.name)
    result = assemble_result(workspace.result, columns, attrs, chunks={})
    if workspace.output_is_whole:
        with computing_here(), workspace.exporting() as path, about(workspace.output):
            export(result, path)
        return open_result(workspace.output.url)
    with computing_here(), workspace.exporting() as path:
        export(result, path, ome=session.ome)
        summary = _load_tables(session, kind, result.drop_dims(dims, errors="ignore"))
    # This attribute lists the arrays of a store, and no store is kept.
    summary.attrs = {key: value for key, value in result.attrs.items() if key != "contents"}
    return summary


def load_into_memory(session: Session, result: xr.Dataset) -> xr.Dataset:
    """Load what a job without an output returns, before its workspace is removed."""
    session.workspace.input_files.check_unchanged()
    if result.nbytes > session.executor.resources.memory_for_arrays:
        raise InputError(
            f"the result takes {format_bytes(result.nbytes)}, more than the memory allows; "
            "give an output to write it to"
        )
    return result.load(scheduler=_THREADS).drop_encoding()


def _load_tables(session: Session, kind: ResultKind, tables: xr.Dataset) -> xr.Dataset:
    """Load what a job returns after an export. Long tables are left out if they do not fit."""
    long = [name for name, each in tables.items() if set(each.dims) & set(kind.long_dims)]
    size = sum(tables.variables[name].nbytes for name in long)
    if not _tables_are_wanted.get():
        tables = tables.drop_vars(long)
    elif _LOADING_FACTOR * size > session.executor.resources.memory_for_arrays:
        warn(
            f"the tables take {format_bytes(size)}, too much for the memory, so the returned "
            "Dataset lacks them; to keep them, give an output that ends in .zarr"
        )
        tables = tables.drop_vars(long)
    return tables.load(scheduler=_THREADS)
