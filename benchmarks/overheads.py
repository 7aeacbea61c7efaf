"""Starting up, the engine beside its bare kernel, and single parts beside their peers."""

import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import zarr

import mfdask
from benchmarks.inputs import mosaic, one_core, options, photograph
from benchmarks.measure import peak, table, timed
from mfdask.filter import passes
from mfdask.filter.block import Block, Evidence
from mfdask.filter.model import Model
from mfdask.io.ebsd import writers
from mfdask.weights import Grid, parse_weights
from pipelines import generated
from pipelines.polycrystal import KINDS, polycrystal

Row = tuple[str, float, str, float]
_IMPORTS = "import click, dask.array, numba, scipy, tifffile, xarray, zarr"


def python(*words: Any, repeats: int = 3, **more: Any) -> float:
    return min(peak([sys.executable, *words], **more).seconds for _ in range(repeats))


def start_up(folder: Path, small: bool) -> Iterator[Row]:
    tifffile.imwrite(folder / "image.tiff", photograph("mandrill", 64 if small else 512))
    label = ["-m", "mfdask", "label", folder / "image.tiff", folder / "r.zarr", "--overwrite"]
    label += ["--priors", "20", "--weights", "uniform:5"]
    run = partial(python, repeats=1 if small else 3)
    yield "`mfdask --help`", run("-m", "mfdask", "--help"), "Python alone", run("-c", "")
    warm = run(*label)
    yield "`label` on the mandrill", warm, "importing its dependencies", run("-c", _IMPORTS)
    if not small:
        cold = python(*label, repeats=1, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")})
        yield "the same, first after an install", cold, "a later run", warm


def bare(image: np.ndarray, priors: np.ndarray, iterations: int) -> Block:
    shape = image.shape[:2]
    weights, box = parse_weights("uniform:5", Grid(shape)), tuple(slice(0, n) for n in shape)
    block = Block(Model(mfdask.Euclidean(), priors, weights, weights), shape, box, box)
    passes.start(block, Evidence(image / np.float32(255), np.ones(shape, bool)), [], iterations)
    passes.iterate(block, [], 0, iterations)
    block.labels()
    return block


class _Planes(logging.Handler):
    planes = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.planes = getattr(record, "planes", self.planes)


def engine(folder: Path, small: bool) -> Iterator[Row]:
    image = photograph("mandrill", 64 if small else 2048)
    priors = mfdask.label(image[:512, :512], 20, variant="nearest").priors.values
    field, counter, log = (
        mosaic(folder / "f.zarr", image, image.shape[:2]),
        _Planes(),
        logging.getLogger("mfdask"),
    )
    settings = {
        "weights": "uniform:5",
        "workers": 1,
        "output": folder / "r.zarr",
        "overwrite": True,
    }
    log.addHandler(counter)
    log.setLevel(logging.DEBUG)
    seconds, result = timed(partial(mfdask.label, field, priors, **settings), 3)
    log.setLevel(logging.NOTSET)
    kernel, block = timed(partial(bare, image, priors, result.iterations), 2)
    title = f"mandrill, {len(image)}², Zarr to Zarr"
    yield title, seconds, "the bare kernel on one block", kernel
    # The limit: each plane that the run cannot do without, at the speed of a block in the cache.
    piece = bare(image[:128, :128], priors, 2)
    before, (cached, _) = piece.planes_updated, timed(partial(passes.iterate, piece, [], 2, 3))
    each = cached / (piece.planes_updated - before)
    copy = partial(zarr.create_array, folder / "l.zarr", data=result.labels.values, overwrite=True)
    once = timed(lambda: (zarr.open_array(field)[:], copy()))[0]
    needed = block.planes_updated
    size = block.tiling.tile_size
    limit = f"the limit: {needed * size / 1e6:.0f} M entries at {each / size * 1e9:.2f} ns"
    limit += f", and {once:.2f} s to read and write"
    yield (
        f"the same ({counter.planes / needed:.2f}× those entries)",
        seconds,
        limit,
        needed * each + once,
    )


def distances(folder: Path, small: bool) -> Iterator[Row]:
    from pyriemann.geometry.distance import distance_riemann

    field, priors, _ = generated.tensors((1000 if small else 100_000,), 10, 8, 0.5)
    points = field.astype(float)
    ours, values = timed(partial(mfdask.SPD().distance, points, priors), 5)
    theirs, expected = timed(lambda: [distance_riemann(points, prior) for prior in priors])
    difference = np.abs(values.T - expected).max()
    yield (
        f"{values.size} distances of 3×3 tensors",
        ours,
        f"pyriemann (at most {difference:.0e} apart)",
        theirs,
    )


def reading(folder: Path, small: bool) -> Iterator[Row]:
    import orix.io

    side, path = 40 if small else 1024, folder / "map.ctf"
    writers.write(polycrystal((side, side), side, next(iter(KINDS.values()))).field, path)
    ours = timed(lambda: mfdask.open(path).load(), 2)[0]
    yield f"reading a .ctf of {side}²", ours, "orix", timed(partial(orix.io.load, path), 2)[0]


def many_priors(folder: Path, small: bool) -> Iterator[Row]:
    side, seconds = 48 if small else 512, []
    for k in (200, 2000):
        field, priors, _ = generated.orientations((side, side), 2000, k, 1, wild=0.01)
        settings = {"symmetry": "cubic", "cutoff": 15, "scale": 256, "weights": "gaussian:0.8"}
        seconds.append(timed(partial(mfdask.label, field, priors, **settings, workers=1), 2)[0])
    yield f"orientations, {side}², cutoff 15°, K = 2000", seconds[1], "K = 200", seconds[0]


PARTS = {part.__name__: part for part in (start_up, engine, distances, reading, many_priors)}


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(PARTS), arguments)

    def rows() -> Iterator[list[str]]:
        for name in asked.only:
            with tempfile.TemporaryDirectory() as folder:
                for work, ours, other, theirs in PARTS[name](Path(folder), asked.small):
                    ratio = (
                        f"{ours / theirs:.2f}× as long"
                        if ours > theirs
                        else f"{theirs / ours:.1f}× as fast"
                    )
                    yield [work, f"{ours:.3f} s", other, f"{theirs:.3f} s", ratio]

    with one_core():
        table(["work", "time", "beside", "its time", "ratio"], rows())


if __name__ == "__main__":
    main()
