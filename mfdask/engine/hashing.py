"""Random keys and digests that depend on a pixel's place in the grid, and not on its chunk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.grid.boxes import Box, Shape, flat_indices

# So many pixels are mixed side by side, so that none waits for its own last product.
_STRETCH = 128


def random_keys(indices: NDArray[np.int64], seed: int) -> NDArray[np.uint64]:
    """A seeded shuffle of all pixels: distinct keys, uniform over 64 bits."""
    keys = np.empty(len(indices), np.uint64)
    _keys(indices, _scrambled(seed), keys)
    return keys


def digest(
    box: Box, shape: Shape, seed: int, points: NDArray[Any], states: NDArray[np.int16], limit: int
) -> tuple[int, NDArray[np.bool_]]:
    """A checksum of the flat `points` and `states` of a box, and which keys are at most `limit`.

    The checksums of chunks add up, modulo 2**64.
    """
    starts = flat_indices((*box[:-1], slice(box[-1].start, box[-1].start + 1)), shape)
    words = np.require(points, None, ["C", "W"]).reshape(len(states), -1).view(np.uint32)
    low, room = np.empty(len(states), np.bool_), np.empty(_STRETCH, np.uint64)
    total = _digest(starts, _scrambled(seed), words, states, np.uint64(limit), low, room)
    return int(total), low


def _scrambled(seed: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@helper
def _mix(x: Any) -> Any:
    # The finaliser of SplitMix64, a bijection.
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def _key(index: int, seed: Any) -> Any:
    return _mix(np.uint64(index) * np.uint64(0x9E3779B97F4A7C15) + seed)


@kernel
def _keys(indices: Any, seed: Any, keys: Any) -> None:
    for i in range(len(keys)):
        keys[i] = _key(indices[i], seed)


@kernel
def _digest(
    starts: Any, seed: Any, words: Any, states: Any, limit: Any, low: Any, room: Any
) -> Any:
    total, width = np.uint64(0), len(states) // len(starts)
    for row in range(len(starts)):
        for x in range(0, width, _STRETCH):
            count, first, at = min(_STRETCH, width - x), starts[row] + x, row * width + x
            its_words, its_states, its_low = words[at:], states[at:], low[at:]
            for i in range(count):
                room[i] = key = _key(first + i, seed)
                its_low[i] = key <= limit
                total += _mix(~key ^ np.uint64(np.uint32(np.int32(its_states[i]))))
            for j in range(words.shape[1]):
                for i in range(count):
                    room[i] = _mix(room[i] ^ np.uint64(its_words[i, j]))
            for i in range(count):
                total += room[i]
    return total
