"""Generated EBSD maps of martensite and of alpha titanium, with known parents.

Each parent is the Voronoi cell of a random site, and a plane through that site may cut off a twin.
The packets are smaller Voronoi cells within it. Each is striped with blocks, and each block is a
random variant of its packet.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.crystal.symmetry import rotations
from pipelines.polycrystal import Kind, as_field, measured, random_orientations


class Alloy(NamedTuple):
    """A child phase, and its parallel planes and directions as Cartesian vectors."""

    symmetry: str
    in_parent: tuple[tuple[float, ...], ...]
    in_child: tuple[tuple[float, ...], ...]

    @property
    def rotation(self) -> np.ndarray:
        """The quaternion T for which child = parent · T."""
        vectors = [v / np.linalg.norm(v, axis=1, keepdims=True) for v in map(np.array, self[1:])]
        return Rotation.align_vectors(*vectors)[0].as_quat(scalar_first=True)


# Greninger and Troiano's relationship lies between the two better known ones, as real steels do.
STEEL = Alloy("m-3m", ((1, 1, 1), (-12, -5, 17)), ((0, 1, 1), (-7, -17, 17)))
TITANIUM = Alloy("6/mmm", ((1, 1, 0), (-1, 1, -1)), ((0, 0, 1), (1, 0, 0)))
_TWIN = np.array([3, 1, 1, 1]) / 12**0.5
_PACKETS = 5
_BLOCK_WIDTH = 5


class Transformed(NamedTuple):
    field: xr.DataArray
    truth: np.ndarray  # each point's parent; a twin has a number of its own
    parents: np.ndarray  # the quaternion of each parent
    packets: np.ndarray  # each point's parallel plane, as a number that holds within its parent


def transformed(
    shape: tuple[int, ...],
    count: int,
    alloy: Alloy = STEEL,
    *,
    twins: float = 0.0,
    retained: float = 0.0,
    scatter: float = 1.2,
    kind: Kind = Kind(noise=0.4, unindexed=0.05),  # noqa: B008
    hexagonal: bool = False,
    seed: int = 0,
) -> Transformed:
    """Return a map of `count` parents, of which the share `twins` has a twin.

    The share `retained` of the blocks is still of the parent phase, which is then phase 2. Each
    block is turned by `scatter` degrees about each axis.
    """
    rng, ndim = np.random.default_rng(seed), len(shape)
    places = np.stack(np.indices(shape, np.float32), axis=-1)
    if hexagonal:
        places[..., 1::2, :, -1] += 0.5
        places[..., -2] *= 0.75**0.5
    places = places.reshape(-1, ndim)
    sites = rng.random((count, ndim)) * (places[-1] + 1)
    grain = KDTree(sites).query(places)[1]
    side = ((places - sites[grain]) * rng.normal(size=(count, ndim))[grain]).sum(axis=1) > 0
    truth = 2 * grain + (side & (rng.random(count) < twins)[grain])
    hosts = random_orientations(count, rng)
    parents = np.stack([hosts, multiply(hosts, _TWIN)], axis=1).reshape(-1, 4)

    # The sites of the packets are random points of their parent.
    order, sizes = np.argsort(truth, kind="stable"), np.bincount(truth, minlength=2 * count)
    drawn = np.cumsum(sizes)[:, None] - 1 - rng.random((2 * count, _PACKETS)) * (sizes[:, None] - 1)
    centres = places[order[drawn.astype(int).clip(0, len(order) - 1)]]
    distances = [np.square(places - centres[truth, n]).sum(axis=1) for n in range(_PACKETS)]
    cell = truth * _PACKETS + np.argmin(distances, axis=0)
    across = rng.normal(size=(2 * count * _PACKETS, ndim))
    across /= np.linalg.norm(across, axis=1, keepdims=True) * _BLOCK_WIDTH
    stripe = np.floor((places * across[cell]).sum(axis=1)).astype(np.int64)
    keys, block = np.unique(cell << 20 | stripe - stripe.min(), return_inverse=True)

    cubic = rotations("m-3m")
    planes = Rotation.from_quat(cubic, scalar_first=True).apply(np.array(alloy.in_parent[0], float))
    on_same_plane = np.abs(planes @ planes.T) > 0.99 * np.square(planes[0]).sum()
    packet = on_same_plane.argmax(axis=1)[rng.integers(24, size=len(across))][keys >> 20]
    symmetry = (on_same_plane[packet] * rng.random((len(keys), 24))).argmax(axis=1)
    blocks = multiply(parents[(keys >> 20) // _PACKETS], cubic[symmetry])
    is_retained = rng.random(len(keys)) < retained
    blocks[~is_retained] = multiply(blocks[~is_retained], alloy.rotation)
    errors = Rotation.from_rotvec(rng.normal(0, scatter, (len(keys), 3)), degrees=True)
    copies = rng.choice(rotations(alloy.symmetry), len(keys))
    copies[is_retained] = cubic[0]
    blocks = multiply(multiply(blocks, errors.as_quat(scalar_first=True)), copies)
    turns = rng.standard_normal((*shape, 3), np.float32) * kind.noise
    points = measured(blocks[block], turns, np.zeros(shape, bool), kind, rng, "-1")
    points[..., 4] += is_retained[block].reshape(shape)
    symmetries = (alloy.symmetry, "m-3m")[: 1 + (retained > 0)]
    field = as_field(points, symmetries, hexagonal="odd" if hexagonal else None)
    return Transformed(field, truth.reshape(shape), parents, packet[block].reshape(shape))


def cubic_angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the misorientations of cubic orientations in degrees, and NaN where one is NaN."""
    cosines = np.abs(multiply(a * INVERSE, b) @ rotations("m-3m").T).max(axis=-1)
    return np.degrees(2 * np.arccos(np.minimum(cosines, 1)))


def share_right(orientations: np.ndarray, true: np.ndarray) -> float:
    """Return the share of quaternions within 6° of their true cubic parent. NaN is wrong."""
    return float(np.mean(cubic_angles(orientations, true) < 6))


def parent_orientations(result: xr.Dataset) -> np.ndarray:
    """Return the quaternions of a result of `parents` whose parent is phase 2, and else NaN."""
    points = result["orientation"].values
    return np.where(points[..., 4:] == 2, points[..., :4], np.nan)


def relationship_error(result: xr.Dataset, alloy: Alloy) -> float:
    """Return the angle in degrees between the fitted relationship and the true one."""
    fitted = multiply(np.array(result.attrs["fitted_relationship"]), rotations(alloy.symmetry))
    return float(cubic_angles(fitted * INVERSE, alloy.rotation * INVERSE).min())
