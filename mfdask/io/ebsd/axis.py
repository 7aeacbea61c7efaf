"""Fitting evenly spaced positions to the rounded coordinates that a file has along one axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A tolerance is how far a coordinate may be from the centre of its cell, in steps.
STRICT_TOLERANCE = 0.05
LOOSE_TOLERANCE = 0.2
# Even with the rounding error added, a coordinate must lie clearly inside one cell.
_MAX_TOLERANCE = 0.45
_MAX_ROUNDING_ERROR = _MAX_TOLERANCE - STRICT_TOLERANCE

Values = NDArray[np.float64]


@dataclass(frozen=True)
class ScanAxis:
    """An axis of `count` cells, whose centres are `step` apart and start at `origin`."""

    origin: float
    step: float
    count: int

    def index(self, values: NDArray[Any]) -> NDArray[np.int64]:
        """Return the index of the cell that holds each coordinate."""
        return ((values - (self.origin - self.step / 2)) * (1 / self.step)).astype(np.int64)

    def positions(self) -> Values:
        return self.origin + self.step * np.arange(self.count, dtype=np.float64)


def fit_axis(values: Values, header_step: float | None, tolerance: float) -> ScanAxis | None:
    """Return the axis that fits the sorted, distinct coordinates `values`, or None if none does.

    Several guesses at the step are tried in turn. An axis with only one position gets the step 0,
    which the caller must replace.
    """
    span = float(values[-1] - values[0])
    is_loose = tolerance == LOOSE_TOLERANCE
    jitter = LOOSE_TOLERANCE * header_step if header_step and is_loose else 0.0
    if span <= max(1e-12, 1e-9 * abs(values[0]), jitter):
        return ScanAxis(float(values[0]), 0.0, 1)
    gaps = np.diff(values)
    gaps = gaps[gaps >= min(1e-7 * span, gaps.max())]
    mean_gap = span / (len(values) - 1)
    five_digit_error = _five_digit_rounding_error(values)
    # The columns of a hexagonal grid are half a step apart.
    header_steps = [header_step, header_step / 2] if header_step else []
    # A trial is a guess at the step, with the rounding error that is allowed for each value.
    if is_loose:
        # Jitter makes many small gaps within a cell, so only the wide gaps tell the step.
        wide_gap = float(np.median(gaps[gaps > gaps.max() / 4]))
        trials = [(step, five_digit_error) for step in (*header_steps, wide_gap, mean_gap)]
    else:
        printing_error = np.maximum(five_digit_error, _decimal_rounding_error(values))
        measured_steps = (mean_gap, float(np.median(gaps)), float(gaps.min()))
        trials = [(mean_gap, np.zeros_like(five_digit_error))]
        trials += [(step, printing_error) for step in header_steps]
        trials += [(step, five_digit_error) for step in measured_steps]
    for guess, rounding_error in trials:
        if span / guess > 2**40:
            continue
        for indices in (np.rint((values - values[0]) / guess), _refined_indices(values, guess)):
            axis = _axis_for_indices(
                values,
                indices,
                header_steps=header_steps,
                tolerance=tolerance,
                rounding_error=rounding_error,
            )
            if axis:
                return axis
    return None


def is_rounded_beyond_cells(values: Values, step: float) -> bool:
    """Return whether coordinates are rounded so coarsely that they may not tell a point's cell."""
    error = float(_five_digit_rounding_error(values).max())
    # If the step is one unit of the last digit, rounding moves all points alike.
    is_exact = math.isclose(step, 2 * error) and _are_multiples(values, step, tolerance=0.01)
    return error > _MAX_ROUNDING_ERROR * step and not is_exact


def fit_rounded_axis(values: Values, header_step: float) -> ScanAxis | None:
    """Return an axis with the header's step whose positions round to `values`, if there is one."""
    indices = np.arange(len(values), dtype=np.float64)
    allowed_error = _five_digit_rounding_error(values) + STRICT_TOLERANCE * header_step
    # The header's step is rounded too, and its error adds up over a long row.
    measured_step = _fit_line(indices, values)[1] if len(values) > 1 else header_step
    for step in (header_step, measured_step):
        origins = values - step * indices
        low, high = (origins - allowed_error).max(), (origins + allowed_error).min()
        if low <= high and abs(step - header_step) < 0.01 * header_step:
            origin = values[0] if low <= values[0] <= high else (low + high) / 2
            return ScanAxis(float(f"{origin:.9g}"), step, len(values))
    return None


def _refined_indices(values: Values, step: float) -> Values:
    """Return the index of each value's cell, refining the step on more and more of the values.

    The error of a rounded step would otherwise add up to whole cells over a long row.
    """
    origin = float(values[0])
    stop = 2
    while True:
        stop *= 2
        indices = np.rint((values[:stop] - origin) / step)
        if stop >= len(values):
            return indices - indices[0]
        if indices[-1] > indices[0]:
            origin, step = _fit_line(indices, values[:stop])


def _fit_line(indices: Values, values: Values) -> tuple[float, float]:
    """Return the origin and the step of the least-squares line through the values."""
    centred = indices - indices.mean()
    step = float(centred @ (values - values.mean()) / (centred @ centred))
    return float(values.mean() - step * indices.mean()), step


def _axis_for_indices(
    values: Values,
    indices: Values,
    *,
    header_steps: list[float],
    tolerance: float,
    rounding_error: Values,
) -> ScanAxis | None:
    """Return the axis that puts the values into the cells `indices`, or None if they do not fit."""
    if not 0 < indices[-1] < 2**41:
        return None
    # A header's step can be a fraction of the true one.
    indices = indices / np.gcd.reduce(indices.astype(np.int64))
    origin, step = _fit_line(indices, values)
    allowed_error = np.minimum(tolerance * step + rounding_error, _MAX_TOLERANCE * step)
    # In a strict fit, two values may share a cell only if they differ by floating-point noise.
    distinct = np.diff(values) > np.minimum(1e-3 * step, 1e-5 * np.abs(values[1:]) + 1e-12)
    if tolerance == STRICT_TOLERANCE and (distinct & (np.diff(indices) == 0)).any():
        return None
    # Round numbers are preferred, where they fit about as well as the best line.
    best_error = np.abs(values - origin - step * indices).max()
    nearly_best_error = np.minimum(allowed_error, 2.5 * best_error + 1e-7 * step)
    round_origin = float(f"{values[0]:.9g}")
    round_steps = header_steps + [float(f"{step:.{digits}g}") for digits in (4, 6)]
    candidates = [(round_origin, round_step, nearly_best_error) for round_step in round_steps]
    candidates.append((origin, step, allowed_error))
    for start, spacing, limit in candidates:
        if (np.abs(values - start - spacing * indices) <= limit).all():
            return ScanAxis(start, spacing, int(indices[-1]) + 1)
    return None


def _five_digit_rounding_error(values: Values) -> Values:
    """Return each value's rounding error if all have five digits at most, and otherwise zeros.

    Oxford's programs write coordinates with five significant digits.
    """
    last_digit = 10 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-4))) - 4)
    # An archive may have stored the values as float32.
    has_five_digits = _are_multiples(values, last_digit, tolerance=0.01)
    return last_digit / 2 if has_five_digits else np.zeros_like(last_digit)


def _decimal_rounding_error(values: Values) -> float:
    """Return half of the last decimal place that the values use, or 0 if they use more than six."""
    return next((0.5 / 10**k for k in range(7) if _are_multiples(values, 10.0**-k)), 0.0)


def _are_multiples(values: Values, unit: Any, tolerance: float = 1e-4) -> bool:
    return bool(np.abs(values / unit - np.rint(values / unit)).max() < tolerance)
