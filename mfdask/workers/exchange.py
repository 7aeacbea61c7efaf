"""Small things that one worker of a distributed scheduler makes, and that the others then fetch.

They are kept on the scheduler for as long as it runs. The exchange only saves time, so after any
failure a worker makes the thing itself.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

# The longest wait for a worker that is alive, but may be stuck. A dead one is noticed sooner.
_MOST_SECONDS = 300


@dataclass(frozen=True)
class Exchange:
    """The exchange as one worker sees it."""

    worker: Any

    @classmethod
    def current(cls) -> "Exchange | None":
        """Return the exchange if this thread runs a task of a worker, or else None."""
        try:
            return cls(sys.modules["distributed"].get_worker())
        except (KeyError, AttributeError, ValueError):
            return None

    @contextmanager
    def claim(self, name: str) -> Iterator[bytes | None]:
        """Yield what a worker has offered under this name, waiting for one that is making it.

        If None is yielded, the caller should make it and `offer` it. The others wait meanwhile.
        """
        from mfdask.internals.distributed import metadata, scheduler_lock

        content = None
        deadline = time.monotonic() + _MOST_SECONDS
        with ExitStack() as stack:
            with suppress(Exception):
                lock = stack.enter_context(scheduler_lock(f"mfdask-{name}"))
                is_ours = False
                while not (content := metadata(self.worker, ["mfdask", name])):
                    if is_ours or time.monotonic() > deadline:
                        break
                    if is_ours := lock.acquire(timeout=1):
                        stack.callback(lock.release)
            yield content

    def offer(self, name: str, content: bytes) -> None:
        from mfdask.internals.distributed import set_metadata

        with suppress(Exception):
            set_metadata(self.worker, ["mfdask", name], content)
