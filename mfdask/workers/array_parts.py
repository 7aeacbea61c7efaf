"""Parts of a Dask array that a worker can compute by itself, without a scheduler."""

import bisect
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.internals.dask import Graph, as_tasks, is_rule
from mfdask.workers.shared import Shared

Box = tuple[slice, ...]
Index = tuple[int, ...]

# The libraries whose arrays get their values from storage.
_STORES = ("numpy", "zarr", "h5py", "netCDF4", "xarray", "mfdask")


def needed_for(graph: Graph, keys: Iterable[Any]) -> Graph:
    """Return the tasks that `keys` depend on. The time does not depend on the rest of the graph."""
    needed: Graph = {}
    waiting = list(keys)
    while waiting:
        if (key := waiting.pop()) not in needed:
            needed[key] = graph[key]
            waiting.extend(graph[key].dependencies)
    return needed


def plain_block(block: Any) -> NDArray[Any]:
    """Return a block as a plain array, with NaN for masked values.

    A Dask array need not state that its blocks are masked, as after `dask.array.from_delayed`.
    """
    if not np.ma.is_masked(block):
        return np.asarray(block)
    if block.dtype.kind not in "fc":
        raise InputError(
            f"a block of the Dask array has masked values of type {block.dtype}, but the array "
            "does not state that it is masked; wrap it in dask.array.ma.masked_array"
        )
    return np.asarray(block.filled(np.nan))


@dataclass(frozen=True)
class ArrayPart:
    """Some blocks of a Dask array, with all that is needed to compute them. It can be pickled."""

    name: str
    dtype: np.dtype[Any]
    first: Index  # the position of the first of these blocks in the whole array
    edges: tuple[list[int], ...]  # along each axis, where the blocks start and the last one ends
    graph: Graph | Shared[Any]  # the tasks of these blocks, or the whole array's compact graph

    def positions(self, box: Box) -> Box:
        """Return the positions of the blocks that `box` touches. It may leave out the last axes."""
        inner = _blocks_touching(self.edges, box)
        return tuple(slice(s.start + n, s.stop + n) for s, n in zip(inner, self.first, strict=True))

    def box(self, index: Index) -> Box:
        """Return the elements that a block covers, counted in the whole array."""
        axes = zip(self.edges, index, self.first, strict=True)
        return tuple(slice(edges[n - first], edges[n - first + 1]) for edges, n, first in axes)

    def indices(self, box: Box = ()) -> Iterator[Index]:
        """Return the positions of the blocks that `box` touches, or of all, in C order."""
        return product(*(range(s.start, s.stop) for s in self.positions(box)))

    def compute(self, index: Index) -> NDArray[Any]:
        """Compute one block in this thread."""
        key = (self.name, *index)
        return plain_block(dask.core.get(needed_for(self._tasks, [key]), [key])[0])

    @cached_property
    def _tasks(self) -> Graph:
        if not isinstance(self.graph, Shared):
            return self.graph
        return as_tasks(self.graph.value.cull({(self.name, *index) for index in self.indices()}))


class ArrayParts:
    """Cuts parts out of one Dask array, each at a cost that does not grow with the array."""

    def __init__(self, array: da.Array) -> None:
        self.array = array
        self.edges = tuple([0, *accumulate(sizes)] for sizes in array.chunks)

    def part(self, box: Box) -> ArrayPart:
        """Return the blocks that `box` touches. Axes that it leaves out are taken whole."""
        positions = _blocks_touching(self.edges, box)
        graph: Graph | Shared[Any] | None = self._compact_graph
        if graph is None:
            indices = product(*(range(s.start, s.stop) for s in positions))
            graph = needed_for(self._all_tasks, [(self.array.name, *index) for index in indices])
        return ArrayPart(
            self.array.name,
            self.array.dtype,
            first=tuple(s.start for s in positions),
            edges=tuple(
                e[s.start : s.stop + 1] for e, s in zip(self.edges, positions, strict=True)
            ),
            graph=graph,
        )

    @property
    def holds_values(self) -> bool:
        """Whether a part carries its values with it, and does not read them from storage."""
        return self._compact_graph is None and self._has_values

    @cached_property
    def _has_values(self) -> bool:
        return any(
            isinstance(getattr(task, "value", None), np.ndarray | _OnCluster)
            for task in self._all_tasks.values()
        )

    @cached_property
    def _compact_graph(self) -> Shared[Any] | None:
        """The graph, if its layers are rules and not lists of tasks. Otherwise None.

        That is so for an array that is read from a file and then changed block by block.
        """
        graph = self.array.dask
        layers = {}
        for name, layer in graph.layers.items():
            if is_rule(layer) and not layer.is_materialized():
                layers[name] = layer
            elif len(layer) == 1 and not graph.dependencies[name]:
                if any(isinstance(value, TaskRef) for value in layer.values()):
                    return None
                layers[name] = MaterializedLayer(as_tasks(layer))
            else:
                return None
        return Shared(HighLevelGraph(layers, graph.dependencies))

    @cached_property
    def _all_tasks(self) -> Graph:
        return tasks_of(self.array)


def tasks_of(*arrays: da.Array) -> Graph:
    """Return the whole graph of some arrays, as tasks that need no distributed scheduler."""
    graph = dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    # The blocks of a persisted array are futures.
    for key, value in list(graph.items()):
        if isinstance(value, TaskRef) and value.key == key:
            graph["future", key] = DataNode(("future", key), _OnCluster(value))
            graph[key] = Task(key, _fetch, TaskRef(("future", key)))
    return as_tasks(graph)


def only_reads(array: da.Array) -> bool:
    """Return whether an array only reads, picks and arranges values that are stored or held."""
    graph = array.dask
    return all(
        _is_reading(name, each, graph.dependencies[name]) for name, each in graph.layers.items()
    )


def _is_reading(name: str, layer: Any, needed: Collection[str]) -> bool:
    """Judge a layer by the names that Dask and xarray give to theirs."""
    if is_rule(layer):
        reads_a_store = bool(needed) and all(each.startswith("original-") for each in needed)
        return reads_a_store or name.startswith(("transpose-", "open_dataset-", "from-zarr-"))
    if needed:
        return name.startswith(("getitem-", "concatenate-", "stack-"))
    value = next(iter(layer.values()), None)
    is_stored = name.startswith("original-") and type(value).__module__.startswith(_STORES)
    return is_stored or isinstance(value, np.ndarray | TaskRef | DataNode)


def may_share_tasks(array: da.Array) -> bool:
    """Return whether computing each block of an array apart may run a task more than once."""
    graph = array.dask
    for name, layer in graph.layers.items():
        if is_rule(layer):
            # A layer with fewer blocks is broadcast.
            is_apart = len(layer) >= array.npartitions
        else:
            is_leaf = len(layer) == array.npartitions and not graph.dependencies[name]
            is_apart = is_leaf or name.startswith("original-")
        if not is_apart:
            return True
    return False


def _blocks_touching(edges: tuple[list[int], ...], box: Box) -> Box:
    whole = [slice(0, len(axis) - 1) for axis in edges[len(box) :]]
    touched = [
        slice(bisect.bisect_right(axis, span.start) - 1, bisect.bisect_left(axis, span.stop))
        for axis, span in zip(edges, box, strict=False)
    ]
    return (*touched, *whole)


@dataclass(frozen=True)
class _OnCluster:
    """A block that lies on a worker. Where it is pickled, `replacing_futures` decides its form."""

    future: Any

    def __reduce__(self) -> tuple[Any, ...]:
        replace = _replace_future.get()
        return (replace and replace(self.future)) or (np.asanyarray, (self.future.result(),))


def _fetch(block: Any) -> Any:
    return block.future.result() if isinstance(block, _OnCluster) else block


Reducer = Callable[[Any], tuple[Any, ...] | None]
_replace_future: ContextVar[Reducer | None] = ContextVar("replace_future", default=None)


@contextmanager
def replacing_futures(reduce: Reducer) -> Iterator[None]:
    """Pickle the future of a block as `reduce` says, or as its values if that returns None."""
    token = _replace_future.set(reduce)
    try:
        yield
    finally:
        _replace_future.reset(token)
