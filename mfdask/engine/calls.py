"""Runs plain calls on a job's executor, in order, for `mfdask.workers.on_workers`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from mfdask.engine.executors import Event, Executor, Link, running_call

# Most finished results that are held back for each worker, to keep their order.
_RESULTS_AHEAD = 4


@dataclass(frozen=True)
class ExecutorWorkers:
    """The workers of an executor, as `mfdask.workers` sees them."""

    executor: Executor
    is_local: bool

    def count(self, memory: float) -> int:
        resources = self.executor.resources
        return int(max(min(resources.workers, resources.memory_for_arrays // max(memory, 1)), 1))

    def map(self, calls: Iterable[Callable[[], Any]], memory: float) -> Iterator[Any]:
        batch = self.executor.batch(self.count(memory))
        waiting = enumerate(calls)
        outcomes: dict[int, Event] = {}
        started = yielded = 0
        while True:
            running = started - yielded - len(outcomes)
            room = min(batch.room - running, _RESULTS_AHEAD * batch.slots - len(outcomes))
            new = {n: partial(_call, call) for n, call in islice(waiting, max(room, 0))}
            batch.start(new)
            started += len(new)
            if yielded in outcomes:
                # Errors too are raised in the order of the calls.
                kind, _, value, _ = outcomes.pop(yielded)
                if kind == "error":
                    raise value
                yielded += 1
                yield value
            elif yielded == started:
                return
            else:
                outcomes |= {event.number: event for event in batch.wait()}


def _call(call: Callable[[], Any], link: Link) -> Any:
    token = running_call.set(link)
    try:
        return call()
    finally:
        running_call.reset(token)
