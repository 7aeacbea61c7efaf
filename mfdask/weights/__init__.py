"""The neighbourhood weights α and ρ of the paper, with one module for each kind."""

from collections.abc import Callable

from mfdask.errors import InputError, unknown_choice
from mfdask.grid.geometry import Grid
from mfdask.specs import split_kind
from mfdask.weights.base import GraphWeights, Weights
from mfdask.weights.gaussian import gaussian
from mfdask.weights.hexagonal import Hexagonal
from mfdask.weights.patches import nonlocal_weights
from mfdask.weights.separable import Separable
from mfdask.weights.uniform import uniform

__all__ = ["KINDS", "GraphWeights", "Hexagonal", "Separable", "Weights", "parse_weights"]

# Each parser takes the text after the colon.
KINDS: dict[str, Callable[[str, Grid], Weights]] = {
    "uniform": uniform,
    "gaussian": gaussian,
    "nonlocal": nonlocal_weights,
}


def parse_weights(spec: str, grid: Grid) -> Weights:
    """Return the weights on this grid that a text such as ``uniform:5`` describes."""
    if not isinstance(spec, str):
        raise InputError(f"expected text such as 'uniform:5' or 'gaussian:0.8', not {spec!r}")
    kind, settings = split_kind(spec)
    if kind not in KINDS:
        raise unknown_choice("kind of weights", kind, KINDS)
    return KINDS[kind](settings, grid)
