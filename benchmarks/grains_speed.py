"""The time that `grains` takes for a map of tiny grains, against one of large grains."""

import argparse
from collections.abc import Iterator
from functools import partial

import mfdask
from benchmarks.measure import hardware, table, timed
from pipelines.polycrystal import square_grains


def by_grain_size(side: int, repeats: int) -> Iterator[list[object]]:
    """Yield a table row for square grains that are 100 pixels wide, and one for 3 pixels."""
    baseline = 0.0
    for width in (100, 3):
        field, truth = square_grains((side, side), width)
        seconds, result = timed(partial(mfdask.grains, field), repeats)
        baseline = baseline or seconds
        found, ratio = result.sizes["grain"], seconds / baseline
        yield [f"{width}×{width}", truth.max() + 1, found, f"{seconds:.2f} s", f"{ratio:.2f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=1002)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    print(hardware())
    header = [f"grains on {options.side}² pixels", "true grains", "grains found", "time", "ratio"]
    table(header, by_grain_size(options.side, options.repeats))


if __name__ == "__main__":
    main()
