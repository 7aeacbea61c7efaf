"""Checks the profile of a batch system, and turns it into the settings of dask-jobqueue."""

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
# mfdask sets these itself. For example, a batch job is always one process with a thread for each
# core, because the kernels do not hold the GIL.
_RESERVED_KEYS = {
    "processes",
    "n_workers",
    "scheduler",
    "job_cls",
    "loop",
    "asynchronous",
    "self",
    "scheduler_cls",
    "config_name",
    "host",
    "dashboard_address",
}
_DEPRECATED_KEYS = {"extra", "env_extra", "job_extra", "header_skip"}
# dask-jobqueue pastes the values of these keys into the job script without quotes.
_UNQUOTED_KEYS = (
    "queue",
    "account",
    "project",
    "job_name",
    "name",
    "interface",
    "protocol",
    "death_timeout",
    "worker_command",
    "job_mem",
    "lsf_units",
)
_LIST_KEYS = (
    "worker_extra_args",
    "job_extra_directives",
    "job_directives_skip",
    "job_script_prologue",
)
_PATH_KEYS = ("python", "local_directory", "log_directory", "shared_temp_directory")
SAFE_IN_SHELL = re.compile(r"[\w@%+=:,./~-]*")
# A path such as $TMPDIR/dask must stay unquoted, so that the shell on the node expands it.
_EXPANDED_BY_SHELL = re.compile(r"(\$\w+|\$\{\w+\}|~)[\w./-]*")


@dataclass(frozen=True)
class BatchProfile:
    """A checked profile. `threads` and `memory` are the totals of all its jobs."""

    system: str
    cluster_class: Any  # of dask-jobqueue, such as SLURMCluster
    settings: dict[str, Any]  # the arguments of that class
    jobs: int

    @property
    def threads(self) -> int:
        return self.jobs * int(self.settings["cores"])

    @property
    def memory(self) -> int:
        return self.jobs * int(self.settings["memory"])


def from_profile(profile: Mapping[str, Any]) -> BatchProfile:
    """Check a profile, whose keys are `system`, `jobs`, and the arguments of dask-jobqueue."""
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
    cluster_class = getattr(dask_jobqueue, _SYSTEMS[system])
    jobs = whole_number("jobs", settings.pop("jobs", 1))
    _check_settings(cluster_class, settings)

    for key in {"cores", "job_cpu", "ncpus", "mem"} & set(settings):
        settings[key] = whole_number(key, settings[key])
    settings["memory"] = parse_bytes(settings["memory"])
    if settings["memory"] < 10**6:
        raise InputError("memory needs a unit, as in 8GB")
    walltime = settings.get("walltime") or dask.config.get(f"jobqueue.{system}.walltime")
    seconds = _walltime_seconds(system, str(walltime))
    # Only SLURM accepts days in a walltime, and LSF does not accept seconds.
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}"
    settings["walltime"] = clock if system == "lsf" else f"{clock}:{seconds % 60:02}"
    for key in {"python", "local_directory"} & set(settings):
        if not _EXPANDED_BY_SHELL.fullmatch(settings[key]):
            settings[key] = shlex.quote(settings[key])
    # dask-jobqueue reads the site's own values of these two only if it is given none.
    site_arguments = dask.config.get(f"jobqueue.{system}.worker-extra-args", None) or []
    site_options = dask.config.get(f"jobqueue.{system}.scheduler-options", None) or {}
    settings |= {
        "worker_extra_args": _worker_arguments(
            site_arguments, settings.get("worker_extra_args", []), walltime=seconds
        ),
        "scheduler_options": {
            "dashboard_address": LOOPBACK_PORT,
            **site_options,
            **settings.get("scheduler_options", {}),
        },
        "security": settings.get("security", True) or None,
        "processes": 1,
    }
    defaults: dict[str, Any] = {
        "shared_temp_directory": Path.cwd(),
        "silence_logs": "critical",
        "job_name": "mfdask-worker",
    }
    return BatchProfile(system, cluster_class, settings=defaults | settings, jobs=jobs)


def _worker_arguments(of_site: list[Any], given: list[Any], *, walltime: int) -> list[str]:
    """Return the flags of each worker, as text for a shell. `walltime` is in seconds.

    The site's flags are such text already. They come first, so that those of the profile win.
    """
    site_text = [str(text) for text in of_site]
    words = [str(word) for word in given]
    flags = {word.partition("=")[0] for word in [*" ".join(site_text).split(), *words]}
    if "--lifetime" not in flags:
        # A worker that retires before its walltime can hand its data to the others.
        words += ["--lifetime", f"{math.ceil(0.9 * walltime)}s"]
        words += ["--lifetime-stagger", f"{math.ceil(0.03 * walltime)}s"]
    if "--dashboard-address" not in flags:
        words += ["--no-dashboard", "--dashboard-address", LOOPBACK_PORT]
    return site_text + [shlex.quote(word) for word in words]


def _check_settings(cluster_class: Any, settings: Mapping[str, Any]) -> None:
    """Refuse unknown or missing keys, and values that are not safe in a job script."""
    classes = [*cluster_class.__mro__[:2], *cluster_class.job_cls.__mro__[:2]]
    names = {name for each in classes for name in inspect.signature(each.__init__).parameters}
    names -= _RESERVED_KEYS | _DEPRECATED_KEYS
    names = {name for name in names if not name.endswith("kwargs")}
    for key, value in settings.items():
        if key not in names:
            raise unknown_choice("key", key, sorted(names | {"system", "jobs"}))
        if wanted := _expected_type(key, value):
            raise InputError(f"{key} must be {wanted}, not {value!r}")
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and any(character < " " for character in text):
                raise InputError(f"{key} must not hold a line break or another control character")
        if key in _UNQUOTED_KEYS and not SAFE_IN_SHELL.fullmatch(str(value)):
            raise InputError(
                f"{key} goes into a job script without quotes, so it cannot be {value!r}; use "
                "only letters, digits and the characters _@%+=:,./~-"
            )
    if set(Path(settings.get("log_directory", "")).as_posix()) & set('"\\$`'):
        raise InputError(
            'log_directory goes into a job script in quotes, so it cannot hold ", \\, $ or `'
        )
    for key in ("cores", "memory"):
        if key not in settings:
            raise InputError(f"{key} is missing; give the {key} that each batch job should ask for")


def _expected_type(key: str, value: Any) -> str:
    """Describe the type that the value of `key` must have. The text is empty if it has it."""
    if key in _LIST_KEYS:
        return "" if isinstance(value, list) else "a list"
    if key in _PATH_KEYS:
        return "" if isinstance(value, str) else "a path in quotes"
    if key == "scheduler_options":
        return "" if isinstance(value, dict) else "a table"
    if key in ("security", "nanny", "use_stdin"):
        # From Python, security can also be a distributed.Security.
        return "true or false" if isinstance(value, str | list | dict) else ""
    return "one value" if isinstance(value, list | dict) else ""


def _walltime_seconds(system: str, walltime: str) -> int:
    """Return the seconds in a walltime such as ``02:00:00`` or ``1-12``."""
    days, _, clock = walltime.strip().rpartition("-")
    parts = clock.split(":")
    if not all(part.isdecimal() for part in [days or "0", *parts]) or len(parts) > 3:
        raise InputError(f"walltime must look like 02:00:00, not {walltime!r}")
    # Short forms differ between systems: 10:00 is ten hours in LSF, and elsewhere ten minutes.
    units = [3600, 60, 1] if days else [3600, 60, 1][-len(parts) :]
    if system == "lsf" and len(parts) < 3:
        units = [3600, 60][-len(parts) :]
    elif system == "slurm" and len(parts) == 1 and not days:
        units = [60]
    seconds = int(days or 0) * 86400 + sum(int(p) * u for p, u in zip(parts, units, strict=False))
    if not seconds:
        raise InputError("walltime must be above 0")
    return seconds
