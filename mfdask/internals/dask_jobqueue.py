"""The private and undocumented names of dask-jobqueue."""

import io
import shlex
from collections.abc import Iterable
from typing import Any


def quote_in_command(job: Any, paths: Iterable[str]) -> None:
    """Put quotes around these paths in the command that starts the worker of a batch job."""
    if hasattr(job, "_command_template"):
        for path in paths:
            job._command_template = job._command_template.replace(path, shlex.quote(path))


def keep_error_output(job: Any) -> None:
    """Keep a job of LSF from sending the message of a refusing bsub to /dev/null."""
    if call := getattr(job, "_call", None):
        job._call = lambda words, **options: call(
            [word.removesuffix(" 2> /dev/null") for word in words], **options
        )


def open_key_files(cluster: Any) -> list[Any]:
    """Return the temporary files of TLS keys, which a cluster leaves open when it closes."""
    held = vars(cluster).values()
    return [each for each in held if isinstance(getattr(each, "file", None), io.IOBase)]
