"""Progress, as log records. The command line turns them into a bar or into lines."""

import logging
import math
import time
from dataclasses import dataclass

from mfdask.engine.chunks import Chunks
from mfdask.units import format_seconds

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """The ``progress`` attribute of a record at the DEBUG level."""

    title: str
    done: int
    total: int


class Meter:
    """Counts the chunks of one stage."""

    def __init__(self, title: str, total: int, chunks: Chunks) -> None:
        self.title, self.total = title, total
        self.pixels = math.prod(chunks.shape) / len(chunks)
        self.done = self.skipped = 0
        self.started = time.monotonic()

    def skip(self) -> None:
        self.skipped += 1

    def advance(self, chunks: int) -> None:
        self.done += chunks
        done = self.done + self.skipped
        message = f"{self.title}: {done} of {self.total} chunks"
        if self.done:
            rate = self.done / max(time.monotonic() - self.started, 1e-9)
            left = format_seconds((self.total - done) / rate)
            message += f", {rate * self.pixels / 1e6:.3g} Mpixel/s, {left} left in this stage"
        log.debug(message, extra={"progress": Progress(self.title, done, self.total)})
