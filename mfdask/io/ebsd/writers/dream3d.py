"""Writing an EBSD map and its grains as a .dream3d file, in version 7.0 of that format.

h5py lays out the file and reserves the room for each large array, and the workers then fill it.
DREAM3D calls a grain a *feature*, and a phase an *ensemble*. Both count from 1, with 0 for none.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask._version import __version__
from mfdask.errors import InputError
from mfdask.grid.units import micrometres
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.hdf5.dream3d import LAUE_CLASSES
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.writers.cells import Conversion, OrientationCells
from mfdask.io.export.cells import CellGrid
from mfdask.io.hdf5_output import Hdf5Output
from mfdask.io.table_arrays import ROWS_PER_CHUNK, read_rows, row_ranges
from mfdask.workers import on_workers

_CELLS, _FEATURES, _ENSEMBLES = "CellData", "CellFeatureData", "CellEnsembleData"
_MATRIX_TYPES = {_CELLS: 3, _FEATURES: 7, _ENSEMBLES: 11}
_TYPE_NAMES = {"b1": "bool", "i4": "int32_t", "i8": "int64_t", "u4": "uint32_t", "f4": "float"}
_UNKNOWN_STRUCTURE = 999
# DREAM3D has the two-fold axes of these classes in only one direction.
_FIXED_SETTINGS = {"2/m": "2/m:y", "-3m": "-3m:x"}
_EMPTY_PIPELINE = {"PipelineBuilder": {"Name": "Pipeline", "Number_Filters": 0, "Version": 6}}


def write(field: xr.DataArray, path: Path, grain_table: xr.Dataset | None = None) -> None:
    """Write a map, and the table of its grains if that is given."""
    cells = OrientationCells(field)
    arrays = _cell_arrays(cells)
    of_grains = {}
    with Hdf5Output(path) as output, h5py.File(output, "w") as file:
        container = _create_container(file, cells.grid)
        _write_phases(container, cells.phases)
        matrix = _create_matrix(container, _CELLS, cells.grid.counts)
        of_cells = [_reserve(matrix, name, path, values) for name, values in arrays.items()]
        if grain_table is not None:
            table = _GrainTable.of(grain_table, cells)
            matrix = _create_matrix(container, _FEATURES, [grain_table.sizes["grain"] + 1])
            of_grains = {name: _reserve(matrix, name, path, row) for name, row in table.none()}
    for raw, values in zip(of_cells, arrays.values(), strict=True):
        list(on_boxes(raw.write, [values]))
    if grain_table is not None:
        for name, row in table.none():
            of_grains[name].write((slice(0, 1),), row)
        work = partial(table.write, of_grains)
        list(on_workers(work, row_ranges(grain_table.sizes["grain"]), memory=400 * ROWS_PER_CHUNK))


def _cell_arrays(cells: OrientationCells) -> dict[str, da.Array]:
    phases = cells.converted(cells.conversion.phases, 1, "i4")
    arrays = {
        "EulerAngles": cells.converted(cells.conversion.euler_angles, 3, "f4"),
        "Phases": phases,
        "Mask": phases > 0,
    }
    columns = dict(cells.columns)
    if "grain_id" in columns:
        arrays["FeatureIds"] = columns.pop("grain_id").astype(np.int32) + np.int32(1)
    if "ci" in columns:
        # A negative CI would mark a point that the clean-up has filled as unindexed again.
        columns["ci"] = da.where(arrays["Mask"], da.fmax(columns["ci"], 0), columns["ci"])
    for name, values in columns.items():
        # HDF5 would take a slash for a group, and a full stop for the group itself.
        plain = "".join(c if c.isprintable() and c not in "/." else "_" for c in name) or "_"
        arrays.setdefault(plain, values.astype("f4" if values.dtype.kind == "f" else "i4"))
    return arrays


def _set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        # DREAM3D reads text only if it has a fixed length and ends with a zero byte.
        node.attrs[name] = _terminated(value) if isinstance(value, str) else value


def _terminated(text: str) -> NDArray[np.bytes_]:
    return np.array(text, f"S{len(text) + 1}")


def _create_container(file: Any, grid: CellGrid) -> Any:
    _set_attributes(file, {"FileVersion": "7.0", "DREAM3D Version": f"mfdask {__version__}"})
    file.create_group("DataContainerBundles")
    pipeline = file.create_group("Pipeline")
    pipeline.attrs["Pipeline Version"] = np.array([2], "i4")
    _set_attributes(pipeline, {"Current Pipeline": "Pipeline"})
    pipeline["Pipeline"] = _terminated(json.dumps(_EMPTY_PIPELINE))
    container = file.create_group("DataContainers/ImageDataContainer")
    geometry = container.create_group("_SIMPL_GEOMETRY")
    _set_attributes(geometry, dict.fromkeys(("GeometryName", "GeometryTypeName"), "ImageGeometry"))
    numbers = {"GeometryType": 0, "SpatialDimensionality": 3, "UnitDimensionality": 3}
    _set_attributes(geometry, {name: np.array([n], "u4") for name, n in numbers.items()})
    to_micrometres = micrometres(grid.unit) or 1.0
    geometry["DIMENSIONS"] = np.array(grid.counts, "i8")
    geometry["ORIGIN"] = (np.array(grid.corner) * to_micrometres).astype("f4")
    geometry["SPACING"] = (np.array(grid.spacing) * to_micrometres).astype("f4")
    return container


def _create_matrix(container: Any, name: str, counts: Sequence[int]) -> Any:
    """Create a group of arrays that have one shape. `counts` has the fastest axis first."""
    matrix = container.create_group(name)
    matrix.attrs["AttributeMatrixType"] = np.array([_MATRIX_TYPES[name]], "u4")
    matrix.attrs["TupleDimensions"] = np.array(counts, "u8")
    return matrix


def _describe(dataset: Any, kind: str, components: int) -> None:
    counts = dataset.parent.attrs["TupleDimensions"]
    attributes = {
        "ComponentDimensions": np.array([components], "u8"),
        "DataArrayVersion": np.array([2], "i4"),
        "ObjectType": kind,
        "Tuple Axis Dimensions": ",".join(f"{a}={n}" for a, n in zip("xyz", counts, strict=False)),
        "TupleDimensions": counts,
    }
    _set_attributes(dataset, attributes)


def _reserve(matrix: Any, name: str, path: Path, like: Any) -> RawArray:
    """Create an array with the type and last axis of `like`, and return its place in the file."""
    components, dtype = like.shape[-1], like.dtype.str[1:]
    shape = (*matrix.attrs["TupleDimensions"].tolist()[::-1], components)
    stored = np.dtype("u1" if dtype == "b1" else f"<{dtype}")
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    # Without times, equal values give equal files.
    settings.set_obj_track_times(False)
    space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(stored)
    dataset = h5py.Dataset(h5py.h5d.create(matrix.id, name.encode(), kind, space, dcpl=settings))
    _describe(dataset, f"DataArray<{_TYPE_NAMES[dtype]}>", components)
    return RawArray(path, shape, stored, offset=dataset.id.get_offset())


def _structure_code(phase: Phase) -> int:
    """Return the code of a phase with x along a, or refuse it if DREAM3D would misread it."""
    laue = str(phase.laue).partition(":")[0]
    if phase.laue != _FIXED_SETTINGS.get(laue, laue):
        raise InputError(
            f"a .dream3d file cannot state the two-fold axes of {phase.title}; write a .vti or a "
            ".ctf instead"
        )
    return LAUE_CLASSES.index(laue)


def _write_phases(container: Any, phases: list[Phase]) -> None:
    matrix = _create_matrix(container, _ENSEMBLES, [len(phases) + 1])
    codes = [_UNKNOWN_STRUCTURE, *map(_structure_code, phases)]
    matrix["CrystalStructures"] = np.array(codes, "<u4")[:, None]
    _describe(matrix["CrystalStructures"], "DataArray<uint32_t>", 1)
    matrix["LatticeConstants"] = np.array([[0] * 6, *(phase.lattice for phase in phases)], "<f4")
    _describe(matrix["LatticeConstants"], "DataArray<float>", 6)
    names = ["Invalid Phase", *(phase.title for phase in phases)]
    # DREAM3D's own readers of EBSD files use the first title, and DAMASK looks for the second.
    for title in ("MaterialName", "PhaseName"):
        matrix[title] = np.array([name.encode() for name in names], h5py.string_dtype("ascii"))
        _describe(matrix[title], "StringDataArray", 1)


@dataclass(frozen=True)
class _GrainTable:
    """The arrays of the features: the mean orientations, and the measures by their own names.

    DREAM3D's names are not used for the measures, because it defines several of them differently.
    """

    conversion: Conversion
    means: xr.Variable
    measures: Mapping[str, xr.Variable]
    axes: list[int]  # the places of x, y and z in a vector of the result

    @classmethod
    def of(cls, grains: xr.Dataset, cells: OrientationCells) -> "_GrainTable":
        measures = {
            str(name).removeprefix("grain_"): column.variable
            for name, column in grains.items()
            if column.dims[:1] == ("grain",) and name not in ("grain_orientation", "grain_phase")
        }
        dims = [*grains["axis"].values] if "axis" in grains else cells.grid.dims
        axes = [dims.index(dim) for dim in reversed(cells.grid.dims)]
        return cls(cells.conversion, grains.variables["grain_orientation"], measures, axes)

    def none(self) -> Iterator[tuple[str, NDArray[Any]]]:
        """Yield the row of feature 0, which is no grain."""
        yield from self._orientations(np.full((1, 5), np.nan))
        for name, column in self.measures.items():
            yield name, self._converted(column, np.zeros((1, *column.shape[1:]), column.dtype))

    def write(self, arrays: Mapping[str, RawArray], rows: tuple[int, int]) -> None:
        box = (slice(rows[0] + 1, rows[1] + 1),)
        for name, values in self._orientations(read_rows(self.means, *rows)):
            arrays[name].write(box, values)
        for name, column in self.measures.items():
            arrays[name].write(box, self._converted(column, read_rows(column, *rows)))

    def _orientations(self, means: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
        phases = self.conversion.phases(means).astype("i4")
        yield "Active", phases > 0
        yield "Phases", phases
        yield "EulerAngles", self.conversion.euler_angles(means)
        # DREAM3D's quaternions rotate the other way, and have the scalar last.
        quaternions = self.conversion.quaternions(means)[:, [1, 2, 3, 0]] * [-1, -1, -1, 1]
        yield "AvgQuats", quaternions.astype("f4")

    def _converted(self, column: xr.Variable, values: NDArray[Any]) -> NDArray[Any]:
        """Return rows of a measure in µm, with vectors that start with x."""
        if column.dims[-1] == "axis":
            values = values[..., self.axes]
        if values.dtype.kind == "f":
            unit, _, power = column.attrs.get("units", "").partition("^")
            values = (values * (micrometres(unit) or 1) ** int(power or 1)).astype("f4")
        return values.reshape(len(values), -1)
