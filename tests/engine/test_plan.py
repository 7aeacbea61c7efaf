"""Chunks cover the grid, and plans keep to their memory budget."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdask import InputError
from mfdask.engine.chunks import Chunks
from mfdask.engine.plan import MemoryCost, make_plan
from mfdask.engine.resources import Resources
from mfdask.grid.boxes import extent, widen
from mfdask.grid.tiles import tile_shape
from mfdask.units import format_bytes, parse_bytes

RESERVED = 400_000_000


@st.composite
def grids(draw, largest):
    """Draw the shape of a grid, and two small sizes for each axis, such as a side and a halo."""
    shape = tuple(draw(st.lists(st.integers(1, largest), min_size=1, max_size=3)))
    small = st.tuples(*[st.integers(0, 40)] * len(shape))
    return shape, draw(small), draw(small)


def cost_of(radius, n_labels):
    """Return the cost of a task that keeps a few numbers for each label of each pixel."""
    return MemoryCost(
        halo=radius, radius=radius, working=16 * n_labels, held=5 * n_labels, fixed=1e6
    )


@given(grids(130))
def test_chunks_cover_the_grid_and_are_as_thick_as_the_halo(grid):
    shape, side, halo = grid
    chunks = Chunks.at_least(shape, tuple(s + 1 for s in side), halo)
    covered = np.zeros(shape, int)
    for index in np.ndindex(chunks.counts):
        box = chunks.box(index)
        covered[box] += 1
        assert all(s.start % t == 0 for s, t in zip(box, tile_shape(shape), strict=True))
        assert np.all(np.greater_equal(extent(box), chunks.depth(halo)))
        block = extent(widen(box, chunks.depth(halo), shape))
        assert np.all(np.less_equal(block, chunks.largest_extent(halo)))
    assert (covered == 1).all()


@settings(max_examples=40)
@given(grids(100_000), st.integers(1, 600), st.integers(1, 64), st.integers(410, 20_000))
def test_a_plan_fits_or_names_the_budget_that_would_do(grid, n_labels, workers, megabytes):
    shape, radius, _ = grid
    costs = [cost_of(tuple(r // 4 for r in radius), n_labels)]
    budget = megabytes * 10**6
    try:
        plan = make_plan(shape, costs, Resources(workers, budget, RESERVED))
    except InputError as error:
        enough = parse_bytes(re.search(r"--memory (\S+) would do", str(error))[1])
        assert enough > budget
        budget = enough
        plan = make_plan(shape, costs, Resources(workers, budget, RESERVED))
    assert plan.memory(costs) <= plan.resources.memory <= budget
    assert 1 <= plan.workers <= workers


def test_memory_and_windows_do_not_grow_with_the_field():
    costs = [cost_of((2, 2), 20)]
    plans = [make_plan((n, n), costs, Resources(2, 2 * 10**9, RESERVED)) for n in (2**15, 2**20)]
    memory = [plan.memory(costs) for plan in plans]
    assert memory[1] == pytest.approx(memory[0], rel=0.15)
    windows = [math.prod(plan.windows(costs[0], plan.iterations).shape) for plan in plans]
    # The field grows a thousandfold.
    assert windows[1] < 2 * windows[0]


@pytest.mark.parametrize(("gigabytes", "most"), [(2, 3), (3, 2.5), (4, 2.5), (6, 2.5), (8, 2.5)])
def test_chunks_leave_memory_for_windows_so_that_a_volume_is_read_few_times(gigabytes, most):
    cost = MemoryCost((1,) * 3, radius=(1,) * 3, working=323, held=36, stored=(64,) * 3)
    plan = make_plan((1024,) * 3, [cost], Resources(2, gigabytes * 10**9, RESERVED))
    windows = plan.windows(cost, plan.iterations)
    assert plan.window_costs(cost, plan.iterations).readings(windows) < most


def test_a_small_budget_lowers_the_worker_count():
    plan = make_plan((4096, 4096), [cost_of((7, 7), 512)], Resources(64, 10**9, RESERVED))
    assert plan.workers < 64


@pytest.mark.parametrize(
    ("text", "amount"),
    [("2GB", 2 * 10**9), ("2 gib", 2**31), ("2G", 2**31), (".5mb", 500_000), (123, 123)],
)
def test_amounts_of_memory_are_parsed(text, amount):
    assert parse_bytes(text) == amount


@pytest.mark.parametrize("text", ["", "lots", "-1GB", "0", "2,5GB", "nan"])
def test_impossible_amounts_of_memory_are_refused(text):
    with pytest.raises(InputError, match="memory must be"):
        parse_bytes(text)


@given(st.integers(1, 10**15))
def test_a_rounded_up_amount_is_enough(amount):
    assert amount <= parse_bytes(format_bytes(amount, up=True)) <= 1.011 * amount
