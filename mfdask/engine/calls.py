"""Runs plain calls on a job's executor, in order, for `mfdask.workers.on_workers`."""

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from mfdask.engine.executors import Executor


@dataclass(frozen=True)
class ExecutorWorkers:
    """The workers of an executor, as `mfdask.workers` sees them."""

    executor: Executor
    is_local: bool

    def count(self, memory: float) -> int:
        resources = self.executor.resources
        return int(max(min(resources.workers, resources.memory_for_arrays // max(memory, 1)), 1))

    def map(self, calls: Iterable[Callable[[], Any]], memory: float) -> Iterator[Any]:
        count = self.count(memory)

        def run(call: Callable[[], Any]) -> Any:
            key = f"call-{uuid.uuid4().hex}"
            return self.executor.compute({key: (call,)}, [key], count)[0]

        running: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(count) as threads:
            for call in calls:
                running.append(threads.submit(run, call))
                if len(running) > 2 * count:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
