"""Runs plain calls on a job's executor, in order, for `mfdask.workers.on_workers`."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from mfdask.engine.executors import Executor, Link

# Most finished results that a worker holds back to keep their order.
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
        outcomes: dict[int, _Outcome] = {}
        started = yielded = 0
        while True:
            slots = batch.slots
            running = started - yielded - len(outcomes)
            room = min(slots - running, _RESULTS_AHEAD * slots - len(outcomes))
            new = {n: partial(_call, call) for n, call in islice(waiting, max(room, 0))}
            batch.start(new)
            started += len(new)
            if yielded in outcomes:
                outcome = outcomes.pop(yielded)
                if outcome.error:
                    raise outcome.error
                yielded += 1
                yield outcome.result
            elif yielded == started:
                return
            else:
                outcomes |= {event.number: event.value for event in batch.wait()}


@dataclass(frozen=True)
class _Outcome:
    """The result or the error of a call. Errors too are raised in the order of the calls."""

    result: Any = None
    error: Exception | None = None


def _call(call: Callable[[], Any], link: Link) -> _Outcome:
    try:
        return _Outcome(call())
    except Exception as error:
        return _Outcome(error=error)
