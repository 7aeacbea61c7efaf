"""From features to labels on one core, beside the dense NumPy and SciPy implementation."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfdask
from benchmarks.inputs import command, one_core, options, photograph
from benchmarks.measure import table, timed
from pipelines import generated
from tests import dense

Case = tuple[str, np.ndarray, np.ndarray, dict[str, Any], Callable[[], dense.Result]]


def colours_of(image: np.ndarray) -> np.ndarray:
    return mfdask.label(image[:512, :512], 20, variant="nearest").priors.values


def mandrill(small: bool) -> Case:
    image = photograph("mandrill", 64 if small else 1024)
    priors = colours_of(image)

    def reference() -> dense.Result:
        return dense.label(dense.euclidean(image / 255, priors), dense.uniform(5, 5))

    title = f"mandrill, {len(image)}², K = 20, uniform 5"
    return title, image, priors, {"weights": "uniform:5"}, reference


def tensors(small: bool) -> Case:
    field, priors, _ = generated.tensors((16 if small else 128,) * 3, 200, 8, 0.5)

    def reference() -> dense.Result:
        return dense.label(dense.spd(field.astype(float), priors), dense.gaussian(0.5, 0.5, 0.5))

    title = f"tensors, {len(field)}³, K = 8, Gaussian 0.5"
    return title, field, priors, {"weights": "gaussian:0.5", "manifold": "spd"}, reference


def peppers(small: bool) -> Case:
    image = photograph("peppers", 32 if small else 512) / np.float32(255)
    image[np.random.default_rng(0).random(image.shape[:2]) < 0.95] = np.nan
    priors = np.indices((8, 8, 8)).reshape(3, -1).T / 7

    def reference() -> dense.Result:
        return dense.label(dense.euclidean(image, priors), dense.uniform(5, 5))

    title = f"peppers, {len(image)}², 95% missing, K = 512, uniform 5"
    return title, image, priors, {"weights": "uniform:5"}, reference


def nonlocal_mandrill(small: bool) -> Case:
    image = photograph("mandrill", 48 if small else 512)
    priors = colours_of(image)

    def reference() -> dense.Result:
        matrix = dense.nonlocal_matrix(image / 255, 2, dense.euclidean_pairs, neighbors=37)
        return dense.label(dense.euclidean(image / 255, priors), dense.by_matrix(matrix))

    title = f"mandrill, {len(image)}², K = 20, 37 nonlocal neighbours"
    return title, image, priors, {"weights": "nonlocal:neighbors=37"}, reference


CASES = {
    "mandrill": mandrill,
    "tensors": tensors,
    "peppers": peppers,
    "nonlocal": nonlocal_mandrill,
}


def compare(case: Case, repeats: int) -> list[Any]:
    title, field, priors, settings, reference = case
    settings |= {"memory": "1GB", "workers": 1}
    ours = partial(mfdask.label, field, priors, **settings)
    ours()
    seconds, result = timed(ours, repeats)
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name, each) for each in ("field.npy", "result.zarr", "priors.npy")]
        np.save(files[0], field)
        np.save(files[2], priors)
        flags = [f"--{key}={value}" for key, value in settings.items()]
        usage, _ = command("label", *files[:2], "--priors", files[2], *flags)
    slow, expected = timed(reference)
    return [
        title,
        f"{seconds:.2f} s",
        f"{slow:.1f} s",
        f"**{slow / seconds:.0f}×**",
        f"{(result.labels.values == expected.labels).mean():.3%}",
        f"{result.iterations} / {expected.iterations}",
        f"{usage.peak_bytes / 1e6:.0f} MB",
    ]


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(CASES), arguments)
    header = ["work", "mfdask", "dense", "ratio", "equal labels", "iterations", "mfdask's memory"]
    with one_core():
        rows = (compare(CASES[name](asked.small), 1 if asked.small else 3) for name in asked.only)
        table(header, rows)


if __name__ == "__main__":
    main()
