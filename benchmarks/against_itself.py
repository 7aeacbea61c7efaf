"""What many priors, the engine and starting up cost, on one core."""

import math
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

import mfdask
from benchmarks import cases
from benchmarks.inputs import mosaic, one_core, photograph
from benchmarks.measure import Comparison, peak, timed
from mfdask.features import Evidence
from mfdask.filter import passes
from mfdask.filter.block import Block
from mfdask.filter.model import Model
from mfdask.grid.geometry import Grid
from mfdask.weights import parse_weights

_IMPORTS = "import click, dask.array, numba, scipy, tifffile, xarray, zarr"


def many_priors(folder: Path, small: bool) -> Iterator[Comparison]:
    for cutoff in (5, 15):
        many, few = (cases.orientations(small, k, cutoff) for k in (2000, 200))
        with one_core():
            (ours, first), (theirs, second) = timed(many.label, 3), timed(few.label, 3)
        iterations = f"{first.iterations} iterations against {second.iterations}"
        yield Comparison(many.title, "K = 200", ours, theirs, iterations)


def _bare(image: np.ndarray, priors: np.ndarray, iterations: int) -> np.ndarray:
    shape = image.shape[:2]
    weights, box = parse_weights("uniform:5", Grid(shape)), tuple(slice(0, n) for n in shape)
    model = Model(manifold=mfdask.Euclidean(), priors=priors, weights=weights, init_weights=weights)
    block = Block(model, shape, box, box)
    passes.start(block, Evidence(image / np.float32(255), np.ones(shape, bool)), [], iterations)
    passes.iterate(block, [], 0, iterations)
    return block.labels()


def engine(folder: Path, small: bool) -> Iterator[Comparison]:
    case = cases.mandrill(small, 4096)
    stored = case._replace(field=mosaic(folder / "f.zarr", case.field, case.field.shape[:2]))
    label = partial(stored.label, output=folder / "r.zarr", overwrite=True)
    with one_core():
        ours, result = timed(label, 3)
        theirs, labels = timed(partial(_bare, case.field, case.priors, result.iterations), 3)
    yield Comparison(
        f"{case.title}, Zarr to Zarr in {math.prod(result.labels.data.numblocks)} chunks",
        "the bare kernel on one block in memory",
        ours,
        theirs,
        f"{np.count_nonzero(result.labels.values != labels)} labels differ",
    )


def start_up(folder: Path, small: bool) -> Iterator[Comparison]:
    def python(*words: Any, repeats: int = 1 if small else 5, **more: Any) -> float:
        with one_core():
            return min(peak([sys.executable, *words], **more).seconds for _ in range(repeats))

    tifffile.imwrite(folder / "image.tiff", photograph("mandrill", 64 if small else 512))
    label = ["-m", "mfdask", "label", folder / "image.tiff", folder / "r.zarr", "--overwrite"]
    label += ["--priors", "20", "--weights", "uniform:5"]
    work, warm = "`mfdask label` on the mandrill, with 20 learned priors", python(*label)
    yield Comparison(work, "importing its dependencies", warm, python("-c", _IMPORTS))
    if not small:
        cold = python(*label, repeats=1, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")})
        yield Comparison("the same, first after an install", "a later run", cold, warm)
