"""tifffile logs the damage that it finds and carries on, perhaps with fewer pages."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Bits, compression, colour model, samples, planes, predictor and sample format. With its default in
# place of one of these, pixels would be misread. Many sound files have flaws in other tags.
_VITAL_TAG = re.compile(r"TiffTag (258|259|262|277|284|317|339) ")
_LOST_PAGES = re.compile("page|series|missing|failed to read")

_faults: ContextVar[list[str] | None] = ContextVar("faults", default=None)


def _intercept(record: logging.LogRecord) -> bool:
    faults = _faults.get()
    if faults is None:
        return True
    text = record.getMessage()
    cause = text.partition("> ")[2]
    if _VITAL_TAG.search(text) if "TiffTag" in text else _LOST_PAGES.search(cause):
        faults.append(cause)
    return False


@contextmanager
def logged_faults() -> Iterator[list[str]]:
    """Keep tifffile quiet in this thread, and collect those of its messages that matter."""
    logging.getLogger("tifffile").addFilter(_intercept)
    faults: list[str] = []
    token = _faults.set(faults)
    try:
        yield faults
    finally:
        _faults.reset(token)
