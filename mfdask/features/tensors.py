"""The parts of a tensor that are labelled on their own: its eigenvalues, and its main axis."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.manifolds import SPD
from mfdask.manifolds.base import POINTS_PER_CHECK
from mfdask.manifolds.spd_rotations import spectra


@dataclass(frozen=True)
class TensorPart:
    """The transform from tensors to their falling log eigenvalues, or to their main eigenvector.

    A tensor that is not valid on the manifold spd gives NaN, and so is missing.
    """

    part: Literal["eigenvalues", "axis"]
    order: int  # the number of a tensor's rows
    radius = 0

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.order,)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        tensors = values.reshape(-1, self.order, self.order)
        points = np.empty((len(tensors), self.order), values.dtype)
        for start in range(0, len(tensors), POINTS_PER_CHECK):
            batch = slice(start, start + POINTS_PER_CHECK)
            logarithms, axes = spectra(tensors[batch])
            points[batch] = axes if self.part == "axis" else logarithms
        return points.reshape(values.shape[:-1])

    def of_priors(self, priors: NDArray[Any]) -> NDArray[Any]:
        """Return the points for typed priors, which are tensors or only this part of them."""
        order = self.order
        if priors.shape[1:] == (order,):
            if self.part == "axis":
                return priors
            return self(np.where(np.eye(order, dtype=bool), priors[:, None], 0))
        if priors.shape[1:] not in ((order, order), (order**2,), (order * (order + 1) // 2,)):
            raise InputError(
                f"each prior has shape {format_shape(priors.shape[1:])}; give one prior per row, "
                f"as a tensor or as the {order} numbers of its {self.part}"
            )
        return self(SPD().conform(priors, (order, order)))
