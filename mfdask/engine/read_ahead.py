"""Reading what the next chunks need while the present one is computed."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from dask.task_spec import Task

from mfdask.internals.dask import Graph


@contextmanager
def reading_ahead(graph: Graph, keys: Sequence[Any], count: int) -> Iterator[Graph]:
    """Yield a graph whose reads start early, up to `count` of them, in threads of their own.

    The reads are the tasks that depend on nothing. They start in the order that `keys` need.
    """
    if not count:
        yield graph
        return
    reads = {key: graph[key] for key in _reads_in_order(graph, keys)}
    started: dict[Any, Future[Any]] = {}
    pool = ThreadPoolExecutor(count, "mfdask-read")

    def take(key: Any) -> Any:
        if key not in started:
            started[key] = pool.submit(reads.pop(key), {})
        future = started.pop(key)
        for later in list(islice(reads, max(count - len(started), 0))):
            started[later] = pool.submit(reads.pop(later), {})
        return future.result()

    graph |= {key: Task(key, partial(take, key)) for key in reads}
    try:
        yield graph
    finally:
        pool.shutdown(cancel_futures=True)


def _reads_in_order(graph: Graph, keys: Sequence[Any]) -> Iterator[Any]:
    seen = set()
    waiting = list(reversed(keys))
    while waiting:
        if (key := waiting.pop()) not in seen:
            seen.add(key)
            waiting += reversed(list(graph[key].dependencies))
            if isinstance(graph[key], Task) and not graph[key].dependencies:
                yield key
