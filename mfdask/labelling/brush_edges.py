"""Telling the colours of strokes from the shades that a soft brush leaves at their edges.

A colour is *soft* if nearly all of its pixels touch another colour than the background. A soft
colour that is a mixture of the background and one or two stronger colours is no class.
"""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from itertools import combinations, product
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.scratch import opening_workers
from mfdask.workers import using_workers

_BASE = 2**16
_SOFT_SHARE = 0.9
# Fewer mixed colours than this may be classes that were drawn side by side.
_FEWEST_SHADES = 3
# More soft classes than this come from a photograph or from lossy compression.
_MOST_SOFT_CLASSES = 8
# A mixture may be off by this distance in RGB, since programs round and mix in different ways.
_TOLERANCE = 14


def colour_codes(colours: NDArray[Any]) -> NDArray[np.float64]:
    """Return one number for each colour along the last axis. A single value stays as it is."""
    return np.asarray((colours * float(_BASE) ** np.arange(colours.shape[-1])[::-1]).sum(axis=-1))


def hexadecimal(code: float) -> str:
    return "#" + bytes(_rgb(code).astype(np.uint8)).hex()


def _rgb(code: float) -> NDArray[np.float64]:
    return np.array([code // _BASE**2, code // _BASE % _BASE, code % _BASE])


def class_of_each_code(
    codes: da.Array, counts: Mapping[float, int], background: float | None, *, is_colour: bool
) -> dict[float, float]:
    """Return the code of the class for each code that marks a pixel. `counts` has all of them."""
    as_drawn = {code: code for code in counts}
    if len(counts) <= (_FEWEST_SHADES if is_colour else _MOST_SOFT_CLASSES):
        return as_drawn
    touching: Counter[float] = Counter()
    is_touching = codes.map_blocks(partial(_touches_another, background=background), dtype=bool)
    with using_workers(opening_workers()):
        for in_box in on_boxes(_count_flagged, [codes, is_touching]):
            touching.update(in_box)
    soft = {code for code, count in counts.items() if touching[code] >= _SOFT_SHARE * count}
    class_of = as_drawn
    if is_colour and (len(soft) <= _MOST_SOFT_CLASSES or 4 * touching.total() < codes.size):
        class_of = _without_shades(counts, soft, background)
    classes = set(class_of.values())
    if len(classes & soft) > max(_MOST_SOFT_CLASSES, len(classes) / 2):
        raise InputError(
            f"the image has {len(counts):,} {'colours' if is_colour else 'values'} that run into "
            "each other, as in a photograph, a JPEG or soft grey strokes; draw colours on an empty "
            "layer, and save that alone as PNG"
        )
    return class_of


def _touches_another(block: NDArray[Any], background: float | None) -> NDArray[np.bool_]:
    """Return which pixels have a neighbour, in their plane, that is marked with another code."""
    block = np.atleast_2d(block)
    padded = np.pad(block, [(0, 0)] * (block.ndim - 2) + [(1, 1)] * 2, "edge")
    is_marked = (padded >= 0) & (padded != background)
    touches = np.zeros(block.shape, np.bool_)
    for row, column in product(range(3), repeat=2):
        window = ..., slice(row, row + block.shape[-2]), slice(column, column + block.shape[-1])
        touches |= is_marked[window] & (padded[window] != block)
    return touches


def _count_flagged(_: object, codes: NDArray[Any], flags: NDArray[Any]) -> dict[float, int]:
    found, counts = np.unique(codes[flags], return_counts=True)
    return dict(zip(found.tolist(), counts.tolist(), strict=True))


def _without_shades(
    counts: Mapping[float, int], soft: set[float], background: float | None
) -> dict[float, float]:
    """Give each shade to its stroke's colour, or leave it out if it is under half as strong."""
    ground = None if background is None else _rgb(background)
    strokes = sorted(set(counts) - soft)
    class_of = {code: code for code in strokes}

    def strength(code: float) -> float:
        return counts[code] if ground is None else float(np.linalg.norm(_rgb(code) - ground))

    for code in sorted(sorted(soft), key=strength, reverse=True):
        fits = [_mixture(code, [stroke], ground) for stroke in strokes]
        best = min(range(len(fits)), key=fits.__getitem__, default=None)
        if best is None or fits[best][0] > _TOLERANCE:
            if len(strokes) > 8 * _MOST_SOFT_CLASSES:
                return {code: code for code in counts}
            strokes.append(code)
            class_of[code] = code
        elif fits[best][1] >= 0.5:
            class_of[code] = strokes[best]
    # Where two strokes cross, a few pixels have both of their colours.
    pixels: Counter[float] = Counter()
    for code, stroke in class_of.items():
        pixels[stroke] += counts[code]
    crossings = {
        code
        for code in soft & set(strokes)
        for pair in combinations([each for each in strokes if pixels[each] > 5 * pixels[code]], 2)
        if _mixture(code, list(pair), ground)[0] <= _TOLERANCE
    }
    if len(counts) - len(strokes) + len(crossings) < _FEWEST_SHADES:
        return {code: code for code in counts}
    return {code: stroke for code, stroke in class_of.items() if stroke not in crossings}


def _mixture(code: float, strokes: list[float], ground: NDArray[Any] | None) -> tuple[float, float]:
    """Return how far a colour is from the nearest mixture, and the strokes' share in that."""
    colours = [*([] if ground is None else [ground]), *map(_rgb, strokes)]
    sides, offset = (
        np.array(colours[1:]).reshape(-1, 3).T - colours[0][:, None],
        _rgb(code) - colours[0],
    )
    shares = np.linalg.lstsq(sides, offset)[0].clip(0, 1) if sides.size else np.zeros(0)
    shares = shares / max(shares.sum(), 1)
    error = float(np.linalg.norm(sides @ shares - offset))
    return error, 1.0 if ground is None else float(shares.sum())
