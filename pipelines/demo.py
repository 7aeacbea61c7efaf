"""Generate a noisy EBSD map, find its grains, and write a picture and a report."""

import mfdask
from pipelines import stand_ins
from pipelines.common import Run, command, shrink, start
from pipelines.polycrystal import KINDS, misplaced, polycrystal


def main(run: Run) -> None:
    shape, count = ((40, 56), 8) if run.small else ((160, 224), 70)
    field, truth = polycrystal(shape, count, KINDS["noisy"], seed=1)
    scan = run.out / "polycrystal.ctf"
    labels = run.out / "labels.zarr"
    grains = run.out / "grains.zarr"
    picture = run.out / "polycrystal.png"
    stand_ins.write_ctf(scan, field.values, [stand_ins.IRON])
    print(f"Wrote {scan}: {count} grains, with misindexed and unindexed points.\n")

    print("The paper's filter, with priors learned from the map:")
    command(
        "label", scan, labels, "--priors", count, "--weights", "gaussian:0.8", "--cutoff", 15, "-q"
    )
    print("\nIts grains, with the default options:")
    command("grains", scan, grains, "-q")
    wrong = misplaced(mfdask.open(grains, variable="grain_id").values, truth)
    print(f"\n{1 - wrong:.1%} of the points are in their true grain.")

    command("plot", grains, picture)
    shrink(picture)
    command("report", grains)


if __name__ == "__main__":
    start(main, __doc__)
