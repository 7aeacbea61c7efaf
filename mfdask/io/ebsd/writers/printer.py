"""The compiled loop that turns numbers into lines of text, and the text of headers."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfdask.compiled.jit import kernel
from mfdask.io.ebsd.phases import Phase

_RETURN, _NEWLINE, _MINUS, _POINT, _ZERO = b"\r\n-.0"
# A sign, 18 digits, a point, and a separator or a line end.
_WIDEST = 22
_LARGEST = 9e17


def header(lines: Sequence[str]) -> bytes:
    # The vendors' programs run on Windows, and expect its line ends.
    return "".join(f"{line}\r\n" for line in lines).encode("ascii")


def rows(columns: Sequence[tuple[Any, int]], separator: str) -> Any:
    """The bytes of a table. Each column comes with its number of decimals; NaN is written as 0."""
    values = np.array(np.broadcast_arrays(*(values for values, _ in columns)), np.float64)
    decimals = np.array([places for _, places in columns], np.int64)
    text = np.empty(values.size * _WIDEST, np.uint8)
    return text[: _print(values, decimals, 10.0**decimals, ord(separator), text)].data


def plain_name(phase: Phase) -> str:
    """ASCII that no parser takes for a field, a comment or a quote, nor a spreadsheet for a sum."""
    letters = unicodedata.normalize("NFKD", phase.name)
    spelt = (
        f" {unicodedata.name(c).split()[-1].lower()} " if "α" <= c <= "ω" else c for c in letters
    )
    name = re.sub(r"[^A-Za-z0-9 ()+,./_-]", " ", "".join(spelt).encode("ascii", "ignore").decode())
    name = re.sub(r"^[^A-Za-z0-9]+", "", " ".join(name.split()))
    return name or f"phase {phase.number}"


@kernel
def _print(values: Any, decimals: Any, scales: Any, separator: int, text: Any) -> int:
    at = 0
    for row in range(values.shape[1]):
        for column in range(len(decimals)):
            value, places = values[column, row], decimals[column]
            size = min(abs(value) * scales[column] + 0.5, _LARGEST) if value == value else 0.0
            digits = np.uint64(size)
            if value < 0 and digits > 0:
                text[at] = _MINUS
                at += 1
            count, limit = 1, np.uint64(10)
            while digits >= limit:
                count += 1
                limit *= np.uint64(10)
            count = max(count, places + 1)
            at += count + (places > 0)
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
