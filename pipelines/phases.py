"""Label EBSD maps of several phases, so that wrong phases and unindexed points are mended."""

from pathlib import Path

import numpy as np

import mfdask
from pipelines import stand_ins
from pipelines.common import Run, command, show, start


def mend(run: Run, path: Path, name: str) -> tuple[np.ndarray, np.ndarray, list[object]]:
    """Label a map, and return its phases before and after, and its row of the table."""
    field, output = mfdask.open(path), run.out / f"phases-{name}.zarr"
    result = field.mf.label(
        "cover:34.4", weights="gaussian:0.8", phase_distance=1, output=output, overwrite=True
    )
    command("plot", output, output.with_suffix(".png"), "--view", "phases")
    before, after = field.values[..., 4], result.mf.field().values[..., 4]
    inside = result.labels.values >= 0
    before, after = before[inside], after[inside]
    changed = (before != after)[np.isfinite(before)].mean()
    shares = [
        f"{share:.1%}" for share in (np.isnan(before).mean(), np.isnan(after).mean(), changed)
    ]
    return before, after, [name, result.sizes["prior"], 447, result.iterations, *shares]


def main(run: Run) -> None:
    # Only a generated map has true phases, so it is labelled in any case.
    points, truth = stand_ins.rock(40 if run.small else 200, 3, wrong=0.1, missing=0.15)
    path = run.out / "phases.ctf"
    stand_ins.write_ctf(path, points, [stand_ins.FORSTERITE, stand_ins.IRON, stand_ins.MAGNESIUM])
    before, after, row = mend(run, path, "generated")
    rows = [row] + [mend(run, real, "rock")[2] for real in run.data("ebsd/mtex_data.ctf") or ()]
    show(["map", "priors", "in the paper", "iterations", "missing", "after", "phase changed"], rows)
    right = [(phases == truth.ravel()).mean() for phases in (before, after)]
    print(f"Points of the generated map with their true phase: {right[0]:.1%}, then {right[1]:.1%}")


if __name__ == "__main__":
    start(main, __doc__)
