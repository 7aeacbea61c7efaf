"""Keeping a scheduler that mfdask has started from spending its time on watching itself.

By default, a scheduler and its workers measure themselves a hundred times a second, for a dashboard
that mfdask does not open. That would take more time than all of a job's tasks take there. A
scheduler that the user has started is left as it is.
"""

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
