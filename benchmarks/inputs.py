"""What several benchmarks share: their options, their data, and ways to run mfdask."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import mfdask
from benchmarks.measure import Usage, peak
from pipelines import generated


def options(doc: str, parts: list[str], arguments: list[str] | None) -> argparse.Namespace:
    return parser_of(doc, parts).parse_args(arguments)


def parser_of(doc: str, parts: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc.partition("\n")[0])
    parser.add_argument("--small", action="store_true", help="only to see that it runs")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser


def photograph(name: str, side: int) -> np.ndarray:
    """Return a test image from MFDASK_DATA, cut or tiled to this side, as uint8."""
    path = Path(os.environ.get("MFDASK_DATA", ""), "images", f"{name}.tiff")
    if path.exists():
        image = mfdask.open(path).values
    else:
        print(f"There is no {path}, so a generated image stands in.", file=sys.stderr)
        image = as_bytes(generated.colours((512, 512), 3000, 60, 0.08).field)
    return np.tile(image, (-(-side // 512),) * 2 + (1,))[:side, :side]


def as_bytes(colours: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(colours * 255), 0, 255).astype(np.uint8)


def mosaic(path: Path, tile: np.ndarray, shape: tuple[int, ...]) -> Path:
    """Write a Zarr array with a grid of this shape, by repeating `tile`."""
    ndim = len(shape)
    side = 512 if ndim == 2 else 64
    chunks = (side,) * ndim + tile.shape[ndim:]
    array = zarr.create_array(
        path, shape=shape + tile.shape[ndim:], chunks=chunks, dtype=tile.dtype, compressors=None
    )
    for place in np.ndindex(*(-(-n // t) for n, t in zip(shape, tile.shape, strict=False))):
        box = [
            slice(p * t, min(p * t + t, n))
            for p, t, n in zip(place, tile.shape, shape, strict=False)
        ]
        array[tuple(box)] = tile[tuple(slice(s.stop - s.start) for s in box)]
    return path


def command(*words: Any) -> tuple[Usage, dict[str, Any]]:
    """Run mfdask as a user would, and return its time and memory, and its summary."""
    usage = peak([sys.executable, "-m", "mfdask", *words, "--overwrite", "--json"])
    return usage, json.loads(usage.stdout)


@contextmanager
def one_core() -> Iterator[None]:
    """Pin every thread of this process, and whatever it starts, to one core."""
    cores = os.sched_getaffinity(0)

    def pin(allowed: set[int]) -> None:
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), allowed)

    pin({min(cores)})
    try:
        yield
    finally:
        pin(cores)
