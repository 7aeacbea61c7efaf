"""Around every command: progress, warnings, signals, and errors without a traceback."""

import errno
import logging
import os
import shlex
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import click

from mfdask.errors import InputError

FAILED, REFUSED = 1, 2
# EX_TEMPFAIL of sysexits.h: try again later.
INTERRUPTED = 75
# Seconds to wind down after a signal. The checkpoint is sound whenever the process ends, but a
# batch system's jobs should be cancelled first.
_GRACE, _GRACE_OF_CLUSTERS = 3, 15
_LINE_EVERY = 30


class _Signalled(BaseException):
    pass


class _Lines(logging.Handler):
    """Plain lines with the time, for a log file."""

    last = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.DEBUG:
            progress = getattr(record, "progress", None)
            if not progress or not progress.done or record.created < self.last + _LINE_EVERY:
                return
        self.last = record.created
        moment = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        click.echo(f"{moment} {record.getMessage()}", err=True)


class _Bar(logging.Handler):
    """A bar for the current stage, under the messages."""

    def __init__(self, stack: ExitStack) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        self.bar = stack.enter_context(
            progress.Progress(
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
            )
        )
        self.task = self.bar.add_task("Reading", total=None)

    def emit(self, record: logging.LogRecord) -> None:
        if now := getattr(record, "progress", None):
            # A bar that has once been full would stop its clock.
            self.bar.update(self.task, description=now.title, total=now.total)
            self.bar.update(self.task, completed=min(now.done, now.total - 0.01))
        elif record.levelno > logging.DEBUG:
            self.bar.console.print(record.getMessage(), markup=False, highlight=False)


@contextmanager
def console(quiet: bool, *, resumable: bool = False) -> Iterator[None]:
    try:
        with ExitStack() as stack:
            stack.enter_context(_signals(resumable))
            _report(stack, quiet)
            yield
    except _Signalled:
        _stop(resumable)
    except InputError as error:
        _fail(str(error), REFUSED)
    except Exception as error:
        if os.environ.get("MFDASK_DEBUG"):
            raise
        advice = ""
        if isinstance(error, MemoryError):
            cause, advice = "out of memory", "give a smaller --memory; "
        elif isinstance(error, OSError):
            cause = error.strerror or str(error)
            cause = f"{error.filename}: {cause}" if error.filename else cause
            advice = "free some space; " * (error.errno in (errno.ENOSPC, errno.EDQUOT))
        else:
            cause = f"{type(error).__name__}: {error} (MFDASK_DEBUG=1 shows where)"
        if resumable:
            cause += f"\nNothing finished is lost; {advice}to go on: {_resume_command()}"
        _fail(cause, FAILED)


def _report(stack: ExitStack, quiet: bool) -> None:
    log = logging.getLogger("mfdask")
    handler = _Bar(stack) if sys.stderr.isatty() and not quiet else _Lines()
    if isinstance(handler, _Lines):
        handler.last = time.time()
    stack.callback(log.setLevel, log.level)
    stack.callback(log.removeHandler, handler)
    log.setLevel(logging.WARNING if quiet else logging.DEBUG)
    log.addHandler(handler)
    seen: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            log.warning(f"Warning: {message}")

    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("always", category=UserWarning, module="mfdask")
    warnings.showwarning = show


@contextmanager
def _signals(resumable: bool) -> Iterator[None]:
    names = [name for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        names = []
    numbers = [getattr(signal, name) for name in names]

    def handle(number: int, frame: Any) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        grace = _GRACE_OF_CLUSTERS if "dask_jobqueue" in sys.modules else _GRACE
        timer = threading.Timer(grace, _stop, [resumable])
        timer.daemon = True
        timer.start()
        raise _Signalled

    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            if signal.getsignal(number) is handle:
                signal.signal(number, handler)


def _resume_command() -> str:
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--no-resume")]
    return shlex.join(["mfdask", *words, "--resume"])


def _stop(resumable: bool) -> NoReturn:
    click.echo("Stopped." + f" To go on: {_resume_command()}" * resumable, err=True)
    # A normal exit would wait for the chunks that threads are still working on.
    os._exit(INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)
