"""Misplaced pixels on maps with known grains, for mfdask and for MTEX for Python.

    MFDASK_MTEX_PYTHON=mtex/bin/python python -m benchmarks.grains_accuracy

mfdask has its defaults. For each kind of map, MTEX for Python gets the setting that does best on
it, and its gaps are filled from the nearest grain. Without the variable, its columns stay empty.
A second table compares the two on the real maps in MFDASK_DATA. The third spoils some of those,
whose grains before that count as the true ones. The fourth shows what is lost when mfdask leaves
out the filter, polishing, or both. The last has maps in which the indexing has confused a
pseudo-symmetry.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from contextlib import AbstractContextManager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

import mfdask
from benchmarks.measure import table
from mfdask.crystal.laws import Crystal, variants
from mfdask.grain_finding.filtering import CandidateFilter
from mfdask.io.ebsd import writers
from pipelines.polycrystal import KINDS, Kind, misplaced, polycrystal, spoilt

PEER = Path(__file__).with_name("grains_peer.py")
REAL_MAPS = {
    "magnesium": "mtex_twins.ctf",
    "nickel alloy": "defdap_testDataEBSD.cpr",
    "duplex steel": "orix_sdss_ferrite_austenite.ang",
    "framed nickel": "ebsdlib_Out_Of_Order.ang",
    "twinned nickel": "ebsdlib_EdaxAngOnly.h5",
    "rock": "mtex_data.ctf",
    "cold-rolled": "mtextools_MEA_60CR_1C.ctf",
}
SPOILT = {
    "spoilt": Kind(noise=0.5, wild=0.05, unindexed=0.10, beside=0.3),
    "more spoilt": Kind(noise=0.5, wild=0.05, unindexed=0.10, beside=0.45),
}
CONFUSED = {"noise of 0.5°": Kind(noise=0.5), "clean": KINDS["clean"]}
CONFUSED_SHARE = 0.35


class Maps(NamedTuple):
    """The generated files of one kind of map, and the true grains of each."""

    kind: str
    paths: list[Path]
    truths: list[np.ndarray]


class Score(NamedTuple):
    misplaced: float  # the mean share of misplaced pixels
    grains: int  # the number of grains in all the maps together


def write_maps(kind: str, options: argparse.Namespace, folder: Path) -> Maps:
    maps = Maps(kind, paths=[], truths=[])
    for seed in range(options.first_seed, options.first_seed + options.maps):
        field, truth = polycrystal((options.side,) * 2, options.grains, KINDS[kind], seed=seed)
        path = folder / f"{kind}-{seed}.ctf"
        writers.write(field, path)
        maps.paths.append(path)
        maps.truths.append(truth)
    return maps


def real_map(name: str) -> xr.DataArray:
    return mfdask.open(Path(os.environ["MFDASK_DATA"], "ebsd", REAL_MAPS[name])).load()


def grains_of_peer(paths: list[Path], angles: str, sizes: str) -> list[dict[str, np.ndarray]]:
    """Return MTEX's grains in each file, by their setting."""
    command = [os.environ["MFDASK_MTEX_PYTHON"], PEER, "maps", angles, sizes, *paths]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return [dict(np.load(f"{path}.npz")) for path in paths]


def beside_peer(name: str, folder: Path) -> list[object]:
    """Return a row of the second table. Only pixels that have a grain in MTEX are compared."""
    writers.write(field := real_map(name), path := folder / f"{name}.ctf")
    (theirs,) = grains_of_peer([path], "5", "5")[0].values()
    ours = score([mfdask.grains(field)["grain_id"].values], [theirs])
    return [name, ours.grains, score([theirs], [theirs]).grains, f"{ours.misplaced:.1%}"]


def spoilt_maps(name: str, kind: str, options: argparse.Namespace, folder: Path) -> Maps:
    field = real_map(name)
    truth = mfdask.grains(field)["grain_id"].values
    maps = Maps(f"{name}, {kind}", paths=[], truths=[truth] * options.maps)
    for seed in range(options.first_seed, options.first_seed + options.maps):
        maps.paths.append(folder / f"{maps.kind}-{seed}.ctf")
        writers.write(spoilt(field, truth, SPOILT[kind], seed), maps.paths[-1])
    return maps


def with_pseudo_symmetry(kind: str, law: str, options: argparse.Namespace) -> list[object]:
    """Return a row of the last table. Confused points are turned about one axis of the law."""
    angle, axis = law.split(":")
    turns = variants(Crystal("", "m-3m"), float(angle), [*map(int, axis)])[:1]
    seeds = range(options.first_seed, options.first_seed + options.maps)
    maps = [
        polycrystal(
            (options.side,) * 2,
            options.grains,
            CONFUSED[kind],
            seed,
            confusion=(turns, CONFUSED_SHARE),
        )
        for seed in seeds
    ]
    cells: list[object] = [law, kind, score(*[[each.truth for each in maps]] * 2).grains]
    for named in (None, law):
        found = [mfdask.grains(each.field, pseudo_symmetry=named) for each in maps]
        ours = score([each["grain_id"].values for each in found], [each.truth for each in maps])
        cells.append(f"{ours.misplaced:.2%} ({ours.grains})")
    return cells


def fill_from_nearest(grains: np.ndarray) -> np.ndarray:
    return grains[tuple(distance_transform_edt(grains < 0, return_indices=True)[1])]


def score(found: list[np.ndarray], truths: list[np.ndarray]) -> Score:
    shares = [
        misplaced(each[truth >= 0], truth[truth >= 0])
        for each, truth in zip(found, truths, strict=True)
    ]
    return Score(float(np.mean(shares)), sum(len(np.unique(each[each >= 0])) for each in found))


def score_mfdask(maps: Maps, **options: Any) -> Score:
    found = [mfdask.grains(path, **options)["grain_id"].values for path in maps.paths]
    return score(found, maps.truths)


def without_filter() -> AbstractContextManager[Any]:
    """Skip the filter in this process, so that it favours no candidate.

    Polishing then starts from the pixels that already have a region. Without polishing, each
    undecided pixel joins the nearest region.
    """

    def skip(self: CandidateFilter, counted: np.ndarray) -> tuple[np.ndarray, list[int]]:
        probabilities = np.zeros(self.undecided.candidates.shape, np.float32)
        return probabilities, [0] * self.parameters.iterations

    return mock.patch.object(CandidateFilter, "iterate", skip)


def against_peer(maps: Maps, options: argparse.Namespace) -> list[object]:
    """Return the row of the first table for one kind of map."""
    ours = score_mfdask(maps)
    true_grains = score(maps.truths, maps.truths).grains
    cells = [maps.kind, true_grains, ours.grains, f"{ours.misplaced:.2%}"]
    if not os.environ.get("MFDASK_MTEX_PYTHON"):
        return [*cells, "", "", "", ""]
    found = grains_of_peer(maps.paths, options.angles, options.sizes)
    scores = {
        setting: score([fill_from_nearest(each[setting]) for each in found], maps.truths)
        for setting in found[0]
    }
    best = min(scores, key=lambda setting: scores[setting])
    theirs = scores[best]
    ratio = ours.misplaced / theirs.misplaced
    return [*cells, best, theirs.grains, f"{theirs.misplaced:.2%}", f"{ratio:.2f}"]


def with_steps_left_out(maps: Maps) -> list[object]:
    """Return the row of the fourth table for one kind of map."""
    both, filter_only = score_mfdask(maps), score_mfdask(maps, smoothing=0)
    with without_filter():
        polishing_only, neither = score_mfdask(maps), score_mfdask(maps, smoothing=0)
    scores = both, polishing_only, filter_only, neither
    return [maps.kind, *(f"{each.misplaced:.2%} ({each.grains})" for each in scores)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=160, help="pixels along each axis")
    parser.add_argument("--grains", type=int, default=50, help="grains in each map")
    parser.add_argument("--maps", type=int, default=5, help="maps of each kind")
    parser.add_argument("--first-seed", type=int, default=100, help="random seed of the first map")
    parser.add_argument("--angles", default="2,3,4,5,7.5,10", help="the peer's threshold angles")
    parser.add_argument("--sizes", default="2,3,5", help="the peer's values of minPixel")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        kinds = [write_maps(kind, options, Path(folder)) for kind in KINDS]
        header = ["map", "true grains", "mfdask: grains", "misplaced"]
        header += ["MTEX for Python: best setting", "grains", "misplaced", "ratio"]
        table(header, (against_peer(maps, options) for maps in kinds))
        if "MFDASK_DATA" in os.environ and os.environ.get("MFDASK_MTEX_PYTHON"):
            rows = (beside_peer(name, Path(folder)) for name in REAL_MAPS)
            table(["map", "mfdask: grains", "MTEX for Python: grains", "differing"], rows)
        if "MFDASK_DATA" in os.environ:
            real = product(("twinned nickel", "nickel alloy"), SPOILT)
            table(
                header,
                (against_peer(spoilt_maps(*each, options, Path(folder)), options) for each in real),
            )
        header = ["map", "misplaced (grains)", "no filter", "no polishing", "neither"]
        table(header, map(with_steps_left_out, kinds))
    cases = product(CONFUSED, ("60:111", "30:111"))
    header = ["law", "map", "true grains", "misplaced (grains)", "with --pseudo-symmetry"]
    with warnings.catch_warnings(action="ignore"):
        table(header, (with_pseudo_symmetry(*each, options) for each in cases))


if __name__ == "__main__":
    main()
