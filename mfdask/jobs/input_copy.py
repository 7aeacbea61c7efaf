"""Copying an input into the workspace, so that it is computed or read only once.

A job reads its input several times, and each time in overlapping windows. That is cheap for a file
in compact chunks. It is not for a Dask array that computes its values, or for chunks that are much
wider than a window, such as whole slices.
"""

import logging
import math
import shutil
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.engine.sources import PixelArray
from mfdask.engine.whole_graph import compute_in_threads, compute_on_cluster
from mfdask.errors import warn
from mfdask.grid.boxes import Box, Shape
from mfdask.io.arrays.blockwise import is_blockwise
from mfdask.io.arrays.computing import read_box
from mfdask.io.arrays.lazy import guess_component_axes, plan_chunks
from mfdask.io.arrays.recut import RecutArray
from mfdask.jobs.session import Session, Workload
from mfdask.options import Options
from mfdask.storage import Location
from mfdask.storage.deleting import discard_folder
from mfdask.units import format_bytes
from mfdask.workers import current_workers, on_workers
from mfdask.workers.array_parts import ArrayPart, may_share_tasks, only_reads, plain_block

log = logging.getLogger(__name__)

OwnOptions = TypeVar("OwnOptions", bound=Options)

# Making a copy takes about as long as reading the input this many times.
_READINGS_PER_COPY = 2
# The most bytes of a file of the copy, and of the results that wait in memory while it is made.
_MOST_BYTES = 2**27


def computed_sources(field: Any, mask: Any) -> set[str]:
    """Return the names of the field's sources that come from a user's computation."""
    own_mask = field.coords.get("mask") if isinstance(field, xr.DataArray | xr.Dataset) else None
    given = {"values": [field], "mask": [mask, own_mask]}
    return {name for name, arrays in given.items() if any(map(_is_computed, arrays))}


def _is_computed(given: Any) -> bool:
    if isinstance(given, xr.Dataset):
        return any(map(_is_computed, given.values()))
    if not isinstance(given, xr.DataArray):
        return isinstance(given, da.Array) and not only_reads(given)
    lazy = [each.data for each in (given, *given.coords.values()) if each.chunks is not None]
    # Arithmetic drops this mark, so the steps of such an array are those of our own reader.
    is_opened = "mfdask_source" in given.encoding
    return any(_is_computed(each) and not (is_opened and is_blockwise(each)) for each in lazy)


def badly_chunked_sources(field: Field, workload: Workload, work: Session) -> set[str]:
    """Return the names of the sources that a copy would save from being read many times."""
    wide = {}
    for name, source in field.sources.items():
        side = _side_of_copy(source, field.features.stack_ndim)[: source.ndim]
        if np.greater(source.stored, np.multiply(side, 2)).any() and not source.parts.holds_values:
            wide[name] = source.stored, side
    if not wide:
        return set()
    plan, cost = work.plan(field.shape, workload), workload.costs[0]
    return {
        name
        for name, (stored, side) in wide.items()
        if plan.readings(cost, stored) > plan.readings(cost, side) + _READINGS_PER_COPY
    }


class InputCopies:
    """The copies of one job. They are deleted when its ``with`` block ends."""

    def __init__(self, work: Session) -> None:
        self.work = work
        self.folder: Location | None = None
        self.size = 0

    def __enter__(self) -> "InputCopies":
        return self

    def __exit__(self, *_: object) -> None:
        if self.folder:
            discard_folder(self.folder, size=self.size)

    def of_options(self, options: OwnOptions) -> OwnOptions:
        """Return the options with a copy for each computed array. Opening a job reads marks."""
        for name, given in vars(options).items():
            values = given.data if isinstance(given, xr.DataArray) and given.chunks else given
            if not (isinstance(values, da.Array) and _is_computed(given) and values.size > 1):
                continue
            source = PixelArray(values, guess_component_axes(values.shape).start)
            if values.dtype.kind in "biuf" and (copies := self._make({name: source}, 0)):
                copy = copies[name] if given is values else given.copy(data=copies[name])
                options = replace(options, **{name: copy})
        return options

    def of_field(self, field: Field, names: set[str]) -> None:
        """Copy these sources of the field, and let it read them from the copies."""
        sources = {name: field.sources[name] for name in sorted(names)}
        _substitute(field, self._make(sources, field.features.stack_ndim))

    def pretend(self, field: Field, names: set[str]) -> None:
        """Give the field the chunks that `of_field` would, for a plan that is not run."""
        sources, stack_ndim = field.sources, field.features.stack_ndim
        root = self.work.workspace.root
        _substitute(field, {n: self._layout(sources[n], stack_ndim, root).lazy() for n in names})

    def _make(self, sources: Mapping[str, PixelArray], stack_ndim: int) -> dict[str, da.Array]:
        """Return the copies by their names, or none if the disk has no room for them."""
        size = sum(source.array.nbytes for source in sources.values())
        if not size or not _has_room(self.work.workspace.root, size):
            return {}
        log.info(f"Copying {format_bytes(size)} of input to the workspace, to read it only once.")
        self.folder = folder = self.folder or self.work.workspace.folder_for_copies()
        self.size += size
        copies = {n: self._layout(each, stack_ndim, folder / n) for n, each in sources.items()}
        _fill([(sources[name], copy) for name, copy in copies.items()], self.work, folder)
        return {name: copy.lazy() for name, copy in copies.items()}

    def _layout(self, source: PixelArray, stack_ndim: int, folder: Location) -> RecutArray:
        resources = self.work.executor.resources
        side = _side_of_copy(source, stack_ndim)
        # Each worker should get a box, and have room for the box and for what it is made of.
        most = min(source.array.nbytes, resources.memory_for_arrays / 4) / resources.workers
        edges = _boxes_of_blocks(source, side, min(most, _MOST_BYTES))
        return RecutArray(folder, source.array.dtype, edges, side)


def _substitute(field: Field, copies: Mapping[str, da.Array]) -> None:
    sources = field.sources
    for name, copy in copies.items():
        field.copies[sources[name].array.name] = replace(sources[name], array=copy)


def _has_room(root: Location, size: int) -> bool:
    # The results within a graph may need as much space as the copy, and so may the checkpoint.
    if root.is_local and (free := shutil.disk_usage(root.path).free) < 2 * size:
        warn(
            f"{root} has only {format_bytes(free)} free, so the input ({format_bytes(size)}) is "
            "not copied there, but read or computed several times; an output on a larger disk "
            "may be faster"
        )
        return False
    return True


def _side_of_copy(source: PixelArray, stack_ndim: int) -> Shape:
    """Return a compact shape of chunks. Of a stack, only small slices share a chunk."""
    shape = source.array.shape
    side = (1,) * len(shape)
    for grown in ((1,) * stack_ndim + shape[stack_ndim:], shape):
        side = plan_chunks(
            grown,
            source.array.dtype.itemsize,
            unsplit_axes=range(source.ndim, len(shape)),
            stored_chunks=side,
        )
    return side


def _boxes_of_blocks(source: PixelArray, side: Shape, most: float) -> tuple[list[int], ...]:
    """Return the edges of boxes of whole blocks, as thick as `side` if `most` bytes allow that."""
    array = source.array
    counts = [1] * source.ndim + list(array.numblocks[source.ndim :])
    while True:
        sizes = np.minimum(np.multiply(counts, array.chunksize), array.shape)
        thinnest = int(np.argmin(sizes / side))
        if sizes[thinnest] >= side[thinnest] or 2 * math.prod(sizes) * array.itemsize > most:
            break
        counts[thinnest] *= 2
    axes = zip(source.parts.edges, counts, strict=True)
    return tuple(sorted({*edges[::count], edges[-1]}) for edges, count in axes)


def _fill(copies: list[tuple[PixelArray, RecutArray]], work: Session, folder: Location) -> None:
    """Write the copies. Sources whose blocks share tasks are computed together, as one graph."""
    together, most = [], 0.0
    for source, copy in copies:
        copy.folder.make_folder()
        chunks = tuple(tuple(np.diff(axis).tolist()) for axis in copy.edges)
        memory = 2 * math.prod(map(max, chunks)) * copy.dtype.itemsize + source.reading
        if may_share_tasks(source.array):
            boxes = source.array.rechunk(chunks, method="tasks")
            meta = np.empty((0,) * boxes.ndim, bool)
            write = partial(_write_block, copy)
            together.append(boxes.map_blocks(write, chunks=(1,) * boxes.ndim, meta=meta))
            most = max(most, memory)
        else:
            parts = ((box, source.parts.part(box)) for box in copy.boxes)
            list(on_workers(partial(_write_part, copy), parts, memory=memory))
    if together and not current_workers().is_local:
        compute_on_cluster(together, work.executor)
    elif together:
        # The processes that we start have no limit of memory at which they would use the disk.
        compute_in_threads(
            together,
            threads=current_workers().count(2 * most),
            memory=min(work.executor.resources.memory_for_arrays / 4, _MOST_BYTES),
            folder=folder.path if folder.is_local else None,
        )


def _write_part(copy: RecutArray, item: tuple[Box, ArrayPart]) -> None:
    box, part = item
    copy.write(box, read_box(part, box))


def _write_block(copy: RecutArray, block: Any, block_id: Any = None) -> NDArray[np.bool_]:
    box = tuple(slice(axis[n], axis[n + 1]) for axis, n in zip(copy.edges, block_id, strict=True))
    copy.write(box, plain_block(block))
    return np.ones((1,) * len(box), bool)
