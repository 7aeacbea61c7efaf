"""Workers as the jobs of a batch system, through dask-jobqueue, from a profile."""

import inspect
import logging
import math
import re
import shlex
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from mfdask.errors import InputError, unknown, whole

log = logging.getLogger(__name__)

# Without this, Dask's HTTP servers listen on every interface, even with no dashboard.
LOOPBACK_PORT = "127.0.0.1:0"
_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
# A job is one worker with a thread per core: the kernels do not hold the GIL.
_NOT_FOR_USERS = {"processes", "n_workers", "scheduler", "job_cls", "loop", "asynchronous"}
# dask-jobqueue pastes these into the script as they are.
_WORDS = ("queue", "account", "project", "job_name", "name", "interface", "log_directory")
_PLAIN = re.compile(r"[\w@%+=:,./~-]*")
_FROM_VARIABLE = re.compile(r"\$\w+[\w./-]*")


@dataclass(frozen=True)
class Batch:
    kind: Any  # the cluster class
    settings: dict[str, Any]
    jobs: int

    @property
    def threads(self) -> int:
        return self.jobs * int(self.settings["cores"])

    @property
    def memory(self) -> int:
        return self.jobs * int(parse_bytes(self.settings["memory"]))

    @contextmanager
    def running(self) -> Iterator[Any]:
        """The cluster, with its jobs submitted. One that ends is replaced; all are cancelled."""
        with self.kind(**self.settings) as cluster:

            async def submitted() -> None:
                await cluster

            def top_up() -> None:
                cluster.scale(jobs=self.jobs)
                cluster.sync(submitted)

            def keep_up() -> None:
                while not over.wait(2):
                    try:
                        top_up()
                    except (RuntimeError, OSError, ValueError) as error:
                        log.warning(f"A batch job could not be replaced: {_gist(error)}")
                        over.wait(60)

            try:
                top_up()
            except (RuntimeError, OSError, ValueError) as error:
                raise InputError(f"the batch system took no job: {_gist(error)}") from error
            log.info(f"Submitted {self.jobs} batch jobs; work starts when the first one does.")
            over = threading.Event()
            keeper = threading.Thread(target=keep_up, name="mfdask-batch", daemon=True)
            keeper.start()
            try:
                yield cluster
            finally:
                over.set()
                keeper.join()


def from_profile(profile: Mapping[str, Any]) -> Batch:
    """Check a profile. Its keys are `system`, `jobs`, and dask-jobqueue's own."""
    settings = {str(key).lower().replace("-", "_"): value for key, value in profile.items()}
    system = str(settings.pop("system", "")).lower()
    if system not in _SYSTEMS:
        raise unknown("system", system, _SYSTEMS)
    try:
        import dask_jobqueue
    except ImportError as error:
        raise InputError("batch systems need dask-jobqueue; install mfdask[cluster]") from error
    kind = getattr(dask_jobqueue, _SYSTEMS[system])
    jobs = whole("jobs", settings.pop("jobs", 1))
    settings.setdefault("shared_temp_directory", str(Path.cwd()))
    _check(kind, settings)

    extra = [shlex.quote(str(word)) for word in settings.get("worker_extra_args", [])]
    if "walltime" in settings and "--lifetime" not in extra:
        # A worker that leaves before its walltime hands over its data.
        seconds = _walltime_seconds(system, str(settings["walltime"]))
        extra += ["--lifetime", f"{math.ceil(0.9 * seconds)}s"]
        extra += ["--lifetime-stagger", f"{math.ceil(0.03 * seconds)}s"]
    if "--dashboard-address" not in extra:
        extra += ["--no-dashboard", "--dashboard-address", LOOPBACK_PORT]
    for key in ("python", "local_directory"):
        if key in settings and not _FROM_VARIABLE.fullmatch(settings[key]):
            settings[key] = shlex.quote(settings[key])
    scheduler = {"dashboard_address": LOOPBACK_PORT, **settings.get("scheduler_options", {})}
    settings |= {"worker_extra_args": extra, "scheduler_options": scheduler, "processes": 1}
    settings["security"] = settings.get("security", True) or None
    return Batch(kind, {"silence_logs": "critical", **settings}, jobs)


def _check(kind: Any, settings: Mapping[str, Any]) -> None:
    classes = [*kind.__mro__[:2], *kind.job_cls.__mro__[:2]]
    names = {name for each in classes for name in inspect.signature(each.__init__).parameters}
    names = {name for name in names - _NOT_FOR_USERS - {"self"} if not name.endswith("kwargs")}
    for key, value in settings.items():
        if key not in names:
            raise unknown("key", key, sorted(names | {"system", "jobs"}))
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and any(character < " " for character in text):
                raise InputError(f"{key} holds a line break or another control character")
        if key in (*_WORDS, "shared_temp_directory") and not _PLAIN.fullmatch(str(value)):
            raise InputError(f"{key} goes into a job script, so it cannot be {value!r}")
    for key in ("cores", "memory"):
        if key not in settings:
            raise InputError(f"{key} is missing: give what each batch job asks for")
    whole("cores", settings["cores"])
    if not re.fullmatch(r"(?i)\d+(\.\d+)? ?[kmgt]i?b?", str(settings["memory"])):
        raise InputError(f"memory must be an amount such as 8GB, not {settings['memory']!r}")


def _walltime_seconds(system: str, walltime: str) -> int:
    days, _, clock = walltime.rpartition("-")
    parts = clock.split(":")
    if not all(part.isdecimal() for part in [days or "0", *parts]) or len(parts) > 3:
        raise InputError(f"walltime must look like 02:00:00, not {walltime!r}")
    # What a short form means differs between the systems.
    units = [3600, 60, 1] if days else [3600, 60, 1][-len(parts) :]
    if system == "lsf" and len(parts) < 3:
        units = [3600, 60][-len(parts) :]
    elif system == "slurm" and len(parts) == 1 and not days:
        units = [60]
    return int(days or 0) * 86400 + sum(int(p) * u for p, u in zip(parts, units, strict=False))


def _gist(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return str(error).rpartition("stderr:")[2].strip()
