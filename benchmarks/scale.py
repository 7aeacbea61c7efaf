"""Measure the memory and time of whole commands on large fields, and in the worst cases.

At full size this needs 8 GB of disk under TMPDIR.
"""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inputs import as_bytes, command, mosaic, options
from benchmarks.measure import table
from mfdask.errors import format_shape
from pipelines import generated

HEADER = ["field", "options", "iterations", "time", "peak memory", "planner's estimate"]


class Bench:
    """A folder in which a field is written, and then labelled from Zarr to Zarr."""

    def __init__(self, folder: Path, small: bool) -> None:
        self.field, self.priors, self.result = (folder / n for n in ("f.zarr", "p.npy", "r.zarr"))
        self.small = small

    def write(self, tile: np.ndarray, priors: np.ndarray, side: int, ndim: int = 2) -> str:
        shape = (min(side, 48) if self.small else side,) * ndim
        shutil.rmtree(self.field, ignore_errors=True)
        mosaic(self.field, tile, shape)
        np.save(self.priors, priors)
        return f"{format_shape(shape)}, K = {len(priors)}"

    def run(self, title: str, flags: str) -> list[Any]:
        words = ["label", self.field, self.result, "--priors", self.priors, *flags.split()]
        estimate = command(*words, "--dry-run")[1]["memory"]
        usage, summary = command(*words)
        return [
            title,
            f"`{flags}`",
            summary["iterations"],
            f"{usage.seconds:.1f} s",
            usage.memory,
            f"{estimate / 1e6:,.0f} MB",
        ]

    def image(self, side: int) -> str:
        field, priors, _ = generated.colours((64 if self.small else 2048,) * 2, 1000, 20, 0.1)
        return "RGB, " + self.write(as_bytes(field), priors, side)


def large(bench: Bench) -> Iterator[list[Any]]:
    flags = "--weights uniform:5 --memory 2GB"
    title = bench.image(10362)
    yield bench.run(title, flags)
    # These are the chunks that the planner takes for the larger image.
    yield bench.run(title, flags + " --chunks 1024")
    yield bench.run(bench.image(32768), flags)
    field, priors, _ = generated.tensors((16 if bench.small else 128,) * 3, 60, 8, 0.3)
    for side in (238, 512):
        title = "tensors, " + bench.write(field, priors, side, 3)
        yield bench.run(title, "--manifold spd --weights gaussian:0.5 --memory 2GB")


def worst(bench: Bench) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    noise = rng.random((1024, 1024, 3), np.float32)
    cube = np.indices((8, 8, 8)).reshape(3, -1).T / 7
    title = "pure noise, " + bench.write(noise, cube, 768)
    # So small a scale keeps every label above the floor ε in every pixel.
    yield bench.run(title, "--scale 0.001 --max-iterations 12 --iterations-per-pass 4 --memory 1GB")
    title = "pure noise, " + bench.write(noise, cube[::9], 1024)
    yield bench.run(title, "--weights uniform:31 --max-iterations 16 --memory 1GB")
    yield bench.run(title, "--weights nonlocal:neighbors=37 --max-iterations 12 --memory 1GB")
    noise[100:900, 100:900] = np.nan
    title = "large holes, " + bench.write(noise, cube[::26], 2048)
    yield bench.run(title, "--polish --variant apss --max-iterations 20 --memory 700MB")


def graphs(bench: Bench) -> Iterator[list[Any]]:
    for side in (2048, 4096):
        yield bench.run(bench.image(side), "--weights nonlocal --max-iterations 30 --memory 1GB")


def workers(bench: Bench) -> Iterator[list[Any]]:
    flags = "--weights uniform:5 --chunks 800"
    title = bench.image(10362)
    for scheduler in ("threads", "processes"):
        for count in (1, 2):
            yield bench.run(title, f"{flags} --scheduler {scheduler} --workers {count}")


PARTS = {part.__name__: part for part in (large, worst, graphs, workers)}


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(PARTS), arguments)
    for name in asked.only:
        with tempfile.TemporaryDirectory() as folder:
            table(HEADER, PARTS[name](Bench(Path(folder), asked.small)))


if __name__ == "__main__":
    main()
