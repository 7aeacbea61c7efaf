"""Progress, as log records. The command line turns them into a bar or into lines."""

import logging
import math
import time
from dataclasses import dataclass

from mfdask.engine.chunks import Chunks
from mfdask.units import format_seconds

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_RECORDS = 0.25


@dataclass(frozen=True)
class Progress:
    """How many chunks of a stage are done. A DEBUG log record carries this as ``progress``."""

    title: str
    done: int
    total: int


class ChunkCounter:
    """Counts the finished chunks of one stage, and logs the speed and the time left."""

    def __init__(self, title: str, total: int, chunks: Chunks) -> None:
        self.title = title
        self.total = total
        self.pixels_per_chunk = math.prod(chunks.shape) / len(chunks)
        self.done = self.skipped = 0
        self.started = self.shown = time.monotonic()

    def skip(self) -> None:
        """Count a chunk that was taken from the checkpoint. It does not enter the speed."""
        self.skipped += 1

    @property
    def is_due(self) -> bool:
        """Whether it is time to show the progress again."""
        return time.monotonic() > self.shown + _SECONDS_BETWEEN_RECORDS

    def show(self, computed: int) -> None:
        """Log the number of chunks that have been computed."""
        self.done = min(computed, self.total - self.skipped)
        self.shown = time.monotonic()
        done = self.done + self.skipped
        message = f"{self.title}: {done} of {self.total} chunks"
        if self.done:
            rate = self.done / max(time.monotonic() - self.started, 1e-9)
            left = format_seconds((self.total - done) / rate)
            message += (
                f", {rate * self.pixels_per_chunk / 1e6:.3g} Mpixel/s, {left} left in this stage"
            )
        log.debug(message, extra={"progress": Progress(self.title, done, self.total)})
