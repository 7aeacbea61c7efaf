"""Keeping a scheduler that mfdask has started from spending its time on watching itself.

By default, a scheduler and its workers measure themselves a hundred times a second, for a dashboard
that mfdask does not open. That would take more time than all of a job's tasks take there. A
scheduler that the user has started is left as it is.
"""

import math
from typing import Any

from distributed import SchedulerPlugin

LITTLE_MONITORING = {
    "distributed.admin.tick.interval": "5s",
    "distributed.admin.tick.limit": "60s",
    "distributed.admin.tick.cycle": "30s",
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.client.scheduler-info-interval": "30s",
    # No task has a result that stays on a worker, so there are no copies to manage.
    "distributed.scheduler.active-memory-manager.start": False,
}
_SECONDS_BETWEEN_CHECKS = 10.0
_HEARTBEATS_PER_TIME_TO_LIVE = 10


class RareChecks(SchedulerPlugin):
    """Slows the checks for which Dask has no setting: those of its timeouts, and the heartbeats.

    A worker that dies is still noticed at once, because its connection closes.
    """

    async def start(self, scheduler: Any) -> None:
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
