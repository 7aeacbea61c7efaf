"""From a .ctf file to a grain table, beside MTEX; and the time for tiny grains against large ones.

    MFDASK_MTEX_PYTHON=mtex/bin/python python -m benchmarks.grains_speed

Both programs first run on a small map, so that they are compiled and in the page cache. Times are
of whole processes. mfdask writes its whole result on the way, and MTEX only the table.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mfdask
from benchmarks.measure import hardware, peak, table, timed
from mfdask.io.ebsd import writers
from pipelines.polycrystal import KINDS, Kind, as_field, measured, polycrystal, random_orientations

PEER = Path(__file__).with_name("grains_peer.py")


def against_mtex(side: int, count: int, kind: str, folder: Path) -> Iterator[list[object]]:
    small, large, output = folder / "small.ctf", folder / "large.ctf", folder / "grains.csv"
    writers.write(polycrystal((96, 96), 20, KINDS[kind]).field, small)
    field, truth = polycrystal((side, side), count, KINDS[kind])
    writers.write(field, large)
    yield ["truth", len(np.unique(truth)), "", ""]
    del field, truth
    commands = {"mfdask": [sys.executable, "-m", "mfdask", "grains", "--overwrite"]}
    if python := os.environ.get("MFDASK_MTEX_PYTHON"):
        commands["MTEX"] = [python, PEER, "table", "5", "5"]
        # It is faster if it leaves in the specks, but then its grains are not comparable.
        commands["MTEX, no minimum size"] = [python, PEER, "table", "5", "1"]
    for name, command in commands.items():
        peak([*command, small, output])
        usage = peak([*command, large, output])
        found = len(output.read_text(encoding="utf-8").splitlines()) - 1
        yield [name, found, f"{usage.seconds:.1f} s", f"{usage.peak_bytes / 1e6:.0f} MB"]


def by_grain_size(side: int, repeats: int) -> Iterator[list[object]]:
    rng, baseline = np.random.default_rng(0), 0.0
    for width in (100, 3):
        rows, columns = np.indices((side, side)) // width
        true = random_orientations((rows.max() + 1) ** 2, rng)[rows * (rows.max() + 1) + columns]
        turns = rng.normal(0, 1, (side, side, 3))
        field = as_field(measured(true, turns, np.zeros((side, side), bool), Kind(), rng))
        seconds, result = timed(partial(mfdask.grains, field), repeats)
        baseline = baseline or seconds
        counts = (rows.max() + 1) ** 2, result.sizes["grain"]
        yield [f"{width}×{width}", *counts, f"{seconds:.2f} s", f"{seconds / baseline:.2f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=2000)
    parser.add_argument("--grains", type=int, default=10_000)
    parser.add_argument("--kind", choices=list(KINDS), default="clean")
    parser.add_argument("--tiny-side", type=int, default=1002, help="of the map of 3×3 grains")
    parser.add_argument("--repeats", type=int, default=3, help="of that map")
    options = parser.parse_args(arguments)
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        rows = against_mtex(options.side, options.grains, options.kind, Path(folder))
        table([f"{options.side}² pixels, {options.kind}", "grains", "time", "memory"], rows)
    header = [f"grains on {options.tiny_side}² pixels", "true", "found", "time", "ratio"]
    table(header, by_grain_size(options.tiny_side, options.repeats))


if __name__ == "__main__":
    main()
