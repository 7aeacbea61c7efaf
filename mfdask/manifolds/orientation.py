"""Crystal orientations: rotations up to the symmetry of their phase."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import polynomial
from mfdask.compiled.jit import helper, kernel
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
from mfdask.manifolds.base import Manifold, columns, shifted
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
        groups, sizes = self._groups()
        copies, sizes = multiply(quaternions[:, None], groups[phases - 1]), sizes[phases - 1]
        components = columns(np.asarray(points), np.float64)
        result = aligned((len(phases), components.shape[1]), np.float64)
        _half_angles(components, copies, sizes, phases, self.phase_distance, result)
        return result[:, : len(points)].T

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        table = columns(np.column_stack(_parts(points)), np.float64, LANES)
        return shifted(_pair_angles, table, len(points), *self._groups(), self.phase_distance)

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
                f"each prior has shape {times(priors.shape[1:])}, but an orientation is three "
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


@helper
def _quaternions(table: Any, at: int) -> Any:
    return load(table[0], at), load(table[1], at), load(table[2], at), load(table[3], at)


@helper
def _half_angle(q: Any, others: Any, count: int) -> Any:
    """The least arccos |<q, p>| over the first `count` of `others`."""
    best = full(others, 0.0)
    for s in range(count):
        first = q[0] * others[s, 0] + q[1] * others[s, 1]
        best = maximum(best, absolute(first + (q[2] * others[s, 2] + q[3] * others[s, 3])))
    best = minimum(best, 1.0)
    return sqrt(1.0 - best) * polynomial(best, _ARCCOS, len(_ARCCOS))


@kernel
def _half_angles(
    points: Any, copies: Any, sizes: Any, phases: Any, between: float, result: Any
) -> None:
    for i in range(0, result.shape[1], LANES):
        w, x, y, z = _quaternions(points, i)
        shrink = 1.0 / sqrt(w * w + x * x + y * y + z * z)
        unit = w * shrink, x * shrink, y * shrink, z * shrink
        phase = load(points[4], i) if len(points) == 5 else full(points, 1.0)
        for k in range(len(result)):
            same = phase == phases[k]
            angle = _half_angle(unit, copies[k], sizes[k] if to_bits(same) else 0)
            store(result[k], i, where(same, angle, between))


@kernel
def _pair_angles(
    points: Any, shift: int, result: Any, groups: Any, sizes: Any, between: float
) -> None:
    for i in range(0, len(result), LANES):
        (a, b, c, d), (e, f, g, h) = _quaternions(points, i), _quaternions(points, i + shift)
        # The rotation from one to the other is compared with each symmetry.
        w, x = a * e + b * f + c * g + d * h, a * f - b * e - c * h + d * g
        y, z = a * g + b * h - c * e - d * f, a * h - b * g + c * f - d * e
        angle = full(points, between)
        for n in range(len(groups)):
            both = (load(points[4], i) == n + 1) & (load(points[4], i + shift) == n + 1)
            if to_bits(both):
                angle = where(both, _half_angle((w, x, y, z), groups[n], sizes[n]), angle)
        store(result, i, angle)
