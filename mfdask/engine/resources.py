"""What a job has to work with: workers and memory, and perhaps a distributed scheduler."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from mfdask.errors import InputError

Planned = TypeVar("Planned")

# The planner counts only arrays. This factor adds the allocator's waste and Python's own objects.
MEMORY_OVERHEAD = 1.15
# With distant storage, each worker gets this much for files that are on their way.
_MOST_TRANSFER_BYTES = 2**28
_TRANSFER_SHARE = 0.15


@dataclass(frozen=True)
class Resources:
    """The workers and the memory that a job may use."""

    workers: int  # threads, in all processes together
    memory: int  # bytes for the whole job
    reserved: int  # the part of `memory` that Python and its libraries take
    workers_may_idle: bool = True  # whether a plan may use fewer workers, to save memory
    storage_is_distant: bool = False  # whether requests take long enough to be worth overlapping
    transfers: int = 0  # the bytes of `reserved` that each worker has for files on their way

    @property
    def memory_for_arrays(self) -> float:
        return (self.memory - self.reserved) / MEMORY_OVERHEAD

    def planned(self, plan: Callable[["Resources"], Planned]) -> Planned:
        """Call a planner. For distant storage it leaves memory for transfers, if the job allows."""
        if self.storage_is_distant:
            share = _TRANSFER_SHARE * self.memory_for_arrays / self.workers
            each = int(min(max(share, 0), _MOST_TRANSFER_BYTES))
            with suppress(InputError):
                reserved = self.reserved + each * self.workers
                return plan(replace(self, reserved=reserved, transfers=each))
        return plan(self)


@dataclass(frozen=True)
class Cluster:
    """A distributed scheduler. If mfdask has to start it, the call of `client` does so."""

    client: Callable[[], Any]
    resources: Resources
    check: Callable[[], None] = lambda: None  # raises an error if no worker will ever join
    may_grow: bool = False  # whether it may add workers when it sees tasks that wait
