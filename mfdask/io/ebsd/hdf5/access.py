"""Reading HDF5 headers tolerantly, and datasets a piece at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mfdask.errors import InputError, format_shape
from mfdask.io.ebsd.detect import natural
from mfdask.io.ebsd.lines import number as parse_number
from mfdask.io.ebsd.phases import tidy
from mfdask.io.ebsd.scan import ANGLES, BATCH, Points, numbered_from, quality_names

# Deflate cannot do better than about 1,000 to 1.
_BEST_COMPRESSION = 1100
_LARGEST_HEADER_ENTRY = 4096

# A dataset, and the component to take from its last axis, if it has components.
Source = tuple[Any, int | None]


@contextmanager
def opened(path: Path | str) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        # h5py reports damage as any of these.
        raise InputError(f"cannot be read as HDF5; it may be damaged: {error}") from error


def _member(group: Any, path: str) -> Any:
    """What is at `path`, or None. Links into other files are not followed."""
    for name in path.split("/"):
        if not isinstance(group, h5py.Group):
            return None
        link = group.get(name, getlink=True)
        group = group.get(name) if isinstance(link, h5py.HardLink | h5py.SoftLink) else None
    return group


def dataset(group: Any, *paths: str) -> Any:
    """The first of these datasets that exists, or None."""
    members = (_member(group, path) for path in paths)
    return next((m for m in members if isinstance(m, h5py.Dataset) and m.shape is not None), None)


def required(group: Any, *paths: str) -> Any:
    found = dataset(group, *paths)
    if found is None:
        raise InputError(f"{group.name.rstrip('/')}/{paths[0]} is missing")
    return found


def _members(group: Any, path: str | None, kind: type) -> dict[str, Any]:
    group = _member(group, path) if path else group
    names = (
        [name for name in group if isinstance(name, str)] if isinstance(group, h5py.Group) else []
    )
    members = {name: _member(group, name) for name in sorted(names, key=natural)}
    return {name: member for name, member in members.items() if isinstance(member, kind)}


def groups(group: Any, path: str | None = None) -> dict[str, Any]:
    return _members(group, path, h5py.Group)


def numbered_groups(group: Any, path: str) -> dict[int, Any]:
    found = groups(group, path).items()
    return {int(name): member for name, member in found if name.isdecimal() and len(name) < 5}


def texts(group: Any, *paths: str) -> list[str]:
    found = dataset(group, *paths)
    if found is None or found.size > _LARGEST_HEADER_ENTRY:
        return []
    values = np.ravel(found[()])
    return [(_decoded(v) if isinstance(v, bytes) else str(v)).strip("\0 ") for v in values]


def _decoded(value: bytes) -> str:
    return value.decode("utf-8", "mfdask-legacy")


def text(group: Any, *paths: str) -> str:
    return "".join(texts(group, *paths)[:1])


def numbers(group: Any, *paths: str) -> list[float | None]:
    """By way of their text, which gives a float32's 0.1 as 0.1."""
    return [parse_number(value) for value in texts(group, *paths)]


def number(group: Any, *paths: str) -> float | None:
    return parse_number(text(group, *paths))


def column(found: Any, shape: tuple[int, ...]) -> Source:
    """A dataset with one number a point, with or without a last axis of length 1."""
    if found.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"{found.name} has shape {format_shape(found.shape)}, but there are "
            f"{format_shape(shape)} points"
        )
    return found, (None if found.shape == shape else 0)


def components(found: Any, ndim: int) -> dict[str, Source]:
    """The three Euler angles in the last axis of one dataset."""
    if found.ndim != ndim or found.shape[-1] != 3:
        raise InputError(
            f"{found.name} has shape {format_shape(found.shape)}, not three angles a point"
        )
    return {name: (found, i) for i, name in enumerate(ANGLES)}


def qualities(
    group: Any, path: str | None, shape: tuple[int, ...], skip: Iterable[str]
) -> dict[str, Source]:
    """Every dataset with one number a point, but those in `skip`."""
    skipped = {name.lower() for name in skip}
    found = {
        title: member
        for title, member in _members(group, path, h5py.Dataset).items()
        if title.lower() not in skipped
        and member.shape in (shape, (*shape, 1))
        and member.dtype.kind in "biuf"
    }
    pairs = zip(quality_names(found), found.values(), strict=True)
    return {name: column(member, shape) for name, member in pairs if name}


def units(sources: dict[str, Source]) -> dict[str, str]:
    """The units that these datasets state in an attribute."""
    stated = {}
    for name, (found, _) in sources.items():
        key = next((key for key in found.attrs if str(key).lower() in ("unit", "units")), None)
        for value in np.ravel(found.attrs[key])[:1] if key else ():
            if isinstance(value, bytes | str):
                stated[name] = tidy(_decoded(value) if isinstance(value, bytes) else value)
    return {name: unit for name, unit in stated.items() if unit}


def batches(
    sources: dict[str, Source],
    shape: tuple[int, ...],
    finish: Callable[[Points, int, int], Points],
) -> Iterator[Points]:
    """The points in order. `finish` gets each batch, its start and its stop, and completes it."""
    for found, _ in sources.values():
        if found.dtype.kind not in "biuf":
            raise InputError(f"{found.name} does not hold numbers")
    angles = sources["phi1"][0]
    claimed = math.prod(angles.shape) * angles.dtype.itemsize
    if claimed > _BEST_COMPRESSION * angles.id.get_storage_size() + (1 << 20):
        raise InputError(
            f"{angles.name} claims {format_shape(shape)} points that the file does not hold"
        )
    # The file is closed by the time the points are wanted, so only names are kept.
    names = {key: (found.name, part) for key, (found, part) in sources.items()}
    return _batches(angles.file.filename, names, shape, finish)


def _batches(
    path: str,
    names: dict[str, tuple[str, int | None]],
    shape: tuple[int, ...],
    finish: Callable[[Points, int, int], Points],
) -> Iterator[Points]:
    start = 0
    with opened(path) as file:
        datasets = {name: file[name] for name, _ in names.values()}
        for piece in _pieces(shape):
            blocks = {name: found[piece] for name, found in datasets.items()}
            with np.errstate(invalid="ignore"):
                columns = {
                    key: np.ravel(blocks[name][..., slice(None) if part is None else part]).astype(
                        np.float64
                    )
                    for key, (name, part) in names.items()
                }
            stop = start + len(columns["phi1"])
            yield finish(Points(columns, numbered_from(start)), start, stop)
            start = stop


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """Keys that cut an array, in order, into pieces of at most BATCH points."""
    inner = math.prod(shape[1:])
    if inner > BATCH:
        yield from ((i, *rest) for i in range(shape[0]) for rest in _pieces(shape[1:]))
    elif inner:
        rows = BATCH // inner
        yield from ((slice(i, i + rows),) for i in range(0, shape[0], rows))
