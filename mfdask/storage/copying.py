"""Copying many objects within an object store, by calls to the job's workers."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from mfdask.storage.location import PARALLEL_REQUESTS, Location
from mfdask.workers import current_workers, on_workers

_LEAST_OBJECTS_PER_CALL = 4 * PARALLEL_REQUESTS
_MOST_OBJECTS_PER_CALL = 128 * PARALLEL_REQUESTS
# This is how long the requests that workers have already sent may take to end.
_SECONDS_FOR_LAST_REQUESTS = 2.0


def copy_on_workers(
    names: Sequence[str], source: Location, target: Location, *, permit: Location
) -> None:
    """Copy the objects with these relative names. Once this has ended, no worker copies any more.

    The caller may go on to restore the target, which a late copy would damage. So workers copy only
    while the object `permit` exists. It must have a name that was never used before.
    """
    if not names:
        return
    share = -(-len(names) // current_workers().count(0))
    step = min(max(share, _LEAST_OBJECTS_PER_CALL), _MOST_OBJECTS_PER_CALL)
    groups = (names[start : start + step] for start in range(0, len(names), step))
    permit.write(b"")
    try:
        failures = list(on_workers(_Copier(source, target, permit), groups, memory=0))
    except BaseException:
        with suppress(Exception):
            permit.remove()
        time.sleep(_SECONDS_FOR_LAST_REQUESTS)
        raise
    permit.discard()
    for failure in filter(None, failures):
        raise failure


@dataclass(frozen=True)
class _Copier:
    """The call that copies some objects. It returns its error, so that all calls are awaited."""

    source: Location
    target: Location
    permit: Location

    def __call__(self, names: Sequence[str]) -> OSError | None:
        try:
            for start in range(0, len(names), PARALLEL_REQUESTS):
                if not self.permit.exists():
                    return OSError(f"the copy to {self.target} was stopped by another job")
                self.source.copy_objects(names[start : start + PARALLEL_REQUESTS], self.target)
        except OSError as error:
            return error
        return None
