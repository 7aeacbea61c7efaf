"""Measure how many workers a job can keep busy, and how often it reads its input.

At full size this needs 10 GB of disk under TMPDIR, and 12 GB of memory for the 32 workers.
"""

import math
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import mfdask
from benchmarks import simulation
from benchmarks.inputs import as_bytes, mosaic, options
from benchmarks.measure import table
from mfdask.cli import main as command_line
from mfdask.errors import format_shape
from mfdask.workers.array_parts import ArrayPart
from pipelines import generated


class Case(NamedTuple):
    """A kind of job. `write` makes its input with a given side, and returns the job."""

    title: str
    ndim: int
    sides: tuple[int, int]  # of a smaller and a larger field
    write: Callable[[Path, tuple[int, ...]], Callable[..., Any]]


def _tile(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (min(shape[0], 1024 if len(shape) == 2 else 128),) * len(shape)


def colours(folder: Path, shape: tuple[int, ...]) -> Callable[..., Any]:
    field, priors, _ = generated.colours(_tile(shape), 250, 20, 0.1)
    path = mosaic(folder / "field.zarr", as_bytes(field), shape)
    return lambda **run: mfdask.label(path, priors, weights="uniform:5", **run)


def tensors(folder: Path, shape: tuple[int, ...]) -> Callable[..., Any]:
    field, priors, _ = generated.tensors(_tile(shape), 60, 8, 0.3)
    path = mosaic(folder / "field.zarr", field, shape)
    return lambda **run: mfdask.label(path, priors, **simulation.TENSOR_OPTIONS, **run)


def _orientations(folder: Path, shape: tuple[int, ...]) -> Path:
    # A grain has about 400 pixels in a map, and 4,000 voxels in a volume.
    count = max(math.prod(_tile(shape)) // (400 if len(shape) == 2 else 4000), 4)
    field = generated.orientations(_tile(shape), count, count, 0.5, unindexed=0.02).field
    return mosaic(folder / "field.zarr", field.astype(np.float32), shape)


def grains(folder: Path, shape: tuple[int, ...]) -> Callable[..., Any]:
    path = _orientations(folder, shape)
    return lambda **run: mfdask.grains(path, symmetry="m-3m", **run)


def grains_from_text(folder: Path, shape: tuple[int, ...]) -> Callable[..., Any]:
    words = ["convert", _orientations(folder, shape), folder / "map.ctf", "--symmetry", "m-3m"]
    command_line([*map(str, words), "--quiet"], standalone_mode=False)
    return lambda **run: mfdask.grains(folder / "map.ctf", **run)


CASES = [
    Case("colours", 2, (4096, 12288), colours),
    Case("tensors", 3, (256, 512), tensors),
    Case("grains", 2, (2048, 8192), grains),
    Case("grains", 3, (256, 512), grains),
    Case("grains from .ctf", 2, (2048, 7168), grains_from_text),
]


def _cpu_seconds() -> np.ndarray:
    """Return the CPU time of this process, and that of the children that have ended."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return np.array([usage.ru_utime + usage.ru_stime for usage in usages])


def _on_processes(case: Case, side: int) -> np.ndarray:
    """Return the CPU time of the driver with its scheduler, and that of two workers."""
    with tempfile.TemporaryDirectory() as folder:
        job = case.write(Path(folder), (side,) * case.ndim)
        before = _cpu_seconds()
        job(output=Path(folder, "result.zarr"), scheduler="processes", workers=2)
        return _cpu_seconds() - before


def feeding(small: bool) -> Iterator[list[Any]]:
    yield ["job", "sides", "added CPU of the workers", "of driver and scheduler", "ratio"]
    for case in CASES[:1] if small else CASES:
        if not small:
            _on_processes(case, 64)  # This imports and compiles all that the job needs.
        sides = (64, 96) if small else case.sides
        first, second = (_on_processes(case, side) for side in sides)
        driver, workers = second - first
        fields = " and ".join(format_shape((side,) * case.ndim) for side in sides)
        yield [case.title, fields, f"{workers:.1f} s", f"{driver:.3f} s", f"{workers / driver:.0f}"]


def reading(small: bool) -> Iterator[list[Any]]:
    yield ["job", "field", "budget", "times that the input is read"]
    compute = ArrayPart.compute
    values: list[int] = []

    def counted(part: ArrayPart, index: tuple[int, ...]) -> np.ndarray:
        block = compute(part, index)
        values.append(math.prod(block.shape[: case.ndim]))
        return block

    for case in CASES[:4]:
        shape = (24 if small else case.sides[1],) * case.ndim
        with tempfile.TemporaryDirectory() as folder:
            job = case.write(Path(folder), shape)
            for memory in (None, "2GB")[: 1 if small else 2]:
                values.clear()
                with mock.patch.object(ArrayPart, "compute", counted):
                    job(output=Path(folder, "result.zarr"), overwrite=True, memory=memory)
                times = sum(values) / math.prod(shape)
                yield [case.title, format_shape(shape), memory or "default", f"{times:.2f}"]


def many(small: bool) -> Iterator[list[Any]]:
    yield ["workers", "field", "time", "labels that differ from those of threads"]
    count, shape = (3, (40,) * 3) if small else (32, (256,) * 3)
    with tempfile.TemporaryDirectory() as folder:
        job = tensors(Path(folder), shape)
        expected = job()["labels"].values
        started = time.perf_counter()
        labels = job(scheduler="processes", workers=count, memory=f"{1 + 0.7 * count}GB")["labels"]
        seconds = time.perf_counter() - started
        differing = int((labels != expected).sum())
        yield [f"{count} processes", format_shape(shape), f"{seconds:.0f} s", differing]


PARTS = {
    "feeding": feeding,
    "reading": reading,
    "many": many,
    "busy": simulation.busy_workers,
}


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(PARTS), arguments)
    for name in asked.only:
        rows = PARTS[name](asked.small)
        table(next(rows), rows)


if __name__ == "__main__":
    main()
