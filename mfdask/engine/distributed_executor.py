"""The executor that uses a distributed scheduler. Each call is one task without dependencies.

Calls report their progress as Dask's events. All waiting happens in the client's event loop, so a
worker that is slow to answer holds up no other.
"""

import asyncio
import itertools
import logging
import pickle
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import cloudpickle
from distributed import KilledWorker, get_worker

from mfdask.engine.executors import Batch, Call, Event, Inbox
from mfdask.engine.resources import Cluster
from mfdask.errors import InputError
from mfdask.internals.distributed import is_unwanted
from mfdask.workers.array_parts import replacing_futures

log = logging.getLogger(__name__)

# Dask gives up on a task after three workers have died on it. That also happens to a correct task
# when batch jobs reach their walltime, so the task is submitted again.
_ATTEMPTS = 5
_SCHEDULER_GONE = "the scheduler is gone, or has dropped the job's tasks"
_SECONDS_BETWEEN_COUNTS = 10.0  # of the workers, which may come and go
# Every worker that is asked in one message gets the questions to all of them.
_QUESTIONS_PER_MESSAGE = 32


@dataclass
class _Submitted:
    """A call that is on the cluster."""

    inbox: Inbox
    number: int  # in its batch
    content: bytes
    inputs: list[Any]  # the futures of the blocks of a persisted array that it reads
    attempts: int = 0
    future: Any = None
    worker: str | None = None  # the address from which it has last reported


class Distributed:
    """The executor for a distributed scheduler. It connects when the first batch is made."""

    is_in_process = False

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.resources = cluster.resources
        self.client: Any = None
        self.topic = f"mfdask-{uuid.uuid4().hex}"
        self.submitted: dict[int, _Submitted] = {}
        self.serials = itertools.count()
        self.is_abandoned = False

    def batch(self, workers: int) -> Batch:
        if self.is_abandoned:
            raise CancelledError
        if self.client is None:
            self.client = self.cluster.client()
            self.client.subscribe_topic(self.topic, self._on_progress)
        return _DistributedBatch(self, share=min(workers / self.resources.workers, 1))

    def abandon(self) -> None:
        if self.is_abandoned:
            return
        self.is_abandoned = True
        # A running call sees that its task is released, and stops before its next chunk.
        for serial in list(self.submitted):
            if (call := self.submitted.pop(serial, None)) and call.future:
                call.future.release()
        if self.client and self.client.status == "running":
            with suppress(Exception):
                self.client.unsubscribe_topic(self.topic)

    def check(self) -> None:
        """Raise an error if no task will ever end."""
        self.cluster.check()
        if self.is_abandoned:
            raise CancelledError
        if self.client.status != "running":
            raise ConnectionError(_SCHEDULER_GONE)

    def submit(self, calls: list[_Submitted]) -> None:
        self.check()
        serials = [next(self.serials) for _ in calls]
        self.submitted.update(zip(serials, calls, strict=True))
        # Dask would queue many tasks of one name, and look at every worker to place each of them.
        name = f"mfdask-{uuid.uuid4().hex}"
        futures = self.client.map(
            _run,
            [call.content for call in calls],
            [call.inputs for call in calls],
            serials,
            topic=self.topic,
            key=[(name, serial) for serial in serials],
        )
        for call, future in zip(calls, futures, strict=True):
            call.future = future
            call.attempts += 1
        self.client.loop.add_callback(self._watch_all, serials)

    async def _watch_all(self, serials: list[int]) -> None:
        await asyncio.gather(*map(self._watch, serials))

    async def _watch(self, serial: int) -> None:
        """Post the outcome of a call. If its worker dies before it is fetched, it runs again."""
        if not (call := self.submitted.get(serial)):
            return
        try:
            kind, value = "result", await call.future
        except BaseException as error:
            kind, value = "error", error
        if self.submitted.pop(serial, None):
            call.future.release()
            call.inbox.post(kind, call.number, value)

    def _on_progress(self, event: tuple[float, Any]) -> None:
        serial, done, worker = event[1]
        if call := self.submitted.get(serial):
            call.worker = worker
            call.inbox.post("progress", call.number, done)


@dataclass
class _DistributedBatch:
    executor: Distributed
    share: float  # of the cluster's threads that may be used
    inbox: Inbox = field(default_factory=Inbox)
    calls: dict[int, _Submitted] = field(default_factory=dict)
    threads: int = 0
    counted: float | None = None  # when the threads were last counted

    @property
    def slots(self) -> int:
        if self.counted is None or monotonic() > self.counted + _SECONDS_BETWEEN_COUNTS:
            self.executor.check()
            try:
                self.threads = sum(self.executor.client.nthreads().values())
            except OSError:
                raise ConnectionError(_SCHEDULER_GONE) from None
            self.counted = monotonic()
        return max(round(self.threads * self.share), 1)

    def now(self) -> float:
        return monotonic()

    def start(self, calls: Mapping[int, Call]) -> None:
        new = {number: self._pickled(number, call) for number, call in calls.items()}
        self.calls |= new
        if new:
            self.executor.submit(list(new.values()))

    def _pickled(self, number: int, call: Call) -> _Submitted:
        inputs: list[Any] = []

        def as_input(future: Any) -> tuple[Any, ...] | None:
            """Let the scheduler bring a persisted block to the task, if it is on this cluster."""
            if future.client.scheduler.address != self.executor.client.scheduler.address:
                return None
            inputs.append(future)
            return _input, (len(inputs) - 1,)

        with replacing_futures(as_input):
            content = cloudpickle.dumps(call)
        return _Submitted(self.inbox, number, content=content, inputs=inputs)

    def ask(self, questions: Mapping[int, Callable[[], Any]]) -> None:
        asked = [(number, self.calls[number].worker, each) for number, each in questions.items()]
        for start in range(0, len(asked), _QUESTIONS_PER_MESSAGE):
            some = asked[start : start + _QUESTIONS_PER_MESSAGE]
            self.executor.client.loop.add_callback(self._ask, some)

    async def _ask(self, asked: list[tuple[int, Any, Callable[[], Any]]]) -> None:
        answers = {}
        workers = list({worker for _, worker, _ in asked})
        # Without an answer, the call just does all of its work itself.
        with suppress(Exception):
            client = self.executor.client
            replies = await client.run(_answer, asked, workers=workers, on_error="ignore")
            answers = {number: value for reply in replies.values() for number, value in reply}
        for number, _, _ in asked:
            self.inbox.post("answer", number, answers.get(number))

    def wait(self) -> list[Event]:
        events = self.inbox.take()
        self.executor.check()
        for event in events:
            if event.kind == "error":
                self._retry(self.calls[event.number], event.value)
            elif event.kind == "result":
                del self.calls[event.number]
        return [event for event in events if event.kind != "error"]

    def _retry(self, call: _Submitted, error: BaseException) -> None:
        """Submit a call again if its workers have died, and otherwise raise its error."""
        if isinstance(error, CancelledError | asyncio.CancelledError):
            raise ConnectionError(_SCHEDULER_GONE) from None
        if not isinstance(error, KilledWorker):
            raise error
        if call.attempts == _ATTEMPTS:
            raise InputError(
                "workers died again and again on the same task; if they ran out of memory, give "
                "them more, or start anew with --overwrite --no-resume and smaller --chunks"
            )
        log.warning("Workers died while on one task. The task is submitted again.")
        self.executor.submit([call])


# The rest of this module runs on the workers.

_inputs: ContextVar[list[Any]] = ContextVar("inputs")


def _input(number: int) -> Any:
    return _inputs.get()[number]


def _run(content: bytes, inputs: list[Any], serial: int, *, topic: str) -> Any:
    token = _inputs.set(inputs)
    try:
        call = pickle.loads(content)
    finally:
        _inputs.reset(token)
    worker = get_worker()
    return call(_WorkerLink(worker, key=worker.get_current_task(), topic=topic, serial=serial))


def _answer(asked: Iterable[tuple[int, str, Callable[[], Any]]], dask_worker: Any) -> list[Any]:
    return [(n, question()) for n, worker, question in asked if worker == dask_worker.address]


@dataclass(frozen=True)
class _WorkerLink:
    worker: Any
    key: Any
    topic: str
    serial: int

    @property
    def is_cancelled(self) -> bool:
        return is_unwanted(self.worker, self.key)

    def report(self, done: int) -> None:
        self.worker.log_event(self.topic, (self.serial, done, self.worker.address))
