"""The course of one run of the filter: its entropies, and when and why each slice stops.

A field without stack axes is one slice, and its arrays here have the shape ().
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.filter.passes import mean_entropy
from mfdask.grid.boxes import Shape
from mfdask.labelling.records import STOP_REASONS

_RUNNING = -1
_TOLERANCE, _STALLED, _MAX_ITERATIONS = range(len(STOP_REASONS))


@dataclass(frozen=True)
class StopRule:
    """The filter stops when its mean entropy is below `tolerance`, or at `max_iterations`."""

    tolerance: float
    max_iterations: int


class History:
    """The iterations so far of a stack of this shape, and the size of its domain in pixels."""

    def __init__(self, stop: StopRule, stack: Shape, domain_pixels: int) -> None:
        self.stop = stop
        self.domain_pixels = domain_pixels
        self.entropy: list[float] = []  # the mean over the whole field, after each iteration
        self.objective: list[float] = []
        # These have a value for each slice. For a stack, the first pass supplies the counts.
        self.inside = self.known = np.full(stack, domain_pixels, np.int64)
        self.iterations = np.zeros(stack, np.int32)
        self.reasons = np.full(stack, _RUNNING, np.int8)  # positions in STOP_REASONS
        self._sums = {key: np.zeros(stack, object) for key in ("entropy", "objective")}
        self._running_entropy: list[float] = []  # the mean over the slices that took part

    @property
    def running(self) -> NDArray[np.bool_]:
        return np.asarray(self.reasons == _RUNNING)

    @property
    def last_iterations(self) -> NDArray[np.int32]:
        """For each slice, the iteration at which it has stopped, or must stop at the latest."""
        return np.where(self.running, np.int32(self.stop.max_iterations), self.iterations)

    @property
    def slice_entropy(self) -> NDArray[np.float64]:
        return mean_entropy(self._sums["entropy"], self.inside)

    @property
    def stop_reason(self) -> str:
        """The worst reason for which a slice with valid pixels has stopped."""
        return STOP_REASONS[int(self.reasons.max(initial=0, where=self.known > 0))]

    def extend(self, sums: Mapping[str, NDArray[Any]], *, with_objective: bool) -> None:
        """Add the iterations of a pass until every slice has stopped. `sums` are from `Trace`."""
        for n, moving in enumerate(sums["moving"]):
            if not (running := self.running).any():
                break
            for key, latest in self._sums.items():
                np.copyto(latest, sums[key][n, ...], where=running)
            self.iterations += running
            totals = self._sums["entropy"]
            self.entropy.append(float(mean_entropy(totals.sum(), self.domain_pixels)))
            self._running_entropy.append(
                float(mean_entropy(totals[running].sum(), self.inside[running].sum()))
            )
            if with_objective:
                self.objective.append(self._sums["objective"].sum())
            conditions = {
                _TOLERANCE: self.slice_entropy < self.stop.tolerance,
                _STALLED: np.asarray(moving == 0, np.bool_),
                _MAX_ITERATIONS: self.iterations == self.stop.max_iterations,
            }
            reasons = np.select(list(conditions.values()), list(conditions), _RUNNING)
            np.copyto(self.reasons, reasons, where=running)

    def iterations_left(self) -> float:
        """Estimate the iterations until the stop. Late on, entropy falls by a steady factor."""
        entropy, tolerance = self._running_entropy, self.stop.tolerance
        left = self.stop.max_iterations - len(entropy)
        span = min(len(entropy) - 1, max(len(entropy) // 4, 2))
        if not 0 < tolerance < entropy[-1] < entropy[-1 - span]:
            return left
        rate = math.log(entropy[-1] / entropy[-1 - span]) / span
        return min(left, math.log(tolerance / entropy[-1]) / rate)

    def next_pass_length(self) -> int:
        """Return how many iterations the next pass should have.

        Far from the stop this is more than the estimate of what is left, because the entropy will
        fall more slowly. Near the stop it is less, because a pass that runs past it must be done
        again.
        """
        tolerance = self.stop.tolerance
        excess = max(self._running_entropy[-1] / tolerance, 1) if tolerance else 1
        return max(math.ceil(0.8 * min(excess**0.3, 2) * self.iterations_left()), 1)
