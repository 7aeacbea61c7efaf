"""Random keys and digests that depend on a pixel's place in the grid, and not on its chunk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.filter.tiles import Box, Shape, extent


def flat_indices(box: Box, shape: Shape) -> NDArray[np.int64]:
    """The positions in C order of the pixels of `box`."""
    result = np.zeros((1,) * len(shape), np.int64)
    for along, length in zip(np.ogrid[box], shape, strict=True):
        result = result * length + along
    return result.reshape(int(np.prod(extent(box))))


def random_keys(indices: NDArray[np.int64], seed: int) -> NDArray[np.uint64]:
    """A seeded shuffle of all pixels: distinct keys, uniform over 64 bits."""
    keys = np.empty(len(indices), np.uint64)
    _keys(indices, np.random.SeedSequence(seed).generate_state(1, np.uint64)[0], keys)
    return keys


def digest(keys: NDArray[np.uint64], values: NDArray[Any]) -> int:
    """A checksum of pixels with these keys. Those of chunks add up, modulo 2**64."""
    words = np.require(values, None, ["C", "W"]).reshape(len(keys), -1)
    return int(_digest(keys, words.view(np.uint32)))


@helper
def _mix(x: Any) -> Any:
    # The finaliser of SplitMix64, a bijection.
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def _keys(indices: Any, seed: Any, keys: Any) -> None:
    for i in range(len(keys)):
        keys[i] = _mix(np.uint64(indices[i]) * np.uint64(0x9E3779B97F4A7C15) + seed)


@kernel
def _digest(keys: Any, words: Any) -> Any:
    total = np.uint64(0)
    for i in range(len(keys)):
        state = keys[i]
        for j in range(words.shape[1]):
            state = _mix(state ^ np.uint64(words[i, j]))
        total += state
    return total
