"""The private and undocumented names of Dask."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import dask.core
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

Graph = dict[Any, Any]


def as_tasks(graph: Mapping[Any, Any]) -> Graph:
    """Return a graph whose values are all callable, and know their `dependencies`."""
    graph = dict(graph)
    try:
        from dask._task_spec import convert_legacy_graph
    except ImportError:
        return {key: _as_task(key, graph) for key in graph}
    return dict(convert_legacy_graph(graph))


def _as_task(key: Any, graph: Graph) -> Any:
    value = graph[key]
    if hasattr(value, "dependencies"):
        return value
    needed = list(dask.core.get_dependencies(graph, key))
    if not needed and not isinstance(value, tuple | list):
        return DataNode(key, value)
    return Task(key, partial(_run_tuple, key, value, needed), *map(TaskRef, needed))


def _run_tuple(key: Any, task: Any, needed: list[Any], *values: Any) -> Any:
    known = {name: DataNode(name, value) for name, value in zip(needed, values, strict=True)}
    return dask.core.get({**known, key: task}, [key])[0]


def is_rule(layer: Any) -> bool:
    """Return whether a layer of a graph is one rule for all blocks, and not a list of tasks."""
    try:
        from dask.blockwise import Blockwise
    except ImportError:
        return False
    return isinstance(layer, Blockwise)


def join_blocks(blocks: tuple[NDArray[Any], ...], counts: tuple[int, ...]) -> NDArray[Any]:
    """Join blocks that are listed in C order, with `counts` of them along each axis."""
    if join := getattr(da.core, "concatenate_shaped", None):
        return np.asarray(join(blocks, counts))
    return np.block(np.fromiter(blocks, object).reshape(counts).tolist())


def cpu_count() -> int:
    """Return the number of cores that this process may use, within the limit of its container."""
    try:
        from dask.system import CPU_COUNT
    except ImportError:
        return os.cpu_count() or 1
    return int(CPU_COUNT)
