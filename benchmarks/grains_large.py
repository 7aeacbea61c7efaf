"""A map of 100 megapixels and 250,000 grains, within a memory budget.

    python -m benchmarks.grains_large

The input is a mosaic of one generated map, and each copy is rotated differently. At full size, the
run needs about 6 GB of disk under TMPDIR.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from zarr.storage import LocalStore

from benchmarks.measure import hardware, peak, table
from mfdask.crystal.quaternions import multiply
from pipelines.polycrystal import KINDS, as_field, polycrystal, random_orientations


def write_mosaic(path: Path, *, side: int, grains: int, copies: int, kind: str) -> int:
    """Write `copies` × `copies` rotated copies of one map, and return the number of grains."""
    field, truth = polycrystal((side, side), grains, KINDS[kind])
    rotations = random_orientations(copies**2, np.random.default_rng(1)).reshape(copies, copies, 4)

    def rotated_copy(block_id: tuple[int, ...]) -> np.ndarray:
        points = field.values.copy()
        matrix = multiply(rotations[block_id[:2]], np.eye(4)).astype(np.float32)
        points[..., :4] = points[..., :4] @ matrix
        return points

    chunks = (side,) * copies, (side,) * copies, (5,)
    points = da.map_blocks(rotated_copy, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    mosaic = as_field(points.rechunk((512, 512, 5))).to_dataset(name="field")
    mosaic.to_zarr(LocalStore(path), consolidated=False, encoding={"field": {"compressors": None}})
    return copies**2 * len(np.unique(truth))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=2000, help="pixels along one copy")
    parser.add_argument("--grains", type=int, default=10_000, help="grains in one copy")
    parser.add_argument("--copies", type=int, default=5, help="copies along each axis")
    parser.add_argument("--kind", choices=list(KINDS), default="clean")
    parser.add_argument("--memory", default="2GB")
    options = parser.parse_args(arguments)
    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "map.zarr"), Path(folder, "grains.zarr")
        true = write_mosaic(
            source,
            side=options.side,
            grains=options.grains,
            copies=options.copies,
            kind=options.kind,
        )
        command = [sys.executable, "-m", "mfdask", "grains", source, output]
        usage = peak([*command, "--memory", options.memory, "--json"])
    cells = [f"{options.side * options.copies}²", true, json.loads(usage.stdout)["grains"]]
    cells += [options.memory, f"{usage.peak_bytes / 1e6:.0f} MB", f"{usage.seconds:.0f} s"]
    table(["pixels", "true grains", "grains found", "budget", "peak memory", "time"], [cells])


if __name__ == "__main__":
    main()
