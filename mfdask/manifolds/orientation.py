"""Crystal orientations: rotations up to the symmetry of their phase."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, aligned
from mfdask.crystal.euler import from_euler
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import laue_class, rotations
from mfdask.errors import InputError, format_shape, real_number
from mfdask.manifolds.base import Manifold, Measurer, columns, shifted
from mfdask.manifolds.orientation_kernels import half_angles, pair_angles
from mfdask.manifolds.orientation_search import LARGEST_CUTOFF, searcher

# Quaternions typed with two decimals are still this close to length 1. Euler angles rarely are.
_ROUNDING = 0.02


class Orientation(Manifold):
    """Orientations of one or several crystal phases.

    A point is a unit quaternion (w, x, y, z) that takes crystal to specimen coordinates, and
    optionally a fifth number: its phase, counted from 1. Phase 0 is unindexed, so missing.
    Within a phase the distance is *half* the misorientation angle, in radians. Cutoffs and
    cover radii are given in degrees of misorientation.

    Parameters
    ----------
    symmetry
        The Laue class, such as ``"m-3m"`` or ``"6/mmm"``, or one for each phase. ``"2/m"`` and
        ``"-3m"`` take the direction of a two-fold axis as a suffix, and default to ``"2/m:y"``
        and ``"-3m:x"``.
    phase_distance
        The distance between two phases, the paper's τ. 1 is like a misorientation of 114.6°.
    """

    name = "orientation"
    point_ndim = 1
    unit = math.pi / 360

    def __init__(self, symmetry: str | Sequence[str] = "-1", phase_distance: float = 1.0) -> None:
        symbols = symmetry.split(",") if isinstance(symmetry, str) else symmetry
        self.symmetry = tuple(map(laue_class, symbols))
        if not self.symmetry:
            raise InputError("symmetry must name the Laue class of at least one phase")
        self.phase_distance = real_number("phase_distance", phase_distance)

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        quaternions, phases = _parts(priors)
        # Each prior's symmetric copies, so that a pair costs one dot product per rotation.
        groups, sizes = self._groups()
        copies, sizes = multiply(quaternions[:, None], groups[phases - 1]), sizes[phases - 1]
        components = columns(np.asarray(points), np.float64)
        result = aligned((len(phases), components.shape[1]), np.float64)
        half_angles(components, copies, sizes, phases, self.phase_distance, result)
        return result[:, : len(points)].T

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        table = columns(np.column_stack(_parts(points)), np.float64, LANES)
        return shifted(pair_angles, table, len(points), *self._groups(), self.phase_distance)

    def _measurer(self, priors: NDArray[Any], cutoff: float) -> Measurer:
        if type(self) is not Orientation or cutoff > min(LARGEST_CUTOFF, self.phase_distance):
            return super()._measurer(priors, cutoff)
        return searcher(*_parts(priors), *self._groups(), cutoff)

    def _groups(self) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """Each phase's rotations, padded to one length, and their numbers."""
        groups = [rotations(name) for name in self.symmetry]
        sizes = np.array([len(group) for group in groups])
        return np.array([np.resize(group, (sizes.max(), 4)) for group in groups]), sizes

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        sound = _is_unit(points[:, :4])
        if points.shape[1] == 5:
            phases = points[:, 4]
            known = (phases <= len(self.symmetry)) & (phases == np.rint(phases))
            strangers = phases[sound & (phases > 0) & ~known]
            if len(strangers):
                raise InputError(
                    f"there is a phase {strangers[0]:g}, but a symmetry for only "
                    f"{len(self.symmetry)}; give one Laue class per phase, as in 'm-3m,6/mmm'"
                )
            sound &= phases > 0
        return sound

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """The mean quaternion of the commonest phase, each taken at its copy nearest the mean."""
        phases = _parts(points)[1]
        points = points[phases == np.bincount(phases).argmax()]
        mean = super().mean(points).astype(np.float64)
        for _ in range(3):
            mean = self.exp(self.log(points, mean).mean(axis=0), mean)
        return mean

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """Each point's symmetric copy nearest to `base`, as a quaternion; 0 for another phase."""
        (quaternions, phases), (centre, phase) = _parts(points), _parts(base[None])
        group = rotations(self.symmetry[phase[0] - 1])
        dots = np.einsum("ni,si->ns", quaternions, multiply(centre, group * [1, -1, -1, -1]))
        nearest = np.abs(dots).argmax(axis=1)
        sign = np.sign(dots[np.arange(len(dots)), nearest]) * (phases == phase)
        return multiply(quaternions, group[nearest]) * sign[:, None]

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        length = np.linalg.norm(vector)
        return np.append(vector / length, base[4:]) if length else base

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Takes quaternions, or Bunge angles in degrees; either may be followed by the phase."""
        if priors.ndim != 2 or priors.shape[1] not in (3, 4, 5):
            raise InputError(
                f"each prior has shape {format_shape(priors.shape[1:])}, but an orientation is "
                "three "
                "Euler angles in degrees or a quaternion w x y z, and optionally its phase"
            )
        with_phase = priors.shape[1] == 4 and (priors[:, 3] >= 1).all()
        if priors.shape[1] == 3 or (
            with_phase and (len(self.symmetry) > 1 or not _is_unit(priors).all())
        ):
            priors = np.column_stack([from_euler(np.radians(priors[:, :3])), priors[:, 3:]])
        if priors.shape[1] == 4:
            if len(self.symmetry) > 1:
                raise InputError("the field has several phases, so each prior must end in its own")
            priors = np.column_stack([priors, np.ones(len(priors))])
        if point_shape == (4,) and (priors[:, 4] != 1).any():
            raise InputError("the field has one phase, so every prior must be of phase 1")
        return priors[:, : point_shape[0]]

    def check(self, point_shape: tuple[int, ...]) -> None:
        if point_shape not in ((4,), (5,)):
            raise InputError(
                "an orientation is a quaternion w x y z, and optionally its phase, in the last "
                f"axis, but that has {format_shape(point_shape)} entries; for Bunge angles see "
                "scipy's "
                "Rotation.from_euler('ZXZ', angles).as_quat(scalar_first=True)"
            )

    def settings(self) -> dict[str, Any]:
        return {"symmetry": list(self.symmetry), "phase_distance": self.phase_distance}


def _is_unit(quaternions: NDArray[Any]) -> NDArray[np.bool_]:
    square = sum(np.square(part, dtype=np.float64) for part in quaternions.T)
    return np.abs(square - 1) < 2 * _ROUNDING


def _parts(points: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    points = np.asarray(points, np.float64)
    phases = points[:, 4] if points.shape[1] == 5 else np.ones(len(points))
    quaternions = points[:, :4] / np.linalg.norm(points[:, :4], axis=1, keepdims=True)
    return quaternions, phases.astype(np.intp)
