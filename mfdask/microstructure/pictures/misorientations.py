"""The distribution of the misorientation angles across the boundaries, by their phases."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfdask.crystal.symmetry import rotations
from mfdask.microstructure.exports.boundary_kinds import HIGH_ANGLE, PHASE
from mfdask.microstructure.misorientations import joint_rotations
from mfdask.microstructure.pictures.boundary_totals import BoundaryTotals
from mfdask.plot import charts
from mfdask.plot.layout import Panel, printable

_MAX_PHASES = 6
_AXES = 2**13
# Black bars would hide the curve.
_HIGH_ANGLE_BARS = (120, 120, 120)
_CURVE_COLOUR = "#1b3f8b"


def panels(
    totals: BoundaryTotals, names: Sequence[str], classes: Sequence[str], *, measure: str
) -> list[Panel]:
    """Return histograms for the phases, and the pairs of phases, with the most boundary.

    `measure` is the name of a boundary's size.
    """
    within = {(n, n): lengths for n, lengths in enumerate(totals.by_angle) if lengths.any()}
    is_phase = np.arange(len(totals.names))[:, None] == PHASE
    between = {pair: is_phase * lengths for pair, lengths in totals.between_phases.items()}
    found = [] if within else [charts.note("No two grains of the same phase touch.")]
    for noun, lengths in (("phases", within), ("pairs of phases", between)):
        for a, b in sorted(sorted(lengths, key=lambda pair: -lengths[pair].sum())[:_MAX_PHASES]):
            title = f"Boundaries within {printable(names[a], 36)}"
            if a != b:
                title = f"Between {printable(names[a], 20)} and {printable(names[b], 20)}"
            random = random_shares(classes[a], classes[b])
            found.append(_histogram(totals, lengths[a, b], random, title=title, measure=measure))
        if len(lengths) > _MAX_PHASES:
            text = f"The {_MAX_PHASES} of {len(lengths)} {noun} with the most boundary."
            found.append(charts.note(text))
    return found


@cache
def random_shares(laue: str, other: str | None = None) -> NDArray[np.float64]:
    """Return the share of each whole degree among the misorientations of random crystals.

    The second crystal has the `other` Laue class, if one is given.
    """
    # The axes of the rotations lie evenly on a spiral around the sphere.
    heights = (2 * np.arange(_AXES) + 1) / _AXES - 1
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(_AXES))
    axes = np.column_stack([around.real, around.imag, heights])
    # About each axis, this is the angle beyond which a symmetry gives a smaller rotation.
    group = joint_rotations(rotations(laue), rotations(other or laue))
    others = np.vstack([group[1:], -group[1:]])
    halves = np.arctan2(1 - others[:, 0], axes @ others[:, 1:].T)
    limits = 2 * halves.min(axis=1, initial=np.pi / 2)
    angles = np.minimum(np.radians(np.arange(181))[:, None], limits)
    # Of all rotations, the share (ω − sin ω) / π turns by less than ω.
    return np.diff((angles - np.sin(angles)).mean(axis=1)) * len(group) / np.pi


def _histogram(
    totals: BoundaryTotals,
    own: NDArray[np.float64],
    random: NDArray[np.float64],
    *,
    title: str,
    measure: str,
) -> Panel:
    """Draw lengths by kind and whole degree, and the curve of random crystals."""
    largest = int(np.flatnonzero(random + own.sum(axis=0))[-1]) + 1
    # Both widths divide the 15° at which high angles begin.
    width = 1 if largest < 100 else 3
    edges = np.arange(0, largest + width, width)

    def percent(shares: NDArray[np.float64]) -> NDArray[np.float64]:
        return 100 * shares.reshape(-1, width).sum(axis=1)[: len(edges) - 1] / width

    def draw(axes: Axes) -> None:
        bottom = np.zeros(len(edges) - 1)
        for kind in np.flatnonzero(own.any(axis=1)).tolist():
            heights = percent(own[kind] / own.sum())
            colour = np.array(_HIGH_ANGLE_BARS if kind == HIGH_ANGLE else totals.colours[kind])
            label = printable(totals.names[kind], 28)
            axes.bar(edges[:-1], heights, width, bottom, align="edge", fc=colour / 255, label=label)
            bottom += heights
        curve = percent(random)
        axes.plot(edges[:-1] + width / 2, curve, color=_CURVE_COLOUR, lw=1.2, label="random")
        axes.legend(frameon=False, fontsize=8)
        axes.set(xlabel="misorientation (degrees)", xlim=(0, edges[-1]))
        axes.set(ylabel=f"% of the {measure} per degree", ylim=(0, 1.08 * max(*bottom, *curve)))

    return Panel(title, width=3.8, height=2.4, draw=draw, margins=(0.7, 0.45, 0.15))
