"""What runs the calls of a job: the interface, and the executor that uses threads."""

import logging
import queue
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any, Literal, NamedTuple, Protocol

from mfdask.engine.resources import Resources
from mfdask.storage import Location
from mfdask.units import format_seconds

log = logging.getLogger(__name__)

# On Windows, Ctrl-C does not end a wait that has no timeout.
WAIT_SECONDS = 0.5
# After this time without news of a call, the log says what the job waits for.
SILENT_SECONDS = 30.0


class Link(Protocol):
    """A running call's connection to the driver."""

    @property
    def is_cancelled(self) -> bool:
        """Whether nobody waits for the result any more."""

    def report(self, done: int) -> None:
        """Tell the driver how far the call has come."""


Call = Callable[[Link], Any]
# The call that this thread runs. A job that starts inside it ends when the call is cancelled.
running_call: ContextVar[Link | None] = ContextVar("running_call", default=None)


class Event(NamedTuple):
    """News of the call with this number: its progress, an answer, its result or its error."""

    kind: Literal["progress", "answer", "result", "error"]
    number: int
    value: Any
    time: float


class Batch(Protocol):
    """Some calls that belong together, such as the groups of one stage."""

    @property
    def slots(self) -> int:
        """How many calls can run at the same time, as far as is known now."""

    @property
    def room(self) -> int:
        """How many calls should be under way. Those beyond `slots` wait in Dask's scheduler."""

    def start(self, calls: Mapping[int, Call]) -> None:
        """Start some calls. Each has a number of its own."""

    def ask(self, questions: Mapping[int, Callable[[], Any]]) -> None:
        """Run a quick function in the process of each of these calls, which have reported.

        Its value comes back as an answer, which is None if the process could not be reached.
        """

    def now(self) -> float:
        """Return the time in seconds, on the clock of the events."""

    def wait(self) -> list[Event]:
        """Wait a moment, and return the new events."""


@dataclass(frozen=True)
class Needs:
    """The places that a worker on another machine must see."""

    inputs: tuple[Location, ...] = ()
    # The Zarr arrays behind a user's lazy array. Zarr would read absent ones as empty.
    stores: tuple[Location, ...] = ()
    workspace: Location | None = None

    @property
    def places(self) -> Iterator[tuple[Location, str]]:
        """Yield what a worker looks for before it starts, and the advice if that is absent."""
        shared = "must be on a file system or in an object store that all workers share"
        if self.workspace:
            yield self.workspace, f"the output {shared}"
        for store in self.stores:
            yield store, f"the input {shared}"


class Executor(Protocol):
    """The workers of a job."""

    resources: Resources
    needs: Needs
    is_in_process: bool  # whether calls and messages reach the workers without being pickled

    def batch(self, workers: int) -> Batch:
        """Return a new batch, whose calls fit into the memory if `workers` run at a time."""

    def abandon(self) -> None:
        """Make every call end soon, and start no new one."""


class Inbox:
    """The events of one batch. Any thread may post them."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Event] = queue.SimpleQueue()

    def post(self, kind: Any, number: int, value: Any) -> None:
        self._queue.put(Event(kind, number, value, monotonic()))

    def take(self) -> list[Event]:
        """Wait a moment for an event, and return all that have come."""
        events = []
        with suppress(queue.Empty):
            events.append(self._queue.get(timeout=WAIT_SECONDS))
            while True:
                events.append(self._queue.get_nowait())
        return events


class Threads:
    """The executor that uses threads of this process."""

    is_in_process = True

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.needs = Needs()
        self.pool = ThreadPoolExecutor(resources.workers, "mfdask-worker")
        self.abandoned = threading.Event()
        self.host = running_call.get()

    def batch(self, workers: int) -> Batch:
        return _ThreadBatch(self, workers, Inbox())

    def abandon(self) -> None:
        self.abandoned.set()
        self.pool.shutdown(wait=False, cancel_futures=True)


@dataclass
class _ThreadBatch:
    threads: Threads
    slots: int
    inbox: Inbox
    heard: float = field(default_factory=monotonic)
    reminders: int = 0  # how often the log has mentioned the present silence

    @property
    def room(self) -> int:
        return self.slots

    def start(self, calls: Mapping[int, Call]) -> None:
        if self.threads.abandoned.is_set():
            raise CancelledError
        for number, call in calls.items():
            self.heard = monotonic()
            future = self.threads.pool.submit(call, _ThreadLink(self, number))
            future.add_done_callback(partial(self._post_outcome, number))

    def _post_outcome(self, number: int, future: Future[Any]) -> None:
        if error := CancelledError() if future.cancelled() else future.exception():
            self.inbox.post("error", number, error)
        else:
            self.inbox.post("result", number, future.result())

    def ask(self, questions: Mapping[int, Callable[[], Any]]) -> None:
        for number, question in questions.items():
            self.inbox.post("answer", number, question())

    def now(self) -> float:
        return monotonic()

    def wait(self) -> list[Event]:
        if self.threads.host and self.threads.host.is_cancelled:
            raise CancelledError
        if events := self.inbox.take():
            self.heard, self.reminders = monotonic(), 0
        elif (waited := monotonic() - self.heard) > 2 * SILENT_SECONDS * (self.reminders + 1):
            self.reminders += 1
            log.info(
                f"Waiting for the threads on {socket.gethostname()} to read, compute or write "
                f"({format_seconds(waited)} so far)."
            )
        return events


@dataclass(frozen=True)
class _ThreadLink:
    batch: _ThreadBatch
    number: int

    @property
    def is_cancelled(self) -> bool:
        return self.batch.threads.abandoned.is_set()

    def report(self, done: int) -> None:
        self.batch.inbox.post("progress", self.number, done)
