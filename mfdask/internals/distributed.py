"""The undocumented parts of the scheduler and the workers of `distributed`."""

import math
from contextlib import suppress
from typing import Any

from distributed import SchedulerPlugin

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
