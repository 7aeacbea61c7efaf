"""Fitting an orientation relationship to the misorientations of some boundaries.

A share of the boundaries lies within a parent. Such a misorientation is one of those that the
relationship allows, with a Gaussian error. The others are random. Expectation maximisation finds
the relationship, the share and the error. It weighs all allowed misorientations near a boundary's
own, because taking the nearest would drive a fit away from a symmetric one such as Burgers'.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.quaternions import multiply
from mfdask.reconstruction.kernels import to_degrees
from mfdask.reconstruction.relationship import Quaternions, Relationship, between

# How many boundaries serve to compare the starts, and to finish the best of them.
_FEW_BOUNDARIES, BOUNDARIES = 300, 1500
_FEW_ROUNDS, _ROUNDS = 12, 40
# The further starts are this far from the given one, in degrees.
_START_ANGLE = 3.0
# Only the allowed misorientations within this angle of a boundary's own are weighed.
_REACH = 18.0
# The limits of the error about each axis, in degrees. With more, any boundary would seem to fit.
_LEAST_SCATTER, _MOST_SCATTER = 0.1, 3.5
# A map shows the relationship if this share fits, and if the likelihood is e to this power as high
# as that of chance. Fitting five numbers to random boundaries gains about 3.
_LEAST_SHARE, _LEAST_EVIDENCE = 0.25, 10.0
# A boundary within this angle of a twin's misorientation, in degrees, may be one.
_TWIN_ANGLE = 5.0
_BATCH = 64
# A fit ends when a round changes the logarithm of its likelihood by less.
_AT_REST = 1e-3


class Fit(NamedTuple):
    rotation: Quaternions
    share: float = 0.5  # of the boundaries that lie within a parent
    scatter: float = 2.5  # their error about each axis, in degrees
    evidence: float = 0.0  # the logarithm of the likelihood over that of chance
    is_shown: bool = False  # whether the boundaries show such a relationship

    @property
    def is_narrow(self) -> bool:
        """Whether the scatter was measured. Otherwise it is only the limit."""
        return self.scatter < _MOST_SCATTER


class _Readings(NamedTuple):
    """The ways to read the boundaries. Each is a misorientation with its symmetries taken off."""

    size: int  # the number of boundaries
    boundaries: NDArray[np.intp]
    rotations: Quaternions
    # The s for which the rotation is near T⁻¹ · s · T, or −1 if it is near T itself.
    symmetries: NDArray[np.intp]
    chances: NDArray[np.float64]  # of each reading, for a boundary within a parent


def fit_relationship(
    start: Relationship, rotations: Quaternions, is_retained: NDArray[np.bool_], *, turn: bool
) -> Fit:
    """Fit the misorientations from children or retained parents to children, in a random order.

    T stays as it is without `turn`, or if the boundaries do not show such a relationship.
    """
    fit = Fit(start.rotation)
    if not len(rotations):
        return fit._replace(share=0.0)
    if turn:
        few = _readings(start, rotations[:_FEW_BOUNDARIES], is_retained[:_FEW_BOUNDARIES])
        half = math.radians(_START_ANGLE) / 2
        offsets = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]) * math.sin(half)
        offsets = np.column_stack([np.sqrt(1 - np.square(offsets).sum(axis=1)), offsets])
        starts = multiply(start.rotation, offsets)
        fits = [_improved(Fit(each), start, few, _FEW_ROUNDS, turn=True) for each in starts]
        fit = max(fits, key=lambda each: each.evidence)
    readings = _readings(replace(start, rotation=fit.rotation), rotations, is_retained)
    fit = _improved(fit, start, readings, _ROUNDS, turn=turn)
    if turn:
        fit = _symmetric_if_as_good(fit, start, readings)
    # Twins alone can fit one misorientation of a relationship, so the others must fit too.
    rest = _improved(fit, start, _without_commonest(readings, fit, start), _FEW_ROUNDS, turn=False)
    is_narrow = fit.is_narrow and rest.is_narrow
    fit = fit._replace(
        is_shown=is_narrow and rest.share >= _LEAST_SHARE and rest.evidence >= _LEAST_EVIDENCE
    )
    if turn and not fit.is_shown:
        return fit_relationship(start, rotations, is_retained, turn=False)
    return fit


def _symmetric_if_as_good(fit: Fit, start: Relationship, readings: _Readings) -> Fit:
    """Let close variants be one. Splitting them a little looks like noise, so a fit wanders."""
    copies = replace(start, rotation=fit.rotation).copies
    dots = copies @ fit.rotation
    is_close = to_degrees(dots) < _START_ANGLE
    if is_close.sum() == 1:
        return fit
    mean = dots[is_close] @ copies[is_close]
    symmetric = fit._replace(rotation=mean / np.linalg.norm(mean))
    symmetric = _improved(symmetric, start, readings, _FEW_ROUNDS, turn=False)
    return symmetric if fit.evidence - symmetric.evidence < _LEAST_EVIDENCE else fit


def _readings(around: Relationship, rotations: Quaternions, is_retained: Any) -> _Readings:
    parents, children = around.parent_group, around.child_group
    parts = []
    # The first symmetry is the identity, whose boundaries would be no boundaries.
    rows, (k, other, s) = _near(rotations, ~is_retained, around.sibling_copies[:, :, 1:])
    unturned = multiply(
        multiply(children[k], rotations[rows]), between(children[other], np.eye(4)[0])
    )
    chance = 1 / (len(children) ** 2 * max(len(parents) - 1, 1))
    parts.append((rows, unturned, s + 1, np.full(len(rows), chance)))
    rows, (s, c) = _near(rotations, is_retained, around.copies.reshape(len(parents), -1, 4))
    unturned = multiply(between(parents[s], rotations[rows]), between(children[c], np.eye(4)[0]))
    parts.append(
        (rows, unturned, np.full(len(rows), -1), np.full(len(rows), 1 / len(around.copies)))
    )
    return _Readings(len(rotations), *map(np.concatenate, zip(*parts, strict=True)))


def _near(rotations: Quaternions, wanted: Any, table: Quaternions) -> tuple[Any, Any]:
    """Return the pairs of a wanted rotation and the index of a table's entry within `_REACH`."""
    entries, least = table.reshape(-1, 4).T.astype(np.float32), math.cos(math.radians(_REACH) / 2)
    found = [np.zeros((2, 0), np.intp)]
    rows = np.flatnonzero(wanted)
    for batch in np.array_split(rows, len(rows) // _BATCH + 1):
        dots = rotations[batch].astype(np.float32) @ entries
        row, entry = np.divmod(np.flatnonzero(np.abs(dots, out=dots) > least), entries.shape[1])
        found.append(np.array([batch[row], entry]))
    rows, entries = np.hstack(found)
    return rows, np.unravel_index(entries, table.shape[:-1])


def _dots(readings: _Readings, rotation: Quaternions, group: Quaternions) -> NDArray[np.float64]:
    """Return the dot product of each reading with what this T allows."""
    allowed = np.vstack([between(rotation, multiply(group, rotation)), rotation])
    return np.einsum("ij,ij->i", readings.rotations, allowed.take(readings.symmetries, axis=0))


def _without_commonest(readings: _Readings, fit: Fit, start: Relationship) -> _Readings:
    """Leave out the boundaries that are near the commonest misorientation between children."""
    angles = to_degrees(_dots(readings, fit.rotation, start.parent_group))
    is_near = (angles < max(4 * fit.scatter, _TWIN_ANGLE)) & (readings.symmetries >= 0)
    pairs = np.zeros((len(start.parent_group), readings.size), np.bool_)
    pairs[readings.symmetries[is_near], readings.boundaries[is_near]] = True
    stays = ~pairs[pairs.sum(axis=1).argmax()]
    boundaries, *others = (each[stays[readings.boundaries]] for each in readings[1:])
    return _Readings(max(int(stays.sum()), 1), np.cumsum(stays)[boundaries] - 1, *others)


def _improved(fit: Fit, start: Relationship, readings: _Readings, rounds: int, turn: bool) -> Fit:
    group = start.parent_group
    for n in range(rounds):
        now, before = fit.rotation, fit.evidence
        dots = _dots(readings, now, group)
        squares, variance = 8 * (1 - np.abs(dots)), math.radians(fit.scatter) ** 2
        # All rotations together have the volume 8π², so a random one has the density 1 / 8π².
        peak = fit.share * 8 * math.pi**2 / (2 * math.pi * variance) ** 1.5
        odds = peak * readings.chances * np.exp(np.maximum(-squares / (2 * variance), -80))
        totals = 1 - fit.share + np.bincount(readings.boundaries, odds, readings.size)
        weights = odds / totals[readings.boundaries]
        explained = float(weights.sum())
        scatter = math.degrees(math.sqrt(max(weights @ squares, 0) / (3 * explained or 1)))
        fit = Fit(
            _best_rotation(now, group, readings, np.copysign(weights, dots)) if turn else now,
            share=min(explained / readings.size, 1 - 1e-6),
            scatter=min(max(scatter, _LEAST_SCATTER), _MOST_SCATTER),
            evidence=float(np.log(totals).sum()),
        )
        if n and abs(fit.evidence - before) < _AT_REST:
            break
    return fit


def _best_rotation(now: Quaternions, group: Quaternions, readings: _Readings, weights: Any) -> Any:
    """Return the T that is nearest to the weighted readings, which is an eigenvector."""
    bins, size = readings.symmetries % (len(group) + 1), len(group) + 1
    sums = np.column_stack([np.bincount(bins, weights * c, size) for c in readings.rotations.T])
    # The dot product of a reading m with T⁻¹ · s · T is that of T · m with s · T.
    unit = np.eye(4)
    form = np.einsum("sik,sjk->ij", multiply(unit, sums[:-1, None]), multiply(group[:, None], unit))
    # Near T, the square of a dot product with T falls twice as fast as the product.
    direct = sums[-1] + 0.1 * now  # The small part holds what the boundaries leave free.
    form += np.outer(direct, direct) / (2 * np.linalg.norm(direct))
    best = np.linalg.eigh(form + form.T)[1][:, -1]
    return best * math.copysign(1, best @ now)
