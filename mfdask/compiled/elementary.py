"""exp and log on lanes, by series. The C library's neither vectorise nor agree between machines."""

import math
from typing import Any

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import fma, full, is_double, maximum, split_exponent, split_power, where

_LN2 = 0.6931471805599453
_POWER_SERIES = tuple(math.prod([_LN2 / j for j in range(1, k + 1)], start=1.0) for k in range(13))
_ARTANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
# For float32, the shorter polynomials with the least relative error: 9e-8 and 8e-10.
_POWER = 1.0, 0.6931469776, 0.2402224209, 0.05550733737, 0.009671512640, 0.001326472910
_ARTANH = 2.0, 0.6666677611, 0.3997757020, 0.2987104890


@helper
def polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
    """The power series in x with these coefficients."""
    # Two terms at a time: the processor waits for each step of Horner's rule, and this halves them.
    last, square = len(coefficients) - 1, x * x
    result = full(x, coefficients[last])
    if last % 2:
        result = fma(x, result, coefficients[last - 1])
    for k in range(last // 2 * 2 - 2, -1, -2):
        result = fma(result, square, fma(x, coefficients[k + 1], coefficients[k]))
    return result


@helper
def exp(x: Any) -> Any:
    """exp(x), kept above e**-60 (in float64, e**-600), since subnormal numbers are slow."""
    power, rest = split_power(maximum(x, -600.0 if is_double(x) else -60.0))
    return power * (polynomial(rest, _POWER_SERIES) if is_double(x) else polynomial(rest, _POWER))


@helper
def log(x: Any) -> Any:
    """log(x) for x > 0."""
    mantissa, exponent = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = polynomial(square, _ARTANH_SERIES) if is_double(x) else polynomial(square, _ARTANH)
    return fma(ratio, series, exponent * _LN2)


@helper
def log1p(x: Any) -> Any:
    """log(1 + x) for x >= 0, also where x is tiny."""
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@helper
def one_minus_exp(x: Any) -> Any:
    """1 - exp(-x) for x >= 0, also where x is tiny."""
    return where(x < 0.02, x * polynomial(x, (1.0, -1 / 2, 1 / 6, -1 / 24)), 1.0 - exp(0.0 - x))
