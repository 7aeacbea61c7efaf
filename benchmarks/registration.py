"""Maps cut into tiles and stacks with shifted slices, as `assemble` puts them together again.

    python -m benchmarks.registration

The real maps are read from MFDASK_DATA, and left out without it. `benchmarks.parents` measures the
memory for 100 tiles.
"""

import argparse
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import mfdask
from benchmarks.measure import hardware, table
from pipelines.cutting import cut_into_tiles, shift_slices, write_pieces
from pipelines.polycrystal import KINDS, as_field, polycrystal

Rows = Iterator[list[object]]

_LARGE_GRAIN = 20  # pixels
# The file of each real map, and its number of tiles along y and x.
MAPS = {
    "nickel alloy": ("defdap_testDataEBSD.cpr", (2, 3)),
    "magnesium": ("mtex_twins.ctf", (2, 2)),
    "bainite, two phases, hexagonal": ("pyebsd_ADI.ang", (2, 2)),
    "duplex steel, two phases": ("orix_sdss_ferrite_austenite.ang", (2, 2)),
    "nickel": ("ebsdlib_EdaxAngOnly.h5", (2, 2)),
    "copper, a few grains, hexagonal": ("ebsdlab_EBSD.ang", (2, 2)),
}


def _real(name: str) -> xr.DataArray | None:
    path = Path(os.environ.get("MFDASK_DATA", ""), "ebsd", name)
    if not path.exists():
        print(f"There is no {path}, so it is left out.", file=sys.stderr)
        return None
    return mfdask.open(path).compute()


def _grains(field: xr.DataArray, **options: object) -> int:
    return mfdask.grains(field, **options).sizes["grain"]


def _all_and_large(field: xr.DataArray) -> tuple[int, int]:
    pixels = mfdask.grains(field)["grain_pixels"]
    return pixels.size, int((pixels >= _LARGE_GRAIN).sum())


def exact_places(field: xr.DataArray, corners: object) -> int:
    """Return how many maps are at their true place, apart from a shift that all of them share."""
    errors = np.array(field.attrs["assembly"]["offset"]) - corners
    return int(np.unique(errors.round(), axis=0, return_counts=True)[1].max())


def _change(counts: list[int], true: object) -> str:
    changes = 100 * (np.divide(counts, true) - 1)
    return f"{changes.min():+.1f} to {changes.max():+.1f}%"


def tiles(seeds: range) -> Rows:
    """Each tile gets a noise of 0.5° and 10% unindexed points. Tiles share 30 pixels.

    That noise changes the grains by itself, so they are also compared with those of the whole map
    after the same treatment.
    """
    for title, (name, counts) in MAPS.items():
        if (whole := _real(name)) is None:
            continue
        exact, found, uncut = 0, [], []
        for seed in seeds:
            pieces = list(cut_into_tiles(whole, counts, seed=seed))
            field = mfdask.assemble([each.field for each in pieces], layout="tiles")
            exact += exact_places(field, [each.corner for each in pieces])
            found.append(_all_and_large(field))
            uncut.append(_grains(next(cut_into_tiles(whole, (1, 1), seed=seed)).field))
        (true, true_large), (found, large) = _all_and_large(whole), np.transpose(found)
        places = f"{exact} of {len(seeds) * math.prod(counts)}"
        changes = _change(found, true), _change(uncut, true), _change(large, true_large)
        yield [title, places, true, *changes]


def slices(seeds: range, small: bool) -> Rows:
    """Slices are shifted by σ = 4 pixels. Grains are counted in the region that they share."""
    generated = polycrystal((3 if small else 24, 128, 128), 400, KINDS["clean"]).field
    slanted = as_field(np.stack([each[:, z : z + 104] for z, each in enumerate(generated.values)]))
    cases = {
        "real, 8 × 40 × 35": (_real("mtex_3d"), {}),
        "real, 2 × 201 × 189, as windows": (_real("simplnx_in100.h5ebsd"), {"margin": 12}),
        "generated, 24 × 128 × 128": (generated, {}),
        "the same, as windows of 104²": (generated, {"margin": 12}),
        "the windows, also rotated by σ = 2°": (generated, {"margin": 12, "degrees": 2}),
        "grains slanted by 1 pixel a slice": (slanted, {}),
    }
    for title, (volume, how) in list(cases.items())[3:4] if small else cases.items():
        if volume is None:
            continue
        exact, error, after, true = 0, 0, [], []
        for seed in seeds:
            pieces = list(shift_slices(volume, 4, seed=seed, **how))
            field = mfdask.assemble([each.field for each in pieces], layout="slices")
            corners, record = np.array([each.corner for each in pieces]), field.attrs["assembly"]
            exact += exact_places(field, corners)
            after.append(_grains(field, region=record["shared_region"]))
            # This is the same box in the original volume.
            moved = np.median(corners - record["offset"], axis=0).astype(int)
            spans = [map(int, span[2:].split(":")) for span in record["shared_region"].split(",")]
            box = [slice(a + n, b + n) for (a, b), n in zip(spans, moved, strict=True)]
            true.append(_grains(volume[:, *box]))
            error = max(error, abs(corners - record["offset"] - moved).max())
        before = _grains(_as_stated(pieces)) / _grains(_as_true(volume, how)) - 1
        aligned = mfdask.assemble(volume, layout="slices").attrs["assembly"]
        moved = np.count_nonzero(np.any(aligned["shift"], axis=1) | np.array(aligned["turn"], bool))
        places = f"{exact} of {len(seeds) * len(volume)}"
        yield [title, places, f"{error:g}", f"{before:+.0%}", _change(after, true), moved]


def _as_stated(pieces: list) -> xr.DataArray:
    """Return the volume that the slices make at their stated places."""
    with tempfile.TemporaryDirectory() as folder:
        write_pieces(pieces, Path(folder))
        return mfdask.open(folder, z_step=1).compute()


def _as_true(volume: xr.DataArray, how: dict) -> xr.DataArray:
    inner = slice(how["margin"], -how["margin"]) if how else slice(None)
    return volume[:, inner, inner]


def main(arguments: list[str] | None = None) -> None:
    parts = ["tiles", "slices"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--small", action="store_true", help="only check that the parts run")
    options = parser.parse_args(arguments)
    print(hardware())
    seeds = range(10, 11 if options.small else 15)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if "tiles" in options.only:
            header = ["map", "exact places", "grains", "assembled", "uncut, with the same noise"]
            header += [f"assembled, of {_LARGE_GRAIN} pixels or more"]
            table(header, tiles(seeds))
        if "slices" in options.only:
            header = ["stack", "exact places", "largest error", "grains before", "after"]
            header += ["slices moved if aligned"]
            table(header, slices(seeds[:2], options.small))


if __name__ == "__main__":
    main()
