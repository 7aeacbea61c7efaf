"""exp and log on lanes, by series. The C library's neither vectorise nor agree between machines."""

import math
from typing import Any

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import full, is_double, maximum, split_exponent, split_power, where

_LN2 = 0.6931471805599453
_POWER_SERIES = tuple(math.prod([_LN2 / j for j in range(1, k + 1)], start=1.0) for k in range(13))
_ARTANH_SERIES = tuple(2 / (2 * k + 1) for k in range(11))


@helper
def polynomial(x: Any, coefficients: tuple[float, ...], terms: int) -> Any:
    """The first `terms` terms of the power series in x with these coefficients."""
    result = full(x, coefficients[terms - 1])
    for k in range(terms - 2, -1, -1):
        result = result * x + coefficients[k]
    return result


@helper
def exp(x: Any) -> Any:
    """exp(x), kept above e**-60 (in float64, e**-600), since subnormal numbers are slow."""
    power, rest = split_power(maximum(x, -600.0 if is_double(x) else -60.0) * (1 / _LN2))
    return power * polynomial(rest, _POWER_SERIES, 13 if is_double(x) else 7)


@helper
def log(x: Any) -> Any:
    """log(x) for x > 0."""
    mantissa, exponent = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = polynomial(ratio * ratio, _ARTANH_SERIES, 11 if is_double(x) else 5)
    return exponent * _LN2 + ratio * series


@helper
def log1p(x: Any) -> Any:
    """log(1 + x) for x >= 0, also where x is tiny."""
    rounded = x + 1.0
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@helper
def one_minus_exp(x: Any) -> Any:
    """1 - exp(-x) for x >= 0, also where x is tiny."""
    return where(x < 0.02, x * polynomial(x, (1.0, -1 / 2, 1 / 6, -1 / 24), 4), 1.0 - exp(0.0 - x))
