"""Finding the shift, and perhaps the rotation, at which one map fits another.

A high score proves nothing by itself, since two maps agree at any shift within one grain. So the
search looks for peaks, and believes one only if the score clearly falls on every side of it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mfdask.registration.geometry import Placement
from mfdask.registration.overlaps import MOST_POINTS, Comparison, Crystals, Overlap, Pair

# A difference is clear if it is this many times its standard error.
CLEAR = 3.0
# Below this share of agreeing points, a peak may be one pair of grains that are alike by chance.
LEAST_AGREEMENT = 0.2
# The search reaches a quarter of a map's longer side, within these limits in steps.
_LEAST_REACH, _MOST_REACH = 32, 128
# The sizes of the samples for the search. The next is tried only if no peak was believed.
_SAMPLES = (2**11, 2**14)
# The score must have fallen at this distance from a peak.
_RIM = 4
# A shift that compares fewer points has no score.
_FEWEST_POINTS = 16
_MOST_PEAKS = 4
_MOST_CLIMBS = 8
# The rotations, in degrees, from which the search starts again if the maps do not fit without one.
_ANGLES = (2, -2, 4, -4, 6, -6, 8, -8)
# A peak must lead another by this share of its score. So must a rotation, which blurs the map.
_LEAST_GAIN = 0.02
_UNCHANGED = Placement((0.0, 0.0))


class Match(NamedTuple):
    """What was found for a pair, or for several pairs that move as one."""

    change: Placement = _UNCHANGED  # counted from the pair's own placement
    certainty: float = 0.0  # the least fall of the score around the peak, in standard errors
    is_better: bool = False  # whether it is clearly better than no change
    turn: float = 0.0  # what the orientations show, even if that is too little for a rotation

    @property
    def is_found(self) -> bool:
        return self.certainty > CLEAR


class _Peak(NamedTuple):
    change: Placement
    score: float
    error: float  # the standard error of the score
    certainty: float


def reach_for(shape: Sequence[int]) -> int:
    """Return how far the search goes for a map of this shape."""
    return min(max(max(shape) // 4, _LEAST_REACH), _MOST_REACH)


def match(pairs: Sequence[Pair], crystals: Crystals, *, may_rotate: bool = False) -> Match:
    """Return the one change that makes all these pairs fit."""
    search = _Search(pairs, crystals, may_rotate=may_rotate)
    peak = search.best_peak()
    if may_rotate:
        peak = search.with_rotation(peak)
    if peak is None:
        return Match()
    turn = search.turned(peak.change).turn if may_rotate else 0.0
    return Match(peak.change, peak.certainty, search.is_better(peak.change, _UNCHANGED), turn)


def agreement(pair: Pair, crystals: Crystals) -> float:
    """Return the share of the overlapping points that agree, or NaN if there are hardly any."""
    scores = Overlap(pair, crystals, margin=1, share=1 / 4).compare(_UNCHANGED).scores
    return float((scores > 0).mean()) if len(scores) >= _FEWEST_POINTS else math.nan


class _Search:
    def __init__(self, pairs: Sequence[Pair], crystals: Crystals, *, may_rotate: bool) -> None:
        self.frame = pairs[0].fixed.frame
        self.radius = pairs[0].moving.frame.radius
        self.reach = reach_for(pairs[0].moving.frame.shape)
        margin = self.reach * (1 + may_rotate / 2) + 2 * _RIM
        self.overlaps = [Overlap(pair, crystals, margin, 1 / len(pairs)) for pair in pairs]
        self.size = sum(len(each.points) for each in self.overlaps)

    def best_peak(self) -> _Peak | None:
        """Return the peak without a rotation, if one can be believed."""
        for sample in _SAMPLES:
            peak = self._believed([self._climb(each) for each, _ in self._peaks(sample)])
            if peak or sample >= self.size:
                break
        return peak

    def with_rotation(self, plain: _Peak | None) -> _Peak | None:
        """Return a peak with a rotation if that is clearly better, and otherwise `plain`."""
        starts = [plain.change] if plain else []
        if plain is None or plain.score < LEAST_AGREEMENT:
            trials = (Placement((0, 0), a, sense * a) for a in (0, *_ANGLES) for sense in (1, -1))
            found = [each for t in dict.fromkeys(trials) for each in self._peaks(_SAMPLES[0], t)]
            best = max(found, key=lambda each: each[1], default=(None,))[0]
            # The other peaks at this rotation show whether the maps are a pattern.
            starts += [change for change, _ in found if best and change[1:] == best[1:]]
        rotated = self._believed([self._rotate(start) for start in starts])
        if rotated is None or plain is None:
            return rotated or plain
        has_gained = rotated.score > (1 + _LEAST_GAIN) * plain.score
        return rotated if has_gained and self.is_better(rotated.change, plain.change) else plain

    def is_better(self, change: Placement, other: Placement) -> bool:
        """Return whether `change` scores clearly higher, throughout the districts of the sample.

        The points of one grain boundary gain or lose together, so they cannot be counted singly.
        """
        both = [self._compare(each) for each in (change, other)]
        length = 1 + max(each.districts.max(initial=0) for each in both)
        counts = np.array([np.bincount(each.districts, minlength=length) for each in both])
        sums = np.array([np.bincount(each.districts, each.scores, length) for each in both])
        is_shared = counts.min(axis=0) >= _FEWEST_POINTS / 2
        if is_shared.sum() < 2:
            return change != other
        gains = np.subtract(*sums[:, is_shared] / counts[:, is_shared])
        return bool(gains.mean() > CLEAR * gains.std(ddof=1) / math.sqrt(len(gains)))

    def _totals(self, change: Placement, reach: int, sample: int) -> NDArray[np.float64]:
        stride = max(self.size // sample, 1)
        return np.sum([each.totals(change, reach, stride) for each in self.overlaps], 0, np.float64)

    def _compare(self, change: Placement) -> Comparison:
        stride = max(self.size // _SAMPLES[-1], 1)
        parts = [each.compare(change, stride) for each in self.overlaps]
        return Comparison(*map(np.concatenate, zip(*parts, strict=True)))

    def _shifted(self, change: Placement, index: Any, reach: int) -> Placement:
        """Return the change that belongs to a flat index into the totals around `change`."""
        dy, dx = np.subtract(divmod(index, 2 * reach + 1), reach)
        return change.at(change.offset + self.frame.positions(dy, dx))

    def _peaks(self, sample: int, around: Placement = _UNCHANGED) -> list[tuple[Placement, float]]:
        """Return the shifts that stand out most from their surroundings, each with its height."""
        margin = 2 * _RIM
        totals = self._totals(around, self.reach + margin, sample)
        nearby = ndimage.uniform_filter(totals, (0, 2 * margin + 1, 2 * margin + 1))
        inner = slice(margin, -margin)
        (sums, counts), nearby = totals[:, inner, inner], nearby[:, inner, inner]
        means = sums / np.maximum(counts, 1)
        heights = (means - nearby[0] / np.maximum(nearby[1], 1)) * np.sqrt(counts)
        heights[counts < _FEWEST_POINTS] = 0
        is_peak = (heights > 0) & (heights == ndimage.maximum_filter(heights, 2 * _RIM + 1))
        found = np.flatnonzero(is_peak)
        found = found[np.argsort(-heights.flat[found], kind="stable")][:_MOST_PEAKS]
        # Among large grains the peak is too flat to stand out, but it is the highest.
        highest = (means - 1 / np.sqrt(np.maximum(counts, 1))).argmax()
        indices = [n for n in found if heights.flat[n] > heights.max() / 2] + [highest]
        return [
            (self._shifted(around, n, self.reach), heights.flat[n]) for n in dict.fromkeys(indices)
        ]

    def _climb(self, change: Placement, sample: int = MOST_POINTS) -> _Peak:
        """Go uphill from `change` by shifts, and judge the peak that this leads to."""
        for _ in range(_MOST_CLIMBS):
            sums, counts = self._totals(change, _RIM, sample)
            has_score = counts >= _FEWEST_POINTS
            means = np.where(has_score, sums / np.maximum(counts, 1), -1)
            score = means[_RIM, _RIM]
            if score == means.max():
                break
            change = self._shifted(change, means.argmax(), _RIM)
        else:
            return _Peak(change, score=0, error=1, certainty=0)
        scores = self._compare(change).scores
        if not has_score.any() or not len(scores):
            return _Peak(change, score=0, error=1, certainty=0)
        # The rim also runs where the overlap ends, or maps that only touch would be pushed in.
        rim = has_score & ~ndimage.binary_erosion(has_score)
        falls = score - means[rim]
        variance = scores.var() / counts[_RIM, _RIM]
        errors = np.sqrt(variance + (scores.var() + falls) / counts[rim] + 1e-12)
        certainty = (falls / errors).min() * ((scores > 0).mean() >= LEAST_AGREEMENT)
        return _Peak(change, score, math.sqrt(variance), float(certainty))

    def _believed(self, peaks: Sequence[_Peak]) -> _Peak | None:
        """Return the highest of the clear peaks, unless another is as high, as in a pattern."""
        peaks = [each for each in peaks if each.certainty > CLEAR]
        best = max(peaks, key=lambda each: each.score - CLEAR * each.error, default=None)
        for other in peaks:
            assert best is not None
            is_apart = math.dist(other.change.offset, best.change.offset) > _RIM
            lead = best.score - other.score
            if is_apart and lead <= max(CLEAR * best.error, _LEAST_GAIN * best.score):
                return None
        return best

    def turned(self, change: Placement) -> Placement:
        """Return `change` with the turn at which the orientations that agree are not biased."""
        for _ in range(2):
            if len(turns := self._compare(change).turns):
                change = change._replace(turn=round(change.turn + float(turns.mean()), 3))
        return change

    def _rotate(self, change: Placement) -> _Peak:
        """Find the rotation near `change`. The orientations give the first estimate."""
        change = self.turned(change)

        def tried(peak: Placement, angles: Sequence[float]) -> _Peak:
            peaks = (self._climb(peak._replace(angle=a), _SAMPLES[-1]) for a in angles)
            return max(peaks, key=lambda each: each.score)

        first = tried(change, [change.turn, -change.turn])
        best = max(first, tried(change, [change.angle]), key=lambda each: each.score)
        step = 1.0
        while math.radians(step) * self.radius > 0.5:
            angle = best.change.angle
            best = max(
                best, tried(best.change, [angle + step, angle - step]), key=lambda p: p.score
            )
            step /= 2
        return self._climb((best if self.is_better(best.change, first.change) else first).change)
