"""The compiled loop that turns lines of text into numbers.

Throughout, `text` is an array of bytes and `at` is an offset into it. The argument `delimiter` is a
byte, or -1 if only blanks separate the entries of a line.
"""

import math
from typing import Any

import numpy as np

from mfdask.compiled.jit import helper, kernel

# These are the reasons for which `parse` returns.
DONE, FULL, WRONG_COLUMN_COUNT, NOT_A_NUMBER = range(4)
# These are the roles of a column. An entry that is not a number stops `parse` only if REQUIRED.
SKIPPED, OPTIONAL, REQUIRED = range(3)

_NEWLINE = ord("\n")
_RETURN = ord("\r")
_SPACE = ord(" ")
_QUOTE = ord('"')
_HASH = ord("#")
_PLUS = ord("+")
_COMMA = ord(",")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_A = ord("a")
_E = ord("e")
_N = ord("n")
_LOWER_CASE_BIT = 32
_POWERS_OF_TEN = 10.0 ** np.arange(309)
# Digits beyond the eighteenth would overflow, and are below float64's precision.
_SAFE_DIGITS = 17
_MAX_DIGITS_VALUE = 10**_SAFE_DIGITS


@helper
def _byte(text: Any, at: int) -> Any:
    # An unsigned index spares the test for negative ones.
    return np.int64(text[np.uint64(at)])


@helper
def _ends_line(byte: int) -> bool:
    return byte in (_NEWLINE, _RETURN)


@helper
def _digit(text: Any, at: int) -> Any:
    """Return the value of the digit at `at`, or a value above 9 for any other character."""
    return (_byte(text, at) - _ZERO) & 255


@helper
def _parse_number(text: Any, at: int, decimal_comma: int) -> tuple[float, int, bool]:
    """Return the number that starts at `at`, the offset after it, and whether it is a number.

    `decimal_comma` is the byte of a comma, or -1 where a comma separates entries instead.
    """
    negative = _byte(text, at) == _MINUS
    if negative or _byte(text, at) == _PLUS:
        at += 1
    start = at
    digits, power = 0, 0  # The number is digits * 10**power.
    while _digit(text, at) <= 9:
        if digits < _MAX_DIGITS_VALUE:
            digits = 10 * digits + _digit(text, at)
        else:
            power += 1
        at += 1
    if _byte(text, at) == _POINT or _byte(text, at) == decimal_comma:
        at += 1
        start += 1
        while _digit(text, at) <= 9:
            if digits < _MAX_DIGITS_VALUE:
                digits = 10 * digits + _digit(text, at)
                power -= 1
            at += 1
    if at == start:
        # Without digits, only "nan" is a number, in any letter case.
        for i in range(3):
            if _byte(text, at) | _LOWER_CASE_BIT != (_A if i == 1 else _N):
                return math.nan, at, False
            at += 1
        return math.nan, at, True
    if _byte(text, at) | _LOWER_CASE_BIT == _E:
        at += 1
        sign = -1 if _byte(text, at) == _MINUS else 1
        if sign < 0 or _byte(text, at) == _PLUS:
            at += 1
        start = at
        exponent = 0
        while _digit(text, at) <= 9:
            exponent = min(10 * exponent + _digit(text, at), 9999)
            at += 1
        if at == start:
            return math.nan, at, False
        power += sign * exponent
    scale = _POWERS_OF_TEN[np.uint64(min(abs(power), 308))]
    value = digits / scale if power <= 0 else digits * scale
    return -value if negative else value, at, True


@helper
def _parse_simple_line(text: Any, at: int, delimiter: int, values: Any, row: int) -> int:
    """Parse a line that holds only short decimal numbers and separators. This is the fast path.

    Returns the offset of the line's end, or -1 if the line needs the general parser.
    """
    for column in range(len(values)):
        while _byte(text, at) == _SPACE:
            at += 1
        negative = _byte(text, at) == _MINUS
        if negative:
            at += 1
        start = at
        digits, places = 0, 0
        while _digit(text, at) <= 9:
            digits = 10 * digits + _digit(text, at)
            at += 1
        if at == start:
            return -1
        if _byte(text, at) == _POINT:
            at += 1
            while _digit(text, at) <= 9:
                digits = 10 * digits + _digit(text, at)
                places += 1
                at += 1
        if at - start > _SAFE_DIGITS:
            return -1
        value = digits / _POWERS_OF_TEN[np.uint64(places)]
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
    text: Any,
    at: int,
    line: int,
    delimiter: int,
    roles: Any,
    values: Any,
    line_numbers: Any,
    invalid_counts: Any,
) -> tuple[int, int, int, int, int]:
    """Parse the lines of ``text[at:]``, which must end with a line end, into `values`.

    Blanks separate entries, and so does `delimiter`. An empty entry between delimiters is NaN.
    `line` is the number of the first line in the file, and `roles` has the role of each column.

    This fills ``values[column, row]`` and ``line_numbers[row]``. It adds the entries that are not
    numbers to ``invalid_counts[column]``, if the column is not required.

    Returns the reason for stopping, the number of rows filled, the offset and the number of the
    next or faulty line, and a detail. The detail is the faulty column for NOT_A_NUMBER, and the
    line's number of columns for WRONG_COLUMN_COUNT.
    """
    column_count = len(roles)
    rows = 0
    while at < len(text):
        if rows == len(line_numbers):
            return FULL, rows, at, line, 0
        start = at
        column = 0
        filled = 0  # This counts the columns up to the last entry that is not empty.
        is_empty = True
        quoted = False
        end = _parse_simple_line(text, at, delimiter, values, rows)
        if end >= 0:
            at = end
            column = filled = column_count
        while not _ends_line(_byte(text, at)):
            byte = _byte(text, at)
            if byte == delimiter and not quoted:
                if is_empty:
                    if column < column_count:
                        values[column, rows] = math.nan
                    column += 1
                is_empty = True
                at += 1
            elif byte <= _SPACE or byte == _QUOTE:
                quoted ^= byte == _QUOTE
                at += 1
            elif byte == _HASH and filled == 0 and _byte(text, at + 1) <= _SPACE:
                while not _ends_line(_byte(text, at)):
                    at += 1
            else:
                separator = -1 if quoted else delimiter
                value, at, is_number = _parse_number(
                    text, at, -1 if separator == _COMMA else _COMMA
                )
                # Usually the delimiter follows the number, and this loop does not run.
                while _byte(text, at) != separator:
                    after = _byte(text, at)
                    if after == _QUOTE or _ends_line(after):
                        break
                    # Between delimiters, a word may hold blanks.
                    if after <= _SPACE and not quoted and (is_number or delimiter < 0):
                        break
                    is_number &= after <= _SPACE
                    at += 1
                if column < column_count:
                    if not is_number:
                        if roles[column] == REQUIRED:
                            return NOT_A_NUMBER, rows, start, line, column
                        value = math.nan
                        invalid_counts[column] += 1
                    values[np.uint64(column), np.uint64(rows)] = value
                column += 1
                filled = column
                is_empty = False
        if filled:
            if is_empty and delimiter >= 0 and column == column_count - 1:
                values[column, rows] = math.nan
                column += 1
            if filled > column_count or column < column_count:
                return WRONG_COLUMN_COUNT, rows, start, line, filled
            line_numbers[rows] = line
            rows += 1
        at += 1
        if at < len(text) and _byte(text, at - 1) == _RETURN and _byte(text, at) == _NEWLINE:
            at += 1
        line += 1
    return DONE, rows, at, line, 0
