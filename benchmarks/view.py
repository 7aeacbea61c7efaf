"""Measure how soon the viewer shows new labels after a stroke on a 2048³ field, and its memory.

The real window is driven with the mouse. Without a screen, it runs under xvfb-run.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from benchmarks.inputs import as_bytes, command, options
from benchmarks.measure import peak, table
from pipelines import generated
from tests.viewer.fields import inner_pixels

CHUNK, TILE = 64, (64, 256, 256)
# The job labels this many more slices and pixels on each side of the view.
MARGINS = 20, 48, 48


def write_volume(path: Path, side: int) -> np.ndarray:
    """Store a grey volume of which every chunk has data, and return the classes of one tile.

    The tile repeats, and its copies are links to its files, so the volume takes little disk space.
    """
    rng = np.random.default_rng(0)
    truth = 1 + generated.cells(tuple(n // 2 for n in TILE), 40, rng) % 3
    truth = np.kron(truth, np.ones((2, 2, 2), int))
    array = zarr.create_array(
        path, shape=(side,) * 3, chunks=(CHUNK,) * 3, dtype="u1", dimension_names=list("zyx")
    )
    array[tuple(map(slice, TILE))] = as_bytes(truth / 4 + rng.normal(0, 0.12, TILE))
    for index in np.ndindex(array.cdata_shape):
        own, first = (
            path.joinpath("c", *map(str, each))
            for each in (index, np.mod(index, np.array(TILE) // CHUNK))
        )
        if own != first:
            own.parent.mkdir(parents=True, exist_ok=True)
            own.hardlink_to(first)
    return truth


def paint_and_save(folder: Path, features: str, view: int, strokes: int) -> None:
    """Do a user's work in the window, and print the seconds of each stroke."""
    from qtpy.QtWidgets import QApplication

    from tests.viewer.driving import User

    user, truth = User.opening(folder / "field.zarr"), np.load(folder / "truth.npy")
    panel, side = user.panel, user.panel.canvas.field.placement.shape[0]
    user.choose(panel.form.features, features)
    user.look_at((side // 2 + CHUNK // 2, side // 2, side // 2), view)
    box = panel.canvas.in_view()
    truth = truth[np.ix_(*(np.r_[span] % n for span, n in zip(box, TILE, strict=True)))]
    corner, along = np.array([span.start for span in box]), np.array([0, 3, 6])
    places = {n: iter(corner + inner_pixels(truth, n, 99, size=19)) for n in (1, 2, 3)}

    def paint(number: int) -> None:
        pixel = next(places[number])
        user.paint(number, pixel - along, pixel + along)

    for number in (1, 2, 3) * 4:
        paint(number)
    user.settle()
    # Memory levels off only after many choices of the settings.
    for count in range(3 * strokes):
        paint(1 + count % 3)
        user.settle()
    seconds = []
    for count in range(strokes):
        paint(1 + count % 3)
        before, wall, cpu = panel.canvas.preview, time.perf_counter(), time.process_time()
        user.wait(lambda before=before: panel.canvas.preview is not before)
        QApplication.processEvents()
        seconds.append([time.perf_counter() - wall, time.process_time() - cpu])
        first = panel.canvas.preview
        # After a longer pause, the next stroke interrupts the choice of the settings.
        until = time.monotonic() + 0.3 + count % 2
        user.wait(lambda until=until: time.monotonic() > until)
    np.save(folder / "previews.npy", [first.labels, user.settle().labels])
    assert user.finish(panel.save_button).startswith("Saved")
    print(json.dumps([seconds, [[span.start, span.stop] for span in first.box]]))
    user.close()


def rows(kinds: list[str], side: int, view: int, strokes: int) -> Iterator[list[str]]:
    screen = [] if os.environ.get("DISPLAY") else ["xvfb-run", "-a", "-s", "-screen 0 1280x900x24"]
    for features in kinds:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            np.save(folder / "truth.npy", write_volume(folder / "field.zarr", side))
            call = f"paint_and_save(Path({name!r}), {features!r}, {view}, {strokes})"
            usage = peak(
                [*screen, sys.executable, "-c", f"from benchmarks.view import *; {call}"],
                env=os.environ | {"NAPARI_CONFIG": ""},
            )
            seconds, box = map(np.array, json.loads(usage.stdout.splitlines()[-1]))
            wide = np.clip(box + np.outer(MARGINS, [-1, 1]), 0, side)
            region = ",".join(f"{dim}={a}:{b}" for dim, (a, b) in zip("zyx", wide, strict=True))
            command("run", folder / "field.zarr.mfdask/label.toml", "--region", region)
            labels = xr.open_zarr(folder / "field.zarr.mfdask/labels.zarr")["labels"]
            labels = labels[tuple(slice(*ends) for ends in box - wide[:, :1])].values
            yield [
                f"{side}³, by {features}",
                "×".join(map(str, labels.shape[1:])),
                *(f"{each:.2f} s" for each in (*np.median(seconds, axis=0), seconds[:, 0].max())),
                usage.memory,
                *(f"{np.mean(each == labels):.2%}" for each in np.load(folder / "previews.npy")),
            ]


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, ["value", "context"], arguments)
    header = ["field", "view", "median stroke", "its CPU time", "slowest stroke", "memory"]
    sizes = (256, 128, 2) if asked.small else (2048, 512, 8)
    table([*header, "as the job: at once", "after a pause"], rows(asked.only, *sizes))


if __name__ == "__main__":
    main()
