"""Comparisons with a dense implementation of Algorithm 1 in NumPy and SciPy."""

import sys
from collections.abc import Callable, Iterator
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


def _agreement(ours: np.ndarray, theirs: np.ndarray, iterations: int, expected: int) -> str:
    other = "" if iterations == expected else f" against {expected}"
    return f"{np.count_nonzero(ours != theirs):,} labels differ, {iterations} iterations{other}"
