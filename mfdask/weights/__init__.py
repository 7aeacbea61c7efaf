"""The weights α and ρ of a neighbourhood, one module per kind."""

from mfdask.errors import InputError, unknown
from mfdask.specs import split_kind
from mfdask.weights.gaussian import gaussian
from mfdask.weights.separable import Separable
from mfdask.weights.uniform import uniform

__all__ = ["Separable", "parse_weights"]

_KINDS = {"uniform": uniform, "gaussian": gaussian}


def parse_weights(spec: str, shape: tuple[int, ...]) -> Separable:
    """The weights that text such as ``uniform:5`` names, on a grid of this shape."""
    if not isinstance(spec, str):
        raise InputError("expected text such as 'uniform:5' or 'gaussian:0.8'")
    kind, settings = split_kind(spec)
    if kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    return _KINDS[kind](settings, shape)
