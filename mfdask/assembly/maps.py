"""Opening the maps to assemble, and copying them to scratch files that can be read by boxes."""

import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.quaternions import multiply
from mfdask.engine.hashing import digest
from mfdask.errors import InputError, about, holding_warnings, warn
from mfdask.grid.boxes import Box, Shape, extent
from mfdask.io import arrays
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.absent import marks_absent_cells
from mfdask.io.ebsd.detect import reader_name, slices_in
from mfdask.io.ebsd.frames import phase_numbers
from mfdask.io.numbered_files import by_numbers, check_alike, counters_in, in_order, lack_a_number
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import scratch_in, unpacking_on_workers
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.jobs.file_list import files_matching
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions
from mfdask.registration.geometry import Frame
from mfdask.registration.scores import is_measured
from mfdask.storage import Location, is_url
from mfdask.storage.input_files import collecting_inputs, register_input
from mfdask.workers import on_workers, using_workers

# The bytes that unpacking and copying one file takes, whatever its size.
_CALL_MEMORY = 96 << 20


@dataclass(frozen=True)
class StoredMap:
    """One tile or slice."""

    name: str
    frame: Frame
    origin: tuple[float, ...]  # y and x of its first cell
    steps: tuple[float, ...]  # along y and x; negative where the coordinates decrease
    unit: str
    attrs: Mapping[str, Any]  # of the field that it was read as
    points: RawArray  # (y, x, 5), with NaN for an unindexed point
    columns: RawArray  # (y, x, n): 1 where the file has a point, and then the qualities
    qualities: Mapping[str, Mapping[Any, Any]]  # the attributes of each, by its name
    is_selection: bool  # whether its mask leaves out points on purpose
    z: tuple[float, float] | None = None  # its place and the step, if it is a slice of a volume
    digest: int = 0
    indexed: int = 0
    phases: tuple[int, ...] = ()  # the assembled field's number for each of its own, from 1
    reframing: tuple[float, ...] = ()  # the quaternion that leads to that field's Euler frame

    def read(self, box: Box) -> NDArray[np.float32]:
        """Return the points of a box, with the phases and the frame of the assembled field."""
        points = self.points.read(box)
        if self.phases != tuple(range(1, len(self.phases) + 1)):
            own = np.nan_to_num(points[..., 4]).astype(np.intp)
            points[..., 4] = np.array([np.nan, *self.phases], np.float32)[own]
        if self.reframing:
            turn_measured(points, np.array(self.reframing))
        return points


def turn_measured(points: NDArray[np.float32], rotation: NDArray[Any]) -> None:
    """Turn orientations in place. The angles 0, 0, 0 stay, as they may mark an unindexed point."""
    turned = multiply(rotation, points[..., :4])
    np.copyto(points[..., :4], turned, where=is_measured(points)[..., None])


def inputs_in(given: Any, layout: str | None) -> list[Any]:
    """Return the files or fields that the user means. Slices are in the order of their numbers."""
    listed = given if isinstance(given, list | tuple | Iterator) else [given]
    items = [each for one in listed for each in (_files_in(one) if is_path(one) else [one])]
    if not items:
        raise InputError("no map was given; give the folder, or the files")
    if len(items) < 2 or not all(map(is_path, items)):
        return items
    ((commonest, count),) = Counter(map(Location.of, items)).most_common(1)
    if count > 1:
        raise InputError(f"{commonest} is given twice")
    urls = {Path(each): each for each in items if is_url(str(each))}
    files = list(map(Path, items))
    # A .cpr stands for its pair, so that a pattern may list both.
    pairs = {file.with_suffix("") for file in files if file.suffix.lower() == ".cpr"}
    files = [f for f in files if f.suffix.lower() != ".crc" or f.with_suffix("") not in pairs]
    if len(suffixes := sorted({file.suffix.lower() for file in files})) > 1:
        raise InputError(
            f"the maps are a mix of {' and '.join(suffixes)} files; give only one kind, as with "
            f"the pattern '*{suffixes[0]}'"
        )
    files = files if layout == "tiles" else _slices_in_order(files)
    return [urls.get(file, file) for file in files]


def _files_in(given: Any) -> list[Any]:
    """Return the maps that a folder or a pattern stands for, or else the path itself."""
    path = Path(given)
    if not path.is_dir() or arrays.recognises(path):
        return files_matching(Location.of(given)) or [given]
    shown = sorted(each for each in path.iterdir() if not each.name.startswith("."))
    # Results and notes may lie beside the maps, so the formats that say most come first.
    files = (
        slices_in(path)
        or list(filter(arrays.recognises, shown))
        or [each for each in shown if each.is_file() and reader_name(each)]
    )
    if not files:
        raise InputError(
            f"the folder {given} holds no EBSD maps; if they lie in folders of their own, give a "
            f"pattern in quotes, such as '{path / '*' / '*.ctf'}'"
        )
    return files


def _slices_in_order(files: list[Path]) -> list[Path]:
    """Sort files by the numbers in their names. If none counts, keep the given order."""
    names = [flat_name(name) for name in _names_of(files)]
    if lack_a_number(names):
        check_alike(names)
    if not counters_in(names):
        return files
    if 1 < len({file.name for file in files}) < len(files):
        # The count starts again in each folder.
        return sorted(files, key=lambda file: by_numbers(str(file)))
    ordered, doubt = in_order(names)
    if doubt:
        warn(doubt)
    by_name = dict(zip(names, files, strict=True))
    return [by_name[name] for name in ordered]


def _names_of(inputs: Sequence[Any]) -> list[str]:
    """Return a name for each map. Files with equal names are told apart by their folders."""
    names = [Path(each).name if is_path(each) else f"map {n}" for n, each in enumerate(inputs)]
    return names if len(set(names)) == len(names) else list(map(str, inputs))


def flat_name(name: str) -> Path:
    """Return a map's name as that of one file, so that numbers in its folders count too."""
    return Path(re.sub(r"[\\/:]", "_", name))


def store_maps(inputs: Sequence[Any], options: ReadOptions, folder: Path) -> list[StoredMap]:
    """Read each input into `folder`. A volume gives one map for each slice."""
    names = _names_of(inputs)
    # Workers may have another current folder.
    inputs = [Location.of(each).url if is_path(each) else each for each in inputs]
    if len(inputs) == 1 or not all(map(is_path, inputs)):
        named = zip(names, inputs, strict=True)
        return [each for name, one in named for each in _store(name, one, options, folder)]
    maps = []
    warnings: dict[str, list[str]] = {}
    for each in inputs:
        register_input(Location.of(each))
    with unpacking_on_workers(Path(inputs[0])):
        read = partial(_read_file, replace(options, z_step=None), folder)
        for opened in on_workers(read, zip(names, inputs, strict=True), memory=_CALL_MEMORY):
            maps += opened.maps
            for location in opened.inputs:
                register_input(location)
            # What is wrong with one file is often wrong with all of them.
            for message in opened.warnings:
                kind = message.removeprefix(opened.maps[0].name)
                warnings.setdefault(kind, []).append(message)
    for first, *more in warnings.values():
        warn(f"{first} (also in {len(more)} more files)" if more else first)
    return maps


@dataclass
class _Opened:
    """What a worker found in one file."""

    maps: list[StoredMap] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[Location] = field(default_factory=list)


def _read_file(options: ReadOptions, folder: Path, named: tuple[str, Any]) -> _Opened:
    with (
        using_workers(None),
        holding_warnings() as warnings,
        collecting_inputs() as inputs,
        scratch_in(Path(tempfile.mkdtemp(dir=folder))),
    ):
        return _Opened(_store(*named, options, folder), warnings, list(inputs))


def _open(name: str, given: Any, options: ReadOptions) -> Input:
    # The errors of a file name it already.
    with nullcontext() if is_path(given) else about(name):
        array = as_array(given, options)
    if array.attrs.get("manifold", "orientation") != "orientation" or array.dtype.kind != "f":
        raise InputError(f"{name} holds no orientations, and only EBSD maps can be assembled")
    if array.sizes.get("z") == 1:
        array = array.squeeze("z")
    if {"y", "x"} <= set(array.dims) and ("z" in array.dims or array.ndim == 3):
        array = array.transpose(*(dim for dim in "zyx" if dim in array.dims), ...)
    with nullcontext() if is_path(given) else about(name):
        source = load_input(array, FieldOptions(manifold="orientation"), options)
    if len(source.dims) not in (2, 3):
        raise InputError(f"{name} is no map, as its points do not lie on a 2-D or 3-D grid")
    return source


def _axis(source: Input, dim: str) -> tuple[float, float]:
    """Return the first coordinate along an axis, and the step with its sign."""
    values = source.array[dim].values
    if values.dtype.kind not in "iuf":
        return 0.0, 1.0
    first, last = float(values[0]), float(values[-1])
    step, _ = source.steps[source.dims.index(dim)]
    step = math.copysign(float(f"{step:.12g}"), last - first)
    errors = abs(values - first - step * np.arange(len(values)))
    # Slices are seldom equally thick, and their distance does not matter for registering them.
    if dim in source.dims[-2:] and not (errors < abs(step) / 2).all():
        raise InputError(
            f"its coordinates along {dim} are not evenly spaced; only maps on a regular grid can "
            "be assembled"
        )
    return first, step


def _store(name: str, given: Any, options: ReadOptions, folder: Path) -> list[StoredMap]:
    source = _open(name, given, options)
    array, shape = source.array, source.field.shape
    with about(name):
        origin, steps = zip(*(_axis(source, dim) for dim in source.dims), strict=True)
    qualities = {
        str(key): coord.transpose(*source.dims)
        for key, coord in sorted(array.coords.items(), key=lambda item: str(item[0]))
        if set(coord.dims) == set(source.dims) and key != "mask" and coord.dtype.kind in "biuf"
    }
    # A call that runs twice must not empty the files of its first run.
    own = Path(tempfile.mkdtemp(dir=folder))
    points = RawArray(own / "points", (*shape, 5), np.dtype("f4")).create()
    columns = RawArray(own / "columns", (*shape, 1 + len(qualities)), points.dtype).create()
    mask = source.field.mask
    lazy = [source.field.values, *([] if mask is None else [mask])]
    lazy += [as_dask(each, len(shape)) for each in qualities.values()]
    settings = source.field.manifold.settings()
    copy = partial(_copy_box, points, columns, len(settings["symmetry"]), mask is not None)
    with about(name), unpacking_on_workers(Path(given) if is_path(given) else None):
        digests, counts = zip(*on_boxes(copy, lazy, ndim=len(shape)), strict=True)
    whole = StoredMap(
        name,
        Frame.of(shape, source.grid.hexagonal, steps),
        origin=origin[-2:],
        steps=steps[-2:],
        unit=source.steps[-1][1],
        attrs=array.attrs | {"manifold_settings": settings},
        points=points,
        columns=columns,
        qualities={key: coord.attrs for key, coord in qualities.items()},
        is_selection=mask is not None and not marks_absent_cells(array),
        digest=sum(digests) % 2**64,
        indexed=sum(counts),
    )
    return [whole] if len(shape) == 2 else list(_slices_of(whole, origin[0], steps[0]))


def _slices_of(volume: StoredMap, first_z: float, z_step: float) -> Iterator[StoredMap]:
    def layer(array: RawArray, z: int) -> RawArray:
        return replace(array, shape=array.shape[1:], offset=z * array.nbytes // array.shape[0])

    for z in range(volume.points.shape[0]):
        yield replace(
            volume,
            name=f"{volume.name}[{z}]",
            points=layer(volume.points, z),
            columns=layer(volume.columns, z),
            z=(first_z + z * z_step, z_step),
            indexed=0 if z else volume.indexed,
        )


def _copy_box(
    points: RawArray, columns: RawArray, phases: int, has_mask: bool, box: Box, *blocks: Any
) -> tuple[int, int]:
    """Write one box. Return its checksum, and the number of its indexed points."""
    values, *others = blocks
    sides: Shape = extent(box)
    table = np.stack(others if has_mask else [np.ones(sides, bool), *others], -1, dtype=np.float32)
    flat = values.reshape(math.prod(sides), -1)
    numbers = phase_numbers(flat, phases) * flat[:, :4].any(axis=1) * (table[..., 0].ravel() > 0)
    flat = np.column_stack([flat[:, :4].astype(np.float32), numbers.astype(np.float32)])
    flat[numbers == 0] = np.nan
    points.write(box, flat)
    columns.write(box, table)
    states = np.zeros(len(flat), np.int16)
    checksums = (
        digest(box, points.shape[:-1], seed=seed, points=each, states=states, limit=0)[0]
        for seed, each in enumerate((flat, table))
    )
    return sum(checksums), int(np.count_nonzero(numbers))
