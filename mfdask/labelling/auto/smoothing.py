"""Choosing the weights, the scale, the cutoff and polishing, once the classes are known."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.jobs.inputs import Input
from mfdask.labelling.auto.trials import Setting, Trials, typical_gap
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.settings import noise_of
from mfdask.specs import split_kind

# The widths of the Gaussian weights that are tried, in pixels. The first smooths next to nothing,
# but lets a missing pixel take its neighbours' label.
SIGMAS = (0.35, 0.5, 0.65, 0.8, 1.2, 1.8, 2.8, 4.2)
# If hidden pixels call for this width or more, most noise is independent.
_INDEPENDENT_NOISE = 0.65
# From these widths on, the noise is heavy. They average about as many pixels as each other.
_HEAVY_NOISE, _HEAVY_NOISE_IN_VOLUME = 1.2, 0.65
# Under heavy noise, polishing is left out only if that gains this share of the hidden pixels.
_GAIN_WITHOUT_POLISHING = 0.01
# Beyond this width, the errors of narrower weights are too wide for polishing to mend.
_MENDED_BY_POLISHING = 1.8
# Wider weights erase a class if it keeps less than this share of its marked pixels. The second
# number is the fewest marked pixels that can show it.
_LEAST_KEPT, _FEWEST_MARKED = 0.6, 16
# With a context, wider weights must leave each class this share of its pixels.
_KEPT_WITH_CONTEXT = 0.9
# The scale turns the typical gap between a pixel's two nearest priors into this height. A smaller
# one needs more iterations, and each of them rounds the corners of regions.
_GAP_HEIGHT = 3.0
# The weights for textures have a width in this range. Its slope is in pixels for each unit of
# the share of pixels that the fitted classes themselves expect to get wrong.
_TEXTURE_SIGMAS = 1.2, 4.5
_SIGMA_PER_DOUBT = 40.0
# In trials, this stands for the user's nonlocal weights, whose graph is costly.
_FOR_NONLOCAL = "gaussian:0.8"


@dataclass(frozen=True)
class Smoothing:
    """The settings that suit a field, with the cutoff in the unit of the distances."""

    setting: Setting
    sigma: float | None  # None if the user gave the weights
    reason: str


def gaussian_for(sigma: float, source: Input) -> str:
    """Return weights of this width on the finest axis, and of the same length on the others."""
    widths = [f"{max(sigma / step, SIGMAS[0]):.2g}" for step in source.relative_spacing]
    return f"gaussian:{widths[0] if len(set(widths)) == 1 else 'x'.join(widths)}"


def scale_for(gap: float) -> float:
    """Return the scale for distances whose two least typically differ by `gap`."""
    return _GAP_HEIGHT / gap


def texture_smoothing(
    rows: NDArray[Any], source: Input, options: LabelOptions, *, has_shapes: bool
) -> Smoothing:
    """Return the smoothing for a texture, from the (K, n) distances of some of its pixels.

    The features of a pixel's neighbours would give a hidden pixel away, so there are no trials. The
    weights are the wider, the more the classes overlap.
    """
    narrowest, widest = _TEXTURE_SIGMAS
    sigma, reason = widest, "texture features need wide weights"
    if has_shapes:
        doubt = float(np.mean(1 - 1 / np.exp(rows.min(axis=0) - rows).sum(axis=0)))
        sigma = min(narrowest + _SIGMA_PER_DOUBT * doubt, widest)
        reason = f"the classes overlap by {doubt:.0%}"
    sides = [n for n in source.grid.shape if n > 1] or [1]
    # In a volume, narrower weights reach as many pixels. A small field needs room for its regions.
    sigma = sigma / 2 if len(sides) == 3 else sigma
    sigma = round(max(min(sigma, math.prod(sides) ** (1 / len(sides)) / 40), narrowest), 1)
    setting = Setting(gaussian_for(sigma, source), options.scale or scale_for(typical_gap(rows)))
    return Smoothing(setting, None if options.weights else sigma, reason)


def context_smoothing(trials: Trials, source: Input, options: LabelOptions) -> Smoothing:
    """Return the widest weights that take little from any class, for classes with a context.

    A pixel's neighbours would give it away if it were hidden, since they know their surroundings.
    """
    ladder = [Setting(gaussian_for(s, source), options.scale or _GAP_HEIGHT) for s in SIGMAS[:-1]]

    def labels(setting: Setting) -> NDArray[np.int16]:
        parts = zip(trials.crops, trials.labels(setting), strict=True)
        return np.concatenate([found[crop.known] for crop, found in parts])

    step, first = 0, labels(ladder[0])
    while options.weights is None and step + 1 < len(ladder):
        kept = np.bincount(first, first == labels(ladder[step + 1]))
        if (kept < _KEPT_WITH_CONTEXT * np.bincount(first)).any():
            break
        step += 1
    setting = ladder[step]
    if options.polish:
        setting = replace(setting, noise=noise_of(trials.own_distances(setting), setting.scale))
    sigma = None if options.weights else SIGMAS[step]
    return Smoothing(setting, sigma, "wider weights would thin out a class")


def choose_smoothing(
    trials: Trials, source: Input, options: LabelOptions, *, may_cut: bool, needs_neighbours: bool
) -> Smoothing:
    """Return the least smoothing that no other beats clearly. What `options` give is kept."""
    cutoff = None if options.cutoff is None else options.cutoff * source.field.manifold.unit
    scale = options.scale or scale_for(trials.gap)
    sigmas: tuple[float | None, ...] = (None,)
    if options.weights is None:
        sigmas = SIGMAS
        ladder = [Setting(gaussian_for(sigma, source), scale, cutoff) for sigma in SIGMAS]
    else:
        is_nonlocal = split_kind(options.weights)[0] == "nonlocal"
        ladder = [Setting(_FOR_NONLOCAL if is_nonlocal else options.weights, scale, cutoff)]
    step = 0
    for candidate in range(1, len(ladder)):
        if trials.is_better(ladder[candidate], ladder[step]):
            step = candidate
        elif candidate > step + 1:
            break
    is_volume = sum(n > 1 for n in source.grid.shape) == 3
    heavy = _HEAVY_NOISE_IN_VOLUME if is_volume else _HEAVY_NOISE
    # If hidden pixels call for little smoothing and held-out marks for more, the errors come in
    # patches. Hidden pixels cannot reveal those, nor what polishing gains at the borders then.
    if needs_neighbours and options.weights is None and SIGMAS[step] < _INDEPENDENT_NOISE:
        kept = trials.marks_kept(ladder[step])
        for wider in reversed([n for n, s in enumerate(SIGMAS) if SIGMAS[step] < s <= heavy]):
            best = _with_extras(
                trials, ladder[wider], may_cut=may_cut, polish=options.polish is not False
            )
            is_erased = (kept >= _FEWEST_MARKED) & (trials.marks_kept(best) < _LEAST_KEPT * kept)
            if not is_erased.any():
                return Smoothing(best, SIGMAS[wider], "held-out marks need these weights")
    best = _with_extras(trials, ladder[step], may_cut=may_cut, polish=options.polish)
    # Under heavy noise the filter leaves strips along borders. Polishing mends them with each
    # pixel's own value, so hidden pixels show little of what it gains.
    if SIGMAS[step] >= heavy and options.polish is None and best.noise is None:
        polished = _with_extras(trials, ladder[step], may_cut=may_cut, polish=True)
        best = best if trials.is_better(best, polished, _GAIN_WITHOUT_POLISHING) else polished
    # Polishing mends the errors of narrower weights, and these keep more of the small regions.
    if best.noise is not None and _INDEPENDENT_NOISE <= SIGMAS[step] <= _MENDED_BY_POLISHING:
        narrower = replace(best, weights=ladder[step - 1].weights)
        if not trials.is_better(best, narrower):
            best, step = narrower, step - 1
    return Smoothing(best, sigmas[step], "these predict hidden pixels best")


def _with_extras(trials: Trials, plain: Setting, *, may_cut: bool, polish: bool | None) -> Setting:
    """Add a cutoff and polishing where they are clearly better. `polish` is None if it is open."""
    own = trials.own_distances(plain)
    rivals = [plain]
    if may_cut and plain.cutoff is None and len(own):
        low, high = np.quantile(own, [0.25, 0.75])
        limit = float(max(high + 3 * (high - low), high + trials.gap / 2))
        if limit > 0 and np.mean(own > limit) > 0.005:
            rivals.append(replace(plain, cutoff=limit))
    if polish is not False:
        polished = [replace(each, noise=noise_of(own, plain.scale)) for each in rivals]
        rivals = polished if polish else rivals + polished
    best = rivals[0]
    for rival in rivals[1:]:
        best = rival if trials.is_better(rival, best) else best
    return best
