"""Label an EBSD map of twinned magnesium, with a random cover of its orientations as priors."""

import numpy as np
from scipy import ndimage

import mfdask
from pipelines import stand_ins
from pipelines.common import Run, command, show, start

# The paper's distance is half the misorientation, so its 0.3 is 34.4°. Had it meant the whole
# angle, that would be 17.2°.
RADII = (34.4, 17.2)


def count_regions(labels: np.ndarray) -> int:
    """Return the number of connected regions of equal labels."""
    return sum(ndimage.label(labels == label)[1] for label in np.unique(labels))


def main(run: Run) -> None:
    if paths := run.data("ebsd/mtex_twins.ctf"):
        path = paths[0]
    else:
        path = run.out / "magnesium.ctf"
        points, _ = stand_ins.rock(40 if run.small else 150, 1, wrong=0.02, missing=0.01)
        stand_ins.write_ctf(path, points, [stand_ins.MAGNESIUM])
    field = mfdask.open(path)
    rows = []
    for radius in RADII[: 1 if run.small else None]:
        output = run.out / f"magnesium-{radius:.0f}.zarr"
        result = field.mf.label(
            f"cover:{radius}", weights="gaussian:0.8", output=output, overwrite=True
        )
        nearest = field.mf.label(result, variant="nearest")
        counts = [count_regions(each.labels.values) for each in (nearest, result)]
        rows.append([radius, result.sizes["prior"], 31, result.iterations, *counts])
        command("plot", output, output.with_suffix(".png"))
    show(
        ["cover, degrees", "priors", "in the paper", "iterations", "regions, nearest", "filter"],
        rows,
    )


if __name__ == "__main__":
    start(main, __doc__)
