"""The executor that uses a distributed scheduler. Each call is one task without dependencies.

Dask places the tasks, and repeats those of a worker that dies. It does not notice a worker that
hangs, so a call of which there is no news gets a second task on an idle worker. The first result
counts. All waiting happens in the client's event loop, so the driver can always say what it awaits.
"""

import asyncio
import itertools
import logging
import operator
import pickle
import uuid
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import cloudpickle
from dask.task_spec import Task
from distributed import KilledWorker

from mfdask.engine import executors
from mfdask.engine.executors import Batch, Call, Event, Inbox, Needs
from mfdask.engine.on_worker import answer, persisted_block, pickled_entry
from mfdask.engine.resources import Cluster
from mfdask.engine.roster import Roster, named
from mfdask.errors import InputError
from mfdask.internals.distributed import forget_events
from mfdask.units import format_seconds
from mfdask.workers.array_parts import replacing_futures

log = logging.getLogger(__name__)

# Dask gives up on a task after three workers have died on it. That also happens to a correct task
# when batch jobs reach their walltime, so the task is submitted again.
_ATTEMPTS = 5
# Every worker that is asked in one message gets the questions to all of them.
_QUESTIONS_PER_MESSAGE = 32
_SECONDS_FOR_AN_ANSWER = 10.0
_SCHEDULER_GONE = "the scheduler is gone, or has dropped the job's tasks"


@dataclass
class _Submitted:
    """A call that is on the cluster."""

    inbox: Inbox
    number: int  # in its batch
    content: bytes
    inputs: list[Any]  # the futures of the blocks of a persisted array that it reads
    keys: set[Any] = field(default_factory=set)  # of its tasks that have not ended
    heard: float = 0  # when it was last submitted, or has last reported
    worker: str = ""  # the address from which it has last reported
    copies: int = 0  # how often it was given to an idle worker
    deaths: int = 0


class Distributed:
    """The executor for a distributed scheduler. It connects when the first batch is made."""

    is_in_process = False

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.resources = cluster.resources
        self.needs = Needs()
        self.client: Any = None
        self.roster: Roster
        self.topic = f"mfdask-{uuid.uuid4().hex}"
        # Both are by the keys of the tasks that have not ended.
        self.calls: dict[Any, _Submitted] = {}
        self.futures: dict[Any, Any] = {}
        self.serials = itertools.count()
        self.is_abandoned = False

    def batch(self, workers: int) -> Batch:
        if self.is_abandoned:
            raise CancelledError
        if self.client is None:
            client = self.cluster.client()
            self.roster = Roster(client)
            self.client = client
            client.subscribe_topic(self.topic, self._on_report)
        return _DistributedBatch(self, share=min(workers / self.resources.workers, 1))

    def abandon(self) -> None:
        if self.is_abandoned:
            return
        self.is_abandoned = True
        self.release(list(self.futures))
        if self.client:
            self.roster.is_closed = True
            if self.client.status == "running":
                with suppress(Exception):
                    self.client.unsubscribe_topic(self.topic)
                    self.client.loop.add_callback(forget_events, self.client, self.topic)

    def release(self, keys: Collection[Any]) -> None:
        """Drop these tasks. One that is running sees that, and stops before its next chunk."""
        for key in keys:
            self.calls.pop(key, None)
            if future := self.futures.pop(key, None):
                future.release()

    def check(self) -> None:
        """Raise an error if no task will ever end."""
        self.cluster.check()
        if self.is_abandoned:
            raise CancelledError
        if self.client.status != "running":
            raise ConnectionError(_SCHEDULER_GONE)

    def submit(self, calls: list[_Submitted], workers: Collection[str] | None = None) -> None:
        """Make a task for each call, unless the only workers are unfit."""
        self.check()
        if workers is None and len(usable := self.roster.usable) < len(self.roster.threads):
            workers = usable
        if not calls or (workers is not None and not workers):
            return
        # Dask would queue many tasks of one name, and look at every worker to place each of them.
        name = f"mfdask-{uuid.uuid4().hex}"
        keys = [(name, next(self.serials)) for _ in calls]
        # A task may report before `map` has returned.
        for key, call in zip(keys, calls, strict=True):
            call.keys.add(key)
            call.heard = monotonic()
            self.calls[key] = call
        futures = self.client.map(
            operator.call,
            [Task(None, pickle.loads, pickled_entry())] * len(calls),
            [call.content for call in calls],
            [call.inputs for call in calls],
            topic=self.topic,
            key=keys,
            workers=workers and list(workers),
        )
        self.futures.update(zip(keys, futures, strict=True))
        self.client.loop.add_callback(self._watch_all, keys)

    async def _watch_all(self, keys: list[Any]) -> None:
        await asyncio.gather(*map(self._watch, keys))

    async def _watch(self, key: Any) -> None:
        """Post the outcome of a task. If its worker dies before it is fetched, it runs again."""
        if key not in self.calls or not (future := self.futures.get(key)):
            self.release([key])
            return
        try:
            self._end(key, "result", await future)
        except BaseException as error:
            self._end(key, "error", error)

    def _end(self, key: Any, kind: str, value: Any) -> None:
        self.roster.stuck.pop(key, None)
        if call := self.calls.get(key):
            self.release([key])
            call.inbox.post(kind, call.number, (key, value))

    def _on_report(self, event: tuple[float, Any]) -> None:
        key, done, worker = event[1]
        self.roster.stuck.pop(key := tuple(key), None)
        if not isinstance(done, int):
            with suppress(Exception):  # Fetching the result then raises the error.
                self._end(key, "result", (None, pickle.loads(done)))
        elif call := self.calls.get(key):
            call.heard, call.worker = monotonic(), worker
            call.inbox.post("progress", call.number, (key, done))


@dataclass
class _DistributedBatch:
    executor: Distributed
    share: float  # of the cluster's threads that may be used
    inbox: Inbox = field(default_factory=Inbox)
    calls: dict[int, _Submitted] = field(default_factory=dict)
    looked: float = field(default_factory=monotonic)  # when the calls were last looked after
    all_busy: float = field(default_factory=monotonic)  # when no worker was last seen to be idle
    logged: float = field(default_factory=monotonic)

    @property
    def slots(self) -> int:
        return max(round(sum(self.executor.roster.usable.values()) * self.share), 1)

    @property
    def room(self) -> int:
        # An adaptive cluster grows only if it sees tasks that wait. But where the memory allows
        # only some threads to work, Dask would start those tasks on the others.
        return self.slots * (2 if self.share == 1 and self.executor.cluster.may_grow else 1)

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
            return persisted_block, (len(inputs) - 1,)

        with replacing_futures(as_input):
            content = pickle.dumps((self.executor.needs, cloudpickle.dumps(call)))
        return _Submitted(self.inbox, number, content=content, inputs=inputs)

    def now(self) -> float:
        return monotonic()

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
            asking = self.executor.client.run(answer, asked, workers=workers, on_error="ignore")
            replies = await asyncio.wait_for(asking, _SECONDS_FOR_AN_ANSWER)
            answers = {number: value for reply in replies.values() for number, value in reply}
        for number, _, _ in asked:
            self.inbox.post("answer", number, (None, answers.get(number)))

    def wait(self) -> list[Event]:
        posted = self.inbox.take()
        self.executor.check()
        events = [event for each in posted if (event := self._news_in(each))]
        if monotonic() > self.looked + executors.WAIT_SECONDS:
            self.looked = monotonic()
            self.executor.roster.check_any_fit(self.executor.resources.workers)
            self.executor.submit([call for call in self.calls.values() if not call.keys])
            self._copy_silent_calls()
            self._log_waiting()
        return events

    def _news_in(self, posted: Event) -> Event | None:
        """Return what an event of a task means for its call, if anything."""
        kind, number, (key, value), time = posted
        if not (call := self.calls.get(number)):
            return None
        if kind in ("progress", "answer"):
            return Event(kind, number, value, time)
        call.keys.discard(key)
        if isinstance(value, CancelledError | asyncio.CancelledError):
            raise ConnectionError(_SCHEDULER_GONE) from None
        if isinstance(value, KilledWorker):
            call.deaths += 1
            if call.deaths == _ATTEMPTS:
                raise InputError(
                    "workers died again and again on the same task; if they ran out of memory, "
                    "give them more, or start anew with --overwrite --no-resume and smaller "
                    "--chunks"
                )
            log.warning("Workers died while on one task. The task is submitted again.")
            return None
        if kind == "result":
            unfit, value = value
            if unfit:
                self.executor.roster.exclude(*unfit)
                return None
        del self.calls[number]
        # The task on a stuck worker stays, because its end shows that the worker is back.
        self.executor.release([key for key in call.keys if key not in self.executor.roster.stuck])
        return Event(kind, number, value, time)

    def _copy_silent_calls(self) -> None:
        roster, now = self.executor.roster, monotonic()
        if not (idle := roster.idle):
            # Until now, a call may have been silent only because it had not begun.
            self.all_busy = now
        # Only a count that was made during the silence shows which worker holds a call.
        silent = [
            call
            for call in self.calls.values()
            if roster.counted
            > max(call.heard, self.all_busy) + executors.SILENT_SECONDS * 2**call.copies
        ]
        holders = roster.holders() if silent else {}
        stuck = {key: holders[key] for call in silent for key in call.keys if key in holders}
        if silent and (idle := idle - set(stuck.values())):
            roster.stuck.update(stuck)
            log.info(
                f"There is no news from {named(stuck.values()) or 'a worker'}, so idle workers "
                "do its work too."
            )
            for call in silent:
                call.copies += 1
            self.executor.submit(silent, idle)

    def _log_waiting(self) -> None:
        roster, now = self.executor.roster, monotonic()
        since = now - executors.SILENT_SECONDS
        silent = [call for call in self.calls.values() if call.heard < since]
        # The calls for which there is no thread yet are silent for a good reason.
        if self.logged > since or len(silent) <= max(len(self.calls) - self.slots, 0):
            return
        self.logged = now
        holders = roster.holders()
        if roster.counted < since:
            subject = f"the scheduler at {self.executor.client.scheduler.address}"
        elif workers := [holders[key] for call in silent for key in call.keys if key in holders]:
            subject = f"news from {named(workers)}"
        else:
            subject = "a free worker"
        waited = format_seconds(now - min(call.heard for call in silent))
        log.info(f"Waiting for {subject} ({waited} so far).")
