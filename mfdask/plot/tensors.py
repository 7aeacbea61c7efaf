"""Tensors: direction colours, fractional anisotropy, and ellipsoids."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfdask.manifolds.spd import anisotropy
from mfdask.plot import charts
from mfdask.plot.colouring import Colouring
from mfdask.plot.palette import as_bytes
from mfdask.plot.sheet import Panel

# Seen from the front, a little from the right and above: the rows point right, up and at the eye.
_VIEW = np.array([[-0.866, 0.5, 0], [-0.171, -0.296, 0.94], [0.47, 0.814, 0.342]])
_LIGHT = np.array([-0.4, 0.5, 0.768])
# White matter has an anisotropy of about this, and is shown at full brightness.
_BRIGHTEST = 0.75


def shade(tensors: NDArray[Any]) -> NDArray[Any]:
    """The brightness under a label."""
    return 0.5 + 0.5 * np.minimum(anisotropy(tensors) / _BRIGHTEST, 1)


class Directions(Colouring):
    """The main direction as red, green and blue, as bright as the tensor is anisotropic."""

    what = "direction × FA"
    outside = (0, 0, 0)

    def __init__(self, attrs: Mapping[str, Any], order: int) -> None:
        self.anatomical = order == 3 and "tensor_to_world" in attrs
        self.frame = np.array(attrs["tensor_to_world"]) if self.anatomical else np.eye(3, order)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        main = np.linalg.eigh(points.astype(np.float64))[1][..., -1] @ self.frame.T
        return as_bytes(np.abs(main) * np.minimum(anisotropy(points) / _BRIGHTEST, 1)[:, None])

    def keys(self) -> list[Panel]:
        names = ["left-right", "front-back", "up-down"] if self.anatomical else ["x", "y", "z"]
        order = self.frame.shape[1]
        return [charts.legend("Main direction", names[:order], 255 * np.eye(order, 3), 1)]

    def ellipsoids(
        self, tensors: NDArray[Any], names: Sequence[str], colours: NDArray[Any]
    ) -> list[Panel]:
        """Each with its half axes in proportion to its eigenvalues, the longest of one length."""
        return [self._ellipsoid(*each) for each in zip(tensors, names, colours, strict=True)]

    def _ellipsoid(self, tensor: NDArray[Any], name: str, colour: NDArray[Any]) -> Panel:
        values, vectors = np.linalg.eigh(tensor)
        radii, axes3 = np.maximum(values / values[-1], 0.03), _VIEW @ self.frame @ vectors
        if len(values) == 2:
            radii, axes3 = np.append(radii, radii[0]), np.eye(3)
            axes3[:2, :2] = vectors
        form = axes3 / radii**2 @ axes3.T

        def draw(axes: Axes) -> None:
            x, y = np.meshgrid(np.linspace(-1.05, 1.05, 400), np.linspace(1.05, -1.05, 400))
            # The nearer point at which each line of sight meets p' form p = 1.
            half = form[0, 2] * x + form[1, 2] * y
            rest = form[0, 0] * x * x + 2 * form[0, 1] * x * y + form[1, 1] * y * y - 1
            root = half * half - form[2, 2] * rest
            z = (np.sqrt(np.maximum(root, 0)) - half) / form[2, 2]
            normal = np.stack([x, y, z], axis=-1) @ form
            light = np.maximum(normal @ _LIGHT / np.linalg.norm(normal, axis=-1), 0)[..., None]
            image = colour / 255 * (0.45 + 0.6 * light) + 0.2 * light**30
            axes.imshow(as_bytes(np.where(root[..., None] >= 0, image, 1)))
            axes.set_axis_off()
            text = f"label {name}\nFA {anisotropy(tensor):.2f}\nMD {values.mean():.2e}"
            axes.text(0.5, 0, text, ha="center", va="top", size=8, transform=axes.transAxes)

        return Panel("", 0.85, 0.85, draw, (0.05, 0.42, 0.05))
