"""Holding out whole marks, to tell how many pixels a model of the classes gets right."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FOLDS = 4


@dataclass(frozen=True)
class Marked:
    """A sample of the marked pixels."""

    patches: NDArray[Any]  # (n, neighbours, *point): the pixel first; NaN for an invalid neighbour
    classes: NDArray[Any]  # from 0
    positions: NDArray[np.intp]  # (n, axes)

    @property
    def points(self) -> NDArray[Any]:
        return self.patches[:, 0]

    @cached_property
    def marks(self) -> NDArray[np.intp]:
        """The number of the connected mark that each pixel belongs to, class after class."""
        from scipy.sparse.csgraph import connected_components
        from scipy.spatial import KDTree

        marks = np.zeros(len(self.classes), np.intp)
        first = 0
        for number in np.unique(self.classes):
            own = np.flatnonzero(self.classes == number)
            tree = KDTree(self.positions[own])
            # A sample of a large mark has gaps, which must not break the mark up.
            gap = np.median(tree.query(tree.data, 2)[0][:, 1]) if len(own) >= 48 else 1.0
            count, found = connected_components(tree.sparse_distance_matrix(tree, 3 * gap))
            marks[own] = first + found
            first += count
        return marks

    @cached_property
    def is_alone(self) -> NDArray[np.bool_]:
        """For each pixel, whether its mark is the only one of its class."""
        return np.asarray(np.bincount(self.classes[np.unique(self.marks, True)[1]]) == 1)[
            self.classes
        ]

    def folds(self) -> Iterator[tuple[NDArray[np.bool_], NDArray[np.bool_]]]:
        """Yield which pixels are kept and which are held out. Every class keeps some."""
        turns = self.marks % _FOLDS
        # A class's only mark is cut across its longest axis.
        for number in np.unique(self.classes[self.is_alone]):
            own = self.positions[self.classes == number]
            ranks = np.argsort(np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable"))
            turns[self.classes == number] = ranks * _FOLDS // len(own)
        for turn in np.unique(turns):
            held = turns == turn
            yield ~held | ~np.isin(self.classes, self.classes[~held]), held

    def share_right(self, right: NDArray[np.bool_], shares: NDArray[Any]) -> float:
        """Return the share of right pixels, if each class counts by its entry in `shares`."""
        return float(self._weights(shares) @ right)

    def _weights(self, shares: NDArray[Any]) -> NDArray[np.float64]:
        return np.asarray((shares / shares.sum() / np.bincount(self.classes))[self.classes])

    def estimate(self, right: NDArray[np.bool_], shares: NDArray[Any]) -> list[float] | None:
        """Return the share of the field that is right, and the ends of its 95% interval.

        It is Wilson's interval, for as many observations as there are separate marks. A class with
        only one mark has no honest estimate, since its parts are much alike.
        """
        if self.is_alone.any():
            return None
        share = min(self.share_right(right, shares), 1.0)
        doubt = 4 * np.square(np.bincount(self.marks, self._weights(shares))).sum()
        middle = share + doubt / 2
        half = math.sqrt(doubt * (share * (1 - share) + doubt / 4))
        ends = (middle - half) / (1 + doubt), (middle + half) / (1 + doubt)
        return [round(float(each), 3) for each in (share, *ends)]
