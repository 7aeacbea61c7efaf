"""The command `compile`. It runs tiny jobs, which compile exactly what large ones need."""

import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.assembly.job import AssembleJob
from mfdask.commands.convert import convert
from mfdask.compiled import kernel_cache
from mfdask.engine import machine
from mfdask.errors import InputError
from mfdask.jobs.life_cycle import run_job
from mfdask.labelling.job import LabelJob
from mfdask.microstructure.job import GrainsJob
from mfdask.reconstruction.job import ParentsJob

# A group runs some jobs in a folder, and yields the name of each before it.
_Group = Callable[[Path], Iterator[str]]
_LabelJobs = Iterator[tuple[str, dict[str, Any]]]

_SHAPE = (40, 48)
_HERE = {"scheduler": "threads", "workers": 1}


def compile_kernels() -> Iterator[str]:
    """Compile the kernels of ordinary jobs, and yield the name of each kind of job before it.

    Where there are cores, other processes begin with the later jobs. This one then finds their
    kernels in the cache.
    """
    at_once = min(machine.cores(), machine.memory() // machine.PROCESS_BYTES, len(_GROUPS))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        for n in range(1, at_once):
            groups = _GROUPS[len(_GROUPS) - n : 0 : -1]
            helper = get_context("spawn").Process(target=_help, args=(groups, folder), daemon=True)
            helper.start()
            stack.callback(helper.join)
            stack.callback(helper.kill)
        yield from _run(_GROUPS, folder)


def _run(groups: Sequence[_Group], folder: str) -> Iterator[str]:
    log = logging.getLogger("mfdask")
    level = log.level
    # What these jobs say about their inputs is of no use to anybody.
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            for group in groups:
                for name in group(Path(tempfile.mkdtemp(dir=folder))):
                    _check_saved()
                    yield name
    finally:
        log.setLevel(level)
    _check_saved()


def _help(groups: Sequence[_Group], folder: str) -> None:
    # The first process runs these jobs too, and reports what goes wrong.
    with suppress(Exception, KeyboardInterrupt):
        tempfile.tempdir = folder
        list(_run(groups, folder))


def _check_saved() -> None:
    if kernel_cache.unwritable:
        raise InputError(
            f"compiled code cannot be saved in {min(kernel_cache.unwritable)}; set NUMBA_CACHE_DIR "
            "to a writable folder"
        )


def summary() -> str:
    """Return how many versions of kernels this process has used, and where they are kept."""
    used = [kernel for kernel in kernel_cache.kernels if kernel.signatures]
    count = sum(len(kernel.signatures) for kernel in used)
    if not (new := [kernel.stats.cache_path for kernel in used if kernel.stats.cache_misses]):
        return f"All {count} kernels were compiled already."
    return f"All {count} kernels are compiled. The new ones are in {os.path.commonpath(new)}."


def _regions(shape: tuple[int, ...] = _SHAPE) -> NDArray[np.intp]:
    """Return three slanted bands."""
    return np.asarray(np.indices(shape).sum(axis=0) * 3 // sum(shape))


def _noisy(*point_shape: int, noise: float = 0.1, shape: tuple[int, ...] = _SHAPE) -> NDArray[Any]:
    rng = np.random.default_rng(0)
    return rng.random((3, *point_shape))[_regions(shape)] + rng.normal(
        0, noise, shape + point_shape
    )


def _tensors(order: int) -> NDArray[Any]:
    roots = _noisy(order, order)
    return np.asarray(roots @ roots.swapaxes(-1, -2) + np.eye(order))


def _orientations(shape: tuple[int, ...] = _SHAPE) -> NDArray[Any]:
    """Return a map with unindexed points, a gap, and points that are turned by 60° about 100."""
    points = _noisy(4, noise=0.002, shape=shape)
    w, x, y, z = np.moveaxis(points, -1, 0)
    turned = 3**0.5 * points + np.stack([-x, w, z, -y], axis=-1)
    chance = np.random.default_rng(0).random((*shape, 1))
    points = np.where(chance < 0.05, turned, points)
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    points[chance[..., 0] > 0.95] = points[..., 8:11, :, :] = np.nan
    return np.asarray(points, np.float32)


def _hexagonal(values: NDArray[Any]) -> xr.DataArray:
    return xr.DataArray(values, dims=["y", "x", "component"], attrs={"hexagonal": "odd"})


def _marks() -> NDArray[np.intp]:
    return np.where(np.indices(_SHAPE)[0] % 8 < 2, _regions() + 1, 0)


def _run_label(jobs: Callable[[], _LabelJobs], _: Path) -> Iterator[str]:
    for name, options in jobs():
        yield f"label, {name}"
        run_job(LabelJob, {"priors": 3, **options, **_HERE})


def _on_colours() -> _LabelJobs:
    colours, marks = _noisy(3).astype(np.float32), _marks()
    yield "colours", {"field": colours, "polish": True, "objects": True, "table": True}
    yield "the variants", {"field": colours, "variant": "apss+additive", "objective": True}
    yield "nonlocal weights", {"field": colours, "weights": "nonlocal:7"}
    yield "hexagonal grids", {"field": _hexagonal(colours), "polish": True}
    yield "positions", {"field": colours, "priors": marks, "position": True}
    yield "context", {"field": colours, "priors": marks, "features": "context"}
    yield "textures", {"field": colours[..., 0], "manifold": "texture"}


def _on_manifolds(dtype: str) -> _LabelJobs:
    fields = {
        "euclidean": _noisy(3),
        "eigenvalues": _tensors(3),
        "axis": _noisy(3),
        "orientation": _orientations(),
    }
    for manifold, values in [*fields.items(), *(("spd", _tensors(order)) for order in (2, 3, 4))]:
        options = {"field": values.astype(dtype), "manifold": manifold, "ndim": 2}
        name = f"{manifold} of {'x'.join(map(str, values.shape[2:]))} in {dtype}"
        if manifold == "orientation":
            options |= {"symmetry": "m-3m", "cutoff": 15}
        yield name, options | {"table": True}
        yield f"{name}, with --auto", options | {"priors": _marks(), "auto": True}
    if dtype == "float32":
        many = np.unique(_orientations().reshape(-1, 4), axis=0)[:1500]
        options = {"field": _orientations(), "symmetry": "m-3m", "cutoff": 5}
        yield "many orientations", options | {"priors": many, "max_iterations": 1}


def _run_grains(folder: Path) -> Iterator[str]:
    yield "reading and writing EBSD maps"
    np.save(folder / "map.npy", _orientations())
    convert(f"{folder}/map.npy", output=folder / "map.ctf", symmetry="m-3m", **_HERE)
    options = {"maps": "kam,grod", "twins": "sigma3", "pseudo_symmetry": "60:100", **_HERE}
    bend = np.indices(_SHAPE)[1] / 150
    for name, field in {
        "square": folder / "map.ctf",
        "hexagonal": _hexagonal(_orientations()),
        "3-D": _orientations((6, 16, 16)),
        "bent": np.stack([np.cos(bend), np.sin(bend), 0 * bend, 0 * bend], axis=-1),
    }.items():
        yield f"grains, {name}"
        output = folder / f"{name}.zarr"
        run_job(GrainsJob, {"field": field, "symmetry": "m-3m", "output": output, **options})
    yield "parents"
    run_job(ParentsJob, {"field": folder / "map.ctf", **_HERE})
    yield "assembling maps"
    stack = {"field": _orientations((3, 16, 16)), "symmetry": "m-3m", "layout": "slices"}
    run_job(AssembleJob, stack | _HERE)
    yield "boundaries as lines"
    convert(f"{folder}/square.zarr", output=folder / "lines.geojson", **_HERE)


_GROUPS: list[_Group] = [
    partial(_run_label, _on_colours),
    *(partial(_run_label, partial(_on_manifolds, dtype)) for dtype in ("float32", "float64")),
    _run_grains,
]
