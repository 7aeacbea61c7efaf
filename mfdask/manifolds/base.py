"""The protocol that every manifold follows, and how the rest of mfdask calls it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.lanes import LANES
from mfdask.errors import InputError, format_shape

# Distances are asked for in batches of about this many.
BATCH = 1 << 18
# Points are checked in runs of this many, which bounds a manifold's temporary arrays.
RUN = 1 << 14
# From n points, a multiple of 16, to the rising numbers of the priors that matter, and (K, n)
# distances in which only their rows need to be set.
Measurer = Callable[[NDArray[Any]], tuple[NDArray[np.intp], NDArray[Any]]]


class Manifold(ABC):
    """A space of pixel values with a distance. Subclass it, and implement `distance`.

    Methods get NumPy arrays of shape (n, \\*point), and are called from several threads at once.
    What they give for one point must not depend on the others in the batch, or the labels will
    depend on the chunks. To run on a cluster, the object must be picklable.

    Attributes
    ----------
    name : str
        Recorded in the result.
    point_ndim : int or None
        How many trailing axes of an array make one point: 0 for numbers, 1 for vectors, 2 for
        matrices. With None, that follows from the priors or the shape of the field.
    unit : float
        The distance that 1 stands for in a cutoff or a cover radius.
    """

    name: str = "custom"
    point_ndim: int | None = None
    unit: float = 1.0

    @abstractmethod
    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        """The (n, K) distances from n valid points to K priors."""

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        """Which of n points lie on the manifold: by default, the finite ones.

        The others count as missing. Points with a NaN always do, and never come here.
        """
        return ~anywhere(np.isinf(points))

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """The centre of n valid points, for finding priors. By default, the most central one."""
        candidates = points[:: max(len(points) // 128, 1)]
        return candidates[np.square(self.distance(points, candidates)).sum(axis=0).argmin()]

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """For means of whole regions: n valid points as (n, m) vectors, as seen from one `base`."""
        raise InputError(
            f"the mean of a region needs the methods log and exp, which {self!r} lacks"
        )

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """The point that `log` maps to one such vector."""
        raise InputError(
            f"the mean of a region needs the methods log and exp, which {self!r} lacks"
        )

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        """For nonlocal weights: a function from s to the distances of points[i] and points[i + s].

        It is called for many s, so it can prepare the points once. The default is slow.
        """

        def distances(shift: int) -> NDArray[Any]:
            a, b = points[:-shift], points[shift:]
            runs = (slice(start, start + 32) for start in range(0, len(a), 32))
            return np.concatenate([np.diagonal(self.distance(a[s], b[s])) for s in runs])

        return distances

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Priors as a user gave them, as (K, \\*point_shape). Override it to take other forms."""
        flat = priors.ndim == 1 or priors.shape[1:] == (math.prod(point_shape),)
        if priors.shape[1:] == point_shape or (flat and priors[0].size == math.prod(point_shape)):
            return priors.reshape(len(priors), *point_shape)
        raise InputError(
            f"each prior has shape {format_shape(priors.shape[1:])}, but each pixel "
            f"{format_shape(point_shape)}; "
            "give one prior per row"
        )

    def check(self, point_shape: tuple[int, ...]) -> None:  # noqa: B027
        """Raise InputError if pixels of this shape cannot be points of the manifold."""

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as plain JSON values, to be recorded in the result."""
        return {}

    def _measurer(self, priors: NDArray[Any], cutoff: float) -> Measurer:
        """`distance` for the filter, which needs only float32, and nothing beyond the cutoff."""
        everyone = np.arange(len(priors))
        return lambda points: (everyone, distance_rows(self, points, priors))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({settings})"


def anywhere(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of n points have a flag in any component."""
    # Reducing a short axis is slow, and mostly nothing is flagged.
    found = np.zeros(len(flags), np.bool_)
    if flags.any():
        found[np.flatnonzero(flags) // (flags.size // len(flags))] = True
    return found


def usable(manifold: Manifold, points: NDArray[Any]) -> NDArray[np.bool_]:
    """Which points are not missing."""
    result = ~anywhere(np.isnan(points))
    if len(result) and result.all():
        result &= np.asarray(manifold.valid(points), np.bool_)
    elif result.any():
        result[result] = manifold.valid(points.compress(result, axis=0))
    return result


def stand_ins(points: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    """`points`, with a known one in place of each other: a manifold sees only valid ones."""
    if known.all():
        return points
    return points[np.where(known, np.arange(len(points)), known.argmax())]


def distance_rows(manifold: Manifold, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
    """`manifold.distance`, checked, as (K, n)."""
    distances = np.asarray(manifold.distance(points, priors))
    if distances.shape != (len(points), len(priors)):
        raise InputError(
            f"{manifold!r}.distance gave shape {distances.shape} for {len(points)} points and "
            f"{len(priors)} priors; it must give a row per point and a column per prior"
        )
    return distances.T


def columns(points: NDArray[Any], dtype: DTypeLike, spare: int = 0) -> NDArray[Any]:
    """(n, \\*point) as (components, n) for a kernel, with n + spare padded to whole vectors."""
    count, components = len(points), math.prod(points.shape[1:])
    result = np.empty((components, count + spare + -(count + spare) % LANES), dtype)
    result[:, :count] = points.reshape(count, components).T
    result[:, count:] = 0
    return result


def shifted(
    kernel: Callable[..., None], table: NDArray[Any], count: int, *arguments: Any
) -> Callable[[int], NDArray[Any]]:
    """`Manifold.pairs` from a kernel, and a table of `count` columns and a spare vector."""

    def distances(shift: int) -> NDArray[Any]:
        result = np.empty(count - shift + (shift - count) % LANES, table.dtype)
        kernel(table, shift, result, *arguments)
        return result[: count - shift]

    return distances


def batches(count: int, n_priors: int) -> Iterator[slice]:
    """Runs of points whose distances to that many priors stay in the cache."""
    size = max(BATCH // max(n_priors, 16), LANES)
    return (slice(start, start + size) for start in range(0, count, size))
