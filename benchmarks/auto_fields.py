"""The fields on which `--auto` is measured: real ones from MFDASK_DATA, and generated ones."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import mfdask
from pipelines import generated

# For each field with reference labels: its manifold, and the side and number of marks per class.
LABELLED = {
    "flevoland": ("spd", 5, 5),
    "sandstone": ("euclidean", 5, 15),
    "landsat": ("euclidean", 3, 15),
    "pines": ("euclidean", 1, 10),
    "texmos3": ("texture", 15, 4),
}
_LINE, _PLANE, _CUBE = (288**2,), (288, 288), (48, 48, 48)
_EUCLIDEAN = mfdask.Euclidean()


class Labelled(NamedTuple):
    """A field with reference labels, which are 0 where unknown, and several sets of marks."""

    name: str
    field: np.ndarray
    manifold: str
    labels: np.ndarray
    marks: list[np.ndarray]

    def share_right(self, found: np.ndarray, marks: np.ndarray) -> float:
        scored = (self.labels > 0) & (marks == 0)
        return float(np.mean(found[scored] == self.labels[scored]))


def real_file(*parts: str) -> Path | None:
    path = Path(os.environ.get("MFDASK_DATA", ""), *parts)
    if not path.exists():
        print(f"There is no {path}, so it is left out.", file=sys.stderr)
    return path if path.exists() else None


def labelled_fields() -> Iterator[Labelled]:
    for name, (manifold, _, _) in LABELLED.items():
        if path := real_file("labelled", f"{name}.npz"):
            with np.load(path) as data:
                yield Labelled(name, data["field"], manifold, data["labels"], list(data["marks"]))


def random_marks(labels: np.ndarray, side: int, count: int, seed: int) -> np.ndarray:
    """Draw `count` squares on each class, each cut to the class."""
    rng = np.random.default_rng(seed)
    marks = np.zeros(labels.shape, np.uint8)
    for number in np.unique(labels[labels > 0]):
        own = labels == number
        inner = ndimage.minimum_filter(own, side)
        centres = np.argwhere(inner if inner.sum() >= count else own)
        for centre in centres[rng.permutation(len(centres))[: min(count, own.sum() // 2 + 1)]]:
            box = tuple(slice(max(n - side // 2, 0), n + side // 2 + 1) for n in centre)
            marks[box][own[box]] = number
    return marks


def with_other_marks(field: Labelled, *, halved: bool, seed: int = 200) -> Labelled:
    """Return the field with three new sets of marks, or its right half with fewer marks."""
    _, side, count = LABELLED[field.name]
    part = np.s_[:, field.labels.shape[1] // 2 :] if halved else np.s_[:]
    labels, count = field.labels[part], (count + 1) // 2 if halved else count
    marks = [random_marks(labels, side, count, seed + n) for n in range(3)]
    name = f"{field.name}, {'right half, half the marks' if halved else 'new marks'}"
    return Labelled(name, field.field[part], field.manifold, labels, marks)


def stretched_colours(side: int, seed: int = 0) -> Labelled:
    """Return cells whose noise is long and thin, like that of uneven lighting, with marks."""
    sample = generated.colours((side, side), max(side**2 // 900, 6), 6, 0.03, seed)
    light = np.random.default_rng(seed).normal(0, 1, (side, side, 1))
    field = (sample.field * 0.3 + light * [0.6, 0.5, 0.4]).astype("f4")
    labels = sample.truth + 1
    return Labelled("stretched noise", field, "euclidean", labels, [random_marks(labels, 3, 5, 0)])


def outex_mosaics() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the Outex mosaics of five textures, each with its classes."""
    if not (folder := real_file("outex")):
        return []
    truth = mfdask.open(folder / "gt.png").values
    truth = np.unique(truth, return_inverse=True)[1].reshape(truth.shape)
    return [(mfdask.open(path).values, truth) for path in sorted(folder.glob("0*.png"))]


def brodatz_mosaic(seed: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return cells of four of the six Brodatz textures, with equal means, and their classes."""
    if not (folder := real_file("textures")):
        return None
    rng = np.random.default_rng(seed)
    paths = sorted(folder.glob("sipi_1.1.*.tiff"))
    images = np.array([mfdask.open(paths[n]).values[:448, :448] for n in rng.permutation(6)[:4]])
    images = images - images.mean(axis=(1, 2), keepdims=True)
    truth = generated.cells((448, 448), 8, rng) % 4
    return np.take_along_axis(images + 128, truth[None], axis=0)[0].astype("f4") / 255, truth


def other_generated() -> dict[str, tuple[generated.Sample, Any]]:
    """Return generated fields with other sizes of cells, noise and axes than `quality` has."""
    volume = generated.colours(_CUBE, 60, 8, 0.5, 73)
    misindexed = generated.orientations(_PLANE, 414, 30, 2, 15, wild=0.3, unindexed=0.1)
    return {
        "colours, tiny cells": (generated.colours(_PLANE, 2764, 12, 0.1, 11), _EUCLIDEAN),
        "colours, heavy noise": (generated.colours(_PLANE, 12, 4, 1.5, 12), _EUCLIDEAN),
        "colours on a line": (generated.colours(_LINE, 1382, 5, 0.3, 13), _EUCLIDEAN),
        "colours in a volume": (volume, _EUCLIDEAN),
        "tensors in a volume": (generated.tensors(_CUBE, 40, 6, 0.9, 14), mfdask.SPD()),
        "orientations, 30% misindexed": (misindexed, mfdask.Orientation("cubic")),
    }


def generated_aside() -> dict[str, tuple[generated.Sample, Any]]:
    """Return generated fields that had no part in making the rules."""
    colours = {
        "colours, small cells": generated.colours(_PLANE, 1200, 9, 0.16, 71),
        "colours, noise of 1.2": generated.colours(_PLANE, 20, 5, 1.2, 72),
        "colours in a slab": generated.colours((20, 80, 80), 45, 7, 0.6, 76),
    }
    unindexed = generated.orientations(_PLANE, 700, 16, 6, 75, wild=0.1, unindexed=0.2)
    return {name: (sample, _EUCLIDEAN) for name, sample in colours.items()} | {
        "2×2 tensors": (generated.tensors(_PLANE, 50, 7, 1.3, 74, order=2), mfdask.SPD()),
        "orientations, 20% unindexed": (unindexed, mfdask.Orientation("cubic")),
    }


def small_pores(side: int, seed: int) -> Labelled:
    """Return two blurred phases with pores of a few pixels, and three sets of marks."""
    rng = np.random.default_rng(seed)
    phases, pores = (ndimage.gaussian_filter(rng.normal(size=(side, side)), s) for s in (8, 1))
    labels = np.where(pores > 0.45, 3, 1 + (phases > 0))
    field = np.array([0, 0.5, 0.8, 0.1])[labels] + rng.normal(0, 0.2, labels.shape)
    field = ndimage.gaussian_filter(field, 0.7).astype("f4")
    marks = [random_marks(labels, 3, 8, seed + n) for n in range(3)]
    return Labelled("small pores", field, "euclidean", labels, marks)
