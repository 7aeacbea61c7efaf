"""Channels in different units, such as FA and MD, of which the plain distance sees only some."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.labelling.auto.choice import Classes
from mfdask.labelling.fitted import Priors
from mfdask.manifolds import Euclidean, Manifold
from mfdask.manifolds.class_shapes import ClassShapes

# A channel with less than this share of the widest spread adds under 1% to a squared distance.
_SMALL = 0.1
# Such a channel matters if this share of its variance is neither noise nor told by the others.
_OWN_SHARE = 0.1


def channel_scales(manifold: Manifold, pairs: NDArray[Any]) -> NDArray[np.float64] | None:
    """Return each channel's spread, or None if the plain distance misses nothing.

    `pairs` has neighbouring points, with the shape (2, n, channels).
    """
    if type(manifold) is not Euclidean or pairs.ndim != 3 or pairs.shape[1] < 8 * pairs.shape[2]:
        return None
    # Hot pixels must not count as a channel's spread.
    values = np.clip(pairs.astype(np.float64), *np.quantile(pairs, [0.01, 0.99], axis=(0, 1)))
    values -= values.mean(axis=(0, 1))
    spreads = values.std(axis=(0, 1))
    is_large = spreads >= _SMALL * spreads.max()
    small, large = values[..., ~is_large & (spreads > 0)], values[..., is_large]
    if not small.size:
        return None
    rest = small - large @ np.linalg.lstsq(np.concatenate(large), np.concatenate(small))[0]
    # Noise is not shared by neighbours.
    if ((rest[0] * rest[1]).mean(axis=0) < _OWN_SHARE * small.var(axis=(0, 1))).all():
        return None
    return np.where(spreads > 0, spreads, spreads.max())


def with_scaled_channels(
    values: NDArray[Any], scales: NDArray[np.float64], pairs: NDArray[Any]
) -> Classes:
    """Return classes whose distance counts each channel in units of its spread."""
    # A shape's unit is the noise. In a field without noise, it is a small part of the spread.
    noise = max(float(np.median(np.abs(pairs[0] - pairs[1]) / scales)), 0.05)
    shapes = ClassShapes(values.mean(axis=0), np.diag(1 / (noise * scales)))
    return Classes(Priors(values, shapes=shapes), "rounded", "the channels differ much in size")
