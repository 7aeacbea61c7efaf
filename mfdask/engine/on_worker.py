"""What runs around each call on a worker of a distributed scheduler."""

import pickle
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import cloudpickle
from distributed import get_worker

from mfdask._version import __version__
from mfdask.engine.allocator import reusing_freed_memory
from mfdask.engine.executors import Needs
from mfdask.errors import InputError
from mfdask.internals.distributed import is_unwanted
from mfdask.storage import Location

# A smaller result is sent like a report of progress. Fetching it would cost the scheduler more.
_MOST_BYTES_SENT = 2**16

_inputs: ContextVar[list[Any]] = ContextVar("inputs")


@cache
def pickled_entry() -> bytes:
    """Return the function that Dask calls, pickled so that it loads even where mfdask does not.

    It returns a pair. The first part is None, and the second the call's result. Or else the first
    has the worker's address and host, and what it lacks, as a phrase that follows "the worker".
    """
    version = __version__

    def entry(content: bytes, inputs: list[Any], *, topic: str) -> tuple[Any, Any]:
        import socket

        from distributed import get_worker

        try:
            from mfdask._version import __version__ as found

            if found != version:
                raise ImportError(f"found version {found}")
            from mfdask.engine.on_worker import run
        except ImportError as error:
            outcome: Any = f"cannot import mfdask {version} ({error})", None
        else:
            outcome = run(content, inputs, topic)
        lack, result = outcome
        return lack and (get_worker().address, socket.gethostname(), lack), result

    # A nested function is pickled with its code. Its annotations would name modules in vain.
    entry.__annotations__ = {}
    return bytes(cloudpickle.dumps(entry))


def persisted_block(number: int) -> Any:
    """Return one of the blocks that the scheduler has brought, while a call is unpickled."""
    return _inputs.get()[number]


def run(content: bytes, inputs: list[Any], topic: str) -> tuple[str | None, Any]:
    """Run a pickled call. Return what this worker lacks for it, or None, and the call's result."""
    worker = get_worker()
    needs: Needs
    needs, pickled_call = pickle.loads(content)
    for place, advice in needs.places:
        try:
            _check_once(place, topic, worker.address)
        except Exception as error:  # The clients of object stores have errors of their own.
            cause = "" if isinstance(error, FileNotFoundError) else f" ({error})"
            return f"cannot see {place}{cause}; {advice}", None
    link = _WorkerLink(worker, worker.get_current_task(), topic)
    try:
        token = _inputs.set(inputs)
        try:
            call = pickle.loads(pickled_call)
        finally:
            _inputs.reset(token)
        with reusing_freed_memory():
            result = call(link)
    except ImportError as error:
        return f"cannot import what this job needs ({error})", None
    except (OSError, InputError) as error:
        # Some inputs are read by the driver alone, so a worker is asked for them only now.
        for place in needs.inputs:
            if not _is_visible(place):
                return f"cannot see {place} ({error})", None
        raise
    if not link.is_cancelled and len(content := cloudpickle.dumps(result)) <= _MOST_BYTES_SENT:
        link.report(content)
    return None, result


def answer(asked: Iterable[tuple[int, str, Callable[[], Any]]], dask_worker: Any) -> list[Any]:
    """Answer those of the numbered questions that are for this worker."""
    return [(n, question()) for n, worker, question in asked if worker == dask_worker.address]


@lru_cache(maxsize=64)
def _check_once(place: Location, job: str, worker: str) -> None:
    if not place.exists():
        raise FileNotFoundError(place.url)


def _is_visible(place: Location) -> bool:
    try:
        return place.exists()
    except PermissionError:
        return False


@dataclass(frozen=True)
class _WorkerLink:
    worker: Any
    key: Any
    topic: str

    @property
    def is_cancelled(self) -> bool:
        return is_unwanted(self.worker, self.key)

    def report(self, done: int | bytes) -> None:
        """Send a count of finished items, or the pickled result."""
        self.worker.log_event(self.topic, (self.key, done, self.worker.address))
