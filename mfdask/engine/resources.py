"""What a job has to work with: workers and memory, and perhaps a distributed scheduler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# The planner counts only arrays. This factor adds the allocator's waste and Python's own objects.
MEMORY_OVERHEAD = 1.15


@dataclass(frozen=True)
class Resources:
    """The workers and the memory that a job may use."""

    workers: int  # threads, in all processes together
    memory: int  # bytes for the whole job
    reserved: int  # the part of `memory` that Python and its libraries take
    workers_may_idle: bool = True  # whether a plan may use fewer workers, to save memory

    @property
    def memory_for_arrays(self) -> float:
        return (self.memory - self.reserved) / MEMORY_OVERHEAD


@dataclass(frozen=True)
class Cluster:
    """A distributed scheduler. If mfdask has to start it, the call of `client` does so."""

    client: Callable[[], Any]
    resources: Resources
    check: Callable[[], None] = lambda: None  # raises an error if no worker will ever join
    may_grow: bool = False  # whether it may add workers when it sees tasks that wait
