"""What a job has to work with: workers and memory, and perhaps a distributed scheduler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

# What the allocator and Python's own objects add to the arrays that the planner counts.
MEMORY_OVERHEAD = 1.15


@dataclass(frozen=True)
class Resources:
    workers: int
    memory: int  # for the whole job
    reserved: int  # of that, what interpreters and libraries take
    divisible: bool = True  # whether a plan may leave some of the workers idle

    @property
    def free(self) -> float:
        return (self.memory - self.reserved) / MEMORY_OVERHEAD


@dataclass(frozen=True)
class Cluster:
    """A distributed scheduler. One of our own starts only when its client is asked for."""

    client: Callable[[], Any]
    resources: Resources
    check: Callable[[], None] = lambda: None  # raises once no worker is to be expected
