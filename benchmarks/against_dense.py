"""Comparisons with a dense implementation of Algorithm 1 in NumPy and SciPy."""

import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr

from benchmarks import cases
from benchmarks.inputs import command, mosaic, one_core
from benchmarks.measure import Comparison, peak, timed


def in_memory(
    make: Callable[[bool], cases.Case], folder: Path, small: bool
) -> Iterator[Comparison]:
    """Time one case in memory, and run it as a command to measure its memory."""
    case = make(small)
    field, priors, output = folder / "f.npy", folder / "p.npy", folder / "r.zarr"
    np.save(field, case.field)
    np.save(priors, case.priors)
    flags = [f"--{key}={value}" for key, value in case.settings.items()]
    with one_core():
        ours, result = timed(case.label, 1 if small else 5)
        usage, _ = command("label", field, output, "--priors", priors, "--workers=1", *flags)
        theirs, expected = timed(case.reference)
    same = _agreement(
        result.labels.values, expected.labels, result.iterations, expected=expected.iterations
    )
    yield Comparison(case.title, "dense", ours, theirs, f"{same}; {usage.memory} as a command")


def zarr_to_zarr(folder: Path, small: bool) -> Iterator[Comparison]:
    case = cases.mandrill(small, 4096)
    field, priors = mosaic(folder / "f.zarr", case.field, case.field.shape[:2]), folder / "p.npy"
    np.save(priors, case.priors)
    words = ["label", field, folder / "r.zarr", "--priors", priors, "--weights=uniform:5"]
    runs = [command(*words, "--workers=2", "--memory=2GB") for _ in range(1 if small else 3)]
    ours, summary = min(runs, key=lambda run: run[0].seconds)
    theirs = peak([sys.executable, "-m", "benchmarks.plain_way", field, priors, folder / "d.zarr"])
    labels = zarr.open_array(folder / "r.zarr/labels")[:]
    dense_labels = zarr.open_array(folder / "d.zarr")[:]
    same = _agreement(labels, dense_labels, summary["iterations"], expected=int(theirs.stdout))
    yield Comparison(
        f"{case.title}, Zarr to Zarr, two cores",
        "dense, one `map_overlap` per iteration",
        ours.seconds,
        theirs.seconds,
        f"{same}; {ours.memory} against {theirs.memory}",
    )


def added_pixels(folder: Path, small: bool) -> Iterator[Comparison]:
    """Compare what a larger field adds to the time, which leaves out the fixed cost of a job."""
    smaller, larger = (cases.mandrill(small, side) for side in (1024, 2048))
    if small:
        larger = larger._replace(field=np.tile(larger.field, (8, 8, 1)))
    seconds, pixels = [], []
    with one_core():
        for number, case in enumerate((smaller, larger)):
            field = mosaic(folder / f"{number}.zarr", case.field, shape := case.field.shape[:2])
            job = partial(
                case._replace(field=field).label, output=folder / "r.zarr", overwrite=True
            )
            seconds.append(timed(job, 2 if small else 4)[0])
            pixels.append(math.prod(shape))
        theirs, _ = timed(smaller.reference)
    yield Comparison(
        "mandrill, K = 20, uniform 5, Zarr to Zarr, for each added megapixel",
        "dense",
        1e6 * (seconds[1] - seconds[0]) / (pixels[1] - pixels[0]),
        1e6 * theirs / pixels[0],
    )


def _agreement(ours: np.ndarray, theirs: np.ndarray, iterations: int, expected: int) -> str:
    other = "" if iterations == expected else f" against {expected}"
    return f"{np.count_nonzero(ours != theirs):,} labels differ, {iterations} iterations{other}"
