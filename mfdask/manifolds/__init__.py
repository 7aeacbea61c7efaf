"""The manifolds on which the values of pixels lie, with one module for each kind."""

from collections.abc import Mapping
from typing import Any

from mfdask.errors import InputError, unknown_choice
from mfdask.manifolds.axis import Axis
from mfdask.manifolds.base import Manifold
from mfdask.manifolds.distances import Distances
from mfdask.manifolds.euclidean import Euclidean
from mfdask.manifolds.orientation import Orientation
from mfdask.manifolds.product import Product
from mfdask.manifolds.spd import SPD

__all__ = ["SPD", "Axis", "Distances", "Euclidean", "Manifold", "Orientation", "Product", "named"]

_KINDS: dict[str, type[Manifold]] = {
    kind.name: kind for kind in (Euclidean, SPD, Axis, Orientation, Distances)
}


def named(name: str, settings: Mapping[str, Any]) -> Manifold:
    """Return the built-in manifold with this name, and the settings that `settings()` returned."""
    kind = _KINDS.get(str(name).strip().lower())
    if kind is None:
        raise unknown_choice("manifold", name, _KINDS)
    try:
        return kind(**settings)
    except TypeError as error:
        raise InputError(
            f"the manifold {kind.name} does not take the settings {dict(settings)}; "
            "correct or remove the field's attribute manifold_settings"
        ) from error
