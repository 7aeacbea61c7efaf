"""Nonlocal weights, written ``nonlocal:neighbors=7,window=11,...``.

A *patch* is the box of pixels around a pixel. Each pixel *picks*, within its search window, the
pixels whose patches are most like its own. Its neighbours are those that it picks, and those that
pick it. `patch_graph` finds them.
"""

import math
from functools import partial

from mfdask.errors import InputError, real_number, whole_number
from mfdask.grid.geometry import Grid
from mfdask.specs import parse_settings, per_axis
from mfdask.weights.gaussian import gaussian_profile
from mfdask.weights.patch_graph import Nonlocal
from mfdask.weights.separable import MAX_SIZE, odd_size, separable

_DEFAULTS = {"neighbors": "7", "window": "11", "patch": "3", "patch_sigma": "1", "sigma": "0.2"}
# A place in the search window is stored in 16 bits.
_LARGEST_WINDOW = 2**16 - 1


def nonlocal_weights(settings: str, grid: Grid) -> Nonlocal:
    """Return the nonlocal weights that the text after ``nonlocal:`` describes."""
    if grid.hexagonal:
        raise InputError(
            "nonlocal weights need a square grid, but this one is hexagonal; "
            "use uniform or gaussian weights"
        )
    given = _DEFAULTS | parse_settings(settings.replace("neighbours", "neighbors"), list(_DEFAULTS))
    ndim = len(grid.shape)
    window = per_axis("window", given["window"], ndim, read=odd_size)
    patch = per_axis("patch", given["patch"], ndim, read=partial(whole_number, least=0))
    widths = per_axis("patch_sigma", given["patch_sigma"], ndim, read=real_number)
    neighbors = whole_number("neighbors", given["neighbors"])
    if neighbors > math.prod(window):
        raise InputError(
            f"the window has {math.prod(window)} pixels, which is too few for {neighbors} "
            "neighbors; give a larger window or fewer neighbors"
        )
    if math.prod(window) > _LARGEST_WINDOW:
        raise InputError(
            f"the window has {math.prod(window)} pixels, which is above the limit of "
            f"{_LARGEST_WINDOW}; give a smaller window"
        )
    if max(patch) > MAX_SIZE // 2:
        raise InputError(
            f"patch is the radius of a patch, and {max(patch)} is above the limit of "
            f"{MAX_SIZE // 2} pixels; give a smaller one"
        )
    return Nonlocal(
        neighbors=neighbors,
        radius=tuple(min(size // 2, n - 1) for size, n in zip(window, grid.shape, strict=True)),
        patch=separable(map(gaussian_profile, widths, patch), grid.shape),
        sigma=real_number("sigma", given["sigma"]),
    )
