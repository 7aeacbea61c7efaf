"""Around every command: progress, warnings, signals, and errors without a traceback."""

import errno
import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

import click

from mfdask.cli.shell import resume_command
from mfdask.errors import InputError

FAILED, REFUSED = 1, 2
# EX_TEMPFAIL of sysexits.h: try again later.
INTERRUPTED = 75
# Seconds to wind down after a signal. The checkpoint is sound whenever the process ends, but a
# batch system's jobs should be cancelled first.
_GRACE, _GRACE_OF_CLUSTERS = 3, 15
_LINE_EVERY = 30
# LSF and SGE warn with SIGUSR2. SIGHUP is the end of a login, whose batch jobs must not linger.
# SIGBREAK is Ctrl-Break on Windows.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGBREAK")
_stopping = threading.Lock()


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
        # A log on a full disk is no reason to end the job.
        with suppress(OSError):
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
            self.bar.update(self.task, description=now.title, total=now.total, completed=now.done)
            self.bar.tasks[0].finished_time = None
        elif record.levelno > logging.DEBUG:
            self.bar.console.print(record.getMessage(), markup=False, highlight=False)


@contextmanager
def console(quiet: bool, *, resumable: bool = False) -> Iterator[None]:
    try:
        with _signals(resumable), ExitStack() as stack:
            _report(stack, quiet)
            yield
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
            cause += f"\nAny checkpoint is kept; {advice}to go on: {resume_command()}"
        elif advice:
            cause += f"; {advice}then try again"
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

    def is_new(record: logging.LogRecord) -> bool:
        if not getattr(record, "once", False):
            return True
        repeated = record.getMessage() in seen
        seen.add(record.getMessage())
        return not repeated

    def show(message: Any, *_: Any, **__: Any) -> None:
        log.warning(f"Warning: {message}", extra={"once": True})

    handler.addFilter(is_new)
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("always", category=UserWarning, module="mfdask")
    warnings.showwarning = show


@contextmanager
def _signals(resumable: bool) -> Iterator[None]:
    names = [name for name in _SIGNALS if hasattr(signal, name)]
    if "SIGHUP" in names and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        names.remove("SIGHUP")  # under nohup
    if threading.current_thread() is not threading.main_thread():
        names = []
    numbers = [getattr(signal, name) for name in names]

    received: list[int] = []

    def handle(number: int, frame: Any) -> None:
        received.append(number)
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
        # Whatever else the winding down has raised, the signal is the cause.
        if received:
            _stop(resumable)
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _stop(resumable: bool) -> NoReturn:
    _stopping.acquire()
    # The terminal may be gone, or the log's disk full.
    with suppress(OSError):
        # The progress bar may not have been wound down: clear its line, and show the cursor.
        reset = "\r\x1b[2K\x1b[?25h" * os.isatty(2)
        message = "Stopped." + f" To go on: {resume_command()}" * resumable
        if sys.platform == "win32":
            # Only this stream knows how to write any character to a console.
            print(f"\n{message}", file=sys.stderr, flush=True)
        else:
            os.write(2, os.fsencode(f"{reset}{message}\n"))
    # A normal exit would wait for the chunks that threads are still working on.
    os._exit(INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)
