"""The compiled loop that turns lines of text into numbers."""

import math
from typing import Any

import numpy as np

from mfdask.compiled.jit import helper, kernel

DONE, FULL, WRONG_WIDTH, NOT_A_NUMBER = range(4)
SKIPPED, OPTIONAL, REQUIRED = range(3)

_NEWLINE, _SPACE, _QUOTE, _HASH, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _E = b'\n "#+,-.0e'
_RETURN, _N, _A = b"\rna"
_LOWER_CASE = 32
_POWERS = 10.0 ** np.arange(309)
# Digits beyond the eighteenth would overflow, and are below float64's precision.
_SAFE_DIGITS = 17
_LARGEST = 10**_SAFE_DIGITS


@helper
def _byte(text: Any, at: int) -> Any:
    # An unsigned index spares the test for negative ones.
    return np.int64(text[np.uint64(at)])


@helper
def _ends_line(byte: int) -> bool:
    return byte in (_NEWLINE, _RETURN)


@helper
def _digit(text: Any, at: int) -> Any:
    """Above 9 for any other character."""
    return (_byte(text, at) - _ZERO) & 255


@helper
def _number(text: Any, at: int, comma: int) -> tuple[float, int, bool]:
    """The number that starts at `at`, where it ends, and whether there is one."""
    negative = _byte(text, at) == _MINUS
    if negative or _byte(text, at) == _PLUS:
        at += 1
    start, digits, power = at, 0, 0
    while _digit(text, at) <= 9:
        if digits < _LARGEST:
            digits = 10 * digits + _digit(text, at)
        else:
            power += 1
        at += 1
    if _byte(text, at) == _POINT or _byte(text, at) == comma:
        at += 1
        start += 1
        while _digit(text, at) <= 9:
            if digits < _LARGEST:
                digits = 10 * digits + _digit(text, at)
                power -= 1
            at += 1
    if at == start:
        for i in range(3):
            if _byte(text, at) | _LOWER_CASE != (_A if i == 1 else _N):
                return math.nan, at, False
            at += 1
        return math.nan, at, True
    if _byte(text, at) | _LOWER_CASE == _E:
        at += 1
        sign = -1 if _byte(text, at) == _MINUS else 1
        if sign < 0 or _byte(text, at) == _PLUS:
            at += 1
        start, exponent = at, 0
        while _digit(text, at) <= 9:
            exponent = min(10 * exponent + _digit(text, at), 9999)
            at += 1
        if at == start:
            return math.nan, at, False
        power += sign * exponent
    scale = _POWERS[np.uint64(min(abs(power), 308))]
    value = digits / scale if power <= 0 else digits * scale
    return -value if negative else value, at, True


@helper
def _plain_line(text: Any, at: int, delimiter: int, values: Any, row: int) -> int:
    """Read a line as programs write them: short decimals, and nothing but what parts them.

    Returns where the line ends, or -1 if it is of another kind.
    """
    for column in range(len(values)):
        while _byte(text, at) == _SPACE:
            at += 1
        negative = _byte(text, at) == _MINUS
        if negative:
            at += 1
        start, digits, places = at, 0, 0
        while _digit(text, at) <= 9:
            digits, at = 10 * digits + _digit(text, at), at + 1
        if at == start:
            return -1
        if _byte(text, at) == _POINT:
            at += 1
            while _digit(text, at) <= 9:
                digits, places, at = 10 * digits + _digit(text, at), places + 1, at + 1
        if at - start > _SAFE_DIGITS:
            return -1
        value = digits / _POWERS[np.uint64(places)]
        values[np.uint64(column), np.uint64(row)] = -value if negative else value
        if column == len(values) - 1:
            break
        if _byte(text, at) != (delimiter if delimiter >= 0 else _SPACE):
            return -1
        at += 1
    while _byte(text, at) == _SPACE:
        at += 1
    return at if _ends_line(_byte(text, at)) else -1


@kernel
def parse(
    text: Any, at: int, line: int, delimiter: int, needs: Any, values: Any, lines: Any, junk: Any
) -> tuple[int, int, int, int, int]:
    """Fill `values[column, row]` and `lines[row]` from `text[at:]`, which ends with a line's end.

    Blanks separate cells, and so does `delimiter`, which also can leave one empty. `junk` counts
    the cells of optional columns that are not numbers. Returns why it stopped, the rows filled,
    the offset and number of the line it stopped at, and the column or the width at fault.
    """
    width, rows = len(needs), 0
    while at < len(text):
        if rows == len(lines):
            return FULL, rows, at, line, 0
        start, column, used = at, 0, 0
        vacant, quoted = True, False
        end = _plain_line(text, at, delimiter, values, rows)
        if end >= 0:
            at, column, used = end, width, width
        while not _ends_line(_byte(text, at)):
            byte = _byte(text, at)
            if byte == delimiter and not quoted:
                if vacant:
                    if column < width:
                        values[column, rows] = math.nan
                    column += 1
                vacant = True
                at += 1
            elif byte <= _SPACE or byte == _QUOTE:
                quoted ^= byte == _QUOTE
                at += 1
            elif byte == _HASH and used == 0 and _byte(text, at + 1) <= _SPACE:
                while not _ends_line(_byte(text, at)):
                    at += 1
            else:
                stop = -1 if quoted else delimiter
                value, at, sound = _number(text, at, -1 if stop == _COMMA else _COMMA)
                # The usual cell is a number and then the delimiter.
                while _byte(text, at) != stop:
                    after = _byte(text, at)
                    if after == _QUOTE or _ends_line(after):
                        break
                    # Between delimiters, a word may hold blanks.
                    if after <= _SPACE and not quoted and (sound or delimiter < 0):
                        break
                    sound &= after <= _SPACE
                    at += 1
                if column < width:
                    if not sound:
                        if needs[column] == REQUIRED:
                            return NOT_A_NUMBER, rows, start, line, column
                        value = math.nan
                        junk[column] += 1
                    values[np.uint64(column), np.uint64(rows)] = value
                column += 1
                used, vacant = column, False
        if used:
            if vacant and delimiter >= 0 and column == width - 1:
                values[column, rows] = math.nan
                column += 1
            if used > width or column < width:
                return WRONG_WIDTH, rows, start, line, used
            lines[rows] = line
            rows += 1
        at += 1
        if at < len(text) and _byte(text, at - 1) == _RETURN and _byte(text, at) == _NEWLINE:
            at += 1
        line += 1
    return DONE, rows, at, line, 0
