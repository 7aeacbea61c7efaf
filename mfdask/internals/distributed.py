"""The undocumented parts of the scheduler and the workers of `distributed`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Lock, SchedulerPlugin
from distributed.utils import sync

_SECONDS_BETWEEN_CHECKS = 10.0
_HEARTBEATS_PER_TIME_TO_LIVE = 10


class RareChecks(SchedulerPlugin):
    """Slows the checks for which Dask has no setting: those of its timeouts, and the heartbeats.

    This only saves time. A worker that dies is still noticed at once, as its connection closes.
    """

    async def start(self, scheduler: Any) -> None:
        with suppress(AttributeError, KeyError):
            for name in ("idle-timeout", "no-workers-timeout"):
                if check := scheduler.periodic_callbacks.get(name):
                    check.callback_time = 1000 * _SECONDS_BETWEEN_CHECKS
            most = (scheduler.worker_ttl or math.inf) / _HEARTBEATS_PER_TIME_TO_LIVE
            seconds = min(_SECONDS_BETWEEN_CHECKS, most)
            answer = scheduler.handlers["heartbeat_worker"]

            def answer_with_longer_interval(**message: Any) -> dict[str, Any]:
                response: dict[str, Any] = answer(**message)
                if "heartbeat-interval" in response:
                    response["heartbeat-interval"] = max(response["heartbeat-interval"], seconds)
                return response

            scheduler.handlers["heartbeat_worker"] = answer_with_longer_interval


def most_workers(cluster: Any) -> int | None:
    """Return the number of workers up to which a cluster adapts, if it is known to have one."""
    most = getattr(getattr(cluster, "_adaptive", None), "maximum", None)
    return most if isinstance(most, int) else None


async def forget_events(client: Any, topic: str) -> None:
    """Free the last events of a topic, which a scheduler would keep for as long as it runs."""
    with suppress(Exception):
        await client.run_on_scheduler(lambda dask_scheduler: dask_scheduler._broker.truncate(topic))


def workers_to_blame(client: Any, key: Any) -> set[str]:
    """Return the workers on which a task, or one that it needs, has failed, if they are known."""
    with suppress(Exception):
        return set(
            client.run_on_scheduler(
                lambda dask_scheduler: list(dask_scheduler.tasks[key].exception_blame.erred_on)
            )
        )
    return set()


def is_unwanted(worker: Any, key: Any) -> bool:
    """Return whether nobody is known to wait for a running task any more."""
    try:
        # The scheduler cancels the tasks of a driver that has been killed too.
        task = worker.state.tasks.get(key)
        is_closing = worker.status.name in ("closing", "closed")
        return is_closing or task is None or task.state == "cancelled"
    except AttributeError:
        return False


def limits_of(worker: Any) -> tuple[int | None, int | None]:
    """Return a worker's memory limit and its number of threads, as far as they are known."""
    try:
        return worker.memory_manager.memory_limit, worker.state.nthreads
    except AttributeError:
        return None, None


def metadata(worker: Any, keys: list[str]) -> Any:
    """Return what `Client.get_metadata` would, or None. A client on a worker would stay open."""
    return sync(worker.loop, worker.scheduler.get_metadata, keys=keys, default=None)


def set_metadata(worker: Any, keys: list[str], value: Any) -> None:
    sync(worker.loop, worker.scheduler.set_metadata, keys=keys, value=value)


@contextmanager
def scheduler_lock(name: str) -> Iterator[Any]:
    """Yield a lock that is not yet acquired. It ends by itself if its worker freezes or dies."""
    lock = Lock(name)
    try:
        yield lock
    finally:
        # Its timer would run for as long as the worker does.
        with suppress(AttributeError):
            lock.loop.add_callback(lock.refresh_callback.stop)
