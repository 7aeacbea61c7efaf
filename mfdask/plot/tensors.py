"""Drawing tensors: by their direction and fractional anisotropy (FA), their size, or their form."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfdask.manifolds.spd import anisotropy
from mfdask.plot import charts
from mfdask.plot.colouring import BLACK, Colouring
from mfdask.plot.layout import Panel
from mfdask.plot.palette import as_bytes

# Ellipsoids are seen from the front, and a little from the right and from above. The rows are the
# directions that point right, up, and towards the eye.
_VIEW = np.array([[-0.866, 0.5, 0], [-0.171, -0.296, 0.94], [0.47, 0.814, 0.342]])
_LIGHT = np.array([-0.4, 0.5, 0.768])
# White matter has an anisotropy of about this, and is shown at full brightness.
_BRIGHTEST_FA = 0.75


def brightness(tensors: NDArray[Any]) -> NDArray[Any]:
    """Return the factor from 0.5 to 1 by which a label's colour shows each tensor's FA."""
    return 0.5 + 0.5 * np.minimum(anisotropy(tensors) / _BRIGHTEST_FA, 1)


class MainDirection(Colouring):
    """The main eigenvector as red, green and blue, with a brightness in proportion to the FA.

    `shape` is that of a tensor with 2 or 3 rows, or that of a vector, which is fully bright.
    """

    masked_colour = BLACK

    def __init__(self, attrs: Mapping[str, Any], shape: tuple[int, ...]) -> None:
        order = shape[0]
        self.name = "direction × FA" if len(shape) == 2 else "direction"
        self.anatomical = order == 3 and "tensor_to_world" in attrs
        self.frame = np.array(attrs["tensor_to_world"]) if self.anatomical else np.eye(3, order)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        if points.ndim == 2:
            points = points[:, :, None].astype(np.float64) * points[:, None]
        main = np.linalg.eigh(points.astype(np.float64))[1][..., -1] @ self.frame.T
        return as_bytes(np.abs(main) * np.minimum(anisotropy(points) / _BRIGHTEST_FA, 1)[:, None])

    def keys(self) -> list[Panel]:
        names = ["left-right", "front-back", "up-down"] if self.anatomical else ["x", "y", "z"]
        order = self.frame.shape[1]
        return [charts.legend(names[:order], 255 * np.eye(order, 3), 1, title="Main direction")]

    def ellipsoids(
        self, tensors: NDArray[Any], names: Sequence[str], colours: NDArray[Any]
    ) -> list[Panel]:
        """Return a panel with an ellipsoid for each tensor.

        The semi-axes are in proportion to the eigenvalues, and the longest is the same in all.
        """
        return [
            self._ellipsoid(tensor, name, colour)
            for tensor, name, colour in zip(tensors, names, colours, strict=True)
        ]

    def _ellipsoid(self, tensor: NDArray[Any], name: str, colour: NDArray[Any]) -> Panel:
        values, vectors = np.linalg.eigh(tensor)
        radii = np.maximum(values / values[-1], 0.03)
        view_axes = _VIEW @ self.frame @ vectors
        if len(values) == 2:
            radii = np.append(radii, radii[0])
            view_axes = np.eye(3)
            view_axes[:2, :2] = vectors
        form = view_axes / radii**2 @ view_axes.T

        def draw(axes: Axes) -> None:
            x, y = np.meshgrid(np.linspace(-1.05, 1.05, 400), np.linspace(1.05, -1.05, 400))
            # The surface is p' form p = 1. Along each line of sight that is a quadratic equation
            # in z, whose larger root is the point that is seen.
            linear = form[0, 2] * x + form[1, 2] * y
            constant = form[0, 0] * x * x + 2 * form[0, 1] * x * y + form[1, 1] * y * y - 1
            discriminant = linear * linear - form[2, 2] * constant
            z = (np.sqrt(np.maximum(discriminant, 0)) - linear) / form[2, 2]
            normal = np.stack([x, y, z], axis=-1) @ form
            light = np.maximum(normal @ _LIGHT / np.linalg.norm(normal, axis=-1), 0)[..., None]
            image = colour / 255 * (0.45 + 0.6 * light) + 0.2 * light**30
            axes.imshow(as_bytes(np.where(discriminant[..., None] >= 0, image, 1)))
            axes.set_axis_off()
            text = f"label {name}\nFA {anisotropy(tensor):.2f}\nMD {values.mean():.2e}"
            axes.text(0.5, 0, text, ha="center", va="top", size=8, transform=axes.transAxes)

        return Panel("", width=0.85, height=0.85, draw=draw, margins=(0.05, 0.42, 0.05))


class Eigenvalues(MainDirection):
    """The falling eigenvalues as red, green and blue. Round tensors are grey, and long ones red."""

    def __init__(self, sample: NDArray[Any]) -> None:
        super().__init__({}, sample.shape[1:])
        self.name = "eigenvalues"
        sample = sample[self.is_known(sample)]
        largest = np.linalg.eigvalsh(sample)[:, -1] if len(sample) else np.ones(1)
        self.brightest = max(float(np.quantile(largest, 0.9)), 1e-300)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        values = np.linalg.eigvalsh(points.astype(np.float64))
        return as_bytes(values[:, [-1, -2, 0]] / self.brightest)

    def keys(self) -> list[Panel]:
        names = ["largest", "second", "smallest"]
        return [charts.legend(names, 255 * np.eye(3), 1, title="Eigenvalue")]
