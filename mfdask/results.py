"""The records with which a product says what its result holds.

A *map* is a variable with a value for every pixel. The Zarr arrays that a job creates, the names
that an input must not use, the parts that `convert` writes, the views that `plot` draws and the
tables in the manual all follow from these records.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

# Where each kind is declared. No other line below the products' own packages names a product.
KINDS = {
    "labels": "mfdask.labelling.records:LABELS",
    "model": "mfdask.labelling.records:MODEL",
    "grains": "mfdask.microstructure.records:GRAINS",
}
# Among the dimensions of a table column, this stands for those of one prior.
POINT = "..."
# This stands for the dimensions of the option `each`.
EACH = "each..."


@dataclass(frozen=True)
class Map:
    """A variable on the input's grid. A function of the same name computes it for one chunk."""

    name: str
    dtype: str
    fill: Any  # the value of a pixel that has none
    description: str
    units: str | None = None
    point_sizes: Mapping[str, int] = field(default_factory=dict)  # the dimensions after the grid's
    flags: Mapping[int, str] = field(default_factory=dict)  # the meaning of each value
    only_with: str | None = None  # the option that must be set for a result to have it
    coordinate_of: str | None = None  # the map that xarray attaches it to
    command: str | None = None  # the only one that writes it, if that is not its kind's
    is_view: bool = True  # False where another view of `plot` already shows it


@dataclass(frozen=True)
class Column:
    """A variable that is not on the grid. The job fills in the braces in its units."""

    name: str
    dims: tuple[str, ...]
    description: str
    units: str | None = None
    only_with: str | None = None
    flags: Mapping[int, str] = field(default_factory=dict)  # the meaning of each value
    dtype: str = "float64"  # It matters only along a kind's `long_dims`.


def columns_along(dim: str, **shared: Any) -> Callable[..., Column]:
    """Return a maker of the columns of one table. Further dimensions follow the description."""
    return lambda name, description, *dims, **own: Column(
        name, (dim, *dims), description, **shared, **own
    )


@dataclass(frozen=True)
class ResultKind:
    """All that the shared layers know of a product's result."""

    name: str  # the attribute ``mfdask`` of a result
    command: str  # the one that makes such a result
    maps: tuple[Map, ...]
    columns: tuple[Column, ...]
    ids: str  # the map that numbers the regions, or "" if there is no map
    # Its subclasses of `Exports` and `ResultScene`. They are imported only when they are needed.
    exports: str = "mfdask.jobs.exporting:Exports"
    scene: str = "mfdask.plot.scene:ResultScene"
    views: tuple[str, ...] = ()  # the names of those that only this kind has, besides its maps
    long_dims: tuple[str, ...] = ()  # the dimensions of the tables that grow with the field
    numbered_dim: str | None = None  # the one of them that has a row for each number in `ids`
    reserved_prefixes: tuple[str, ...] = ()

    def maps_with(self, options: Collection[str]) -> list[Map]:
        """Return the maps of a result for which these options are set."""
        return [each for each in self.maps if each.only_with in (None, *options)]

    def reserves(self, name: str, options: Collection[str]) -> bool:
        """Return whether a result with these options has a variable or dimension of this name."""
        names = {n for each in self.maps_with(options) for n in (each.name, *each.point_sizes)}
        for column in self.columns:
            if column.only_with in (None, *options):
                names |= {column.name, *column.dims}
        return name in names or name.startswith(self.reserved_prefixes)


ENTROPY = Column(
    "entropy",
    ("iteration",),
    "The mean entropy of the label probabilities after each iteration. Iterations count from 1.",
)


def kind_named(name: str) -> ResultKind:
    """Return the kind of the results that have this attribute ``mfdask``."""
    kind: ResultKind = resolve_name(KINDS[name])
    return kind


def all_kinds() -> list[ResultKind]:
    return [kind_named(name) for name in KINDS]
