"""Random keys and digests that depend on a pixel's place in the grid, and not on its chunk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.grid.boxes import Box, Shape, flat_indices

# Each step of a pixel's hash needs the result of the step before. Hashing many pixels side by side
# keeps the processor busy in the meantime.
_PIXELS_AT_ONCE = 128


def random_keys(indices: NDArray[np.int64], seed: int) -> NDArray[np.uint64]:
    """Return a random key for each flat pixel index. Keys are distinct and uniform in 64 bits."""
    keys = np.empty(len(indices), np.uint64)
    _fill_keys(indices, _scramble_seed(seed), keys)
    return keys


def digest(
    box: Box,
    shape: Shape,
    *,
    seed: int,
    points: NDArray[Any],
    states: NDArray[np.int16],
    limit: int,
) -> tuple[int, NDArray[np.bool_]]:
    """Return a checksum of the pixels of `box`, and which of them have a key of at most `limit`.

    `shape` is that of the whole grid. `points` and `states` have one row for each pixel of the box,
    in C order. A state is a small integer that enters the checksum too, such as a drawn class.
    The checksums of all chunks add up to that of the grid, modulo 2**64.
    """
    row_starts = flat_indices((*box[:-1], slice(box[-1].start, box[-1].start + 1)), shape)
    words = np.require(points, None, ["C", "W"]).reshape(len(states), -1).view(np.uint32)
    is_low = np.empty(len(states), np.bool_)
    hashes = np.empty(_PIXELS_AT_ONCE, np.uint64)
    scrambled_seed = _scramble_seed(seed)
    total = _digest(row_starts, scrambled_seed, words, states, np.uint64(limit), is_low, hashes)
    return int(total), is_low


def _scramble_seed(seed: int) -> np.uint64:
    return np.uint64(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@helper
def _mix(x: Any) -> Any:
    """Apply the finaliser of SplitMix64, which never maps two values to the same result."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def _key(index: int, seed: Any) -> Any:
    return _mix(np.uint64(index) * np.uint64(0x9E3779B97F4A7C15) + seed)


@kernel
def _fill_keys(indices: Any, seed: Any, keys: Any) -> None:
    for i in range(len(keys)):
        keys[i] = _key(indices[i], seed)


@kernel
def _digest(
    row_starts: Any, seed: Any, words: Any, states: Any, limit: Any, is_low: Any, hashes: Any
) -> Any:
    """Return the checksum of `digest`, and fill `is_low`. `hashes` is scratch memory."""
    total = np.uint64(0)
    width = len(states) // len(row_starts)
    for row in range(len(row_starts)):
        for x in range(0, width, _PIXELS_AT_ONCE):
            count = min(_PIXELS_AT_ONCE, width - x)
            first = row_starts[row] + x
            offset = row * width + x
            run_words, run_states, run_is_low = words[offset:], states[offset:], is_low[offset:]
            for i in range(count):
                hashes[i] = key = _key(first + i, seed)
                run_is_low[i] = key <= limit
                total += _mix(~key ^ np.uint64(np.uint32(np.int32(run_states[i]))))
            for j in range(words.shape[1]):
                for i in range(count):
                    hashes[i] = _mix(hashes[i] ^ np.uint64(run_words[i, j]))
            for i in range(count):
                total += hashes[i]
    return total
