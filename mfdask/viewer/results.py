"""A result that is open in the viewer: a layer for each of its maps, and its tables' rows."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape, warn
from mfdask.grid.boxes import extent
from mfdask.io.arrays.region import box_of, parse_region
from mfdask.io.options import ReadOptions
from mfdask.io.results import (
    field_attrs,
    input_files,
    is_at_hand,
    is_result,
    kind_of,
    open_result,
    stack_dims,
)
from mfdask.jobs.options import MANIFOLDS
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.plot.orientations import InversePoleFigure
from mfdask.results import Map
from mfdask.storage import Location
from mfdask.viewer.blocks import Indices
from mfdask.viewer.fields import (
    LayerData,
    OpenField,
    colour_layer,
    layer_of,
    number_layer,
    reader_of,
)
from mfdask.viewer.placement import Placement

_MOST_VALUES_IN_A_CELL = 9


def open_layers(
    path: str | list[str],
    *,
    input: str | list[str] | None = None,
    folder: str | None = None,
    direction: str = "z",
    **keywords: Any,
) -> list[LayerData]:
    """Return the layers of a field, or those of a result over those of its input."""
    if isinstance(path, str):
        refuse_unfinished(path)
    if (
        not isinstance(path, str)
        or not is_result(path)
        or (keywords.get("variable") and input is None)
    ):
        if input is not None:
            raise InputError(f"--input is for results, but {path} is a field; leave it out")
        return OpenField(path, keywords, folder=folder, direction=direction).layers()
    result = OpenResult(open_result(path), direction, path)
    named = input_files(result.dataset.attrs)
    if input is None and not (named and all(map(is_at_hand, named))):
        return result.layers()
    try:
        field = result.open_input(
            input or (named if named[1:] else named[0]), keywords, folder=folder
        )
    except InputError as error:
        if input is not None:
            raise
        warn(f"the input is left out: {error}")
        return result.layers()
    return field.layers() + result.layers()


class OpenResult:
    """A result of any kind. Its layers follow from the records of its maps."""

    def __init__(self, dataset: xr.Dataset, direction: str = "z", path: str | None = None) -> None:
        self.place = Location.of(path) if path else None
        self.dataset, self.direction, self.kind = dataset, direction, kind_of(dataset)
        if not self.kind.maps:
            raise InputError(
                f"a result of {self.kind.command} has no map to show; apply it to a field first"
            )
        grid = dataset[self.kind.ids]
        dims, attrs = list(map(str, grid.dims)), dataset.attrs["input_attrs"]
        self.placement = Placement.of(grid, dims, attrs, stack_dims(dataset))
        self._readers: dict[str, Any] = {}

    def open_input(
        self, path: str | list[str], given: Mapping[str, Any], folder: str | None
    ) -> OpenField:
        """Open the field as the job has read it, unless the `given` options say otherwise."""
        attrs, each = self.dataset.attrs, stack_dims(self.dataset)
        keywords = {
            name: value
            for name, value in attrs.get("input_options", {}).items()
            if name in ReadOptions.declared()
        }
        keywords |= {"manifold": attrs["manifold"]} if attrs["manifold"] in MANIFOLDS else {}
        keywords |= {"ndim": len(self.placement.shape) - len(each)}
        keywords |= {"each": ",".join(each)} if each else {}
        if is_at_hand(mask := attrs.get("mask")):
            keywords["mask"] = mask
        if not folder and self.place and self.place.is_local:
            # The result of the panel's job leads back to its marks.
            beside = self.place.path.parent
            is_ours = (beside / "marks.zarr").is_dir() and (beside / "label.toml").is_file()
            folder = str(beside) if is_ours else None
        field = OpenField(path, keywords | dict(given), folder=folder, direction=self.direction)
        self.place_on(field)
        return field

    def place_on(self, field: OpenField) -> None:
        """Take the input's scale and position, as the result's coordinates may give others."""
        place, shape = field.placement, self.placement.shape
        sizes = dict(zip(field.source.dims, place.shape, strict=True))
        region = self.dataset.attrs.get("region") if place.shape != shape else None
        box = box_of(parse_region(region, sizes), sizes)
        if extent(box) != shape:
            raise InputError(
                f"{field.places[0]} has a grid of {format_shape(place.shape)}, but the result has "
                f"one of {format_shape(shape)}; name the field that the result was made from with "
                "--input"
            )
        self.placement = replace(place, shape=shape, origin=place.settings(box)["translate"])

    def read(self, name: str, indices: Indices) -> NDArray[Any]:
        if name not in self._readers:
            self._readers[name] = reader_of(self.dataset[name].variable)
        return np.asarray(self._readers[name](indices))

    def layers(self) -> list[LayerData]:
        """Return a layer for each map that `plot` can show. The numbered regions are on top."""
        ids = self.kind.ids
        maps = [each for each in self.kind.maps if each.name in self.dataset.data_vars]
        maps = [each for each in maps if each.is_view or each.point_sizes or each.name == ids]
        layers = [self._layer(each) for each in sorted(maps, key=lambda each: each.name == ids)]
        return [*layers, self._boundaries()] if self._has_boundaries else layers

    @property
    def _has_boundaries(self) -> bool:
        """Whether regions are outlined. Over those of orientations, other colours would mislead."""
        return any(each.point_sizes for each in self.kind.maps)

    def _boundaries(self) -> LayerData:
        from mfdask.viewer import colours

        placement = self.placement
        array = placement.array(partial(self.read, self.kind.ids), np.int32)
        array, settings = placement.finer(array, placement.whole)
        settings |= {"name": "boundaries", "metadata": {"mfdask": self}, **colours.outlined()}
        return layer_of(placement, array, "labels", **settings)

    def _layer(self, record: Map) -> LayerData:
        from mfdask.viewer import colours

        name, placement = record.name, self.placement
        settings: dict[str, Any] = {"name": name, "metadata": {"mfdask": self}}
        read = partial(self.read, name)

        def read_points(indices: Indices) -> tuple[NDArray[Any], NDArray[np.bool_]]:
            return (points := read(indices)), np.ones(points.shape[:-1], np.bool_)

        if record.point_sizes:
            colouring = InversePoleFigure(field_attrs(self.dataset), self.direction)
            return colour_layer(placement, read_points, colouring, **settings)
        settings["visible"] = name == self.kind.ids and not self._has_boundaries
        if self.dataset[name].dtype.kind == "f":
            middle = [np.arange(max(n // 2 - 64, 0), min(n // 2 + 64, n)) for n in placement.shape]
            values = read(middle)
            # A few points beside boundaries are far above the rest, and would leave the map dark.
            high = np.quantile(np.append(values[np.isfinite(values)], 0), 0.99)
            return number_layer(placement, read, (0, high), colormap="viridis", **settings)
        if record.flags:
            settings["colormap"] = colours.of_flags(list(record.flags))
        elif self._dim_of(name) == "label":
            numbers = self.dataset["label"].values
            settings["colormap"] = colours.of_labels(numbers, "prior_label" in self.dataset)
        else:
            settings["colormap"] = colours.of_regions()
        array = placement.array(read, self.dataset[name].dtype)
        return layer_of(placement, array, "labels", opacity=colours.OPACITY, **settings)

    def _dim_of(self, name: str) -> str | None:
        """Return the dimension of the table that has a row for each number in a map."""
        dim = "label" if name == "labels" else name.removesuffix("_id")
        return dim if dim in self.dataset.dims else None

    def row_at(self, position: Any) -> dict[str, str]:
        """Return the row of the grain, the object or else the label at a place in the world."""
        index = self.placement.index(position)
        if ((index < 0) | (index >= self.placement.shape)).any():
            return {}
        return self.row_of(self.read(self._numbering, list(index[:, None])).item())

    @property
    def _numbering(self) -> str:
        return "object_id" if "object_id" in self.dataset else self.kind.ids

    def row_of(self, number: int) -> dict[str, str]:
        """Return a row as the text of each of its short cells, by their titles."""
        dim = self._dim_of(self._numbering)
        if dim is None or number < 0:
            return {}
        at = np.flatnonzero(self.dataset[dim].values == number) if dim == "label" else [number]
        row = {dim: str(number)}
        for key, column in self.dataset.data_vars.items():
            if column.dims[:1] == (dim,) and column.size <= _MOST_VALUES_IN_A_CELL * len(column):
                values = self.read(str(key), [np.array(at)]).ravel().tolist()
                words = [f"{each:.4g}" if type(each) is float else str(each) for each in values]
                title = str(key).removeprefix(f"{dim}_").replace("_", " ")
                row[title] = f"{', '.join(words)} {column.attrs.get('units', '')}".rstrip()
        return row
