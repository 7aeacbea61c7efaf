"""Windows: the boxes of chunks that a worker computes as one graph.

A worker sweeps a window layer by layer, and holds only the layer that it is at and the next one.
A wide window therefore takes much memory, but little of its input lies in its halo and is read
again by other windows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks
from mfdask.grid.boxes import Shape

_MOST_CHUNKS = 512
_WIDTHS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32)
# A window is not made wider once the input is read no more often than this.
_FEW_READINGS = 1.1
# A gigabyte more for each worker must save at least this much reading.
_READINGS_PER_BYTE = 0.02 / 1e9
# The memory of one task. The graph has about two tasks for each of a chunk's neighbours.
_BYTES_PER_TASK = 1500


@dataclass(frozen=True)
class Windows:
    """The division of a stage's chunks into windows."""

    chunks: Chunks
    shape: Shape  # of a window, in chunks
    axis: int = 0  # along which a window is swept

    def order(self, due: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the due chunks in the order of work, and the number of the window of each.

        The chunks are rows of indices. Windows that follow each other touch along `axis`.
        """
        across = [axis for axis in range(due.ndim) if axis != self.axis]
        indices = np.argwhere(due.transpose(self.axis, *across))[
            :, np.argsort([self.axis, *across])
        ]
        numbers = np.zeros(len(indices), np.intp)
        for axis in (*across, self.axis):
            numbers = numbers * self.chunks.counts[axis] + indices[:, axis] // self.shape[axis]
        order = np.argsort(numbers, kind="stable")
        return indices[order], numbers[order]


@dataclass(frozen=True)
class WindowCosts:
    """What windows of any shape would cost in one stage."""

    chunks: Chunks
    halo: Shape
    stored: Shape  # of the pieces in which the input can be read
    chunk_bytes: float  # the input of one chunk with its halo
    workers: int
    is_streamed: bool = True  # False if all of a window's input arrives at once

    @cached_property
    def _depth(self) -> Shape:
        return self.chunks.depth(self.halo)

    def best(self, budget: float) -> Windows:
        """Return the windows that read least within `budget` bytes for each worker."""
        counts = self.chunks.counts
        choices = [Windows(self.chunks, (1,) * len(counts))]
        if len(self.chunks) == 1:
            return choices[0]
        widths = [sorted({_evened(width, count) for width in _WIDTHS}) for count in counts]
        for axis, count in enumerate(counts):
            for layer in product(*widths[:axis], [1], *widths[axis + 1 :]):
                longest = _MOST_CHUNKS // math.prod(layer)
                for length in {min(longest, n) for n in (1, 2, 4, count)} - {0}:
                    shape = (*layer[:axis], _evened(length, count), *layer[axis + 1 :])
                    choices.append(Windows(self.chunks, shape, axis))

        def rank(windows: Windows) -> float:
            if (memory := self.memory(windows)) > budget:
                return math.inf
            # Among equals, few windows are best, because each graph takes time to build.
            graphs = 0.01 / math.prod(windows.shape)
            return max(self.readings(windows), _FEW_READINGS) + memory * _READINGS_PER_BYTE + graphs

        return min(dict.fromkeys(choices), key=rank)

    def memory(self, windows: Windows) -> float:
        """Return the most bytes that a worker holds of a window's input and graph."""
        shape, axis = windows.shape, windows.axis
        total = math.prod(shape)
        layer = total // shape[axis]
        # The row is the part of a layer in which only the last index changes.
        row = ([1] + [n for other, n in enumerate(shape) if other != axis])[-1]
        straddles = [
            n > 1 and side % stored != 0
            for n, side, stored in zip(shape, self.chunks.side, self.stored, strict=True)
        ]
        held: float = 1
        if any(straddles) or any(d and n > 1 for d, n in zip(self._depth, shape, strict=True)):
            # A chunk needs its farthest neighbour, and all chunks between the two are held.
            held += layer + row + 1
        if straddles[axis]:
            held += layer * self.stored[axis] / self.chunks.side[axis]
        if not self.is_streamed:
            # The input is held as it arrived, and unpickled.
            held += 2 * total
        else:
            held = min(held, total)
        return held * self.chunk_bytes + (total - 1) * 3 ** len(shape) * _BYTES_PER_TASK

    def readings(self, windows: Windows) -> float:
        """Estimate how many times the input is read."""
        chunks = self.chunks
        pieces: list[float] = [
            -(-n // w) for n, w in zip(chunks.counts, windows.shape, strict=True)
        ]
        # Each worker's group but the first starts within a window, and cuts it across its sweep.
        cuts = min(self.workers, len(chunks)) - 1
        pieces[windows.axis] *= 1 + cuts / math.prod(pieces)
        readings = 1.0
        for axis, depth in enumerate(self._depth):
            stored = self.stored[axis]
            length = 1 if axis == windows.axis and cuts else windows.shape[axis]
            if length * chunks.side[axis] % stored:
                twice = stored + 2 * depth
            else:
                twice = 2 * stored * -(-depth // stored)
            readings *= min(1 + (pieces[axis] - 1) * twice / chunks.shape[axis], pieces[axis])
        # A worker that gets less than a layer reads nearly the whole layer all the same.
        return readings * max(pieces[windows.axis] / chunks.counts[windows.axis], 1)


def _evened(length: int, count: int) -> int:
    """Return the least length that cuts `count` chunks into as few windows as `length` does."""
    return math.ceil(count / math.ceil(count / length))
