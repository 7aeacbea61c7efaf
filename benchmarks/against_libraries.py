"""Comparisons with other libraries, each on the task that it is made for."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import mfdask
from benchmarks import cases, quality
from benchmarks.inputs import one_core
from benchmarks.measure import Comparison, peak, timed
from mfdask.io.ebsd import writers
from mfdask.io.results import open_result
from pipelines import generated
from pipelines.polycrystal import KINDS, polycrystal

# The peer is faster if it keeps the smallest grains, but then its table is not comparable.
MTEX_MINIMUM_SIZES = {"MTEX for Python": 5, "MTEX for Python with no minimum size": 1}


def potts_models(folder: Path, small: bool) -> Iterator[Comparison]:
    sample, libraries = cases.noisy_colours(small), {"α-expansion": "PyMaxflow"}
    if find_spec("pydensecrf"):
        libraries["dense CRF"] = "pydensecrf2"
    else:
        print("pydensecrf2 is not installed, so the dense CRF is left out.", file=sys.stderr)
    names = ["the filter", "the filter, polished", *libraries]
    with one_core():
        plain, polished, *peers = quality.best_of_each(sample, mfdask.Euclidean(), names, 192)
    work = f"noisy colours, {len(sample.field)}², K = 20"
    pairs = [(f"{work}, polished", polished, peer) for peer in peers]
    for title, ours, theirs in pairs + [(work, plain, crf) for crf in peers[1:]]:
        right = f"{ours.right:.1%} right against {theirs.right:.1%}"
        other = f"{theirs.method} ({libraries[theirs.method]})"
        yield Comparison(title, other, ours.seconds, theirs.seconds, right)


def distances(folder: Path, small: bool) -> Iterator[Comparison]:
    from pyriemann.geometry.distance import distance_riemann

    field, priors, _ = generated.tensors((1000 if small else 100_000,), 10, 8, 0.5)
    points = field.astype(float)
    with one_core():
        ours, values = timed(partial(mfdask.SPD().distance, points, priors), 5)
        theirs, expected = timed(lambda: [distance_riemann(points, p) for p in priors], 2)
    apart = f"at most {np.abs(values.T - expected).max():.0e} apart"
    yield Comparison(f"{values.size:,} distances of 3×3 tensors", "pyriemann", ours, theirs, apart)


def reading(folder: Path, small: bool) -> Iterator[Comparison]:
    import orix.io

    side, path = 40 if small else 1024, folder / "map.ctf"
    writers.write(polycrystal((side, side), side, KINDS["clean"]).field, path)
    with one_core():
        ours, field = timed(lambda: mfdask.open(path).load(), 3)
        theirs, loaded = timed(partial(orix.io.load, path), 2)
    # orix's rotations take the specimen to the crystal, and so are the inverses.
    points, indexed = field.values.reshape(side * side, -1), loaded.is_indexed
    cosines = np.abs((points[:, :4] * (~loaded.rotations).data).sum(axis=1))[indexed]
    same = f"{(cosines > 1 - 1e-6).mean():.0%} of the orientations equal"
    yield Comparison(f"reading a `.ctf` of {side}²", "orix", ours, theirs, same)


def _map_for_mtex(folder: Path, small: bool) -> tuple[Path, str] | None:
    """Write a .ctf, and return its path and its description, or None if there is no MTEX."""
    if not os.environ.get("MFDASK_MTEX_PYTHON"):
        print("MFDASK_MTEX_PYTHON is not set, so MTEX for Python is left out.", file=sys.stderr)
        return None
    side, path = 100 if small else 2000, folder / "map.ctf"
    field, truth = polycrystal((side, side), side * side // 400, KINDS["clean"])
    writers.write(field, path)
    return path, f"a `.ctf` of {side}² with {len(np.unique(truth)):,} grains"


def _mtex(*words: object) -> list[object]:
    return [os.environ["MFDASK_MTEX_PYTHON"], Path(__file__).with_name("grains_peer.py"), *words]


def grain_store(folder: Path, small: bool) -> Iterator[Comparison]:
    """Compare a whole command with MTEX's work alone, without its start and its compilation."""
    if not (made := _map_for_mtex(folder, small)):
        return
    path, work = made
    store, table = folder / "grains.zarr", folder / "grains.csv"
    command = [sys.executable, "-m", "mfdask", "grains", "--overwrite", path, store]
    # The first run compiles.
    ours = min(peak(command) for _ in range(1 if small else 4))
    found = open_result(store).sizes["grain"]
    for name, size in MTEX_MINIMUM_SIZES.items():
        seconds = float(
            peak(_mtex("warm", 1 if small else 2, 5, size, path, table)).stdout.split()[-1]
        )
        other = len(table.read_text(encoding="utf-8").splitlines()) - 1
        yield Comparison(
            f"{work} to a `.zarr`, two cores",
            f"{name}, in a process that is already warm",
            ours.seconds,
            seconds,
            f"{found:,} grains against {other:,}",
        )


def grain_table(folder: Path, small: bool) -> Iterator[Comparison]:
    if not (made := _map_for_mtex(folder, small)):
        return
    path, work = made
    table = folder / "grains.csv"

    def best(*words: object) -> tuple:
        # The first run compiles.
        usage = min(peak([*words, path, table]) for _ in range(1 if small else 3))
        return usage, len(table.read_text(encoding="utf-8").splitlines()) - 1

    ours, found = best(sys.executable, "-m", "mfdask", "grains", "--overwrite")
    for name, size in MTEX_MINIMUM_SIZES.items():
        theirs, other = best(*_mtex("table", 5, size))
        yield Comparison(
            f"{work} to a table, two cores",
            name,
            ours.seconds,
            theirs.seconds,
            f"{found:,} grains against {other:,}; {ours.memory} against {theirs.memory}",
        )
