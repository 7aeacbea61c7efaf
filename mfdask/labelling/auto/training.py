"""Training the classifier of descriptions with scikit-learn."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.errors import stop_if_unwanted
from mfdask.features.classifier import Classifier
from mfdask.features.context import Describer
from mfdask.manifolds.base import as_columns

# The inverse strength of the regression's penalty. Marks are few, and descriptions are long.
# It is applied to the pixels' weights, as its keyword depends on the version of scikit-learn.
_REGRESSION_C = 0.05
# The weights of the regression and of two forests in their product. People draw inside regions, so
# what wide levels learn fails at borders. The second forest therefore sees only the first third.
_POWERS = 0.6, 1.0, 0.5
# More trees gain nothing that can be measured, and each step down a tree costs time in every pixel.
_TREES, _DEPTH = 32, 16


def distances_of(classifier: Classifier, descriptions: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the (n, classes) distances of n descriptions."""
    runs = as_columns(descriptions, np.float32).reshape(descriptions.shape[1], -1, LANES)
    distances = classifier.distance_function()(np.ascontiguousarray(runs.swapaxes(0, 1)))
    return np.asarray(distances.swapaxes(1, 2).reshape(-1, distances.shape[1])[: len(descriptions)])


class Trainer:
    """Fits classifiers as plain arrays. `sample` sets the unit of each feature."""

    def __init__(self, describer: Describer, sample: NDArray[np.float32], seed: int) -> None:
        near = math.ceil(len(describer.steps) / 3)
        self.sizes = describer.surroundings.size(), describer.surroundings.size(near)
        self.seed = seed % 2**32
        self.centre = sample.mean(axis=0, dtype=np.float64)
        # Channels have the variance 1, so a far smaller spread is that of rounding errors.
        self.spread = np.maximum(sample.std(axis=0, dtype=np.float64), 1e-3)

    def fit(self, descriptions: NDArray[np.float32], classes: NDArray[Any]) -> Classifier:
        from sklearn.tree import ExtraTreeClassifier

        count = int(classes.max()) + 1
        weights = len(classes) / (count * np.bincount(classes))[classes]
        random = np.random.RandomState(self.seed)
        trees = []
        for size in self.sizes:
            seen = np.asfortranarray(descriptions[:, :size])
            for _ in range(_TREES):
                stop_if_unwanted()
                tree = ExtraTreeClassifier(random_state=random, max_depth=_DEPTH)
                trees.append(_nodes(tree.fit(seen, classes, weights, check_input=False).tree_))
        roots = np.cumsum([0, *(len(child) for _, _, child in trees[:-1])])
        feature, threshold, child = zip(*trees, strict=True)
        return Classifier(
            linear=self._regression(descriptions, classes, weights).astype(np.float32),
            power=np.array(_POWERS, np.float32),
            offset=np.zeros(count, np.float32),
            root=roots.reshape(len(self.sizes), -1).astype(np.uint32),
            feature=np.concatenate(feature).astype(np.uint32),
            threshold=np.concatenate(threshold).astype(np.float32),
            child=np.concatenate(list(map(np.add, child, roots))).astype(np.uint32),
        )

    def _regression(
        self, descriptions: NDArray[np.float32], classes: NDArray[Any], weights: NDArray[Any]
    ) -> NDArray[np.float64]:
        from sklearn.linear_model import LogisticRegression

        linear = np.zeros((classes.max() + 1, len(self.centre) + 1))
        if len(linear) > 1:
            # It warns where it stops early, and where classes have few pixels. Neither does harm.
            with warnings.catch_warnings(action="ignore"):
                fit = LogisticRegression(max_iter=200).fit(
                    (descriptions - self.centre) / self.spread, classes, _REGRESSION_C * weights
                )
            slopes = fit.coef_ / self.spread
            # For two classes it gives only the second one's row.
            linear[-len(slopes) :] = np.column_stack(
                [slopes, fit.intercept_ - slopes @ self.centre]
            )
        return linear


def _nodes(tree: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return a tree's features, thresholds and first children, with siblings side by side."""
    is_inner = tree.children_left >= 0
    children = np.column_stack([tree.children_left, tree.children_right])[is_inner]
    order = np.concatenate([[0], children.ravel()])
    place = np.argsort(order)
    child = np.where(is_inner, place[tree.children_left], place)
    feature = np.where(is_inner, tree.feature, tree.value[:, 0].argmax(axis=1))
    return feature[order], np.where(is_inner, tree.threshold, 0)[order], child[order]
