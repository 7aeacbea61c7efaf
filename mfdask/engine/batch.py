"""Workers that run as jobs of a batch system. They are submitted, replaced and cancelled here."""

import logging
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mfdask.engine.profiles import SAFE_IN_SHELL, BatchProfile
from mfdask.errors import InputError
from mfdask.internals.dask_jobqueue import keep_error_output, open_key_files, quote_in_command

log = logging.getLogger(__name__)

# Seconds between two checks for batch jobs that have ended and must be replaced.
_CHECK_SECONDS = 1.0
# Seconds before the batch system is asked again. Its controller serves all users of the cluster.
_QUERY_SECONDS = 60.0
# The run ends after this many failed starts in a row, for each job that the profile asks for.
_FAILED_STARTS_PER_JOB = 3


class BatchJobs:
    """The batch jobs of one run. As many as the profile asks for are kept queued or running."""

    def __init__(self, profile: BatchProfile) -> None:
        self.profile = profile
        self.cluster: Any = None
        self.joined: set[str] = set()  # the ids of jobs whose worker has reached the scheduler
        self.failed_starts = 0  # how many jobs in a row have ended before that

    def check(self) -> None:
        """Raise an error after too many batch jobs have failed to start."""
        if self.failed_starts >= _FAILED_STARTS_PER_JOB * self.profile.jobs:
            folder = self.profile.settings.get("log_directory", "the current folder")
            raise InputError(
                f"{self.failed_starts} batch jobs ended before their workers reached the "
                f"scheduler; look for the cause in their logs, which are in {folder}"
            )

    @contextmanager
    def running(self) -> Iterator[Any]:
        """Submit the jobs and yield their Dask cluster. All jobs are cancelled at the end."""
        with ExitStack() as stack:
            self.cluster = self._start(stack)
            refusals = self.cluster.sync(self._submit_missing)
            if len(refusals) == self.profile.jobs:
                raise InputError(f"the batch system took no job: {refusals[0]}")
            count = self.profile.jobs - len(refusals)
            log.info(f"Submitted {count} batch jobs; work starts when the first one does.")
            stop = threading.Event()
            thread = threading.Thread(target=self._maintain, args=[stop, refusals], daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.set)
            yield self.cluster

    def _start(self, stack: ExitStack) -> Any:
        cluster_class = self.profile.cluster_class
        settings = dict(self.profile.settings)
        try:
            if settings["security"]:
                # dask-jobqueue leaves its TLS keys to the garbage collector, which may never run.
                keys = tempfile.TemporaryDirectory(
                    prefix=".mfdask-keys-", dir=settings["shared_temp_directory"]
                )
                settings["shared_temp_directory"] = stack.enter_context(keys)
            job_class = _job_class(cluster_class.job_cls)
            cluster = stack.enter_context(cluster_class(job_cls=job_class, **settings))
        except (OSError, ValueError, TypeError, RuntimeError, ImportError) as error:
            raise InputError(f"the cluster cannot start: {error}") from error
        for file in open_key_files(cluster):
            stack.callback(file.close)
        return cluster

    async def _submit_missing(self) -> list[str]:
        """Submit the jobs that are missing, and return the reason for each one that was refused."""
        self.cluster.scale(jobs=self.profile.jobs)
        await self.cluster
        present = {worker["name"] for worker in self.cluster.scheduler_info["workers"].values()}
        jobs = dict(self.cluster.workers)
        if new := {jobs[name].job_id for name in present & set(jobs)} - self.joined:
            self.joined = self.joined | new
            self.failed_starts = 0
        refused = [self.cluster.workers.pop(name) for name, job in jobs.items() if job.refusal]
        for job in refused:
            await job.close()
        return [job.refusal for job in refused]

    def _maintain(self, stop: threading.Event, refusals: list[str]) -> None:
        """Replace the jobs that have ended or were refused, until `stop` is set."""
        last_query = time.monotonic()
        while True:
            if refusals:
                log.warning(
                    f"{len(refusals)} batch jobs were refused, and will be submitted again: "
                    f"{refusals[0]}"
                )
            if stop.wait(_QUERY_SECONDS if refusals else _CHECK_SECONDS):
                return
            if time.monotonic() > last_query + _QUERY_SECONDS:
                last_query = time.monotonic()
                self._drop_failed_starts()
            refusals = self.cluster.sync(self._submit_missing)

    def _drop_failed_starts(self) -> None:
        """Find the SLURM jobs that ended before their worker joined, so that they are replaced.

        Dask notices the end of a job only if its worker had joined.
        """
        if not self.cluster.scheduler_info["workers"]:
            log.info("Waiting for a batch job to start.")
        jobs = dict(self.cluster.workers)
        not_joined = {name: job for name, job in jobs.items() if job.job_id not in self.joined}
        if not not_joined or self.profile.system != "slurm":
            return
        if (queued := _slurm_queue(*next(iter(jobs.values())).cluster_flags)) is None:
            return
        for name, job in not_joined.items():
            if job.job_id and job.job_id not in queued:
                log.warning(f"Batch job {job.job_id} ended before its worker joined.")
                self.failed_starts += 1
                self.cluster.sync(self._drop, name)

    async def _drop(self, name: str) -> None:
        if job := self.cluster.workers.pop(name, None):
            await job.close()


def _slurm_cluster_flags(header: str) -> list[str]:
    """Return the flag that squeue and scancel need if a job goes to another cluster of the site."""
    named = re.findall(r"^#SBATCH.* (?:--clusters?[= ]|-M ?)([\w.,-]+)", header, flags=re.M)
    if "#SBATCH" in header and (name := os.environ.get("SBATCH_CLUSTERS")):
        named.append(name)
    return [f"--clusters={name}" for name in named[-1:]]


def _slurm_queue(*flags: str) -> list[str] | None:
    """Return the ids of the user's SLURM jobs, or None if SLURM does not answer."""
    command = ["squeue", "--me", "--all", "--noheader", "--format=%i", *flags]
    # Variables such as SQUEUE_STATES=running would hide jobs that are only waiting.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SQUEUE_")}
    try:
        return subprocess.check_output(
            command, env=environment, text=True, timeout=5, stderr=subprocess.DEVNULL
        ).split()
    except (OSError, subprocess.SubprocessError):
        return None


def _job_class(base: Any) -> Any:
    """Extend a job class of dask-jobqueue, so that it quotes its paths and records a refusal."""
    from distributed import Status

    class Job(base):
        refusal = ""

        def __init__(self, *args: Any, security: Any = None, **settings: Any) -> None:
            super().__init__(*args, security=security, **settings)
            # dask-jobqueue puts the paths of the TLS keys into the job script without quotes.
            files = security.get_tls_config_for_role("worker") if security else {}
            quote_in_command(self, filter(None, set(files.values())))
            keep_error_output(self)
            self.cluster_flags = _slurm_cluster_flags(self.job_header)
            self.cancel_command: str = " ".join([self.cancel_command, *self.cluster_flags])
            if self.log_directory and not SAFE_IN_SHELL.fullmatch(self.log_directory):
                # It does the same with the log folder, in directives such as "#SBATCH -o PATH".
                directive = rf"^(#\S+ -[eo] )({re.escape(self.log_directory)}/.*)$"
                header: str = self.job_header
                self.job_header: str = re.sub(directive, r'\1"\2"', header, flags=re.M)

        async def start(self) -> None:
            # An error raised here would be lost in the cluster's event loop.
            try:
                await super().start()
            except (RuntimeError, OSError, ValueError) as error:
                self.refusal = _refusal_text(error, self.submit_command)
                self.status = Status.running

        async def close(self) -> None:
            with suppress(OSError):
                await super().close()
            self.status = Status.closed

    return Job


def _refusal_text(error: Exception, command: str) -> str:
    """Return in one line why the command that submits a job has failed."""
    if isinstance(error, FileNotFoundError):
        return f"there is no command {command} on this machine"
    return " ".join(str(error).rpartition("stderr:")[2].split()) or f"{command} failed"
