"""The manifold of crystal orientations: rotations, up to the symmetry of their phase."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, aligned_empty
from mfdask.crystal.euler import from_euler
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import laue_class, rotations
from mfdask.errors import InputError, format_shape, real_number
from mfdask.manifolds.base import DistanceFunction, Manifold, as_columns, pair_function
from mfdask.manifolds.orientation_kernels import half_angles, pair_angles, symmetry_groups
from mfdask.manifolds.orientation_search import LARGEST_CUTOFF, cutoff_search

# Quaternions typed with two decimals are still this close to length 1. Euler angles rarely are.
_LENGTH_TOLERANCE = 0.02


class Orientation(Manifold):
    """Crystal orientations of one or several phases.

    A point is a unit quaternion (w, x, y, z) that rotates crystal coordinates into specimen
    coordinates. An optional fifth number is its phase, counted from 1. Phase 0 means that the point
    is unindexed, and it counts as missing.

    Within a phase, the distance is *half* the misorientation angle, in radians, as in the paper.
    Cutoffs and cover radii are given as misorientation angles in degrees.

    Parameters
    ----------
    symmetry : str or sequence of str, default "-1"
        The Laue class, such as ``"m-3m"`` or ``"6/mmm"``. For several phases give one class for
        each, in a sequence or separated by commas. ``"2/m"`` and ``"-3m"`` take the direction of a
        two-fold axis as a suffix, and without one they mean ``"2/m:y"`` and ``"-3m:x"``. The
        default has no rotational symmetry.
    phase_distance : float, default 1.0
        The distance between points of different phases, which the paper calls τ. It must be above
        0. A value of 1 equals the distance of a misorientation of 114.6°.

    Examples
    --------
    In a cubic crystal, a rotation by 80° about z is a misorientation of 10°:

    >>> import mfdask
    >>> import numpy as np
    >>> cubic = mfdask.Orientation("m-3m")
    >>> half_angle = np.radians(80) / 2
    >>> points = np.array([[np.cos(half_angle), 0.0, 0.0, np.sin(half_angle)]])
    >>> priors = np.array([[1.0, 0.0, 0.0, 0.0]])
    >>> np.degrees(2 * cubic.distance(points, priors)).round(3).tolist()
    [[10.0]]
    """

    name = "orientation"
    point_ndim = 1
    unit = math.pi / 360

    def __init__(self, symmetry: str | Sequence[str] = "-1", phase_distance: float = 1.0) -> None:
        symbols = symmetry.split(",") if isinstance(symmetry, str) else symmetry
        self.symmetry = tuple(map(laue_class, symbols))
        if not self.symmetry:
            raise InputError("symmetry is empty; give a Laue class for each phase, such as 'm-3m'")
        self.phase_distance = real_number("phase_distance", phase_distance)

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        return self._to_all(priors)(np.asarray(points))[1].T

    def _to_all(self, priors: NDArray[Any]) -> DistanceFunction:
        """Return the function that gives the distances to all priors, in float64."""
        quaternions, phases = _split_phases(priors)
        # With the symmetric copies of each prior at hand, a pair costs one dot product per copy.
        groups, sizes = symmetry_groups(self.symmetry)
        copies = multiply(quaternions[:, None], groups[phases - 1])

        def measure(points: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
            components = as_columns(points, np.float64)
            result = aligned_empty((len(phases), components.shape[1]), np.float64)
            half_angles(
                components,
                copies=copies,
                sizes=sizes[phases - 1],
                phases=phases,
                phase_distance=self.phase_distance,
                result=result,
            )
            return np.arange(len(phases)), result[:, : len(points)]

        return measure

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        table = as_columns(np.column_stack(_split_phases(points)), np.float64, LANES)
        groups, sizes = symmetry_groups(self.symmetry)
        return pair_function(
            pair_angles,
            table,
            count=len(points),
            groups=groups,
            sizes=sizes,
            phase_distance=self.phase_distance,
        )

    def _distance_function(self, priors: NDArray[Any], cutoff: float) -> DistanceFunction:
        if type(self) is not Orientation:
            return super()._distance_function(priors, cutoff)
        return self._search(priors, cutoff) or self._to_all(priors)

    def _search(self, priors: NDArray[Any], cutoff: float) -> DistanceFunction | None:
        # The search would ignore the `distance` of a subclass, and all priors of other phases.
        if type(self) is not Orientation or cutoff > min(LARGEST_CUTOFF, self.phase_distance):
            return None
        return cutoff_search(*_split_phases(priors), symmetry=self.symmetry, cutoff=cutoff)

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        valid = _is_unit(points[:, :4])
        if points.shape[1] == 5:
            phases = points[:, 4]
            known = (phases <= len(self.symmetry)) & (phases == np.rint(phases))
            unknown = phases[valid & (phases > 0) & ~known]
            if len(unknown):
                raise InputError(
                    f"there is a phase {unknown[0]:g}, but the symmetry covers only the phases "
                    f"up to {len(self.symmetry)}; give one Laue class per phase, as in 'm-3m,6/mmm'"
                )
            valid &= phases > 0
        return valid

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return the mean orientation of the points that belong to the commonest phase.

        Each point is taken as its symmetric copy that is nearest to the mean.
        """
        phases = _split_phases(points)[1]
        points = points[phases == np.bincount(phases).argmax()]
        mean = super().mean(points).astype(np.float64)
        for _ in range(3):
            mean = self.exp(self.log(points, mean).mean(axis=0), mean)
        return mean

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """Return each point's symmetric copy that is nearest to `base`, as a quaternion.

        A point of another phase than `base` gives four zeros.
        """
        quaternions, phases = _split_phases(points)
        centre, phase = _split_phases(base[None])
        group = rotations(self.symmetry[phase[0] - 1])
        dots = np.einsum("ni,si->ns", quaternions, multiply(centre, group * [1, -1, -1, -1]))
        nearest = np.abs(dots).argmax(axis=1)
        sign = np.sign(dots[np.arange(len(dots)), nearest]) * (phases == phase)
        return multiply(quaternions, group[nearest]) * sign[:, None]

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        length = np.linalg.norm(vector)
        return np.append(vector / length, base[4:]) if length else base

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Accept quaternions, or Bunge angles in degrees. The phase may follow either."""
        if priors.ndim != 2 or priors.shape[1] not in (3, 4, 5):
            raise InputError(
                f"each prior has shape {format_shape(priors.shape[1:])}, but an orientation is "
                "three Euler angles in degrees or a quaternion w x y z, and optionally its phase"
            )
        # Four numbers are either a quaternion, or three Euler angles and a phase.
        with_phase = priors.shape[1] == 4 and (priors[:, 3] >= 1).all()
        if priors.shape[1] == 3 or (
            with_phase and (len(self.symmetry) > 1 or not _is_unit(priors).all())
        ):
            priors = np.column_stack([from_euler(np.radians(priors[:, :3])), priors[:, 3:]])
        if priors.shape[1] == 4:
            if len(self.symmetry) > 1:
                raise InputError(
                    "the field has several phases, so each prior needs a phase; add its number, "
                    "counted from 1, as the last column"
                )
            priors = np.column_stack([priors, np.ones(len(priors))])
        if point_shape == (4,) and (priors[:, 4] != 1).any():
            raise InputError("the field has one phase, so every prior must be of phase 1")
        return priors[:, : point_shape[0]]

    def check(self, point_shape: tuple[int, ...]) -> None:
        if point_shape not in ((4,), (5,)):
            raise InputError(
                "an orientation is a quaternion w x y z, and optionally its phase, in the last "
                f"axis, but each pixel has shape {format_shape(point_shape)}; convert Bunge angles "
                "with SciPy's Rotation.from_euler('ZXZ', angles).as_quat(scalar_first=True)"
            )

    def settings(self) -> dict[str, Any]:
        return {"symmetry": list(self.symmetry), "phase_distance": self.phase_distance}


def _is_unit(quaternions: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which quaternions have length 1, within the tolerance."""
    square = sum(np.square(part, dtype=np.float64) for part in quaternions.T)
    return np.abs(square - 1) < 2 * _LENGTH_TOLERANCE


def _split_phases(points: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Split points into normalised quaternions and phases, which are 1 if none are given."""
    points = np.asarray(points, np.float64)
    phases = points[:, 4] if points.shape[1] == 5 else np.ones(len(points))
    quaternions = points[:, :4] / np.linalg.norm(points[:, :4], axis=1, keepdims=True)
    return quaternions, phases.astype(np.intp)
