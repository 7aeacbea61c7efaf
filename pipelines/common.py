"""What the pipelines share: their options, the paper's data, and their tables and figures."""

import argparse
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

from mfdask.cli import main as command_line


@dataclass(frozen=True)
class Run:
    """The options of a pipeline: the folder to write to, and whether to run on small data."""

    out: Path
    small: bool

    def data(self, *names: str) -> list[Path] | None:
        """Return the files under MFDASK_DATA, or say why they cannot be used and return None."""
        folder = os.environ.get("MFDASK_DATA")
        paths = [Path(folder or "", name) for name in names]
        if self.small:
            reason = "This is a small run"
        elif not folder:
            reason = "MFDASK_DATA is not set"
        elif absent := [path for path in paths if not path.exists()]:
            reason = f"There is no {absent[0]}"
        else:
            return paths
        print(f"{reason}, so generated data stand in; the figures are not comparable.")
        return None

    def figure(self, name: str, images: Mapping[str, np.ndarray], columns: int = 0) -> None:
        """Save images in a grid. Each is RGB or grey from 0 to 1, or labels as integers."""
        columns = columns or len(images)
        rows = math.ceil(len(images) / columns)
        shape = next(iter(images.values())).shape
        size = (2.4 * columns, (2.4 * shape[0] / shape[1] + 0.3) * rows)
        figure = Figure(figsize=size, layout="constrained")
        for n, (title, image) in enumerate(images.items(), 1):
            axes = figure.add_subplot(rows, columns, n)
            if image.dtype.kind == "i":
                image = np.where(image[..., None] < 0, 1, colormaps["tab10"](image % 10))
            axes.imshow(np.nan_to_num(image).clip(0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, size=9)
            axes.set_axis_off()
        figure.savefig(self.out / name, dpi=100 if max(shape[:2]) <= 200 else 220)
        print(f"Wrote {self.out / name}")


def show(heading: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a table with aligned columns."""
    lines = [[str(cell) for cell in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def command(*words: object) -> None:
    """Run ``mfdask WORDS --overwrite`` as a shell would, but without starting Python again."""
    command_line([*map(str, words), "--overwrite"], standalone_mode=False)


def shrink(picture: Path) -> None:
    """Give a picture a palette, so that it takes a third of the space in the docs."""
    with Image.open(picture) as image:
        colours = image.convert("RGB")
    colours.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(picture, optimize=True)


def start(main: Callable[[Run], None], description: str | None) -> None:
    """Read the options from the command line, and run a pipeline."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder to write to")
    parser.add_argument("--small", action="store_true", help="run quickly, on generated data")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    main(Run(options.out, options.small))
