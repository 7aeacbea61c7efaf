"""Misplaced pixels on maps with known grains: mfdask's defaults, and MTEX at its best.

    MFDASK_MTEX_PYTHON=mtex/bin/python python -m benchmarks.grains_accuracy

For each kind of map, MTEX gets the setting that does best on it, and its gaps are filled from the
nearest grain. Without the variable, its columns stay empty.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt

import mfdask
from benchmarks.measure import table
from mfdask.io.ebsd import writers
from pipelines.polycrystal import KINDS, misplaced, polycrystal

PEER = Path(__file__).with_name("grains_peer.py")


def filled(grains: np.ndarray) -> np.ndarray:
    return grains[tuple(distance_transform_edt(grains < 0, return_indices=True)[1])]


def scores(maps: list[np.ndarray], truths: list[np.ndarray]) -> tuple[float, int]:
    """The mean share of misplaced pixels, and the number of grains in all the maps."""
    share = np.mean([misplaced(*pair) for pair in zip(maps, truths, strict=True)])
    return float(share), sum(len(np.unique(each[each >= 0])) for each in maps)


def row(name: str, options: argparse.Namespace, folder: Path) -> list[object]:
    shape, seeds = (options.side,) * 2, range(options.first_seed, options.first_seed + options.maps)
    samples = [polycrystal(shape, options.grains, KINDS[name], seed) for seed in seeds]
    truths, paths = [s.truth for s in samples], [folder / f"{name}-{seed}.ctf" for seed in seeds]
    for sample, path in zip(samples, paths, strict=True):
        writers.write(sample.field, path)
    share, count = scores([mfdask.grains(path)["grain_id"].values for path in paths], truths)
    cells = [name, scores(truths, truths)[1], count, f"{share:.2%}"]
    if not (python := os.environ.get("MFDASK_MTEX_PYTHON")):
        return [*cells, "", "", "", ""]
    command = [python, PEER, "maps", options.angles, options.sizes, *paths]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    found = [dict(np.load(f"{path}.npz")) for path in paths]
    tried = {key: scores([filled(each[key]) for each in found], truths) for key in found[0]}
    best = min(tried, key=tried.__getitem__)
    return [*cells, best, tried[best][1], f"{tried[best][0]:.2%}", f"{share / tried[best][0]:.2f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=160)
    parser.add_argument("--grains", type=int, default=50)
    parser.add_argument("--maps", type=int, default=5, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--angles", default="2,3,4,5,7.5,10", help="for MTEX to choose from")
    parser.add_argument("--sizes", default="2,3,5", help="likewise, its minPixel")
    options = parser.parse_args(arguments)
    header = ["map", "true grains", "mfdask: grains", "misplaced"]
    header += ["MTEX: best setting", "grains", "misplaced", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        table(header, (row(name, options, Path(folder)) for name in KINDS))


if __name__ == "__main__":
    main()
