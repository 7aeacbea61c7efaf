"""The jobs that the benchmarks `peers` and `limit` time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import mfdask
from benchmarks.inputs import photograph
from pipelines import generated
from tests import dense


class Case(NamedTuple):
    """A job for `mfdask.label`. `reference` runs the same job with the dense implementation."""

    title: str
    field: np.ndarray
    priors: np.ndarray
    settings: dict[str, Any]
    reference: Callable[[], dense.Result] | None = None

    def label(self, **more: Any) -> Any:
        return mfdask.label(self.field, self.priors, **self.settings | {"workers": 1} | more)


def colours_of(image: np.ndarray) -> np.ndarray:
    """Return 20 priors that are learned from the image."""
    return mfdask.label(image[:512, :512], 20, variant="nearest").priors.values


def mandrill(small: bool, side: int = 1024) -> Case:
    image = photograph("mandrill", 64 if small else side)
    priors = colours_of(image)

    def reference() -> dense.Result:
        return dense.label(dense.euclidean(image / 255, priors), dense.uniform(5, 5))

    title = f"mandrill, {len(image)}², K = 20, uniform 5"
    return Case(title, image, priors, {"weights": "uniform:5"}, reference)


def tensors(small: bool) -> Case:
    field, priors, _ = generated.tensors((16 if small else 128,) * 3, 200, 8, 0.5)

    def reference() -> dense.Result:
        return dense.label(dense.spd(field.astype(float), priors), dense.gaussian(0.5, 0.5, 0.5))

    title = f"tensors, {len(field)}³, K = 8, Gaussian 3×3×3"
    return Case(title, field, priors, {"weights": "gaussian:0.5", "manifold": "spd"}, reference)


def peppers(small: bool) -> Case:
    image = photograph("peppers", 32 if small else 512) / np.float32(255)
    image[np.random.default_rng(0).random(image.shape[:2]) < 0.95] = np.nan
    priors = np.indices((8, 8, 8)).reshape(3, -1).T / 7

    def reference() -> dense.Result:
        return dense.label(dense.euclidean(image, priors), dense.uniform(5, 5))

    title = f"peppers, {len(image)}², 95% missing, K = 512, in 1 GB"
    return Case(title, image, priors, {"weights": "uniform:5", "memory": "1GB"}, reference)


def nonlocal_mandrill(small: bool) -> Case:
    image = photograph("mandrill", 48 if small else 512)
    priors = colours_of(image)

    def reference() -> dense.Result:
        matrix = dense.nonlocal_matrix(image / 255, 2, dense.euclidean_pairs, neighbors=37)
        return dense.label(dense.euclidean(image / 255, priors), dense.by_matrix(matrix))

    title = f"mandrill, {len(image)}², K = 20, 37 nonlocal neighbours, in 1 GB"
    settings = {"weights": "nonlocal:neighbors=37", "memory": "1GB"}
    return Case(title, image, priors, settings, reference)


def noisy_colours(small: bool) -> generated.Sample:
    side = 64 if small else 1024
    return generated.colours((side, side), max(side**2 // 655, 20), 20, 0.25)


def orientations(small: bool, k: int, cutoff: float) -> Case:
    """Return a map of 2,000 grains, which share `k` orientations."""
    side = 48 if small else 1024
    field, priors, _ = generated.orientations((side, side), 2000, k, 1, wild=0.01)
    settings = {"symmetry": "cubic", "cutoff": cutoff, "scale": 256, "weights": "gaussian:0.8"}
    return Case(f"orientations, {side}², cutoff {cutoff}°, K = {k:,}", field, priors, settings)
