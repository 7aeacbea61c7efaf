"""The errors and warnings of mfdask, and the checks of values that all packages share."""

import difflib
import errno
import math
import numbers
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """A file or a parameter cannot be used. The message names it, the cause and the remedy."""


def is_out_of_space(error: BaseException) -> bool:
    """Return whether a write has failed for lack of room. No input is to blame for that."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


_held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)
# Whether this thread runs one of several jobs at once. Their plans and progress are not shown.
in_background = ContextVar("in_background", default=False)


def warn(message: str) -> None:
    """Tell the user of something that may make the result differ from what they expect."""
    if (held := _held_warnings.get()) is None:
        warnings.warn(message, UserWarning, stacklevel=2)
    else:
        held.append(message)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect what this thread passes to `warn`. The user would not see a worker's warnings."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(token)


class Unwanted(BaseException):
    """Ends work whose outcome nobody waits for any more. No `except Exception` can catch it."""


_is_wanted: ContextVar[Callable[[], bool]] = ContextVar("is_wanted", default=lambda: True)


def stop_if_unwanted() -> None:
    """Raise `Unwanted` if the work is out of date. Long loops in one thread call this."""
    if not _is_wanted.get()():
        raise Unwanted


@contextmanager
def only_while(is_wanted: Callable[[], bool]) -> Iterator[None]:
    """Leave the body at its next `stop_if_unwanted` once `is_wanted` returns False."""
    token = _is_wanted.set(is_wanted)
    try:
        with suppress(Unwanted):
            yield
    finally:
        _is_wanted.reset(token)


class WarnedNote(str):
    """A reader's note on a field that the user has already seen as a warning.

    Commands do not print such a note a second time. In a store it becomes plain text, so whoever
    opens the store later does see it.
    """


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put `subject`, such as a file or an option, before the message of any InputError inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


def unknown_choice(what: str, given: object, choices: Iterable[str]) -> InputError:
    """Return the error for a word that is not among `choices`. It suggests the closest choice."""
    choices = list(choices)
    close = difflib.get_close_matches(str(given), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return InputError(f"unknown {what} {given!r}{hint}; choose from {', '.join(choices)}")


def real_number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return a number or its text as a float. It must be finite and above 0, or 0 with `zero`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "0 or more" if zero else "above 0"
        raise InputError(f"{name} must be a finite number, {bound}, not {value!r}")
    return number


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Return an integer or its text as an int. It must be at least `least`."""
    number = None
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 100:
        number = int(value)
    elif isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = operator.index(value)
    if number is None or number < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return number


def format_shape(shape: Iterable[int]) -> str:
    """Return a shape as text, such as ``512x512x3``."""
    return "x".join(map(str, shape)) or "scalar"
