"""Generated EBSD maps of cubic polycrystals with known grains, for the benchmarks and the tests.

Each grain is the Voronoi cell of a random site. Beside a grain boundary, where patterns overlap, a
further share of the points is bad: half of those are misindexed, and half are unindexed.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations


class Kind(NamedTuple):
    """How good a map is."""

    noise: float = 0.0  # the standard deviation of a rotation about each axis, in degrees
    wild: float = 0.0  # the share of points that are misindexed as a random orientation
    unindexed: float = 0.0  # the share of unindexed points
    beside: float = 0.0  # the further share of bad points beside a boundary
    bend: float = 0.0  # the lattice rotation across the radius of an average grain, in degrees


KINDS = {
    "clean": Kind(noise=1, wild=0.01, unindexed=0.02, beside=0.3),
    "noisy": Kind(noise=1, wild=0.05, unindexed=0.10, beside=0.5),
    "bent": Kind(noise=1, wild=0.05, unindexed=0.10, beside=0.5, bend=6),
    "awful": Kind(noise=2, wild=0.20, unindexed=0.30, beside=0.5),
}


class Polycrystal(NamedTuple):
    field: xr.DataArray
    truth: np.ndarray


def as_field(points, symmetry=("m-3m",), hexagonal=None, step=1.0) -> xr.DataArray:
    """Return a grid of (w, x, y, z, phase) with the coordinates and attributes of an EBSD file."""
    dims = ["z", "y", "x"][-(points.ndim - 1) :]
    steps = [step * (0.75**0.5 if hexagonal and dim == "y" else 1) for dim in dims]
    coords = {
        dim: (dim, np.arange(n) * size, {"units": "µm"})
        for dim, n, size in zip(dims, points.shape, steps, strict=False)
    }
    attrs = {"manifold": "orientation", "manifold_settings": {"symmetry": list(symmetry)}}
    attrs |= {"point_dims": ["component"], **({"hexagonal": hexagonal} if hexagonal else {})}
    return xr.DataArray(points, coords, [*dims, "component"], attrs=attrs)


def random_orientations(count: int, rng: np.random.Generator) -> np.ndarray:
    points = rng.standard_normal((count, 4), np.float32)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def polycrystal(
    shape: tuple[int, ...],
    count: int,
    kind: Kind,
    seed: int = 0,
    hexagonal: bool = False,
    confusion: tuple[np.ndarray, float] | None = None,
    symmetry: str = "m-3m",
) -> Polycrystal:
    """Return a map of `count` grains, and each point's true grain.

    `confusion` has the quaternions of a pseudo-symmetry, and the share of points that one turns.
    """
    rng = np.random.default_rng(seed)
    places = np.stack(np.indices(shape, np.float32), axis=-1)
    if hexagonal:
        places[..., 1::2, :, -1] += 0.5
        places[..., -2] *= 0.75**0.5
    size = places.reshape(-1, len(shape))[-1] + 1
    sites = rng.random((count, len(shape))) * size - 0.5
    truth = KDTree(sites).query(places, workers=-1)[1].astype(np.int32)
    means = random_orientations(count, rng)

    turns = rng.standard_normal((*shape, 3), np.float32) * kind.noise
    if kind.bend:
        volume = size.prod() / count
        radius = (volume / np.pi) ** 0.5 if len(shape) == 2 else (0.75 * volume / np.pi) ** (1 / 3)
        along, about = (rng.normal(size=(count, n)) for n in (len(shape), 3))
        along, about = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (along, about))
        offset = ((places - sites[truth]) * along[truth]).sum(axis=-1, keepdims=True)
        turns += kind.bend * offset / radius * about[truth]
    true = means[truth]
    if confusion:
        wrong = rng.random(shape) < confusion[1]
        true[wrong] = multiply(true[wrong], rng.choice(confusion[0], np.count_nonzero(wrong)))
    points = measured(true, turns, beside_boundaries(truth), kind, rng, symmetry)
    return Polycrystal(as_field(points, (symmetry,), hexagonal="odd" if hexagonal else None), truth)


def square_grains(shape: tuple[int, ...], width: int, seed: int = 0) -> Polycrystal:
    """Return a map of squares or cubes that are `width` pixels wide, with a noise of 1°."""
    rng = np.random.default_rng(seed)
    counts = [-(-side // width) for side in shape]
    truth = np.ravel_multi_index(tuple(np.indices(shape) // width), counts)
    true = random_orientations(int(np.prod(counts)), rng)[truth]
    noise = rng.normal(0, 1, (*shape, 3))
    points = measured(true, noise, np.zeros(shape, bool), kind=Kind(), rng=rng)
    return Polycrystal(as_field(points), truth)


def beside_boundaries(truth: np.ndarray) -> np.ndarray:
    beside = np.zeros(truth.shape, bool)
    for axis in range(truth.ndim):
        grains, flags = np.moveaxis(truth, axis, 0), np.moveaxis(beside, axis, 0)
        differs = grains[1:] != grains[:-1]
        flags[1:] |= differs
        flags[:-1] |= differs
    return beside


def measured(
    true: np.ndarray, turns: np.ndarray, beside: np.ndarray, kind: Kind, rng, symmetry="m-3m"
):
    """Return true orientations as a microscope would measure them.

    Each is rotated by its vector in `turns`, which is in degrees, and given as a random symmetric
    copy. Some are misindexed or unindexed, and more of those that `beside` marks.
    """
    errors = Rotation.from_rotvec(turns.reshape(-1, 3), degrees=True).as_quat(scalar_first=True)
    copies = rotations(symmetry)[rng.integers(len(rotations(symmetry)), size=beside.size)]
    points = np.ones((beside.size, 5), np.float32)
    points[:, :4] = multiply(multiply(true.reshape(-1, 4), errors), copies)
    chance, boundary_chance = rng.random((2, beside.size), np.float32)
    wild = (chance < kind.wild) | (beside.ravel() & (boundary_chance < kind.beside / 2))
    points[wild, :4] = random_orientations(np.count_nonzero(wild), rng)
    unindexed = chance > 1 - kind.unindexed
    unindexed |= beside.ravel() & (boundary_chance > 1 - kind.beside / 2)
    points[unindexed] = np.nan
    return points.reshape(*beside.shape, 5)


def misplaced(found: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of points outside the best one-to-one match of found and true grains.

    A negative number in `found` stands for no grain, and such a point counts as misplaced.
    """
    from scipy.optimize import linear_sum_assignment

    real = found >= 0
    (_, ours), (_, theirs) = (np.unique(a[real], return_inverse=True) for a in (found, truth))
    overlap = np.zeros((ours.max() + 1, theirs.max() + 1), np.int64)
    np.add.at(overlap, (ours, theirs), 1)
    return 1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / truth.size


def spoilt(field: xr.DataArray, truth: np.ndarray, kind: Kind, seed: int = 0) -> xr.DataArray:
    """Return a real map with the grains `truth`, as a worse microscope would have measured it."""
    rng = np.random.default_rng(seed)
    true, phases = np.split(field.values, [4], axis=-1)
    turns = rng.standard_normal((*truth.shape, 3)) * kind.noise
    points = measured(true, turns, beside_boundaries(truth), kind, rng, symmetry="-1")
    points[..., 4:] *= phases
    points[np.isnan(points).any(axis=-1)] = np.nan
    return field.copy(data=points)
