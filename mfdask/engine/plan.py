"""The planner. It sees only shapes and bytes, and chooses chunks, pass lengths and windows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from mfdask.engine.chunks import Chunks
from mfdask.engine.resources import MEMORY_OVERHEAD, Resources
from mfdask.errors import InputError, format_shape
from mfdask.grid.boxes import Shape, round_up
from mfdask.grid.tiles import tile_shape
from mfdask.units import format_bytes

_LONGEST_PASS = 64
_LARGEST_WINDOW = 64


@dataclass(frozen=True)
class MemoryCost:
    """What one kind of task needs at worst. Bytes are per pixel of a chunk with its halo."""

    halo: Shape  # whatever the number of iterations
    radius: Shape  # the further halo for each iteration
    working: float  # while the task runs
    held: float  # its inputs, for as long as their window is open
    fixed: float = 0  # bytes per task, whatever its size
    reading: float = 0  # bytes to decode one stored chunk of its input
    dense: int = 8  # iterations until the state has thinned out

    def halo_for(self, iterations: int) -> Shape:
        return tuple(h + iterations * r for h, r in zip(self.halo, self.radius, strict=True))


@dataclass(frozen=True)
class Windows:
    shape: Shape  # in chunks
    open: int  # how many are worked on at a time
    memory: float  # bytes that they and the workers take


@dataclass(frozen=True)
class Plan:
    chunks: Chunks
    iterations: int  # per pass
    workers: int
    resources: Resources

    def iterations_of(self, cost: MemoryCost) -> int:
        """How many iterations of this load the halo lasts for."""
        room = zip(self.chunks.halo, cost.halo, cost.radius, strict=True)
        return min([self.iterations, *((halo - used) // r for halo, used, r in room if r)])

    def windows(self, cost: MemoryCost, iterations: int) -> Windows:
        """The largest useful windows that fit, or else the smallest."""
        halo, counts = cost.halo_for(iterations), self.chunks.counts
        block = math.prod(self.chunks.largest(halo)) * cost.working + cost.fixed
        busy = min(self.workers, len(self.chunks)) * max(block, cost.reading)

        def sized(shape: Shape, spare: int) -> Windows:
            total = math.prod(-(-n // w) for n, w in zip(counts, shape, strict=True))
            # With a spare window open, no worker waits for the last chunk of another.
            opened = min(-(-self.workers // math.prod(shape)) + spare, total)
            held = math.prod(self.chunks.largest(halo, shape)) * cost.held
            return Windows(shape, opened, busy + opened * held)

        shapes = [(1,) * len(counts)]
        while math.prod(shapes[-1]) < min(8 * self.workers, _LARGEST_WINDOW, len(self.chunks)):
            shape = list(shapes[-1])
            shape[min((w, a) for a, w in enumerate(shape) if w < counts[a])[1]] += 1
            shapes.append(tuple(shape))
        choices = (sized(shape, 1) for shape in reversed(shapes))
        free = self.resources.free
        return next((w for w in choices if w.memory <= free), sized(shapes[0], 0))

    def memory(self, costs: Sequence[MemoryCost]) -> int:
        """The most that the whole job will take."""
        arrays = max(self.windows(cost, self.iterations_of(cost)).memory for cost in costs)
        return self.resources.reserved + math.ceil(arrays * MEMORY_OVERHEAD)


def make_plan(
    shape: Shape,
    costs: Sequence[MemoryCost],
    resources: Resources,
    side: Shape | None = None,
    iterations: int | None = None,
) -> Plan:
    """Return the fastest plan that fits. `loads[0]` is the main work; None leaves a choice open."""
    return _fastest_that_fits(
        _candidates(shape, costs, resources, side=side, iterations=iterations), costs, resources
    )


def check_fits(
    shape: Shape,
    costs: Sequence[MemoryCost],
    resources: Resources,
    side: Shape | None = None,
    iterations: int | None = None,
) -> None:
    """Raise the error of `make_plan` if no plan fits, without looking for the fastest."""
    plans = _candidates(shape, costs, resources, side=side, iterations=iterations)
    workers = 1 if resources.divisible else resources.workers
    if all(replace(plan, workers=workers).memory(costs) > resources.memory for plan in plans):
        _fastest_that_fits(plans, costs, resources)


def _candidates(
    shape: Shape,
    costs: Sequence[MemoryCost],
    resources: Resources,
    *,
    side: Shape | None,
    iterations: int | None,
) -> list[Plan]:
    """Return every cut into chunks and passes that is worth considering, the smallest first."""
    # Halos are whole tiles, so only the longest pass that each of them allows is of interest.
    longest = {}
    for length in [iterations] if iterations else range(1, max(_LONGEST_PASS, costs[0].dense) + 1):
        halos = [costs[0].halo_for(length), *(cost.halo_for(1) for cost in costs[1:])]
        longest[round_up(tuple(map(max, zip(*halos, strict=True))), tile_shape(shape))] = length
    sides = [side] if side else list(dict.fromkeys(_sides(shape)))
    plans = [
        Plan(Chunks.near(shape, option, halo), length, 1, resources)
        for halo, length in longest.items()
        for option in sides
    ]
    if side:
        # Chunks that the user asked for grow only as far as the shortest pass needs.
        plans = [plan for plan in plans if plan.chunks.side == plans[0].chunks.side]
    return plans


def resize(plan: Plan, costs: Sequence[MemoryCost], resources: Resources) -> Plan:
    """A checkpoint's chunks and passes, on what is to be had now."""
    return _fastest_that_fits([plan], costs, resources)


def _fastest_that_fits(
    plans: list[Plan], costs: Sequence[MemoryCost], resources: Resources
) -> Plan:
    fewer = {1, *(math.ceil(resources.workers * eighths / 8) for eighths in range(1, 8))}
    counts = {resources.workers} | (fewer if resources.divisible else set())
    choices = [
        replace(plan, workers=workers, resources=resources)
        for plan in dict.fromkeys(plans)
        for workers in counts
    ]
    choices.sort(key=lambda plan: (_estimated_time(plan, costs[0]), -plan.workers))
    least, smallest = math.inf, choices[0]
    for plan in choices:
        needed = plan.memory(costs)
        if needed <= resources.memory:
            # Windows are sized again for each stage, and must stay within this estimate.
            return replace(
                plan, resources=replace(resources, memory=min(needed + 1, resources.memory))
            )
        if needed < least:
            least, smallest = needed, plan
    raise InputError(
        f"this job does not fit in {format_bytes(resources.memory)} of memory, even in chunks of "
        f"{format_shape(smallest.chunks.side)} on {smallest.workers} of the workers; "
        f"--memory {format_bytes(least, up=True)} would do"
    )


def _sides(shape: Shape) -> Iterator[Shape]:
    """Chunks of about equal sides that divide the grid evenly, from one tile to 8 M pixels."""
    for step in count():
        length = min(tile_shape(shape)[-1], 16) * 2 ** (step / 3)
        side = tuple(math.ceil(n / math.ceil(n / length)) for n in shape)
        if math.prod(side) > 2**23:
            return
        yield round_up(side, tile_shape(shape))
        if side == shape:
            return


def _estimated_time(plan: Plan, cost: MemoryCost) -> float:
    """Time in updates of one pixel, for a run of some 40 iterations."""
    chunks, length = plan.chunks, plan.iterations
    sizes = [math.prod(chunks.largest(cost.halo_for(n))) for n in (0, length // 2, length)]
    updates, block = sum(sizes), sizes[-1]
    # Per pass: loading and saving, and Dask's tasks, which no second worker can share.
    work = updates / 3 * length + 1.5 * block
    tasks = 2e5 * 2 ** sum(n > 1 for n in chunks.counts)
    # The state should not be stored while it is dense.
    passes = 40 / length + 0.5 * (len(chunks) > 1) + max(cost.dense - length, 0)
    rounds = math.ceil(len(chunks) / plan.workers)
    # Memory is not free to come by. Of many labels, few are alive for long.
    used = block * min(cost.working, 400)
    return passes * (rounds * work * (1 + used / 2e10) + len(chunks) * tasks)
