"""Count how often a lazy input is computed, and measure the peak memory on awkward inputs."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

import mfdask
from benchmarks.auto_fields import real_file
from benchmarks.inputs import command, options
from benchmarks.measure import table
from pipelines import generated

_GRAPHS = {
    "`map_blocks`": lambda x: x,
    "`map_overlap`": lambda x: x.map_overlap(np.abs, depth={0: 2, 1: 2}, boundary="reflect"),
    "`rechunk`": lambda x: x.rechunk((8, -1, -1)),
    "`x / x.max()`": lambda x: x / x.max(),
}


def computations(side: int) -> Iterator[list[Any]]:
    field = generated.colours((side, side), 20, 5, 0.1).field
    calls: Counter[Any] = Counter()

    def count(block: np.ndarray, block_id: Any = None) -> np.ndarray:
        calls[block_id] += 1
        return block

    lazy = da.from_array(field, (side // 8, side // 8, 3)).map_blocks(count, meta=field[:0])
    for name, step in _GRAPHS.items():
        row = [name]
        for auto in (False, True):
            calls.clear()
            mfdask.label(step(lazy), 5, auto=auto, chunks=side // 4)
            row.append(max(calls.values()))
        yield row


def peaks(folder: Path, small: bool) -> Iterator[list[Any]]:
    def row(work: str, field: str, *words: Any) -> list[Any]:
        usage, _ = command(
            "label", folder / field, folder / "out.zarr", *words, "--memory", "700MB"
        )
        return [work, f"{usage.seconds:.1f}", usage.memory]

    rng = np.random.default_rng(0)
    count = 900 if small else 90_000
    slices = np.arange(16) > rng.integers(0, 16, (count, 1, 1))
    slices = slices + 0.3 * rng.standard_normal((count, 16, 16), np.float32)
    xr.DataArray(slices, dims=["t", "y", "x"], name="field").to_netcdf(folder / "slices.nc")
    np.save(folder / "two.npy", [0.0, 1.0])
    two = ["--priors", folder / "two.npy"]
    yield row(f"{count:,} slices of 16², `--each`", "slices.nc", *two, "--each", "t")

    shape = (8, 64, 64) if small else (64, 2048, 2048)
    volume = zarr.create_array(
        folder / "wide.zarr", shape=shape, chunks=(1, *shape[1:]), dtype="f4"
    )
    for z in range(shape[0]):
        volume[z] = (np.indices(shape[1:]).sum(axis=0) + z) // 100 % 2
    yield row(f"{shape[0]} × {shape[1]}², one slice to a chunk", "wide.zarr", *two, "--ndim", 3)

    if small:
        np.save(folder / "bands.npy", rng.random((20, 20, 200)))
        yield row("200 bands", "bands.npy", "--priors", 2, "--ndim", 2)
    elif path := real_file("labelled", "pines.npz"):
        with np.load(path) as data:
            np.save(folder / "pines.npy", data["field"])
            np.save(folder / "marks.npy", data["marks"][0])
        for name, priors in (("from marks", folder / "marks.npy"), ("K=16", 16)):
            words = ["--priors", priors, "--auto", "--ndim", 2]
            yield row(f"pines 145² × 200, `--auto`, {name}", "pines.npy", *words)


def main(arguments: list[str] | None = None) -> None:
    chosen = options(__doc__, ["lazy", "peaks"], arguments)
    if "lazy" in chosen.only:
        header = ["64 blocks, after", "Most computations of a block", "With `--auto`"]
        table(header, computations(64 if chosen.small else 1024))
    if "peaks" in chosen.only:
        with tempfile.TemporaryDirectory() as folder:
            table(["With `--memory 700MB`", "Seconds", "Peak"], peaks(Path(folder), chosen.small))


if __name__ == "__main__":
    main()
