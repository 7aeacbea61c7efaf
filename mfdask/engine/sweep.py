"""Computes the keys of a Dask graph one after another, in one thread and with little memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mfdask.internals.dask import Graph


class _Sweep:
    """The values that are computed and still needed."""

    def __init__(self, graph: Graph, keys: Sequence[Any]) -> None:
        self.graph = graph  # A task is removed when it has run.
        self.values: dict[Any, Any] = {}
        self.users = dict.fromkeys(graph, 0)
        # For each key, these are the tasks that need nothing else, such as those that slice it.
        self.followers: dict[Any, list[Any]] = {}
        wanted = set(keys)
        for key, task in graph.items():
            for dependency in task.dependencies:
                self.users[dependency] += 1
                if len(task.dependencies) == 1 and key not in wanted:
                    self.followers.setdefault(dependency, []).append(key)

    def compute(self, key: Any) -> None:
        if key in self.graph:
            for dependency in self.graph[key].dependencies:
                self.compute(dependency)
        # It may have run in the meantime, as a follower.
        if key in self.graph:
            self._run(key)

    def _run(self, key: Any) -> None:
        task = self.graph.pop(key)
        self.values[key] = _without_larger_base(task(self.values))
        for dependency in task.dependencies:
            self.users[dependency] -= 1
            if not self.users[dependency]:
                del self.values[dependency]
        # A block is cut up at once, so that a thin slice does not keep all of it in memory.
        for follower in self.followers.pop(key, ()):
            self._run(follower)


def _without_larger_base(value: Any) -> Any:
    """Return a copy of a view that covers only a part of an array, and anything else as it is."""
    base = value.base if isinstance(value, np.ndarray) else None
    return value.copy() if isinstance(base, np.ndarray) and value.nbytes < base.nbytes else value


def compute_in_order(graph: Graph, keys: Sequence[Any]) -> Iterator[Any]:
    """Yield the value of each key. Nothing is computed before a key needs it.

    Dask's own schedulers choose the order themselves, and may hold a whole window in memory.
    """
    sweep = _Sweep(graph, keys)
    for key in keys:
        sweep.compute(key)
        yield sweep.values.pop(key)
