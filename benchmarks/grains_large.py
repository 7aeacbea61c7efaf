"""Large maps, a volume, and ten million grains, each as a whole command within a memory budget.

    python -m benchmarks.grains_large

Each input is a mosaic of one generated map, and each copy is rotated differently. At full size, a
case needs up to 15 GB of disk under TMPDIR.
"""

import argparse
import json
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
from zarr.storage import LocalStore

from benchmarks.measure import hardware, peak, table
from mfdask.crystal.quaternions import multiply
from pipelines.polycrystal import (
    KINDS,
    Polycrystal,
    as_field,
    polycrystal,
    random_orientations,
    square_grains,
)


class Case(NamedTuple):
    """A mosaic, and the commands to run on it."""

    copy: Callable[[tuple[int, ...]], Polycrystal]  # makes one copy of this shape
    shape: tuple[int, ...]  # of one copy
    copies: int  # along each axis
    memory: str
    commands: tuple[str, ...] = ("grains map.zarr out.zarr",)


def _voronoi(shape: tuple[int, ...], pixels: int) -> Polycrystal:
    return polycrystal(shape, max(int(np.prod(shape)) // pixels, 2), KINDS["clean"])


CASES = {
    "map": Case(
        partial(_voronoi, pixels=400),
        (2000, 2000),
        copies=5,
        memory="2GB",
        commands=(
            "grains map.zarr out.zarr",
            "grains map.zarr measured.zarr --maps kam,grod --twins sigma3",
            "grains map.zarr chosen.csv --pseudo-symmetry sigma3",
        ),
    ),
    "volume": Case(partial(_voronoi, pixels=1000), (128,) * 3, copies=4, memory="2GB"),
    "files": Case(
        partial(_voronoi, pixels=400),
        (2000, 2000),
        copies=4,
        memory="2GB",
        commands=(
            "grains map.zarr out.zarr",
            *(f"convert out.zarr out.{ending}" for ending in ("ctf", "vti", "dream3d", "geojson")),
            "convert out.ctf again.zarr",
            "plot map.zarr map.png",
            "plot out.zarr boundaries.png --view boundaries",
            "plot out.zarr poles.png --view poles",
        ),
    ),
    "tiny": Case(
        partial(square_grains, width=3),
        (1200, 1200),
        copies=8,
        memory="1GB",
        commands=(
            "grains map.zarr out.zarr",
            "grains map.zarr direct.csv",
            "convert out.zarr neighbors.csv --what neighbors",
            "convert out.zarr grains.nii",
            "plot out.zarr grains.png --view labels",
            "report out.zarr",
        ),
    ),
}


def write_mosaic(path: Path, one: Polycrystal, copies: int) -> int:
    """Write `copies` rotated copies of a map along each axis, and return the number of grains."""
    ndim = one.truth.ndim
    rotations = random_orientations(copies**ndim, np.random.default_rng(1))
    rotations = rotations.reshape(*(copies,) * ndim, 4)

    def rotated_copy(block_id: tuple[int, ...]) -> np.ndarray:
        points = one.field.values.copy()
        matrix = multiply(rotations[block_id[:ndim]], np.eye(4)).astype(np.float32)
        points[..., :4] = points[..., :4] @ matrix
        return points

    chunks = (*((side,) * copies for side in one.truth.shape), (5,))
    meta = np.empty((0,) * (ndim + 1), np.float32)
    points = da.map_blocks(rotated_copy, chunks=chunks, meta=meta)
    stored = (512, 512, 5) if ndim == 2 else (64, 64, 64, 5)
    mosaic = as_field(points.rechunk(stored)).to_dataset(name="field")
    mosaic.to_zarr(LocalStore(path), consolidated=False, encoding={"field": {"compressors": None}})
    return copies**ndim * len(np.unique(one.truth))


def rows_of(case: Case) -> Iterator[list[object]]:
    """Yield a table row for each command of a case."""
    with tempfile.TemporaryDirectory() as folder:
        true = write_mosaic(Path(folder, "map.zarr"), case.copy(case.shape), case.copies)
        size = f"{case.shape[0] * case.copies}{'²³'[len(case.shape) - 2]}"
        for command in case.commands:
            is_job = command.startswith("grains")
            flags = ["--memory", case.memory, "--json"] if is_job else []
            usage = peak([sys.executable, "-m", "mfdask", *command.split(), *flags], cwd=folder)
            job = ["", "", ""]
            if is_job:
                promise = re.findall(r"memory: at most (.*)\.", usage.stderr)[0]
                job = [f"{json.loads(usage.stdout)['grains']:,}", case.memory, promise]
            yield [size, f"{true:,}", f"`{command}`", *job, usage.memory, f"{usage.seconds:.0f} s"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--small", action="store_true", help="only check that the cases run")
    options = parser.parse_args(arguments)
    print(hardware())
    cases = [CASES[name] for name in options.only]
    if options.small:
        cases = [case._replace(shape=(18,) * len(case.shape), copies=2) for case in cases]
    header = ["pixels", "true grains", "command", "grains found", "budget", "the log's limit"]
    table([*header, "peak memory", "time"], (row for case in cases for row in rows_of(case)))


if __name__ == "__main__":
    main()
