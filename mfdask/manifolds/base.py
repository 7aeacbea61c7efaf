"""The base class of all manifolds, and the functions through which mfdask calls them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.lanes import LANES
from mfdask.errors import InputError, format_shape

# Distances are computed in batches of about this many, which stay in the processor's cache.
DISTANCES_PER_BATCH = 1 << 18
# At most this many points are checked at a time, which limits a manifold's temporary arrays.
POINTS_PER_CHECK = 1 << 14
# A function that takes n points, where n is a multiple of 16. It returns the rising numbers of the
# priors that may be within the cutoff, and (K, n) distances. Only the rows of those priors are set.
DistanceFunction = Callable[[NDArray[Any]], tuple[NDArray[np.intp], NDArray[Any]]]


class Manifold(ABC):
    """A space of pixel values with a distance. Subclass it to label values of your own kind.

    Only `distance` has to be implemented. A *point* is the value of one pixel, an array of shape
    ``point_shape``. The methods get n points at a time as a NumPy array, and are called from
    several threads at once. What they return for one point must not depend on the other points,
    or the labels will depend on the chunks. To run on a cluster, the object must be picklable.

    Attributes
    ----------
    name : str
        The name under which the manifold is recorded in the result.
    point_ndim : int or None
        How many trailing axes of an array make one point: 0 for numbers, 1 for vectors and 2 for
        matrices. With None, this is worked out from the priors or from the shape of the field.
    unit : float
        The distance that a cutoff or a cover radius of 1 stands for. It lets users give these in
        another unit than the one that `distance` returns.

    Examples
    --------
    Angles in degrees, where 350 is close to 0:

    >>> import mfdask
    >>> import numpy as np
    >>> class Circle(mfdask.Manifold):
    ...     name = "circle"
    ...     point_ndim = 0
    ...     def distance(self, points, priors):
    ...         return np.abs((points[:, None] - priors + 180) % 360 - 180)
    >>> angles = np.array([350.0, 10.0, 355.0, 170.0, 185.0, 190.0])
    >>> result = mfdask.label(angles, [0.0, 180.0], manifold=Circle())
    >>> result.labels.values.tolist()
    [0, 0, 0, 1, 1, 1]
    """

    name: str = "custom"
    point_ndim: int | None = None
    unit: float = 1.0

    @abstractmethod
    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        """Return the distance from each point to each prior.

        Parameters
        ----------
        points : ndarray of shape (n, *point_shape)
            The points, which are all valid.
        priors : ndarray of shape (K, *point_shape)
            The priors.

        Returns
        -------
        ndarray of shape (n, K)
            The distances, with a row for each point and a column for each prior.
        """

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which points lie on the manifold. The others count as missing.

        By default, every finite point is valid.

        Parameters
        ----------
        points : ndarray of shape (n, *point_shape)
            The points. They contain no NaN, because a point with a NaN is always missing.

        Returns
        -------
        ndarray of bool, of shape (n,)
            True for each valid point.
        """
        return ~any_component(np.isinf(points))

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return the centre of some points. It is used to learn priors.

        By default, this is the point with the least sum of squared distances to the others. Of many
        points, only an evenly spaced selection is tried.

        Parameters
        ----------
        points : ndarray of shape (n, *point_shape)
            The points, which are all valid.

        Returns
        -------
        ndarray of shape point_shape
            The centre.
        """
        candidates = points[:: max(len(points) // 128, 1)]
        return candidates[np.square(self.distance(points, candidates)).sum(axis=0).argmin()]

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """Map points to vectors that can be averaged, as seen from a base point.

        This is the logarithmic map of the manifold. Together with `exp`, it gives the means of
        whole regions for ``refine`` and ``table``. By default it raises `InputError`.

        Parameters
        ----------
        points : ndarray of shape (n, *point_shape)
            The points, which are all valid.
        base : ndarray of shape point_shape
            The point from which they are seen.

        Returns
        -------
        ndarray of shape (n, m)
            One vector for each point. The manifold chooses the length m.
        """
        raise _no_log_and_exp(self)

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        """Map a vector back to a point. This is the inverse of `log`.

        By default it raises `InputError`.

        Parameters
        ----------
        vector : ndarray of shape (m,)
            A vector that `log` returned, or a mean of such vectors.
        base : ndarray of shape point_shape
            The base point that was given to `log`.

        Returns
        -------
        ndarray of shape point_shape
            The point.
        """
        raise _no_log_and_exp(self)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        """Return a function that measures pairs of points, for nonlocal weights.

        The function is called many times, so work that all calls share can be done here once. The
        default uses `distance`, and is slow.

        Parameters
        ----------
        points : ndarray of shape (n, *point_shape)
            The points, which are all valid.

        Returns
        -------
        callable
            It takes a shift s from 1 to n - 1, and returns an array of shape (n - s,). Entry i is
            the distance between ``points[i]`` and ``points[i + s]``.
        """

        def distances(shift: int) -> NDArray[Any]:
            a = points[:-shift]
            b = points[shift:]
            parts = (slice(start, start + 32) for start in range(0, len(a), 32))
            return np.concatenate([np.diagonal(self.distance(a[s], b[s])) for s in parts])

        return distances

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Bring the priors that a user gave into the shape of the points.

        By default, each prior must have that shape already, or be a flattened point. Override this
        method to accept other forms.

        Parameters
        ----------
        priors : ndarray of shape (K, ...)
            The priors as given, one in each row.
        point_shape : tuple of int
            The shape of one point of the field.

        Returns
        -------
        ndarray of shape (K, *point_shape)
            The priors as points.

        Raises
        ------
        InputError
            If the priors do not fit that shape.
        """
        flat = priors.ndim == 1 or priors.shape[1:] == (math.prod(point_shape),)
        if priors.shape[1:] == point_shape or (flat and priors[0].size == math.prod(point_shape)):
            return priors.reshape(len(priors), *point_shape)
        raise InputError(
            f"each prior has shape {format_shape(priors.shape[1:])}, but each pixel "
            f"{format_shape(point_shape)}; give one prior per row, with as many values as a pixel"
        )

    def check(self, point_shape: tuple[int, ...]) -> None:  # noqa: B027
        """Refuse a field whose pixels cannot be points of this manifold.

        By default, every shape is accepted.

        Parameters
        ----------
        point_shape : tuple of int
            The shape of one point of the field.

        Returns
        -------
        None
            The method returns only if the shape is accepted.

        Raises
        ------
        InputError
            If the manifold has no points of that shape.
        """

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, to be recorded in the result.

        A job is resumed only if they are the same as in its checkpoint.

        Returns
        -------
        dict
            The arguments by name, as values that JSON can hold. By default it is empty.
        """
        return {}

    def _distance_function(self, priors: NDArray[Any], cutoff: float) -> DistanceFunction:
        """Return the function with which the filter computes distances to these priors.

        The filter needs only float32 precision, and no distance beyond the cutoff. A built-in
        manifold can override this to save work.
        """
        all_priors = np.arange(len(priors))
        return lambda points: (all_priors, distance_rows(self, points, priors))

    def _search(self, priors: NDArray[Any], cutoff: float) -> DistanceFunction | None:
        """Return a function that skips the priors beyond the cutoff, if the manifold has one."""
        return None

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({settings})"


def _no_log_and_exp(manifold: Manifold) -> InputError:
    return InputError(
        f"the mean of a region needs the methods log and exp, which {manifold!r} lacks; "
        "add both to its class"
    )


def any_component(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return, for each of n points, whether any of its components is flagged."""
    # Reducing over a short axis is slow, and usually nothing is flagged.
    found = np.zeros(len(flags), np.bool_)
    if flags.any():
        found[np.flatnonzero(flags) // (flags.size // len(flags))] = True
    return found


def usable(manifold: Manifold, points: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which points are not missing: they have no NaN, and the manifold finds them valid."""
    result = ~any_component(np.isnan(points))
    if len(result) and result.all():
        result &= np.asarray(manifold.valid(points), np.bool_)
    elif result.any():
        result[result] = manifold.valid(points.compress(result, axis=0))
    return result


def usable_in_block(manifold: Manifold, points: NDArray[Any], ndim: int) -> NDArray[np.bool_]:
    """Return `usable` for a block with `ndim` axes. Its temporary arrays stay small."""
    flat = np.ascontiguousarray(points).reshape(-1, *points.shape[ndim:])
    result = np.empty(len(flat), np.bool_)
    for start in range(0, len(flat), POINTS_PER_CHECK):
        batch = slice(start, start + POINTS_PER_CHECK)
        result[batch] = usable(manifold, flat[batch])
    return result.reshape(points.shape[:ndim])


def replace_missing(points: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    """Return `points` with the first `known` one in place of each one that is not known.

    This lets a whole array be passed to a manifold, which must see only valid points.
    """
    if known.all():
        return points
    return points[np.where(known, np.arange(len(points)), known.argmax())]


def distance_rows(manifold: Manifold, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
    """Return `manifold.distance` with shape (K, n), and refuse a result of the wrong shape."""
    distances = np.asarray(manifold.distance(points, priors))
    if distances.shape != (len(points), len(priors)):
        raise InputError(
            f"{manifold!r}.distance gave shape {distances.shape} for {len(points)} points and "
            f"{len(priors)} priors; it must give a row per point and a column per prior"
        )
    return distances.T


def as_columns(points: NDArray[Any], dtype: DTypeLike, spare: int = 0) -> NDArray[Any]:
    """Rearrange n points for a kernel, with a row for each component and a column for each point.

    The rows are padded with zeros: first by `spare` columns, and then to a whole number of vectors.
    """
    count = len(points)
    components = math.prod(points.shape[1:])
    result = np.empty((components, count + spare + -(count + spare) % LANES), dtype)
    result[:, :count] = points.reshape(count, components).T
    result[:, count:] = 0
    return result


def pair_function(
    kernel: Callable[..., None], table: NDArray[Any], count: int, **arguments: Any
) -> Callable[[int], NDArray[Any]]:
    """Return the function that `Manifold.pairs` must return, built on a kernel.

    `table` has a column for each of `count` points, and 16 spare ones. The kernel is called as
    ``kernel(table, shift, result, **arguments)``.
    """

    def distances(shift: int) -> NDArray[Any]:
        result = np.empty(count - shift + (shift - count) % LANES, table.dtype)
        kernel(table, shift, result, **arguments)
        return result[: count - shift]

    return distances


def batches(count: int, n_priors: int) -> Iterator[slice]:
    """Split `count` points into slices whose distances to all priors stay in the cache."""
    size = max(DISTANCES_PER_BATCH // max(n_priors, 16), LANES)
    return (slice(start, start + size) for start in range(0, count, size))
