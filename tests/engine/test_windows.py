"""A window gives each task its chunk with the halo, reads little, and keeps to its memory."""

import math
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdask.engine.chunks import Chunks
from mfdask.engine.overlap import run_window
from mfdask.engine.sources import PixelArray
from mfdask.engine.windows import WindowCosts, Windows
from mfdask.io.arrays.lazy import lazy_array


def run(task, array, windows, halo, due=None):
    """Run a task on the due chunks, window by window, and yield its reports."""
    chunks = windows.chunks
    source = PixelArray(array, len(chunks.shape))
    indices, numbers = windows.order(np.ones(chunks.counts, bool) if due is None else due)
    for number in np.unique(numbers):
        wanted = indices[numbers == number]
        parts = {"values": source.part(chunks.around(wanted, halo))}
        yield from run_window(
            task, parts, chunks, halo=halo, wanted=list(map(tuple, wanted.tolist()))
        )


@settings(max_examples=40)
@given(st.data(), st.integers(1, 3), st.integers(0, 100))
def test_each_due_chunk_gets_its_own_pixels(data, ndim, seed):
    def sizes(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * ndim))

    shape, halo = sizes(1, (400, 120, 50)[ndim - 1]), sizes(0, 9)
    chunks = Chunks.at_least(shape, sizes(1, 30), halo)
    values = np.arange(math.prod(shape) * 2).reshape(*shape, 2)
    array = da.from_array(values, (*sizes(9, 70), data.draw(st.integers(1, 2))))
    windows = Windows(chunks, sizes(1, 4), axis=seed % ndim)
    due = np.random.default_rng(seed).random(chunks.counts) < 0.7

    def task(chunk):
        np.testing.assert_array_equal(chunk.blocks["values"], values[chunk.box])
        return chunk.index

    assert sorted(run(task, array, windows, halo, due)) == list(zip(*np.nonzero(due), strict=True))


@pytest.mark.parametrize("stored", [(32, 32, 32), (24, 40, 40), (4, 128, 128), (100, 16, 16)])
@pytest.mark.parametrize("halo", [(0, 0, 0), (1, 1, 1)])
@pytest.mark.parametrize("budget", [6e6, 1e9])
def test_the_memory_and_the_readings_are_as_estimated(stored, halo, budget):
    shape, read = (192, 128, 128), []

    def reader(box):
        read.append(math.prod(span.stop - span.start for span in box))
        return np.ones([span.stop - span.start for span in box])

    array = lazy_array(reader, shape, "f8", chunks=stored, location="field")
    chunks = Chunks.at_least(shape, (32, 32, 32), halo)
    chunk_bytes = 8 * math.prod(chunks.largest_extent(halo))
    costs = WindowCosts(chunks, halo, stored=stored, chunk_bytes=chunk_bytes, workers=1)
    windows = costs.best(budget)
    tracemalloc.start()
    try:
        assert len(list(run(lambda chunk: None, array, windows, halo))) == len(chunks)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert costs.memory(windows) <= budget
    # The task's own copy and the stored chunk that is being read are counted elsewhere.
    assert peak < costs.memory(windows) + chunk_bytes + 3 * 8 * math.prod(stored)
    readings = sum(read) / math.prod(shape)
    assert readings == pytest.approx(costs.readings(windows), rel=0.35)
    assert budget < 1e9 or readings <= 1.1
