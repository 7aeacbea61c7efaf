"""Measure labels from a few marks beside a random forest and the random walker, on real fields."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from scipy import ndimage

import mfdask
from benchmarks.auto import label
from benchmarks.auto_fields import random_marks, real_file
from benchmarks.inputs import options
from benchmarks.measure import table
from mfdask.manifolds.spd import anisotropy
from pipelines import generated

FIELDS = "drive", "dubai", "fibres", "glas", "metaldam", "superalloy", "vnc"
# Other ways to draw: the side of a square, and how many the first and each other class get.
DRAWINGS = {"few": (3, 4, 4), "many": (3, 60, 60), "thick": (11, 8, 8), "unequal": (3, 60, 8)}


def iou(found: np.ndarray, labels: np.ndarray, marks: Any = 0) -> float:
    """Return the classes' mean intersection over union, on labelled pixels without a mark."""
    scored = (labels > 0) & (marks == 0)
    found, labels = found[scored], labels[scored]
    both = [((found == n) & (labels == n), (found == n) | (labels == n)) for n in np.unique(labels)]
    return float(np.mean([common.sum() / either.sum() for common, either in both]))


def forest_features(field: np.ndarray, ndim: int) -> np.ndarray:
    from skimage.feature import multiscale_basic_features

    values = field.reshape(*field.shape[:ndim], -1).astype("f4")
    sigma = 8 if ndim == 2 else 4
    return multiscale_basic_features(values, channel_axis=-1, sigma_max=sigma, workers=1)


def forest(features: np.ndarray, marks: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Fit 100 trees, and return what labels features by their votes, blurred by one pixel."""
    from sklearn.ensemble import RandomForestClassifier

    trees = RandomForestClassifier(random_state=0).fit(features[marks > 0], marks[marks > 0])

    def apply(features: np.ndarray) -> np.ndarray:
        votes = trees.predict_proba(features.reshape(-1, features.shape[-1]))
        votes = votes.reshape(*features.shape[:-1], -1)
        return trees.classes_[ndimage.gaussian_filter(votes, (1,) * marks.ndim + (0,)).argmax(-1)]

    return apply


def real_fields() -> Iterator[tuple[str, dict[str, Any]]]:
    for name in FIELDS:
        if path := real_file("labelled", f"{name}.npz"):
            with np.load(path) as data:
                yield name, dict(data)


def with_spacing(data: dict[str, Any], key: str) -> Any:
    if "spacing" not in data:
        return data[key]
    axes = zip("zyx", data[key].shape, data["spacing"], strict=True)
    coords = {dim: (dim, np.arange(n) * step, {"units": "nm"}) for dim, n, step in axes}
    return xr.DataArray(data[key], coords, list("zyx"))


def percent(values: Any) -> list[str]:
    return [f"{100 * value:.1f}" for value in values]


def field_rows() -> Iterator[list[str]]:
    means, covered = [], []
    for name, data in real_fields():
        labels, ndim, scores = data["labels"], data["labels"].ndim, []
        first, second = (forest_features(data[key], ndim) for key in ("field", "field2"))
        for marks in data["marks"]:
            trees = forest(first, marks)
            ours = label(with_spacing(data, "field"), marks, ndim=ndim, auto=True)
            applied = label(with_spacing(data, "field2"), ours, ndim=ndim).labels.values
            scores.append(
                [iou(found, labels, marks) for found in (trees(first), ours.labels.values)]
            )
            scores[-1] += [iou(found, data["labels2"]) for found in (trees(second), applied)]
            _, low, high = ours.auto_choice["held_out"]
            covered.append(low <= (ours.labels.values == labels)[labels > 0].mean() <= high)
        means.append(np.mean(scores, axis=0))
        yield [name, *percent(means[-1])]
    if means:
        yield ["mean", *percent(np.mean(means, axis=0))]
        print(f"The reported range was right in {sum(covered)} of {len(covered)} runs.")


def drawing_rows() -> Iterator[list[str]]:
    scores: dict[str, list[list[float]]] = {name: [] for name in DRAWINGS}
    for _, data in real_fields():
        labels = data["labels"]
        features = forest_features(data["field"], labels.ndim)
        for name, (side, first, others) in DRAWINGS.items():
            marks = random_marks(labels, side, others, seed=300)
            marks = np.maximum(marks, random_marks(labels * (labels == 1), side, first, seed=300))
            ours = label(with_spacing(data, "field"), marks, ndim=labels.ndim, auto=True)
            found = forest(features, marks)(features), ours.labels.values
            scores[name].append([iou(each, labels, marks) for each in found])
    for name, rows in scores.items():
        if rows:
            yield [name, *percent([*np.mean(rows, axis=0), np.diff(rows).min()])]


def slice_marks(labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Draw `count` squares of 3×3 voxels on each class, in axial slices, each cut to the class."""
    rng, marks = np.random.default_rng(seed), np.zeros(labels.shape, np.uint8)
    for number in np.unique(labels[labels > 0]):
        for x, y, z in rng.permutation(np.argwhere(labels == number))[:count]:
            box = np.s_[max(x - 1, 0) : x + 2, max(y - 1, 0) : y + 2, z]
            marks[box][labels[box] == number] = number
    return marks


def tissue_rows() -> Iterator[list[str]]:
    for scan in ("AP", "PA", "ROT"):
        if path := real_file("dti", "uih", f"{scan}_tensor.nii.gz"):
            field = mfdask.open(path).load()
            labels = mfdask.open(path.with_name(f"{scan}_tissue.nii.gz")).values.astype(np.uint8)
            is_fluid = np.trace(field.values, axis1=-2, axis2=-1) > 3 * 1.2e-3
            fixed = np.where(is_fluid, 1, 2 + (anisotropy(field.values) > 0.2))
            scores = []
            for seed in range(5):
                marks = slice_marks(labels, 8, seed)
                right = label(field, marks, auto=True).labels.values == labels
                scores.append(right[(labels > 0) & (marks == 0)].mean())
            yield [
                scan,
                *percent([(fixed == labels)[labels > 0].mean(), np.mean(scores), min(scores)]),
            ]


def photograph_rows() -> Iterator[list[str]]:
    from skimage.segmentation import random_walker

    if path := real_file("labelled", "photographs.npz"):
        scores = []
        with np.load(path) as data:
            for key in [key.removeprefix("field") for key in data if key.startswith("field")]:
                field, labels, marks = (data[name + key] for name in ("field", "labels", "marks"))
                found = [random_walker(field / 255, marks, channel_axis=-1, mode="bf")]
                found += [label(field, marks, auto=True, position=p).labels.values for p in (0, 1)]
                scores.append([(f == labels)[(labels > 0) & (marks == 0)].mean() for f in found])
        yield percent(np.mean(scores, axis=0))


def tract_marks(field: xr.DataArray, side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return marks with a seed in one corticospinal tract, and the other hemisphere.

    The tract is the thickest bundle on that side that runs up and down. The rest of the brain gets
    24 marks, none of which is on such a bundle.
    """
    tensors = np.nan_to_num(field.values)
    inside = tensors.any(axis=(-2, -1))
    is_upright = np.abs(np.linalg.eigh(tensors)[1][..., 2, -1]) > 0.85
    bundles = inside & is_upright & (anisotropy(tensors) > 0.45)
    across = (np.indices(inside.shape)[0] - ndimage.center_of_mass(inside)[0]) * side
    thickness = ndimage.gaussian_filter(bundles * 1.0, 1.5) * (across > 4)
    x, y, z = np.unravel_index(thickness.argmax(), inside.shape)
    marks = slice_marks(2 * (inside & ~ndimage.binary_dilation(bundles)), 24, seed)
    marks[x - 1 : x + 2, y - 1 : y + 2, z] = bundles[x - 1 : x + 2, y - 1 : y + 2, z]
    return marks, across < 0


def tract_rows() -> Iterator[list[str]]:
    if path := real_file("dti", "fsl_ortho_tensor.nii.gz"):
        field = mfdask.open(path).load()
        for position in (False, True):
            rows = []
            for side, seed in ((1, 0), (1, 1), (-1, 2), (-1, 3)):
                marks, other_side = tract_marks(field, side, seed)
                tract = label(field, marks, auto=True, position=position).labels.values == 1
                rows.append([tract.sum(), ndimage.label(tract)[1], other_side[tract].mean()])
            voxels, pieces, astray = np.mean(rows, axis=0)
            cells = f"{voxels:.0f}", f"{pieces:.0f}", f"{astray:.1%}", f"{np.max(rows, 0)[2]:.1%}"
            yield ["`--auto" + " --position" * position + "`", *cells]


def cpu_seconds(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def speed_row(shape: tuple[int, ...], channels: int) -> list[str]:
    """Time applying a model. Both models are fitted to one corner of the field, and warmed up."""
    corner, ndim = tuple(n // 4 for n in shape), len(shape)
    field, _, truth = generated.colours(corner, 60, 4, 0.3, seed=5)
    field, marks = field[..., :channels], random_marks(truth + 1, 3, 15, seed=0)
    model = mfdask.fit(field, marks, ndim=ndim, features="context")
    trees = forest(forest_features(field, ndim), marks)
    label(field, model, ndim=ndim)
    field = np.tile(field, (4,) * ndim + (1,))
    ours = cpu_seconds(lambda: label(field, model, ndim=ndim))
    theirs = cpu_seconds(lambda: trees(forest_features(field, ndim)))
    name = "×".join(map(str, shape)) + (", RGB" if channels == 3 else ", grey")
    return [name, f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×"]


def fit_row(side: int) -> list[str]:
    """Time `fit` on a volume of which one corner is stored. The rest is the array's fill."""
    field, _, truth = generated.colours((64, 64, 64), 30, 3, 0.3, seed=6)
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "field.zarr"), Path(folder, "marks.zarr")
        corners = field[..., 0], random_marks(truth + 1, 3, 8, seed=0)
        for path, values in zip(paths, corners, strict=True):
            array = zarr.create_array(path, shape=(side,) * 3, chunks=(64,) * 3, dtype=values.dtype)
            array[:64, :64, :64] = values
        seconds = cpu_seconds(lambda: mfdask.fit(*paths, ndim=3, auto=True, workers=1))
    return [f"{side}³", f"{seconds:.1f} s"]


def main(arguments: list[str] | None = None) -> None:
    parts = ["fields", "drawings", "tissue", "photographs", "tract", "speed", "fit"]
    asked = options(__doc__, parts, arguments)
    on_real_data = {
        "fields": (["field", "forest", "`--auto`", "second: forest", "`--auto`"], field_rows),
        "drawings": (["marks", "forest", "`--auto`", "its least lead"], drawing_rows),
        "tissue": (["scan", "thresholds", "`--auto`", "at worst"], tissue_rows),
        "photographs": (["random walker", "`--auto`", "`--position`"], photograph_rows),
        "tract": (["settings", "voxels", "pieces", "other hemisphere", "at worst"], tract_rows),
    }
    for part, (header, rows) in on_real_data.items():
        if part in asked.only and not asked.small:
            table(header, rows())
    if "speed" in asked.only:
        fields = [((128, 128), 3)] if asked.small else [((2048, 2048), 3), ((256, 256, 256), 1)]
        table(["field", "forest", "mfdask", "ratio"], (speed_row(*each) for each in fields))
    if "fit" in asked.only:
        table(["volume", "`fit`"], map(fit_row, [128] if asked.small else [128, 1024, 8192]))


if __name__ == "__main__":
    main()
