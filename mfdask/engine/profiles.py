"""A batch system's profile, checked, and as dask-jobqueue takes it."""

import inspect
import math
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from mfdask.errors import InputError, unknown_choice, whole_number
from mfdask.units import parse_bytes

# Without this, Dask's HTTP servers listen on every interface, even with no dashboard.
LOOPBACK_PORT = "127.0.0.1:0"
_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
# A job is one worker with a thread per core: the kernels do not hold the GIL.
_NOT_FOR_USERS = {"processes", "n_workers", "scheduler", "job_cls", "loop", "asynchronous", "self"}
_NOT_FOR_USERS |= {"scheduler_cls", "config_name", "host", "dashboard_address"}
_NOT_FOR_USERS |= {"extra", "env_extra", "job_extra", "header_skip"}  # deprecated
# dask-jobqueue pastes these into the script as they are.
_WORDS = ("queue", "account", "project", "job_name", "name", "interface", "log_directory")
_MORE_WORDS = ("protocol", "death_timeout", "worker_command", "job_mem", "lsf_units")
_LISTS = ("worker_extra_args", "job_extra_directives", "job_directives_skip", "job_script_prologue")
_PATHS = ("python", "local_directory", "log_directory", "shared_temp_directory")
_PLAIN = re.compile(r"[\w@%+=:,./~-]*")
_FROM_VARIABLE = re.compile(r"(\$\w+|\$\{\w+\}|~)[\w./-]*")


@dataclass(frozen=True)
class Batch:
    system: str
    kind: Any  # the cluster class
    settings: dict[str, Any]
    jobs: int

    @property
    def threads(self) -> int:
        return self.jobs * int(self.settings["cores"])

    @property
    def memory(self) -> int:
        return self.jobs * int(self.settings["memory"])


def from_profile(profile: Mapping[str, Any]) -> Batch:
    """Check a profile. Its keys are `system`, `jobs`, and dask-jobqueue's own."""
    if not isinstance(profile, Mapping):
        raise InputError(f"expected a file or a table of settings, not {profile!r}")
    settings = {str(key).lower().replace("-", "_"): value for key, value in profile.items()}
    if "system" not in settings:
        raise InputError(f"system is missing; choose from {', '.join(_SYSTEMS)}")
    system = str(settings.pop("system")).strip().lower()
    if system not in _SYSTEMS:
        raise unknown_choice("system", system, _SYSTEMS)
    try:
        import dask_jobqueue
    except ImportError as error:
        raise InputError("batch systems need dask-jobqueue; install mfdask[cluster]") from error
    kind = getattr(dask_jobqueue, _SYSTEMS[system])
    jobs = whole_number("jobs", settings.pop("jobs", 1))
    _check(kind, settings)

    for key in {"cores", "job_cpu", "ncpus", "mem"} & set(settings):
        settings[key] = whole_number(key, settings[key])
    settings["memory"] = parse_bytes(settings["memory"])
    if settings["memory"] < 10**6:
        raise InputError("memory needs a unit, as in 8GB")
    walltime = settings.get("walltime") or dask.config.get(f"jobqueue.{system}.walltime")
    seconds = _walltime_seconds(system, str(walltime))
    # Only SLURM knows days, and LSF knows no seconds.
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    settings["walltime"] = clock if system == "lsf" else f"{clock}:{seconds % 60:02}"
    for key in {"python", "local_directory"} & set(settings):
        if not _FROM_VARIABLE.fullmatch(settings[key]):
            settings[key] = shlex.quote(settings[key])
    settings |= {
        "worker_extra_args": _worker_arguments(settings.get("worker_extra_args", []), seconds),
        "scheduler_options": {"dashboard_address": LOOPBACK_PORT}
        | settings.get("scheduler_options", {}),
        "security": settings.get("security", True) or None,
        "processes": 1,
    }
    defaults = {"silence_logs": "critical", "job_name": "mfdask-worker"}
    return Batch(system, kind, {"shared_temp_directory": Path.cwd(), **defaults, **settings}, jobs)


def _worker_arguments(given: list[Any], walltime: int) -> list[str]:
    words = [str(word) for word in given]
    flags = {word.partition("=")[0] for word in words}
    if "--lifetime" not in flags:
        # A worker that leaves before its walltime hands over its data.
        words += ["--lifetime", f"{math.ceil(0.9 * walltime)}s"]
        words += ["--lifetime-stagger", f"{math.ceil(0.03 * walltime)}s"]
    if "--dashboard-address" not in flags:
        words += ["--no-dashboard", "--dashboard-address", LOOPBACK_PORT]
    return [shlex.quote(word) for word in words]


def _check(kind: Any, settings: Mapping[str, Any]) -> None:
    classes = [*kind.__mro__[:2], *kind.job_cls.__mro__[:2]]
    names = {name for each in classes for name in inspect.signature(each.__init__).parameters}
    names = {name for name in names - _NOT_FOR_USERS if not name.endswith("kwargs")}
    for key, value in settings.items():
        if key not in names:
            raise unknown_choice("key", key, sorted(names | {"system", "jobs"}))
        if wanted := _wrong_type(key, value):
            raise InputError(f"{key} must be {wanted}, not {value!r}")
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and any(character < " " for character in text):
                raise InputError(f"{key} holds a line break or another control character")
        if key in _WORDS + _MORE_WORDS and not _PLAIN.fullmatch(str(value)):
            raise InputError(f"{key} goes into a job script, so it cannot be {value!r}")
    for key in ("cores", "memory"):
        if key not in settings:
            raise InputError(f"{key} is missing: give what each batch job asks for")


def _wrong_type(key: str, value: Any) -> str:
    if key in _LISTS:
        return "" if isinstance(value, list) else "a list"
    if key in _PATHS:
        return "" if isinstance(value, str) else "a path in quotes"
    if key == "scheduler_options":
        return "" if isinstance(value, dict) else "a table"
    if key in ("security", "nanny", "use_stdin"):
        # From Python, security can also be a distributed.Security.
        return "true or false" if isinstance(value, str | list | dict) else ""
    return "one value" if isinstance(value, list | dict) else ""


def _walltime_seconds(system: str, walltime: str) -> int:
    days, _, clock = walltime.strip().rpartition("-")
    parts = clock.split(":")
    if not all(part.isdecimal() for part in [days or "0", *parts]) or len(parts) > 3:
        raise InputError(f"walltime must look like 02:00:00, not {walltime!r}")
    # What a short form means differs between the systems.
    units = [3600, 60, 1] if days else [3600, 60, 1][-len(parts) :]
    if system == "lsf" and len(parts) < 3:
        units = [3600, 60][-len(parts) :]
    elif system == "slurm" and len(parts) == 1 and not days:
        units = [60]
    seconds = int(days or 0) * 86400 + sum(int(p) * u for p, u in zip(parts, units, strict=False))
    if not seconds:
        raise InputError("walltime must be above 0")
    return seconds
