"""Wraps every command: shows progress and warnings, handles signals, and reports errors."""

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
from mfdask.errors import InputError, in_background

# These are the exit statuses. 75 is EX_TEMPFAIL of sysexits.h, which means "try again later".
FAILED = 1
REFUSED = 2
INTERRUPTED = 75
# A job gets this long to clean up after a signal. The checkpoint is valid whenever the process
# ends, but the jobs of a batch system should be cancelled first.
_GRACE_SECONDS = 3
_GRACE_SECONDS_WITH_BATCH_JOBS = 15
# A log file gets at most one line of progress in this time. The viewer's bar needs them all.
_SECONDS_BETWEEN_LINES = 0 if os.environ.get("MFDASK_EVERY_STEP") else 30
# LSF and SGE send SIGUSR2 before the walltime. SIGHUP comes at the end of a login, after which no
# batch jobs may be left. SIGBREAK is Ctrl-Break on Windows.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP", "SIGBREAK")
# The main thread and the timer can both end the process, but only one may print the message.
_stopping = threading.Lock()


class _Signalled(BaseException):
    """Raised in the main thread by a signal. No `except Exception` can catch it."""


class _LineHandler(logging.Handler):
    """Prints plain lines that start with the time, for a log file."""

    last_line_time = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.DEBUG:
            progress = getattr(record, "progress", None)
            if (
                not progress
                or not progress.done
                or record.created < self.last_line_time + _SECONDS_BETWEEN_LINES
            ):
                return
        self.last_line_time = record.created
        moment = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))
        # A log on a full disk is no reason to end the job.
        with suppress(OSError):
            click.echo(f"{moment} {record.getMessage()}", err=True)


class _BarHandler(logging.Handler):
    """Shows a progress bar for the current stage below the messages, for a terminal."""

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
            # rich stops the clock of a bar that has been full, but the next stage reuses this bar.
            self.bar.update(self.task, description=now.title, total=now.total, completed=now.done)
            self.bar.tasks[0].finished_time = None
        elif record.levelno > logging.DEBUG:
            self.bar.console.print(record.getMessage(), markup=False, highlight=False)


@contextmanager
def console(quiet: bool, *, resumable: bool = False) -> Iterator[None]:
    """Run the body of a command, and turn any error or signal into a message and an exit status.

    With `resumable`, the message gives the command that resumes the job.
    """
    try:
        with _stop_on_signals(resumable), ExitStack() as stack:
            _show_log_and_warnings(stack, quiet)
            yield
    except InputError as error:
        _fail(str(error), REFUSED)
    except Exception as error:
        if os.environ.get("MFDASK_DEBUG"):
            raise
        advice = ""
        if isinstance(error, MemoryError):
            cause = "out of memory"
            advice = "give a smaller --memory; "
        elif isinstance(error, OSError):
            cause = error.strerror or str(error)
            cause = f"{error.filename}: {cause}" if error.filename else cause
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                advice = "free some space; "
        else:
            cause = f"{type(error).__name__}: {error} (set MFDASK_DEBUG=1 to see the traceback)"
        if resumable:
            cause += f"\nAny checkpoint is kept; {advice}to go on: {resume_command()}"
        elif advice:
            cause += f"; {advice}then try again"
        _fail(cause, FAILED)


def _show_log_and_warnings(stack: ExitStack, quiet: bool) -> None:
    """Send the log of mfdask and all warnings to standard error, until `stack` is closed."""
    log = logging.getLogger("mfdask")
    handler = _BarHandler(stack) if sys.stderr.isatty() and not quiet else _LineHandler()
    if isinstance(handler, _LineHandler):
        handler.last_line_time = time.time()
    stack.callback(log.setLevel, log.level)
    stack.callback(log.removeHandler, handler)
    log.setLevel(logging.WARNING if quiet else logging.DEBUG)
    log.addHandler(handler)
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING and in_background.get():
            return False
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
def _stop_on_signals(resumable: bool) -> Iterator[None]:
    """Stop the command on a signal. If it does not clean up in time, a timer ends the process."""
    names = [name for name in _SIGNALS if hasattr(signal, name)]
    if "SIGHUP" in names and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        names.remove("SIGHUP")  # The command runs under nohup.
    if threading.current_thread() is not threading.main_thread():
        names = []
    numbers = [getattr(signal, name) for name in names]

    received: list[int] = []

    def handle(number: int, frame: Any) -> None:
        received.append(number)
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        grace = _GRACE_SECONDS_WITH_BATCH_JOBS if "dask_jobqueue" in sys.modules else _GRACE_SECONDS
        timer = threading.Timer(grace, _exit_after_signal, [resumable])
        timer.daemon = True
        timer.start()
        raise _Signalled

    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        # Cleaning up may have raised other errors, but the signal is the cause to report.
        if received:
            _exit_after_signal(resumable)
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _exit_after_signal(resumable: bool) -> NoReturn:
    """Print how to resume, and end the process at once."""
    _stopping.acquire()
    # The terminal may be gone, or the log's disk full.
    with suppress(OSError):
        # The progress bar may still be on the screen, so clear its line and show the cursor.
        reset = "\r\x1b[2K\x1b[?25h" if os.isatty(2) else ""
        message = f"Stopped. To go on: {resume_command()}" if resumable else "Stopped."
        if sys.platform == "win32":
            # Only this stream knows how to write any character to a console.
            print(f"\n{message}" if reset else message, file=sys.stderr, flush=True)
        else:
            os.write(2, os.fsencode(f"{reset}{message}\n"))
    # A normal exit would wait for the chunks that threads are still working on.
    os._exit(INTERRUPTED)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(status)
