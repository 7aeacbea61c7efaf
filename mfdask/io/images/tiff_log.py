"""Collecting the damage that tifffile reports in its log.

tifffile does not raise an error for such damage. It carries on, perhaps with fewer pages.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# These tags give the bits, compression, colour model, samples, planes, predictor and sample format.
# If a default replaced one of them, pixels would be misread. Flaws in other tags are common.
_ESSENTIAL_TAG = re.compile(r"TiffTag (258|259|262|277|284|317|339) ")
_LOST_PAGES = re.compile("page|series|missing|failed to read")

_damage: ContextVar[list[str] | None] = ContextVar("tiff_damage", default=None)


def _intercept(record: logging.LogRecord) -> bool:
    """Note a log record if it reports damage, and return whether it is still to be shown."""
    damage = _damage.get()
    if damage is None:
        return True
    text = record.getMessage()
    cause = text.partition("> ")[2]
    matters = _ESSENTIAL_TAG.search(text) if "TiffTag" in text else _LOST_PAGES.search(cause)
    if matters:
        damage.append(cause)
    return False


@contextmanager
def logged_damage() -> Iterator[list[str]]:
    """Silence tifffile in this thread, and collect its messages on damage that affects pixels."""
    logging.getLogger("tifffile").addFilter(_intercept)
    damage: list[str] = []
    token = _damage.set(damage)
    try:
        yield damage
    finally:
        _damage.reset(token)
