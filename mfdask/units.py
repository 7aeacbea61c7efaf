"""Amounts of memory and of time, as people type and read them."""

import math
import re

from mfdask.errors import InputError

_PREFIXES = " kmgtp"


def parse_bytes(amount: str | int) -> int:
    """Return the number of bytes in an amount such as ``2GB``.

    ``2GB`` is 2 × 1000³ bytes, and ``2GiB`` is 2 × 1024³. ``2G`` means ``2GiB``, as it does in
    batch systems.
    """
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(?:([kmgtp])(ib|b)?|b)?", str(amount).strip().lower())
    if not match or not 0 < float(match[1]) < 1e20:
        raise InputError(f"memory must be an amount such as 2GB or 500MB, not {amount!r}")
    base = 1000 if match[3] == "b" else 1024
    return round(float(match[1]) * base ** _PREFIXES.index(match[2] or " "))


def format_bytes(amount: float, *, up: bool = False) -> str:
    """Return bytes as text that `parse_bytes` accepts, with three digits. `up` rounds upwards."""
    power = min(int(math.log10(max(amount, 1)) // 3), len(_PREFIXES) - 1)
    value = amount / 1000**power
    if up:
        step = 10.0 ** (math.floor(math.log10(value)) - 2)
        value = math.ceil(value / step) * step
    return f"{float(f'{value:.3g}'):g}{_PREFIXES[power].strip().upper()}B"


def format_seconds(seconds: float) -> str:
    """Return a duration as text, in seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
