"""Parent grains of generated steel and titanium and of real bainite, beside MTEX for Python.

    MFDASK_MTEX_PYTHON=mtex/bin/python python -m benchmarks.parents

The constants of `parents` were chosen on the seeds 1 to 3, which are not used here. The part
`large` needs about 15 GB of disk under TMPDIR. With --tiles 3 it has 9 megapixels.
"""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mfdask
from benchmarks.grains_large import write_mosaic
from benchmarks.inputs import command
from benchmarks.measure import Usage, hardware, peak, table
from benchmarks.registration import exact_places
from mfdask.crystal.quaternions import multiply
from mfdask.io.ebsd import writers
from mfdask.io.results import open_result
from pipelines import transformed as maps
from pipelines.cutting import cut_into_tiles, write_pieces
from pipelines.polycrystal import Polycrystal

Rows = Iterator[list[object]]

_SEEDS = (11, 12, 13)
_PIXELS_PER_PARENT = 1e6 / 190
_LARGE_GRAIN = 100  # pixels; smaller ones are not counted
_PHASES = {
    maps.STEEL: [
        ("Martensite", (2.87, 2.87, 2.87, 90, 90, 90), 229),
        ("Austenite", (3.6,) * 3 + (90,) * 3, 225),
    ],
    maps.TITANIUM: [
        ("Alpha", (2.95, 2.95, 4.68, 90, 90, 120), 194),
        ("Beta", (3.3,) * 3 + (90,) * 3, 229),
    ],
}
# A "!" keeps MTEX from fitting the relationship, which goes astray on titanium and on the bainite.
_IN_MTEX = {maps.STEEL: "KurdjumovSachs", maps.TITANIUM: "Burgers!"}


def _generated(alloy: maps.Alloy, side: int, seed: int) -> maps.Transformed:
    """Return a map that names the parent phase too, as MTEX needs. Half of steel's are twinned."""
    count = max(round(side * side / _PIXELS_PER_PARENT), 3)
    made = maps.transformed(
        (side, side), count, alloy, twins=0.5 * (alloy is maps.STEEL), seed=seed
    )
    keys = "name", "lattice", "space_group"
    made.field.attrs |= {
        "phases": [dict(zip(keys, each, strict=True)) for each in _PHASES[alloy]],
        "manifold_settings": {"symmetry": [alloy.symmetry, "m-3m"]},
    }
    return made


def _large_grains(ids: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(ids[ids >= 0]) >= _LARGE_GRAIN))


def _mtex(relationship: str, path: Path) -> list[object] | None:
    if not (python := os.environ.get("MFDASK_MTEX_PYTHON")):
        return None
    return [python, Path(__file__).with_name("grains_peer.py"), "parents", relationship, path]


def _by_mtex(field: xr.DataArray, relationship: str, path: Path) -> tuple[np.ndarray, int] | None:
    """Return each point's parent as MTEX finds it, and the number of large grains."""
    if not (words := _mtex(relationship, path)):
        return None
    writers.write(field, path)
    peak(words)
    found = np.load(f"{path}.npz")
    ids, places = found["grains"].ravel(), np.column_stack([found[n].ravel() for n in "yx"])
    is_known = (ids >= 0) & np.isfinite(places).all(axis=1)
    # A point that MTEX has left unindexed takes the nearest grain, since mfdask fills gaps too.
    ids = ids[is_known][KDTree(places[is_known]).query(_places(mfdask.open(path)))[1]]
    # MTEX may turn the map's frame, and the crystal's about its c axis. So the c axes are compared.
    first = field.values.reshape(-1, 5)[:100, :4]
    indexed = np.isfinite(first[:, 0])
    axes = (
        Rotation.from_quat(each[indexed], scalar_first=True).apply([0, 0, 1])
        for each in (first, found["first"])
    )
    to_our_frame = Rotation.align_vectors(*axes)[0].as_quat(scalar_first=True)
    return multiply(to_our_frame, found["means"])[ids], _large_grains(ids)


def _places(field: xr.DataArray) -> np.ndarray:
    y, x = np.meshgrid(field["y"], field["x"], indexing="ij")
    if shifted := field.attrs.get("hexagonal"):
        x[shifted == "odd" :: 2] += (x[0, 1] - x[0, 0]) / 2
    return np.stack([y, x], axis=-1)


def _row(name: str, field: xr.DataArray, true: np.ndarray, count: object, theirs) -> list[object]:
    """Compare the parents with the `true` ones, where those are not NaN."""
    result, known = mfdask.parents(field), np.isfinite(true[..., 0])
    row = [name, count]
    for found in (
        (maps.parent_orientations(result), _large_grains(result["grain_id"].values)),
        theirs,
    ):
        row += (
            [f"{maps.share_right(found[0][known], true[known]):.1%}", found[1]]
            if found
            else ["", ""]
        )
    return row


def accuracy(folder: Path, options: argparse.Namespace) -> Rows:
    for name, alloy in {"steel with twins": maps.STEEL, "titanium": maps.TITANIUM}.items():
        for seed in _SEEDS[: 1 if options.small else None]:
            made = _generated(alloy, options.side, seed)
            theirs = (
                None if options.small else _by_mtex(made.field, _IN_MTEX[alloy], folder / "map.ctf")
            )
            true = made.parents[made.truth]
            yield _row(f"{name}, seed {seed}", made.field, true, _large_grains(made.truth), theirs)


def bainite(folder: Path, _: argparse.Namespace) -> Rows:
    """Hide the austenite, and take the nearest austenite with a CI above 0.1 as the truth."""
    path = Path(os.environ.get("MFDASK_DATA", ""), "ebsd", "pyebsd_ADI.ang")
    if not path.exists():
        print(f"There is no {path}, so the bainite is left out.", file=sys.stderr)
        return
    field = mfdask.open(path).load()
    points, places = field.values, _places(field)
    is_austenite = points[..., 4] == 2
    good = is_austenite & (field["ci"].values > 0.1)
    true = points[good][KDTree(places[good]).query(places)[1], :4]
    true[points[..., 4] != 1] = np.nan
    # One point stays, which is too few for a grain. Without it, MTEX numbers the phases from 0.
    is_austenite.flat[is_austenite.argmax()] = False
    hidden = field.copy(data=np.where(is_austenite[..., None], np.float32("nan"), points))
    theirs = _by_mtex(hidden, "GreningerTrojano!", folder / "map.ang")
    yield _row("bainite, austenite hidden", hidden, true, "about 5", theirs)


def relationship(_: Path, options: argparse.Namespace) -> Rows:
    parallel = (1, 1, 1), (0, 1, 1)
    steels = {
        name: maps.Alloy("m-3m", *zip(parallel, directions, strict=True))
        for name, directions in {
            "ks": [(-1, 0, 1), (-1, -1, 1)],
            "nw": [(-1, -1, 2), (0, -1, 1)],
        }.items()
    }
    for true, alloy in {"gt": maps.STEEL, **steels, "burgers": maps.TITANIUM}.items():
        side = options.side // 2
        count = max(round(side * side / _PIXELS_PER_PARENT), 3)
        seeds = _SEEDS[: 1 if options.small else None]
        fields = [maps.transformed((side, side), count, alloy, seed=seed).field for seed in seeds]
        for start in [true] if true == "burgers" else ["ks", "nw", "gt"]:
            results = (mfdask.parents(field, relationship=start) for field in fields)
            yield [true, start, f"{max(maps.relationship_error(r, alloy) for r in results):.2f}°"]


def _with_cpu(words: list[object]) -> tuple[Usage, float]:
    before = sum(os.times()[2:4])
    return peak(words), sum(os.times()[2:4]) - before


def speed(folder: Path, options: argparse.Namespace) -> Rows:
    path = folder / "map.ctf"
    writers.write(_generated(maps.STEEL, options.side, _SEEDS[0]).field, path)
    commands = {
        "mfdask": [
            sys.executable,
            "-m",
            "mfdask",
            "parents",
            "--overwrite",
            path,
            folder / "out.zarr",
        ]
    }
    if not options.small and (words := _mtex(_IN_MTEX[maps.STEEL], path)):
        commands["MTEX for Python"] = words
    ours = None
    for name, words in commands.items():
        # The first run compiles.
        usage, cpu = min(_with_cpu(words) for _ in range(1 if options.small else 2))
        ours = ours or (usage.seconds, cpu)
        ratios = f"{usage.seconds / ours[0]:.1f}", f"{cpu / ours[1]:.1f}"
        yield [name, f"{usage.seconds:.1f} s", f"{cpu:.1f} s", *ratios, usage.memory]


def large(folder: Path, options: argparse.Namespace) -> Rows:
    """Assemble the tiles of a mosaic of rotated copies of one map, and find its parents."""
    one, count = _generated(maps.STEEL, options.side, _SEEDS[0]), options.tiles
    write_mosaic(folder / "whole.zarr", Polycrystal(one.field, one.truth), count)
    whole = mfdask.open(folder / "whole.zarr")
    corners = write_pieces(cut_into_tiles(whole, (count, count), overlap=40), folder / "tiles")
    shutil.rmtree(folder / "whole.zarr")
    size = f"{options.side * count}², {count**2} tiles"
    usage, _ = command(
        "assemble", folder / "tiles", folder / "map.zarr", "--layout", "tiles", "--memory", "2GB"
    )
    field = mfdask.open(folder / "map.zarr")
    exact = exact_places(field, [corners[file] for file in field.attrs["assembly"]["file"]])
    yield [size, "`assemble`", f"{exact} exact places", usage.memory, f"{usage.seconds:.0f} s"]
    usage, _ = command("parents", folder / "map.zarr", folder / "out.zarr", "--memory", "2GB")
    found = int((open_result(folder / "out.zarr")["grain_pixels"] >= _LARGE_GRAIN).sum())
    true = count**2 * _large_grains(one.truth)
    outcome = f"{found:,} parents for {true:,}"
    yield [size, "`parents`", outcome, usage.memory, f"{usage.seconds:.0f} s"]


_COMPARISON = ["map", "true parents", "within 6°", "parents", "MTEX: within 6°", "MTEX: parents"]
PARTS = {
    accuracy: _COMPARISON,
    bainite: _COMPARISON,
    relationship: ["true relationship", "start", "largest error"],
    speed: ["from a .ctf to parents", "time", "CPU time", "ratio", "ratio of CPU time", "memory"],
    large: ["pixels", "command", "result", "peak memory", "time"],
}


def main(arguments: list[str] | None = None) -> None:
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--small", action="store_true", help="only to see that it runs")
    parser.add_argument("--side", type=int, default=1000, help="of a map, or of a tile")
    parser.add_argument("--tiles", type=int, default=10, help="along each axis of the large map")
    options = parser.parse_args(arguments)
    if options.small:
        options.side, options.tiles = 160, 2
    print(hardware())
    for part, header in PARTS.items():
        if part.__name__ in options.only:
            with tempfile.TemporaryDirectory() as folder:
                table(header, part(Path(folder), options))


if __name__ == "__main__":
    main()
