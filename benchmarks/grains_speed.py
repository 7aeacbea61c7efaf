"""The time for tiny grains against that for large ones."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np

import mfdask
from benchmarks.measure import hardware, table, timed
from pipelines.polycrystal import Kind, as_field, measured, random_orientations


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
    parser.add_argument("--side", type=int, default=1002)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    print(hardware())
    header = [f"grains on {options.side}² pixels", "true", "found", "time", "ratio"]
    table(header, by_grain_size(options.side, options.repeats))


if __name__ == "__main__":
    main()
