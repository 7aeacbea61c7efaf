"""Compare the share of correct pixels with baselines and peers, on fields with known classes.

Each method gets the best of a few settings, and is timed at that one, from features to labels on
one core. The peers get their distances from mfdask's compiled ones.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2
from scipy.optimize import linear_sum_assignment

import mfdask
from benchmarks.inputs import one_core, options
from benchmarks.measure import table, timed
from pipelines import generated
from pipelines.generated import Sample

Method = Callable[[Sample, mfdask.Manifold, Any], np.ndarray]


class Score(NamedTuple):
    method: str
    setting: Any
    right: float
    seconds: float


def fields(side: int, k: int) -> dict[str, tuple[Sample, mfdask.Manifold]]:
    shape, cells = (side, side), max(side**2 // 655, k)
    return {
        "colours": (generated.colours(shape, cells, k, 0.25), mfdask.Euclidean()),
        "tensors": (generated.tensors(shape, cells, k, 0.7), mfdask.SPD()),
        "orientations": (
            generated.orientations(shape, cells, k, 14, wild=0.2),
            mfdask.Orientation("cubic"),
        ),
    }


def distances(sample: Sample, manifold: mfdask.Manifold) -> tuple[np.ndarray, float]:
    """Return all distances, and the spread of those to the true priors.

    The peers' settings are in units of that spread.
    """
    points = sample.field.reshape(sample.truth.size, *sample.priors.shape[1:])
    rows = manifold.distance(points, sample.priors)
    own = rows[np.arange(len(rows)), sample.truth.ravel()]
    spread = float(np.diff(np.quantile(own[::17], [0.25, 0.75]))[0] / 1.349)
    return np.ascontiguousarray(rows).reshape(*sample.truth.shape, -1), spread


def filtered(sample: Sample, manifold: mfdask.Manifold, weights: str, **more: Any) -> np.ndarray:
    settings = {"manifold": manifold, "weights": weights, "workers": 1}
    return mfdask.label(sample.field, sample.priors, **settings, **more).labels.values


def expansion(sample: Sample, manifold: mfdask.Manifold, setting: tuple[float, int]) -> np.ndarray:
    from maxflow.fastmin import aexpansion_grid

    (unary, spread), (strength, cycles) = distances(sample, manifold), setting
    potts = strength * spread * (1 - np.eye(len(sample.priors)))
    return aexpansion_grid(unary.astype(float), potts, max_cycles=cycles)


def dense_crf(
    sample: Sample, manifold: mfdask.Manifold, setting: tuple[float, float]
) -> np.ndarray:
    from pydensecrf.densecrf import DenseCRF2D

    (unary, spread), (width, strength) = distances(sample, manifold), setting
    crf = DenseCRF2D(*unary.shape[1::-1], unary.shape[-1])
    crf.setUnaryEnergy(np.ascontiguousarray(unary.reshape(-1, unary.shape[-1]).T / spread, "f4"))
    crf.addPairwiseGaussian(sxy=width, compat=strength)
    return np.argmax(crf.inference(10), axis=0).reshape(sample.truth.shape)


_WEIGHTS = ["uniform:3", "gaussian:0.8", "gaussian:1,size=5", "uniform:5"]
METHODS: dict[str, tuple[Method, Sequence[Any]]] = {
    "nearest prior": (partial(filtered, variant="nearest"), ["uniform:1"]),
    "simple labeling": (
        partial(filtered, variant="simple"),
        [f"gaussian:{s}" for s in (1, 1.5, 2, 3)],
    ),
    "the filter": (filtered, _WEIGHTS),
    "the filter, polished": (partial(filtered, polish=True), _WEIGHTS),
    "α-expansion": (expansion, [(1.2, 2), (1.6, 2), (2.2, 2)]),
    "dense CRF": (dense_crf, [(w, s) for w in (2, 3) for s in (5, 8, 14)]),
}


def best_of_each(
    sample: Sample, manifold: mfdask.Manifold, names: list[str], side: int
) -> Iterator[Score]:
    """Yield the score of each named method at its best setting."""
    # Settings are chosen on a corner, so that the slow peers run only once on the whole.
    corner = Sample(sample.field[:side, :side], sample.priors, sample.truth[:side, :side])
    for name in names:
        method, settings = METHODS[name]
        best = max(settings, key=lambda s: (method(corner, manifold, s) == corner.truth).mean())
        seconds, labels = timed(
            partial(method, sample, manifold, best), 1 if name == "α-expansion" else 3
        )
        yield Score(name, best, (labels == sample.truth).mean(), seconds)


def matched_share(labels: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of correct pixels, after matching the labels to the true ones."""
    counts = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(counts, (labels, truth), 1)
    return counts[linear_sum_assignment(counts, maximize=True)].sum() / truth.size


def kmeans_and_majority(sample: Sample, manifold: mfdask.Manifold) -> list[np.ndarray]:
    """Return the labels of plain k-means on the manifold, after majority filters of five sizes."""
    points = sample.field.reshape(sample.truth.size, *sample.priors.shape[1:])
    k = len(sample.priors)
    some = points[np.random.default_rng(0).permutation(len(points))[:5000]]
    if isinstance(manifold, mfdask.Euclidean):
        centres = kmeans2(some.astype(float), k, 30, minit="++", seed=0)[0]
    else:
        centres = some[:k].astype(float)
        for _ in range(20):
            owners = manifold.distance(some, centres).argmin(axis=1)
            centres = np.array([manifold.mean(some[owners == n]) for n in np.unique(owners)])
    votes = np.eye(len(centres))[manifold.distance(points, centres).argmin(axis=1)]
    votes = votes.reshape(*sample.truth.shape, -1)
    return [ndimage.uniform_filter(votes, (n, n, 1)).argmax(axis=-1) for n in (3, 5, 7, 9, 11)]


def learning(sample: Sample, manifold: mfdask.Manifold) -> list[str]:
    def share(priors: Any, **more: Any) -> float:
        result = mfdask.label(sample.field, priors, manifold=manifold, weights="uniform:5", **more)
        return matched_share(result.labels.values, sample.truth)

    majority = max(
        matched_share(each, sample.truth) for each in kmeans_and_majority(sample, manifold)
    )
    k = len(sample.priors)
    shares = [
        share(sample.priors, variant="nearest"),
        share(sample.priors),
        share(k),
        share(k, refine=True),
        majority,
    ]
    return [f"{value:.1%}" for value in shares]


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, ["baselines", "learning"], arguments)
    side, corner = (32, 16) if asked.small else (512, 192)
    header = ["field", "method", "setting", "right", "time"]
    with one_core():
        if "baselines" in asked.only:
            rows = (
                [f"{name}, {side}²", *entry[:2], f"{entry.right:.2%}", f"{entry.seconds:.2f} s"]
                for name, (sample, manifold) in fields(side, 20).items()
                for entry in best_of_each(sample, manifold, list(METHODS)[:-1], side=corner)
            )
            table(header, rows)
    if "learning" in asked.only:
        header = ["field", "nearest true prior", "true priors", "`--priors 10`", "with `--refine`"]
        rows = ([name, *learning(*field)] for name, field in fields(max(side // 2, 48), 10).items())
        table([*header, "k-means, then majority"], rows)


if __name__ == "__main__":
    main()
