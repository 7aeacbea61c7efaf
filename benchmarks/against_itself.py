"""Compare mfdask with itself on one core: the cost of many priors, the engine and start-up."""

import math
import os
import sys
import warnings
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
    """Compare 2,000 priors with 200, on orientations with a cutoff."""
    for cutoff in (5, 15):
        many, few = (cases.orientations(small, k, cutoff) for k in (2000, 200))
        with one_core():
            ours, first = timed(many.label, 3)
            theirs, second = timed(few.label, 3)
        iterations = f"{first.iterations} iterations against {second.iterations}"
        yield Comparison(many.title, "K = 200", ours=ours, theirs=theirs, quality=iterations)


def _kernels_alone(image: np.ndarray, priors: np.ndarray, iterations: int) -> np.ndarray:
    """Label an image with the kernels alone, as one block in memory, and return the labels."""
    shape = image.shape[:2]
    weights = parse_weights("uniform:5", Grid(shape))
    box = tuple(slice(0, n) for n in shape)
    model = Model(manifold=mfdask.Euclidean(), priors=priors, weights=weights, init_weights=weights)
    block = Block(model, shape, box=box, core=box)
    evidence = Evidence(image / np.float32(255), np.ones(shape, bool))
    passes.start(block, evidence, edges=[], iterations=iterations)
    passes.iterate(block, edges=[], done=0, iterations=iterations)
    return block.labels()


def engine(folder: Path, small: bool) -> Iterator[Comparison]:
    """Compare a whole job, from Zarr to Zarr in chunks, with the kernels alone."""
    case = cases.mandrill(small, 4096)
    stored = case._replace(field=mosaic(folder / "f.zarr", case.field, case.field.shape[:2]))
    label = partial(stored.label, output=folder / "r.zarr", overwrite=True)
    with one_core():
        ours, result = timed(label, 3)
        theirs, labels = timed(
            partial(_kernels_alone, case.field, case.priors, result.iterations), 3
        )
    yield Comparison(
        f"{case.title}, Zarr to Zarr in {math.prod(result.labels.data.numblocks)} chunks",
        "the bare kernel on one block in memory",
        ours=ours,
        theirs=theirs,
        quality=f"{np.count_nonzero(result.labels.values != labels)} labels differ",
    )


def slices(folder: Path, small: bool) -> Iterator[Comparison]:
    """Compare many small slices with one image of the same pixels, for the same iterations."""
    case = cases.mandrill(small, 2048)
    image = np.asarray(case.field)
    # With no tolerance, a slice stops before the limit only if nothing in it changes.
    label = partial(
        mfdask.label, priors=case.priors, weights="uniform:5", tolerance=0, max_iterations=20
    )
    with one_core(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stopped at the limit")
        theirs, whole = timed(partial(label, image), 3)
        for side in (32, 64):
            count = len(image) // side
            tiles = image[: count * side, : count * side].reshape(count, side, count, side, 3)
            stack = tiles.swapaxes(1, 2).reshape(-1, side, side, 3)
            ours, result = timed(partial(label, stack, each="dim_0"), 3)
            mean = float(result["slice_iterations"].mean())
            work = f"{case.title} as {len(stack):,} slices of {side}², with `each`"
            yield Comparison(
                work,
                "the same pixels as one image",
                ours=ours,
                theirs=theirs,
                quality=f"{mean:.3g} iterations against {whole.iterations}",
            )


def start_up(folder: Path, small: bool) -> Iterator[Comparison]:
    """Compare a small job with importing its dependencies, and with its own first run."""

    def time_python(*arguments: Any, repeats: int = 1 if small else 5, **more: Any) -> float:
        """Return the least time that Python takes with these arguments, in seconds."""
        with one_core():
            return min(peak([sys.executable, *arguments], **more).seconds for _ in range(repeats))

    tifffile.imwrite(folder / "image.tiff", photograph("mandrill", 64 if small else 512))
    label = ["-m", "mfdask", "label", folder / "image.tiff", folder / "r.zarr", "--overwrite"]
    label += ["--priors", "20", "--weights", "uniform:5"]
    work = "`mfdask label` on the mandrill, with 20 learned priors"
    warm = time_python(*label)
    yield Comparison(
        work, "importing its dependencies", ours=warm, theirs=time_python("-c", _IMPORTS)
    )
    if not small:
        cold = time_python(
            *label, repeats=1, env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "new")}
        )
        yield Comparison("the same, first after an install", "a later run", ours=cold, theirs=warm)
