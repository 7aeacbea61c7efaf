"""What is written and said of a result of `grains`. A writer is imported when it is needed."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from mfdask.grid.geometry import Grid
from mfdask.io import outputs
from mfdask.jobs.exporting import Exports, Writer, input_attrs
from mfdask.microstructure.exports.quality_columns import with_qualities
from mfdask.microstructure.options import GrainOptions
from mfdask.microstructure.summary import stored_size_number_note

_MEASURES = (
    "parents",
    "twin_fraction",
    "weighted_mean_diameter",
    "grain_size_number",
    "grain_size_number_without_twins",
    "likely_pseudo_symmetry",
    "transformation",
    "relationship",
    "relationship_is_shown",
    "relationship_change",
    "plane_deviation",
    "direction_deviation",
    "fitting_boundaries",
    "boundary_misfit",
    "reconstructed_fraction",
    "used_parent_threshold",
)


class GrainExports(Exports):
    options_type = GrainOptions
    endings = outputs.ENDINGS

    def usual_part(self, path: Path) -> str:
        return outputs.usual_part(path, has_orientations=True)

    def maps_for(self, path: Path) -> list[str]:
        part = self.usual_part(path)
        if part == "field":
            return ["orientation", "status", "mask", *self._maps_beside_field(path)]
        return [] if part == "table" else ["grain_id"]

    def check_grid(self, path: Path, grid: Grid, dims: Sequence[str], each: Sequence[str]) -> None:
        super().check_grid(path, grid, dims, each)
        if self.usual_part(path) == "boundaries":
            from mfdask.microstructure.exports import geojson

            geojson.check_grid(grid.shape)

    def sources(self, result: xr.Dataset, path: Path) -> list[str | None]:
        has_qualities = self.usual_part(path) == "field"
        return super().sources(result, path) + [result.attrs["input"]] * has_qualities

    def tables(self) -> dict[str, Writer]:
        from mfdask.microstructure.exports import csv_tables

        return {"table": csv_tables.write_grains, "neighbors": csv_tables.write_neighbors}

    def writers(self, path: Path) -> dict[str, Writer]:
        from mfdask.io.tables import write_priors
        from mfdask.microstructure.exports import geojson

        writers = super().writers(path)
        if self.usual_part(path) == "field":
            writers["field"] = self._write_cleaned_map
        return writers | {"priors": write_priors, "boundaries": geojson.write_boundaries}

    def field(self, result: xr.Dataset) -> xr.DataArray:
        """Return the cleaned map."""
        return result["orientation"].assign_attrs(input_attrs(result))

    def summary(self, result: xr.Dataset) -> dict[str, Any]:
        attrs, facts = result.attrs, super().summary(result)
        facts |= {key: attrs.get(key) for key in ("changed", "filled", "left_empty")}
        facts["grains"] = result.sizes["grain"]
        facts |= {key: attrs[key] for key in _MEASURES if attrs.get(key) is not None}
        if len(attrs.get("phase_fractions_before", ())) > 1:
            facts |= {
                key: attrs[key] for key in ("phase_fractions_before", "phase_fractions_after")
            }
        if note := stored_size_number_note(result):
            facts["notes"] = [note]
        return facts

    def rows(self, result: xr.Dataset) -> dict[str, Any]:
        attrs, facts = result.attrs, super().rows(result)
        # These are the only columns that are read whole. They take 17 bytes for each grain.
        diameters, sizes, is_cut = (
            result.variables[f"grain_{name}"].compute(scheduler=dask.get)
            for name in ("diameter", "size", "cut")
        )
        unit = diameters.attrs["units"]
        row = {"grains": facts.pop("grains"), "pixels": [math.prod(attrs["shape"])]}
        row[f"mean_diameter ({unit})"] = [np.mean(diameters.values, dtype=float)]
        row[f"median_diameter ({unit})"] = [np.median(diameters.values)]
        row[f"weighted_mean_diameter ({unit})"] = facts.pop("weighted_mean_diameter")
        whole = diameters.values[~is_cut.values]
        row["whole_grains"] = [len(whole)]
        if len(whole):
            row[f"mean_diameter_of_whole_grains ({unit})"] = [np.mean(whole, dtype=float)]
        row["cut_fraction"] = [np.average(is_cut.values, weights=sizes.values)]
        fractions: Counter[str] = Counter()
        names = [phase["name"] for phase in attrs["input_attrs"].get("phases", ())]
        for n, share in enumerate(attrs["phase_fractions_after"]):
            fractions[names[n] if n < len(names) else f"phase {n + 1}"] += share
        return row | facts | {f"fraction of {name}": [each] for name, each in fractions.items()}

    def _maps_beside_field(self, path: Path) -> list[str]:
        """Return the maps that a file holds along with the cleaned map."""
        maps = self.kind.maps if outputs.holds_all_maps(path) else ()
        return [
            "grain_id",
            *(each.name for each in maps if each.is_view and not each.coordinate_of),
        ]

    def _write_cleaned_map(self, result: xr.Dataset, path: Path) -> None:
        """Write the cleaned map, with its grains and the quality columns of the input."""
        maps = {n: result[n].variable for n in self._maps_beside_field(path) if n in result}
        field = self.field(with_qualities(result)).assign_coords(maps)
        outputs.write_field(field, path, grain_table=result)
