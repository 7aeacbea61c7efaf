"""One step of a study on one file, as a call that reports its error and its warnings.

A call in another process may run twice, or late. So it keeps no checkpoint and writes only a draft,
which the driver publishes.
"""

import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mfdask.errors import InputError, holding_warnings, in_background, is_out_of_space
from mfdask.io.scratch import scratch_in
from mfdask.jobs.workspace import drafting_in, new_folder_name, publish_draft
from mfdask.storage import Location

# A step takes a file's name, and the keywords of its job.
Step = Callable[[str, dict[str, Any]], Any]
_Call = tuple[str, dict[str, Any]]

_DRAFTS_AT_ONCE = 16


class Outcome(NamedTuple):
    value: Any
    error: str | None
    warnings: list[str]
    publish: Callable[[], None] | None = None  # what is left for the driver to do


def attempt_step(step: Step, workspace: Path | None, call: _Call) -> Outcome:
    """Run a step for one file. Only an error that every other file would meet too is raised."""
    scratch = (workspace or Path(tempfile.gettempdir())) / new_folder_name()
    with holding_warnings() as warnings, scratch_in(scratch):
        try:
            return Outcome(step(*call), None, warnings)
        except Exception as error:
            if is_out_of_space(error) or isinstance(error, CancelledError | ConnectionError):
                raise
            is_plain = isinstance(error, InputError | OSError)
            cause = str(error) if is_plain else f"{type(error).__name__}: {error}"
            return Outcome(None, cause, warnings)


def attempt_in_background(
    attempt: Callable[[_Call], Outcome], drafts: Location | None, call: _Call
) -> Outcome:
    token = in_background.set(True)
    try:
        with drafting_in(drafts) if drafts else nullcontext() as draft:
            publish = partial(publish_draft, draft, call[1]["output"]) if draft else None
            return attempt(call)._replace(publish=publish)
    finally:
        in_background.reset(token)


def with_drafts_published(
    outcomes: Iterable[Outcome], check_lock: Callable[[], None]
) -> Iterator[Outcome]:
    """Yield the outcomes once their drafts are published. The workers need not wait for that."""

    def published(outcome: Outcome) -> Outcome:
        check_lock()
        try:
            if outcome.publish and not outcome.error:
                outcome.publish()
        except (InputError, OSError) as error:
            return outcome._replace(error=str(error))
        return outcome

    begun: deque[Future[Outcome]] = deque()
    with ThreadPoolExecutor(_DRAFTS_AT_ONCE, "mfdask-publish") as pool:
        for outcome in outcomes:
            begun.append(pool.submit(published, outcome))
            while begun and (begun[0].done() or len(begun) == _DRAFTS_AT_ONCE):
                yield begun.popleft().result()
        yield from (each.result() for each in begun)
