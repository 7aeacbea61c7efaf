"""mfdask beside Algorithm 1 in dense NumPy and SciPy."""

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
    case, files = make(small), [folder / name for name in ("f.npy", "r.zarr", "p.npy")]
    np.save(files[0], case.field)
    np.save(files[2], case.priors)
    flags = [f"--{key}={value}" for key, value in case.settings.items()]
    with one_core():
        ours, result = timed(case.label, 1 if small else 5)
        usage, _ = command("label", *files[:2], "--priors", files[2], "--workers=1", *flags)
        theirs, expected = timed(case.reference)
    same = _agreement(result.labels.values, expected.labels, result.iterations, expected.iterations)
    yield Comparison(case.title, "dense", ours, theirs, f"{same}; {usage.memory} as a command")


def zarr_to_zarr(folder: Path, small: bool) -> Iterator[Comparison]:
    case = cases.mandrill(small, 4096)
    field, priors = mosaic(folder / "f.zarr", case.field, case.field.shape[:2]), folder / "p.npy"
    np.save(priors, case.priors)
    words = "label", field, folder / "r.zarr", "--priors", priors, "--weights=uniform:5"
    runs = [command(*words, "--workers=2", "--memory=2GB") for _ in range(1 if small else 3)]
    ours, summary = min(runs, key=lambda run: run[0].seconds)
    theirs = peak([sys.executable, "-m", "benchmarks.plain_way", field, priors, folder / "d.zarr"])
    labels = (zarr.open_array(folder / name)[:] for name in ("r.zarr/labels", "d.zarr"))
    same = _agreement(*labels, summary["iterations"], int(theirs.stdout))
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
