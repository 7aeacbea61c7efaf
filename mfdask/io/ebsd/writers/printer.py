"""Formatting the text of EBSD files: phase names, and rows of numbers."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfdask.compiled.jit import kernel
from mfdask.io.ebsd.phases import Phase

_RETURN = ord("\r")
_NEWLINE = ord("\n")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
# A number takes at most a sign, 18 digits, a point, and a separator or a line end.
_MAX_BYTES_PER_NUMBER = 22
# Larger values are clipped, so that their digits fit into 18 places.
_MAX_DIGITS_VALUE = 9e17


def format_rows(columns: Sequence[tuple[Any, int]], separator: str) -> Any:
    """Return a table as lines of text, in a buffer of bytes. NaN is written as 0.

    Each column is a pair of its values (an array, or one number for all rows) and its decimals.
    """
    values = np.array(np.broadcast_arrays(*(values for values, _ in columns)), np.float64)
    decimals = np.array([places for _, places in columns], np.int64)
    scales = 10.0**decimals
    text = np.empty(values.size * _MAX_BYTES_PER_NUMBER, np.uint8)
    length = _print_rows(values, decimals, scales, ord(separator), text)
    return text[:length].data


def ascii_name(phase: Phase) -> str:
    """Return a phase's name in plain ASCII, with small Greek letters spelt out.

    The name has no character that a parser could take for a separator, a comment or a quote, and
    it does not start like a formula in a spreadsheet.
    """
    letters = unicodedata.normalize("NFKD", phase.name)
    spelt = (
        f" {unicodedata.name(c).split()[-1].lower()} " if "α" <= c <= "ω" else c for c in letters
    )
    name = re.sub(r"[^A-Za-z0-9 ()+,./_-]", " ", "".join(spelt).encode("ascii", "ignore").decode())
    name = re.sub(r"^[^A-Za-z0-9]+", "", " ".join(name.split()))
    return name or f"phase {phase.number}"


@kernel
def _print_rows(values: Any, decimals: Any, scales: Any, separator: int, text: Any) -> int:
    """Write ``values[column, row]`` into `text`, and return the number of bytes written."""
    at = 0
    for row in range(values.shape[1]):
        for column in range(len(decimals)):
            value, places = values[column, row], decimals[column]
            # Only NaN differs from itself.
            scaled = (
                min(abs(value) * scales[column] + 0.5, _MAX_DIGITS_VALUE) if value == value else 0.0
            )
            digits = np.uint64(scaled)
            if value < 0 and digits > 0:
                text[at] = _MINUS
                at += 1
            count, limit = 1, np.uint64(10)
            while digits >= limit:
                count += 1
                limit *= np.uint64(10)
            count = max(count, places + 1)
            at += count + (places > 0)
            # Division yields the last digit first, so the number is written from its end.
            back = at
            for place in range(count):
                if place == places and places > 0:
                    back -= 1
                    text[np.uint64(back)] = _POINT
                back -= 1
                text[np.uint64(back)] = np.uint64(_ZERO) + digits % np.uint64(10)
                digits //= np.uint64(10)
            text[at] = separator
            at += 1
        text[at - 1] = _RETURN
        text[at] = _NEWLINE
        at += 1
    return at
