"""Generated inputs in place of the paper's, which cannot be shipped."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import mfdask
from pipelines import generated
from pipelines.common import Run

# Each phase has a name, a unit cell, and Oxford's code for its Laue class.
IRON = ("Iron", "2.87;2.87;2.87\t90;90;90", 11)
MAGNESIUM = ("Magnesium", "3.21;3.21;5.21\t90;90;120", 9)
FORSTERITE = ("Forsterite", "4.76;10.2;5.98\t90;90;90", 3)


def photograph(run: Run, name: str) -> np.ndarray:
    """Return a photograph from MFDASK_DATA, or else coloured cells with noise and thin lines."""
    if paths := run.data(name):
        return mfdask.open(paths[0]).values.astype("f4") / 255
    side = 48 if run.small else 256
    image = generated.colours((side, side), 30, 20, 0.06).field
    image[side // 8 :: side // 4, side // 4 : -side // 4] = 0.95
    return image.clip(0, 1)


def textures(side: int, count: int, seed: int) -> list[np.ndarray]:
    """Return images of noise that differ only in how much they are smoothed along each axis."""
    widths = [(0.4, 0.4), (0.4, 3), (3, 0.4), (1.2, 1.2), (3, 3), (0.8, 0.4)][:count]
    noise = np.random.default_rng(seed).normal(size=(count, side, side))
    smooth = [gaussian_filter(*pair) for pair in zip(noise, widths, strict=True)]
    return [(0.5 + 0.15 * each / each.std()).astype("f4") for each in smooth]


def fibres(side: int) -> np.ndarray:
    """Return a disc of nearly round tensors with thin, winding tracts, and zeros outside."""
    y, x = np.indices((side, side)) / (side - 1) * 2 - 1
    tract = np.abs(np.sin(5 * y + np.sin(4 * x))) < 0.3
    root = np.sqrt(np.where(tract[..., None], [1.6, 0.4, 0.4], 0.8) * 1e-3)
    noise = np.eye(3) + np.random.default_rng(0).normal(0, 0.15, (side, side, 3, 3))
    factor = root[..., None] * noise
    return factor @ factor.swapaxes(-1, -2) * (x * x + y * y < 0.9)[..., None, None]


def write_ctf(path: Path, points: np.ndarray, phases: list[tuple[str, str, int]]) -> None:
    """Write a map of (w, x, y, z, phase) as Oxford's text file, with a step of 0.5 µm."""
    rows, columns = points.shape[:2]
    y, x = np.indices((rows, columns)).reshape(2, -1) * 0.5
    points = points.reshape(-1, 5)
    known = np.isfinite(points).all(axis=1)
    table = np.zeros((len(points), 8))
    rotations = Rotation.from_quat(points[known, :4], scalar_first=True)
    table[known, 5:] = rotations.as_euler("ZXZ", degrees=True) % 360
    table[known, 0] = points[known, 4]
    table[:, 1], table[:, 2] = x, y
    table[~known, 4] = 3  # Oxford's error code for a pattern without a solution
    header = [
        "Channel Text File",
        "Prj\tgenerated",
        "JobMode\tGrid",
        f"XCells\t{columns}",
        f"YCells\t{rows}",
        "XStep\t0.5",
        "YStep\t0.5",
        f"Phases\t{len(phases)}",
        *(f"{cell}\t{name}\t{laue}\t0" for name, cell, laue in phases),
        "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3",
    ]
    np.savetxt(path, table, fmt="%.7g", delimiter="\t", header="\n".join(header), comments="")


def rock(side: int, phases: int, wrong: float, missing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a map of grains with 1° of noise, and each point's true phase.

    The share `wrong` of the points has a random orientation and phase, and `missing` is unindexed.
    """
    rng = np.random.default_rng(0)
    count = max(6, side // 4)
    grains = generated.cells((side, side), count, rng)
    truth = grains % phases + 1
    chance = rng.random((side, side))
    errors = Rotation.from_rotvec(rng.normal(0, 1, (side * side, 3)), degrees=True)
    orientations = Rotation.from_quat(rng.normal(size=(count, 4)))[grains.ravel()] * errors
    points = np.dstack([orientations.as_quat(scalar_first=True).reshape(side, side, 4), truth])
    misindexed = rng.normal(size=(np.count_nonzero(chance < wrong), 4))
    points[chance < wrong, :4] = misindexed / np.linalg.norm(misindexed, axis=1, keepdims=True)
    points[chance < wrong, 4] = rng.integers(1, phases + 1, len(misindexed))
    points[chance > 1 - missing] = np.nan
    return points, truth
