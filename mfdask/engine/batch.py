"""Workers as the jobs of a batch system: submitted, replaced when they end, and cancelled."""

import logging
import shlex
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mfdask.engine.profiles import Batch
from mfdask.errors import InputError

log = logging.getLogger(__name__)

# In seconds: between rounds of upkeep, and between troubling the batch system's controller.
_ROUND, _PATIENCE = 1.0, 60.0
# So many times the fleet may end without any worker having joined.
_DUDS = 3


class Fleet:
    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.cluster: Any = None
        self.joined: set[str] = set()  # the ids of jobs whose worker has been seen
        self.duds = 0  # jobs in a row that have ended unseen

    def check(self) -> None:
        if self.duds >= _DUDS * self.batch.jobs:
            folder = self.batch.settings.get("log_directory", "the current folder")
            raise InputError(
                f"{self.duds} batch jobs ended before their workers reached the scheduler; their "
                f"logs, in {folder}, say why"
            )

    @contextmanager
    def running(self) -> Iterator[Any]:
        """The cluster, with its jobs submitted."""
        with ExitStack() as stack:
            self.cluster = self._start(stack)
            refusals = self.cluster.sync(self._top_up)
            if len(refusals) == self.batch.jobs:
                raise InputError(f"the batch system took no job: {refusals[0]}")
            count = self.batch.jobs - len(refusals)
            log.info(f"Submitted {count} batch jobs; work starts when the first one does.")
            over = threading.Event()
            keeper = threading.Thread(target=self._keep_up, args=[over, refusals], daemon=True)
            keeper.start()
            stack.callback(keeper.join)
            stack.callback(over.set)
            yield self.cluster

    def _start(self, stack: ExitStack) -> Any:
        kind, settings = self.batch.kind, dict(self.batch.settings)
        try:
            if settings["security"]:
                # dask-jobqueue leaves the removal of its keys to the garbage collector.
                keys = tempfile.TemporaryDirectory(
                    prefix=".mfdask-keys-", dir=settings["shared_temp_directory"]
                )
                settings["shared_temp_directory"] = stack.enter_context(keys)
            cluster = stack.enter_context(kind(job_cls=_job_class(kind.job_cls), **settings))
        except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
            raise InputError(f"the cluster cannot start: {error}") from error
        for file in vars(cluster).values():
            if isinstance(file, tempfile._TemporaryFileWrapper):
                stack.callback(file.close)
        return cluster

    async def _top_up(self) -> list[str]:
        """Submit what is missing. Returns why each job that was refused was."""
        self.cluster.scale(jobs=self.batch.jobs)
        await self.cluster
        present = {worker["name"] for worker in self.cluster.scheduler_info["workers"].values()}
        jobs = dict(self.cluster.workers)
        if new := {jobs[name].job_id for name in present & set(jobs)} - self.joined:
            self.joined, self.duds = self.joined | new, 0
        refused = [self.cluster.workers.pop(name) for name, job in jobs.items() if job.refusal]
        for job in refused:
            await job.close()
        return [job.refusal for job in refused]

    def _keep_up(self, over: threading.Event, refusals: list[str]) -> None:
        asked = time.monotonic()
        while True:
            if refusals:
                log.warning(f"{len(refusals)} batch jobs were refused, for now: {refusals[0]}")
            if over.wait(_PATIENCE if refusals else _ROUND):
                return
            if time.monotonic() > asked + _PATIENCE:
                asked = time.monotonic()
                self._look_for_duds()
            refusals = self.cluster.sync(self._top_up)

    def _look_for_duds(self) -> None:
        """Dask notices the end of a job only if its worker had joined."""
        if not self.cluster.scheduler_info["workers"]:
            log.info("Waiting for a batch job to start.")
        jobs = dict(self.cluster.workers)
        unseen = {name: job for name, job in jobs.items() if job.job_id not in self.joined}
        if not unseen or self.batch.system != "slurm" or (queued := _slurm_queue()) is None:
            return
        for name, job in unseen.items():
            if job.job_id and job.job_id not in queued:
                log.warning(f"Batch job {job.job_id} ended before its worker joined.")
                self.duds += 1
                self.cluster.sync(self._drop, name)

    async def _drop(self, name: str) -> None:
        if job := self.cluster.workers.pop(name, None):
            await job.close()


def _slurm_queue() -> list[str] | None:
    """The ids of the user's jobs, if the controller answers."""
    command = ["squeue", "--me", "--all", "--noheader", "--format=%i"]
    try:
        return subprocess.check_output(
            command, text=True, timeout=5, stderr=subprocess.DEVNULL
        ).split()
    except (OSError, subprocess.SubprocessError):
        return None


def _job_class(base: Any) -> Any:
    from distributed import Status

    class Job(base):
        refusal = ""

        def __init__(self, *args: Any, security: Any = None, **settings: Any) -> None:
            super().__init__(*args, security=security, **settings)
            files = security.get_tls_config_for_role("worker") if security else {}
            for file in filter(None, set(files.values())):
                command: str = self._command_template
                self._command_template: str = command.replace(file, shlex.quote(file))

        async def start(self) -> None:
            # An error raised here would be lost in the cluster's event loop.
            try:
                await super().start()
            except (RuntimeError, OSError, ValueError) as error:
                self.refusal = _gist(error, self.submit_command)
                self.status = Status.running

        async def close(self) -> None:
            with suppress(OSError):
                await super().close()
            self.status = Status.closed

    return Job


def _gist(error: Exception, command: str) -> str:
    if isinstance(error, FileNotFoundError):
        return f"there is no command {command} on this machine"
    return " ".join(str(error).rpartition("stderr:")[2].split()) or f"{command} failed"
