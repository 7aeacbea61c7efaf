"""An orientation relationship, and the variants and packets that follow from it.

A child has the orientation parent · s · T · c, where T is the relationship, and s and c are
symmetries of the parent and of the child. Each s · T · c is a *copy* of T.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.laws import Crystal, direction
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.crystal.symmetry import rotations
from mfdask.errors import InputError, about
from mfdask.reconstruction import kernels
from mfdask.reconstruction.options import Parallels, parse_relationship

Quaternions = NDArray[Any]

# Variants that are closer than this, in degrees, have one number.
_SAME_VARIANT = 2.0
_CUBIC = Crystal("cubic", "m-3m")
# Morito and others (2003) number steel's variants by these planes and directions of the parent.
_MORITO = {
    (1, 1, 1): [(-1, 0, 1), (0, 1, -1), (1, -1, 0)],
    (1, -1, 1): [(1, 0, -1), (-1, -1, 0), (0, 1, 1)],
    (-1, 1, 1): [(0, -1, 1), (-1, 0, -1), (1, 1, 0)],
    (1, 1, -1): [(-1, 1, 0), (0, -1, -1), (1, 0, 1)],
}


def between(a: Quaternions, b: Quaternions) -> Quaternions:
    """Return the rotations r for which b = a · r."""
    return multiply(a * INVERSE, b)


def _turned(by: Quaternions, vector: NDArray[Any]) -> NDArray[np.float64]:
    return multiply(multiply(by, np.append(0, vector)), by * INVERSE)[..., 1:]


@dataclass(frozen=True, eq=False)
class Relationship:
    """T, with the Laue classes of the two phases and what the user has named as parallel."""

    rotation: Quaternions
    parent_class: str
    child_class: str
    # The plane's normal and the direction, as unit vectors in the frame of each crystal.
    in_parent: NDArray[np.float64]
    in_child: NDArray[np.float64]

    @classmethod
    def of(cls, text: str, parent: Crystal, child: Crystal) -> "Relationship":
        """Return the relationship that a value of the option stands for."""
        with about(f"relationship {text}"):
            in_parent, in_child = map(_vectors, (parent, child), parse_relationship(text))
        # T v = w for the vectors v and w is linear in T, when it is written as T · v − w · T = 0.
        pairs = zip(
            *(np.pad(each, [(0, 0), (1, 0)]) for each in (in_child, in_parent)), strict=True
        )
        system = np.hstack([multiply(np.eye(4), v) - multiply(w, np.eye(4)) for v, w in pairs])
        rotation = np.linalg.eigh(system @ system.T)[1][:, 0]
        rotation *= math.copysign(1, rotation[0])
        return cls(rotation, parent.laue, child.laue, in_parent, in_child)

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached tables are too large to travel with every call.
        classes = self.parent_class, self.child_class
        return Relationship, (self.rotation, *classes, self.in_parent, self.in_child)

    def turned_to(self, rotation: Quaternions) -> "Relationship":
        """Return the relationship with this T, as the copy from which its variants count."""
        turned = replace(self, rotation=rotation)
        dots = turned.copies @ self.rotation
        best = np.abs(dots).argmax()
        turned = replace(self, rotation=turned.copies[best] * np.sign(dots[best]))
        if not self.parent_class == self.child_class == _CUBIC.laue:
            return turned
        # Morito's order holds only from his V1, and a start may lie nearer to another variant.
        dots = turned.copies @ Relationship.of("ks", _CUBIC, _CUBIC).rotation
        best = np.abs(dots).argmax()
        s, c = divmod(best, self.candidate_count)
        return replace(
            self,
            rotation=turned.copies[best] * np.sign(dots[best]),
            in_parent=np.array([_turned(self.parent_group[s], v) for v in self.in_parent]),
            in_child=np.array([_turned(self.child_group[c] * INVERSE, v) for v in self.in_child]),
        )

    @property
    def deviations(self) -> list[float]:
        """The angles between the named planes, and between the named directions, in degrees."""
        pairs = zip(self.in_child, self.in_parent, strict=True)
        return [math.degrees(math.acos(min(_turned(self.rotation, v) @ w, 1))) for v, w in pairs]

    @cached_property
    def parent_group(self) -> Quaternions:
        """The symmetries of the parent, in the order of the variants."""
        group = rotations(self.parent_class)
        if self.parent_class == _CUBIC.laue:
            images = np.hstack([_turned(group, np.array(v)) for v in [(1, 1, 1), (-1, 0, 1)]])
            wanted = [
                (*np.multiply(plane, sign), *each)
                for plane, directions in _MORITO.items()
                for each in directions
                for sign in (1, -1)
            ]
            group = group[(np.array(wanted) @ images.T).argmax(axis=1)]
        return group[np.argsort(self._packets_of(group), kind="stable")]

    def _packets_of(self, group: Quaternions) -> NDArray[np.intp]:
        normals = _turned(group, self.in_parent[0])
        return _numbers(np.abs(normals @ normals.T) > 1 - 1e-6)

    @property
    def child_group(self) -> Quaternions:
        return rotations(self.child_class)

    @property
    def candidate_count(self) -> int:
        return len(self.child_group)

    @cached_property
    def copies(self) -> Quaternions:
        variants = multiply(self.parent_group, self.rotation)
        return multiply(variants[:, None], self.child_group).reshape(-1, 4)

    @cached_property
    def variants(self) -> NDArray[np.int8]:
        """The variant of each copy, from 1."""
        count = self.candidate_count
        dots = np.abs(self.copies[::count] @ self.copies.T).reshape(
            -1, len(self.parent_group), count
        )
        numbers = _numbers(kernels.to_degrees(dots.max(axis=2)) < _SAME_VARIANT)
        return np.repeat(numbers, count).astype(np.int8)

    @cached_property
    def packets(self) -> NDArray[np.int8]:
        """The packet of each copy, from 1. Its variants share the named plane of the parent."""
        return np.repeat(self._packets_of(self.parent_group), self.candidate_count).astype(np.int8)

    @cached_property
    def _copy_table(self) -> NDArray[np.float32]:
        return kernels.in_lanes(self.copies[:, None])

    def nearest_copies(self, parents: Quaternions, children: Quaternions) -> tuple[Any, Any]:
        """Return the copy that fits each child best, and its misfit in degrees."""
        return kernels.nearest(between(parents, children), self._copy_table)

    def parents_of(self, children: Quaternions, copies: NDArray[np.intp]) -> Quaternions:
        """Return the parents that the children have as these copies, without their s."""
        return self.candidates(children, copies % self.candidate_count)

    def turn_back(self, points: Quaternions, owners: Any, parents: Quaternions) -> tuple[Any, Any]:
        """Do `nearest_copies`, and `parents_of` in place. `owners` are rows of `parents`, or −1."""
        backs = self.parents_of(np.eye(4)[0], np.arange(len(self.copies)))
        return kernels.turn_back(points, owners, parents, self._copy_table, backs)

    def candidates(self, children: Quaternions, numbers: NDArray[np.intp]) -> Quaternions:
        """Return one candidate of each child. The child · T⁻¹ is number 0."""
        return multiply(children, (multiply(self.rotation, self.child_group) * INVERSE)[numbers])

    @property
    def sibling_rotations(self) -> Quaternions:
        """The misorientation between the first child of a parent and each child: T⁻¹ · s · T."""
        return between(self.rotation, multiply(self.parent_group, self.rotation))

    @cached_property
    def sibling_copies(self) -> Quaternions:
        """The misorientations at which candidate k of a child is l of another, as (k, l, s, 4)."""
        group = self.child_group
        return multiply(between(group[:, None], self.sibling_rotations)[:, None], group[:, None])

    @cached_property
    def _sibling_table(self) -> NDArray[np.float32]:
        return kernels.in_lanes(self.sibling_copies.reshape(self.candidate_count**2, -1, 4))

    def match(self, a: Quaternions, b: Quaternions, width: float) -> kernels.Matches:
        """Match the candidates of pairs of children, by a Gaussian of `width` degrees."""
        count = self.candidate_count
        return kernels.match(between(a, b), self._sibling_table, count=count, width=width)


def _numbers(is_same: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Number things from 1 in their order, given a matrix that says which are the same."""
    return np.unique(is_same.argmax(axis=1), return_inverse=True)[1] + 1


def _vectors(crystal: Crystal, parallels: Parallels) -> NDArray[np.float64]:
    """Return the normal of the plane, and the direction."""
    if len(parallels.plane) == 4 and not crystal.has_hexagonal_axes:
        raise InputError(
            f"four indices are for hexagonal axes, but {crystal.name} is {crystal.laue}"
        )
    plane = [*parallels.plane[:2], parallels.plane[-1]]
    # The direction with the plane's own indices lies on the side to which its normal points.
    outwards = direction(crystal, plane)
    inside = [direction(crystal, v) for v in np.cross(plane, np.eye(3, dtype=int)) if v.any()]
    normal = np.linalg.svd(inside)[2][-1]
    return np.array([normal * np.sign(normal @ outwards), direction(crystal, parallels.direction)])
