"""Which workers a distributed scheduler has, what they hold, and which of them get no work."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic
from typing import Any

from mfdask.errors import InputError

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_COUNTS = 1.0
_MOST_NAMED = 3


class Roster:
    """The workers by their addresses. It is kept fresh in the client's event loop."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.threads: dict[str, int] = client.nthreads()
        self.tasks: dict[str, list[Any]] = {}  # the keys that each holds, also of other jobs
        self.counted = monotonic()
        self.unfit: dict[str, tuple[str, str]] = {}  # the host of each, and what it lacks
        self.stuck: dict[Any, str] = {}  # by the key of a task of which there is no news
        self.is_closed = False
        client.loop.add_callback(self._keep_counting)

    async def _keep_counting(self) -> None:
        while not self.is_closed and self.client.status == "running":
            with suppress(Exception):  # The driver notices a scheduler that is gone or silent.
                asked = monotonic()
                self.tasks = await self.client.processing()
                self.threads = await self.client.nthreads()
                self.counted = asked
            await asyncio.sleep(_SECONDS_BETWEEN_COUNTS)

    @property
    def usable(self) -> dict[str, int]:
        """The threads of the workers that should get work. Stuck ones count if all are stuck."""
        if not (self.unfit or self.stuck):
            return self.threads
        fit = {worker: n for worker, n in self.threads.items() if worker not in self.unfit}
        stuck = set(self.stuck.copy().values())
        return {worker: n for worker, n in fit.items() if worker not in stuck} or fit

    @property
    def idle(self) -> set[str]:
        return {w for w, threads in self.usable.items() if len(self.tasks.get(w, ())) < threads}

    def holders(self) -> dict[Any, str]:
        """Return the worker that holds each task, by the task's key."""
        return {key: worker for worker, keys in self.tasks.items() for key in keys}

    def silent(self, seconds: float) -> set[str]:
        """Return the workers whose last heartbeat is this much older than the latest of all."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        latest = max((each["last_seen"] for each in workers.values()), default=0)
        return {worker for worker in workers if workers[worker]["last_seen"] < latest - seconds}

    def exclude(self, worker: str, host: str, lack: str) -> None:
        """Give no more work to a worker. `lack` is a phrase such as "cannot see /data"."""
        if worker not in self.unfit:
            self.unfit[worker] = host, lack
            log.warning(f"The job goes on without the worker {worker} on {host}, which {lack}.")

    def check_any_fit(self, expected_threads: int) -> None:
        """Raise an error if all workers that can be expected are there, and none of them is fit."""
        if self.unfit and not self.usable and sum(self.threads.values()) >= expected_threads:
            hosts, lacks = zip(*self.unfit.values(), strict=True)
            raise InputError(f"the workers {lacks[-1]} (tried on {named(hosts)})")


def host_of(address: str) -> str:
    return address.rpartition("://")[2].rpartition(":")[0]


def named(names: Iterable[str]) -> str:
    """Return the first few of these names as text."""
    distinct = sorted(set(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
