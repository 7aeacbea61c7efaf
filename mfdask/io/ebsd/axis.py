"""The evenly spaced positions that a file's rounded coordinates stand for, along one axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# How far a coordinate may be from its cell's centre, in steps.
STRICT, LOOSE = 0.05, 0.2
_NEARLY_HALF = 0.45

Values = NDArray[np.float64]


@dataclass(frozen=True)
class ScanAxis:
    origin: float
    step: float
    count: int

    def index(self, values: NDArray[Any]) -> NDArray[np.int64]:
        return ((values - (self.origin - self.step / 2)) * (1 / self.step)).astype(np.int64)

    def positions(self) -> Values:
        return self.origin + self.step * np.arange(self.count, dtype=np.float64)


def fit_axis(values: Values, claimed: float | None, tolerance: float) -> ScanAxis | None:
    """The axis through sorted, distinct `values`, if there is one. `claimed` is the header's step.

    An axis of one position has step 0, for the caller to fill in.
    """
    span = float(values[-1] - values[0])
    jitter = LOOSE * claimed if claimed and tolerance == LOOSE else 0.0
    if span <= max(1e-12, 1e-9 * abs(values[0]), jitter):
        return ScanAxis(float(values[0]), 0.0, 1)
    gaps = np.diff(values)
    gaps = gaps[gaps >= min(1e-7 * span, gaps.max())]
    even = span / (len(values) - 1)
    wide = float(np.median(gaps[gaps > gaps.max() / 4]))
    coarse = _five_digit_rounding(values)
    # Half the step is what separates the columns of a hexagonal grid.
    claims = [claimed, claimed / 2] if claimed else []
    if tolerance == LOOSE:
        trials = [(step, coarse) for step in (*claims, wide, even)]
    else:
        printed = np.maximum(coarse, _decimal_rounding(values))
        trials = [(even, 0 * coarse), *((step, printed) for step in claims)]
        trials += [(step, coarse) for step in (even, float(np.median(gaps)), float(gaps.min()))]
    for guess, rounding in trials:
        if span / guess > 2**40:
            continue
        for indices in (np.rint((values - values[0]) / guess), _walk(values, guess)):
            axis = _through(values, indices, claims, tolerance, rounding)
            if axis:
                return axis
    return None


def _walk(values: Values, step: float) -> Values:
    """Indices by a step that is refined on the way, as a rounded one drifts over a long row."""
    origin, stop = float(values[0]), 2
    while True:
        stop *= 2
        indices = np.rint((values[:stop] - origin) / step)
        if stop >= len(values):
            return indices - indices[0]
        if indices[-1] > indices[0]:
            origin, step = _line(indices, values[:stop])


def _line(indices: Values, values: Values) -> tuple[float, float]:
    centred = indices - indices.mean()
    step = float(centred @ (values - values.mean()) / (centred @ centred))
    return float(values.mean() - step * indices.mean()), step


def _through(
    values: Values, indices: Values, claims: list[float], tolerance: float, rounding: Values
) -> ScanAxis | None:
    if not 0 < indices[-1] < 2**41:
        return None
    # A header's step can be a fraction of the true one.
    indices = indices / np.gcd.reduce(indices.astype(np.int64))
    origin, step = _line(indices, values)
    allowed = np.minimum(tolerance * step + rounding, _NEARLY_HALF * step)
    # Strictly, only floating-point noise may make two values of one position.
    distinct = np.diff(values) > np.minimum(1e-3 * step, 1e-5 * np.abs(values[1:]) + 1e-12)
    if tolerance == STRICT and (distinct & (np.diff(indices) == 0)).any():
        return None
    # Round numbers are preferred, where they fit about as well as the best line.
    misfit = np.abs(values - origin - step * indices).max()
    close = np.minimum(allowed, 2.5 * misfit + 1e-7 * step)
    first = float(f"{values[0]:.9g}")
    rounded = [float(f"{step:.{digits}g}") for digits in (4, 6)]
    for start, size, limit in [
        *((first, s, close) for s in claims + rounded),
        (origin, step, allowed),
    ]:
        if (np.abs(values - start - size * indices) <= limit).all():
            return ScanAxis(start, size, int(indices[-1]) + 1)
    return None


def _five_digit_rounding(values: Values) -> Values:
    """The rounding error of each value, if all have five digits at most, as Oxford writes them."""
    last = 10 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-4))) - 4)
    return last / 2 * _multiples(values, last)


def _decimal_rounding(values: Values) -> float:
    return next((0.5 / 10**k for k in range(7) if _multiples(values, 10.0**-k)), 0.0)


def _multiples(values: Values, unit: Any) -> bool:
    return bool(np.abs(values / unit - np.rint(values / unit)).max() < 1e-4)
