"""The job `assemble`: from tiles or slices to one field."""

import math
import tempfile
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.assembly.layouts import by_coordinates, layouts_of
from mfdask.assembly.maps import inputs_in, store_maps
from mfdask.assembly.mosaic import Mosaic
from mfdask.assembly.options import AssembleOptions
from mfdask.assembly.registering import Registrar, warn_of
from mfdask.assembly.shared import on_one_grid, with_shared_phases
from mfdask.engine.sources import PixelArray
from mfdask.engine.survey import Survey
from mfdask.errors import InputError, format_shape, real_number, warn
from mfdask.io.options import ReadOptions
from mfdask.io.results import to_json
from mfdask.io.scratch import scratch_folder
from mfdask.io.tables import write_csv
from mfdask.jobs.arrays import is_path
from mfdask.jobs.fields import Channels, FieldJob
from mfdask.jobs.identity import Identity, digest_of
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions
from mfdask.jobs.workspace import Workspace, workspace
from mfdask.registration.geometry import Placement
from mfdask.registration.overlaps import Crystals

# A grid with more cells for each cell of the maps comes from a wrong position.
_MOST_CELLS_PER_CELL = 200


class AssembleJob(FieldJob[AssembleOptions]):
    """The steps of `assemble`. Its field has the maps at their stated places until `prepare`."""

    options_type = AssembleOptions

    def open_input(self) -> Input:
        options, reading = self.options, self.request.read_options
        if options.layout is None:
            raise InputError("say what the maps are: give --layout tiles or --layout slices")
        self.is_stack = options.layout == "slices"
        if reading.z_step is not None and not self.is_stack:
            raise InputError("--z-step is for slices, and not for tiles; leave it out")
        if reading.z_step is not None:
            real_number("--z-step", reading.z_step)
        self.check_format()
        inputs = inputs_in(self.request.field, options.layout)
        self.files = list(filter(is_path, inputs))
        self.session.workspace.check_no_overlap(self.files)
        if options.offsets and self.session.workspace.output:
            # This refuses a file that cannot be written, before any work.
            with self._offsets_file():
                pass
        maps = store_maps(inputs, reading, self._scratch_folder())
        volume = next((each for each in maps if each.z), None)
        if volume and not (self.is_stack and len(inputs) == 1):
            raise InputError(
                f"{volume.name.removesuffix('[0]')} is a volume; assemble takes 2-D maps, or one "
                "volume with --layout slices"
            )
        if len(maps) < 2:
            raise InputError("there is only one map; give the folder, or all of the files")
        maps = on_one_grid(maps)
        self.maps, self.attrs = with_shared_phases(maps)
        self.attrs["format"] = f"{len(maps)} {options.layout}, {self.attrs.get('format', 'arrays')}"
        classes = self.attrs["manifold_settings"]["symmetry"]
        self.crystals = Crystals.of(classes, self.attrs.get("euler_to_map"))
        self.z = self._z_axis()
        self.layouts = (
            [by_coordinates(maps)] if self.is_stack else layouts_of(maps, options.overlap)
        )
        self._place([Placement((0, 0)).at(each) for each in self.layouts[0].places])
        return self._as_input()

    def _scratch_folder(self) -> Path:
        space = self.session.workspace
        # Without an output, the folders for scratch files would stay until Python exits.
        return scratch_folder() if space.output else Path(tempfile.mkdtemp(dir=space.root.path))

    def _z_axis(self) -> tuple[float, float]:
        first, given = self.maps[0], self.request.read_options.z_step
        start, step = first.z or (0.0, abs(first.steps[1]))
        if given is not None:
            return start, math.copysign(given, step)
        if self.is_stack and not first.z:
            warn(
                f"the slices were taken to be {step:g} apart, like the columns; give "
                "their true distance with --z-step"
            )
        return start, step

    def _place(self, places: list[Placement]) -> None:
        self.mosaic = Mosaic.around(self.maps, places, self.is_stack, self.crystals.normal)
        cells = sum(math.prod(each.frame.shape) for each in self.maps)
        if math.prod(self.mosaic.shape) > _MOST_CELLS_PER_CELL * cells:
            offsets = np.array([place.offset for place in places])
            farthest = self.maps[abs(offsets - np.median(offsets, axis=0)).max(axis=1).argmax()]
            raise InputError(
                f"the maps fill under 1/{_MOST_CELLS_PER_CELL} of the grid of "
                f"{format_shape(self.mosaic.shape)} that they span; check the position of "
                f"{farthest.name}"
            )

    def _as_input(self, **attrs: Any) -> Input:
        field = self.mosaic.field(self.attrs | attrs, self.z)
        return load_input(field, FieldOptions(), ReadOptions())

    def channels(self) -> Channels:
        mosaic = self.mosaic
        return Channels(PixelArray(mosaic.channels, len(mosaic.shape)), mosaic.variables)

    def survey(self) -> Survey:
        """Sum up what was found while the maps were copied."""
        if not (indexed := sum(each.indexed for each in self.maps)):
            raise InputError("no point of the maps is indexed")
        return Survey.without_sample(known=indexed, digest=sum(each.digest for each in self.maps))

    def identify(self, survey: Survey) -> Identity:
        def digest(*names: str) -> str:
            return digest_of([[getattr(each, name) for name in names] for each in self.maps])

        reframings = [each.reframing for each in self.maps]
        return Identity({}).with_facts(
            grid_dims=self.source.dims,
            z_axis=self.z if self.is_stack else None,
            list_of_files_digest=digest("name"),
            input_digest=digest("digest", "qualities", "is_selection", "phases"),
            spacing_or_origin_digest=digest("origin", "steps", "unit", "frame"),
            euler_frame_digest=digest_of(reframings) if any(reframings) else None,
            stated_layout_digest=digest_of(self.layouts[0].places),
            list_of_phases_digest=digest_of(
                [self.attrs["phases"], self.attrs["manifold_settings"]]
            ),
        )

    def prepare(self, survey: Survey, checkpoint: Mapping[str, Any] | None) -> dict[str, Any]:
        registrar = Registrar(self.maps, self.crystals, self.is_stack)
        found = checkpoint and checkpoint["registration"]
        found = found or to_json(
            registrar.register(self.layouts, straighten=self.options.straighten)
        )
        places = [Placement((y, x), angle, turn) for (y, x), angle, turn in found["places"]]
        self._place(places)
        # Positions count from the grid's left edge, where a shifted first row does not start.
        offsets = np.array([place.offset for place in self.mosaic.places])
        offsets[:, 1] += [
            min(each.frame.lean, 0) - min(self.mosaic.frame.lean, 0) for each in self.maps
        ]
        record = {
            "layout": self.options.layout,
            "file": [each.name for each in self.maps],
            "shape": [each.frame.shape for each in self.maps],
            "offset": offsets,
            "shift": np.array([place.offset for place in places]) - found["stated"],
            "rotation": [place.angle for place in places],
            "turn": [place.turn for place in places],
            **{key: value for key, value in found.items() if key not in ("places", "stated")},
        }
        record |= {"shared_region": self.mosaic.shared_region()} if self.is_stack else {}
        warn_of(record)
        note = f"The {record['layout']} were registered, starting from their {found['stated_by']}."
        self.source = self._as_input(assembly=to_json(record), notes=[note])
        return {"registration": found}

    def write_side_files(self, attrs: Mapping[Any, Any]) -> None:
        if not self.options.offsets:
            return
        record = attrs["assembly"]
        y, x = np.array(record["offset"]).T
        columns = {
            "file": record["file"],
            "y": y.astype(int),
            "x": x if (x % 1).any() else x.astype(int),
        }
        columns |= {"rotation": record["rotation"]} if self.is_stack else {}
        with self._offsets_file() as space, space.exporting() as path:
            write_csv(path, columns)

    def _offsets_file(self) -> AbstractContextManager[Workspace]:
        path, run, given = self.options.offsets, self.session.options, self.request.field
        assert path is not None
        listed = given if isinstance(given, list | tuple) else [given]
        inputs = filter(is_path, [*listed, *self.files, run.output])
        return workspace(path, list(inputs), overwrite=run.overwrite, resume=run.resume)

    @staticmethod
    def summary(outcome: xr.Dataset) -> dict[str, Any]:
        record = outcome.attrs["assembly"]
        shares = [each for each in record["agreement"] if each is not None]
        return {
            "shape": outcome.attrs["shape"],
            record["layout"]: len(record["file"]),
            "stated_by": record["stated_by"],
            "pairs": len(record["pairs"]),
            "registered": sum(record["registered"]),
            "largest_shift": float(np.hypot(*np.transpose(record["shift"])).max()),
            "rotated": np.count_nonzero(record["turn"]) or None,
            "shared_region": record.get("shared_region"),
            "median_agreement": float(np.median(shares)) if shares else None,
            "least_agreement": min(shares, default=None),
        }
