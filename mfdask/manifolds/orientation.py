"""Crystal orientations: rotations up to the symmetry of their phase."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import polynomial
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    aligned,
    full,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.errors import InputError, real, times
from mfdask.manifolds.base import Manifold, columns
from mfdask.manifolds.symmetry import from_euler, laue_class, multiply, rotations

# arccos(t) / sqrt(1 - t) on [0, 1], interpolated at Chebyshev points; the error is below 1e-12.
_ARCCOS = (
    *(1.5707963267945748, -0.21460183647487266, 0.08904861412540399, -0.0507925940458484),
    *(0.03367824483806108, -0.02434886987814466, 0.018531948175737965, -0.014348910635092185),
    *(0.010735498620696098, -0.0072060198311062, 0.003964646087427224, -0.0016099145369870324),
    *(0.00041747465729713445, -5.10455242225102e-05),
)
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
        self.phase_distance = real("phase_distance", phase_distance)

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        quaternions, phases = _parts(priors)
        # Each prior's symmetric copies, so that a pair costs one dot product per rotation.
        groups = [rotations(name) for name in self.symmetry]
        sizes = np.array([len(group) for group in groups])[phases - 1]
        copies = np.empty((len(phases), sizes.max(initial=1), 4))
        for phase in np.unique(phases):
            group, chosen = groups[phase - 1], phases == phase
            copies[chosen, : len(group)] = multiply(quaternions[chosen, None], group)
        components = columns(np.asarray(points), np.float64)
        result = aligned((len(phases), components.shape[1]), np.float64)
        _half_angles(components, copies, sizes, phases, self.phase_distance, result)
        return result[:, : len(points)].T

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
        quaternions, phases = _parts(points)
        phase = np.bincount(phases).argmax()
        copies = multiply(quaternions[phases == phase, None], rotations(self.symmetry[phase - 1]))
        mean = _parts(super().mean(points[phases == phase])[None])[0][0]
        everyone = np.arange(len(copies))
        for _ in range(3):
            dots = copies @ mean
            nearest = np.abs(dots).argmax(axis=1)
            mean = np.sign(dots[everyone, nearest]) @ copies[everyone, nearest]
            mean /= np.linalg.norm(mean)
        return np.append(mean, phase)[: points.shape[1]]

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Takes quaternions, or Bunge angles in degrees; either may be followed by the phase."""
        if priors.ndim != 2 or priors.shape[1] not in (3, 4, 5):
            raise InputError(
                f"each prior has shape {times(priors.shape[1:])}, but an orientation is three "
                "Euler angles in degrees or a quaternion w x y z, and optionally its phase"
            )
        if priors.shape[1] == 3 or (priors.shape[1] == 4 and not _is_unit(priors).any()):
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
                f"axis, but that has {times(point_shape)} entries; for Bunge angles see scipy's "
                "Rotation.from_euler('ZXZ', angles).as_quat(scalar_first=True)"
            )

    def settings(self) -> dict[str, Any]:
        return {"symmetry": list(self.symmetry), "phase_distance": self.phase_distance}


def _is_unit(quaternions: NDArray[Any]) -> NDArray[np.bool_]:
    square = np.einsum("ij,ij->i", quaternions, quaternions, dtype=np.float64)
    return np.abs(square - 1) < 2 * _ROUNDING


def _parts(points: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    points = np.asarray(points, np.float64)
    phases = points[:, 4] if points.shape[1] == 5 else np.ones(len(points))
    quaternions = points[:, :4] / np.linalg.norm(points[:, :4], axis=1, keepdims=True)
    return quaternions, phases.astype(np.intp)


@kernel
def _half_angles(
    points: Any, copies: Any, sizes: Any, phases: Any, between: float, result: Any
) -> None:
    count = result.shape[1]
    for i in range(0, count, LANES):
        w, x = load(points, i), load(points, count + i)
        y, z = load(points, 2 * count + i), load(points, 3 * count + i)
        phase = load(points, 4 * count + i) if len(points) == 5 else full(points, 1.0)
        shrink = 1.0 / sqrt(w * w + x * x + y * y + z * z)
        for k in range(len(result)):
            same = phase == phases[k]
            best = full(points, 0.0)
            for s in range(sizes[k] if to_bits(same) else 0):
                dot = w * copies[k, s, 0] + x * copies[k, s, 1]
                best = maximum(best, absolute(dot + (y * copies[k, s, 2] + z * copies[k, s, 3])))
            best = minimum(best * shrink, 1.0)
            angle = sqrt(1.0 - best) * polynomial(best, _ARCCOS, len(_ARCCOS))
            store(result, k * count + i, where(same, angle, between))
