"""Label 200 small scans with --each file, and the same voxels as one field."""

import resource
import tempfile
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.inputs import command, options
from benchmarks.measure import table

# The sizes of two real brains, in voxels of about 3.7 and 3 mm.
SHAPES = {"scans": (72, 72, 36), "tiny": (64, 64, 20)}
DIFFUSIVITIES = [[0.8] * 3, [3.0] * 3, [1.5, 0.4, 0.4], [0.4, 1.5, 0.4], [0.4, 0.4, 1.5], [1.2] * 3]


def scan(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Return a head of six tissues with noisy tensors, as FSL's six components."""
    rng = np.random.default_rng(seed)
    tissue = gaussian_filter(rng.normal(size=(6, *shape)), (0, 3, 3, 3)).argmax(axis=0)
    inside = (
        sum(np.square(axis) for axis in np.ogrid[tuple(slice(-1, 1, n * 1j) for n in shape)]) < 0.8
    )
    noise = np.eye(3) + rng.normal(0, 0.12, (inside.sum(), 3, 3))
    roots = np.sqrt(1e-3 * np.array(DIFFUSIVITIES))[tissue[inside], :, None] * noise
    components = np.zeros((*shape, 6), "f4")
    components[inside] = (roots @ roots.swapaxes(1, 2))[:, *np.triu_indices(3)]
    return components


def save(components: np.ndarray, path: Path) -> None:
    nibabel.save(nibabel.Nifti1Image(components, np.diag([3, 3, 3, 1])), path)


def measured(*words: Any) -> tuple[float, float, str]:
    """Return the time, the CPU time and the memory of a command."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    usage, _ = command("label", *words, "--priors", 6, "--table")
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return usage.seconds, cpu, usage.memory


def compare(shape: tuple[int, ...], count: int) -> list[list[str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths = [folder / f"sub-{n:03}.nii.gz" for n in range(count)]
        joined = np.empty((*shape[:2], count * shape[2], 6), "f4", order="F")
        for n, (path, part) in enumerate(zip(paths, np.split(joined, count, axis=2), strict=True)):
            part[:] = scan(shape, n)
            save(part, path)
        save(joined, folder / "all.nii.gz")
        del joined, part
        measured(*paths[:2], folder / "warm", "--each", "file")
        one = measured(folder / "all.nii.gz", folder / "all.zarr")
        each = measured(*paths, folder / "study", "--each", "file")
    return [
        [
            f"{count} scans of {'×'.join(map(str, shape))}, {how}",
            *(
                f"{ours:.1f} s ({ours / base:.2f}×)"
                for ours, base in zip(row[:2], one, strict=False)
            ),
            row[2],
        ]
        for how, row in (("as one field", one), ("`--each file`", each))
    ]


def main(arguments: list[str] | None = None) -> None:
    given = options(__doc__, list(SHAPES), arguments)
    rows = (row for name in given.only for row in compare(SHAPES[name], 3 if given.small else 200))
    table(["`--priors 6 --table`", "time", "CPU time", "peak memory"], rows)


if __name__ == "__main__":
    main()
