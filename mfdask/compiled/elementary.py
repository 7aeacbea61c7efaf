"""exp and log for vector lanes, computed with polynomials.

The functions of the C library cannot be vectorised, and their last bits differ between machines.
"""

import math
from typing import Any

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import fma, full, is_double, maximum, split_exponent, split_power, where

_LN2 = 0.6931471805599453
# For float64: the Taylor coefficients of 2**x, and of 2 artanh(x) / x as a series in x².
_EXP2_FLOAT64 = tuple(math.prod([_LN2 / j for j in range(1, k + 1)], start=1.0) for k in range(13))
_ARTANH_FLOAT64 = tuple(2 / (2 * k + 1) for k in range(10))
# For float32, shorter polynomials are enough. These are fitted for the least relative error, which
# is 9e-8 and 8e-10.
_EXP2_FLOAT32 = 1.0, 0.6931469776, 0.2402224209, 0.05550733737, 0.009671512640, 0.001326472910
_ARTANH_FLOAT32 = 2.0, 0.6666677611, 0.3997757020, 0.2987104890


@helper
def polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
    """Evaluate a polynomial at x. The first of the `coefficients` is the constant term."""
    # The processor has to wait for each step of Horner's rule. Taking two terms at a time halves
    # the number of steps.
    last = len(coefficients) - 1
    square = x * x
    result = full(x, coefficients[last])
    if last % 2:
        result = fma(x, result, coefficients[last - 1])
    for k in range(last // 2 * 2 - 2, -1, -2):
        result = fma(result, square, fma(x, coefficients[k + 1], coefficients[k]))
    return result


@helper
def exp(x: Any) -> Any:
    """Return exp(x), but at least e**-60 in float32 and e**-600 in float64.

    The lower limit avoids subnormal numbers, with which processors compute slowly.
    """
    power, fraction = split_power(maximum(x, -600.0 if is_double(x) else -60.0))
    return power * (
        polynomial(fraction, _EXP2_FLOAT64) if is_double(x) else polynomial(fraction, _EXP2_FLOAT32)
    )


@helper
def log(x: Any) -> Any:
    """Return log(x) for x > 0."""
    mantissa, exponent = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = (
        polynomial(square, _ARTANH_FLOAT64) if is_double(x) else polynomial(square, _ARTANH_FLOAT32)
    )
    return fma(ratio, series, exponent * _LN2)


@helper
def log1p(x: Any) -> Any:
    """Return log(1 + x) for x >= 0, accurately even where x is tiny."""
    one_plus_x = x + 1.0
    return log(one_plus_x) + (x - (one_plus_x - 1.0)) / one_plus_x


@helper
def one_minus_exp(x: Any) -> Any:
    """Return 1 - exp(-x) for x >= 0, accurately even where x is tiny."""
    return where(x < 0.02, x * polynomial(x, (1.0, -1 / 2, 1 / 6, -1 / 24)), 1.0 - exp(0.0 - x))
