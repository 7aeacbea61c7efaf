"""The planner. It sees only shapes and bytes, and chooses chunks, pass lengths and windows."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, count, islice, takewhile

from mfdask.engine.chunks import Chunks
from mfdask.engine.resources import MEMORY_OVERHEAD, Resources
from mfdask.engine.windows import WindowCosts, Windows
from mfdask.errors import InputError, format_shape
from mfdask.grid.boxes import Shape, round_up
from mfdask.grid.tiles import tile_shape
from mfdask.units import format_bytes

_MOST_ITERATIONS_PER_PASS = 64
# The bytes that shared storage gives a worker in about the time of one update of one pixel.
_BYTES_PER_UPDATE = 2
_MOST_PLANS_COMPARED = 12
_PLANS_REMEMBERED = 16

# Chunks, and the most iterations in a pass.
_Cut = tuple[Chunks, int]


@dataclass(frozen=True)
class MemoryCost:
    """The halo and the memory that one kind of task needs in the worst case.

    "Per pixel" means per pixel of a chunk with its halo.
    """

    halo: Shape  # the part of the halo that does not depend on the number of iterations
    radius: Shape  # what each iteration adds to the halo
    working: float  # bytes per pixel while the task runs
    held: float  # bytes per pixel of the task's inputs, from when they are read until it runs
    fixed: float = 0  # bytes per task, whatever the size of its chunk
    batched: float = 0  # more bytes per pixel, for one batch of pixels at a time
    batch: int = 0  # the most pixels of such a batch
    summary: float = 0  # bytes for the reports of all chunks, and for what is made of them
    summary_per_iteration: float = 0  # what each iteration of a pass adds to that
    reading: float = 0  # bytes to decode one stored chunk of the input
    stored: Shape | None = None  # the shape of such a chunk, if it is not that of the job's
    dense: int = 8  # for how many iterations the task's output is large, and slow to store
    stack_ndim: int = 0  # how many of the grid's first axes count slices, for the main work only

    def halo_for(self, iterations: int) -> Shape:
        """Return the halo that a pass with this number of iterations needs."""
        return tuple(h + iterations * r for h, r in zip(self.halo, self.radius, strict=True))


@dataclass(frozen=True)
class Plan:
    """How a job is cut into chunks and passes, and how many workers it uses."""

    chunks: Chunks
    iterations: int  # the most in one pass
    workers: int
    resources: Resources

    def iterations_of(self, cost: MemoryCost) -> int:
        """Return how many iterations a task with this cost can do in one pass, given the halo."""
        axes = zip(self.chunks.halo, cost.halo, cost.radius, strict=True)
        limits = [(halo - used) // radius for halo, used, radius in axes if radius]
        return min([self.iterations, *limits])

    def windows(self, cost: MemoryCost, iterations: int, *, is_streamed: bool = True) -> Windows:
        """Return the best windows that fit in the memory, or else the smallest ones."""
        budget = self.resources.memory_for_arrays / self._busy_workers
        costs = replace(self.window_costs(cost, iterations), is_streamed=is_streamed)
        return costs.best(budget - self._task_bytes(cost, iterations))

    def readings(self, cost: MemoryCost, stored: Shape | None = None) -> float:
        """Estimate how often the longest pass reads the input, or a source in `stored` chunks."""
        iterations = self.iterations_of(cost)
        costs = self.window_costs(replace(cost, stored=stored or cost.stored), iterations)
        return costs.readings(self.windows(cost, iterations))

    def window_costs(self, cost: MemoryCost, iterations: int) -> WindowCosts:
        halo = cost.halo_for(iterations)
        return WindowCosts(
            self.chunks,
            halo,
            stored=cost.stored or self.chunks.side,
            chunk_bytes=math.prod(self.chunks.largest_extent(halo)) * cost.held,
            workers=self.workers,
        )

    def memory(self, costs: Sequence[MemoryCost], *, least: bool = False) -> int:
        """Return the most bytes that a job with these kinds of task will take.

        With `least`, return what it needs if each window is a single chunk.
        """
        most = 0.0
        for cost in costs:
            iterations = self.iterations_of(cost)
            smallest = Windows(self.chunks, (1,) * len(self.chunks.shape))
            windows = smallest if least else self.windows(cost, iterations)
            held = self.window_costs(cost, iterations).memory(windows)
            most = max(most, self._task_bytes(cost, iterations) + held)
        return self.resources.reserved + math.ceil(self._busy_workers * most * MEMORY_OVERHEAD)

    @property
    def _busy_workers(self) -> int:
        return min(self.workers, len(self.chunks))

    def _task_bytes(self, cost: MemoryCost, iterations: int) -> float:
        pixels = math.prod(self.chunks.largest_extent(cost.halo_for(iterations)))
        running = pixels * cost.working + min(pixels, cost.batch) * cost.batched + cost.fixed
        summary = cost.summary + iterations * cost.summary_per_iteration
        return max(running, cost.reading) + summary / self._busy_workers


def make_plan(
    shape: Shape,
    costs: Sequence[MemoryCost],
    resources: Resources,
    *,
    side: Shape | None = None,
    iterations: int | None = None,
) -> Plan:
    """Return the fastest plan that fits in the memory.

    `costs` has one entry for each kind of task, and the first is the main work. `side` fixes the
    size of a chunk, and `iterations` the length of a pass. The planner chooses those that are None.
    """
    cuts = _candidates(shape, tuple(costs), side, iterations)
    return _fastest_that_fits(cuts, costs, resources)


def check_fits(
    shape: Shape,
    costs: Sequence[MemoryCost],
    resources: Resources,
    *,
    side: Shape | None = None,
    iterations: int | None = None,
) -> None:
    """Raise the error of `make_plan` if no plan fits, without looking for the fastest."""
    cuts = _candidates(shape, tuple(costs), side, iterations)
    workers = 1 if resources.workers_may_idle else resources.workers
    needs = (Plan(*cut, workers, resources).memory(costs, least=True) for cut in cuts)
    if all(needed > resources.memory for needed in needs):
        _fastest_that_fits(cuts, costs, resources)


# The free memory differs from call to call, so only what does not depend on it is remembered.
@lru_cache(maxsize=_PLANS_REMEMBERED)
def _candidates(
    shape: Shape, costs: tuple[MemoryCost, ...], side: Shape | None, iterations: int | None
) -> tuple[_Cut, ...]:
    """Return every cut into chunks and passes that is worth considering, the smallest first."""
    # Halos are whole tiles, so only the longest pass that each of them allows is of interest.
    longest_pass = {}
    stack_ndim = costs[0].stack_ndim
    most = max(_MOST_ITERATIONS_PER_PASS, costs[0].dense)
    for length in [iterations] if iterations else range(1, most + 1):
        halos = [costs[0].halo_for(length), *(cost.halo_for(1) for cost in costs[1:])]
        widest = tuple(map(max, zip(*halos, strict=True)))
        longest_pass[round_up(widest, tile_shape(shape, stack_ndim))] = length
    sides = [side] if side else list(dict.fromkeys(_candidate_sides(shape, stack_ndim)))
    cuts = [
        (Chunks.at_least(shape, each, halo, stack_ndim), length)
        for halo, length in longest_pass.items()
        for each in sides
    ]
    # Chunks that the user asked for grow only as far as the shortest pass needs.
    return tuple(dict.fromkeys(cut for cut in cuts if not side or cut[0].side == cuts[0][0].side))


def refit_plan(plan: Plan, costs: Sequence[MemoryCost], resources: Resources) -> Plan:
    """Return a plan with the same chunks and passes, for the workers and memory available now."""
    return _fastest_that_fits(((plan.chunks, plan.iterations),), costs, resources)


@lru_cache(maxsize=_PLANS_REMEMBERED)
def _fastest_first(
    cuts: tuple[_Cut, ...], cost: MemoryCost, worker_counts: frozenset[int]
) -> list[tuple[Chunks, int, int]]:
    """Return each cut with each number of workers, in the order of their computing times."""
    choices = [(*cut, workers) for cut in cuts for workers in worker_counts]
    return sorted(choices, key=lambda each: (_estimated_time(cost, *each), -each[2]))


def _fastest_that_fits(
    cuts: tuple[_Cut, ...], costs: Sequence[MemoryCost], resources: Resources
) -> Plan:
    """Try each cut with several numbers of workers, and return the fastest plan that fits."""
    fewer = {1, *(math.ceil(resources.workers * eighths / 8) for eighths in range(1, 8))}
    worker_counts = frozenset({resources.workers, *(fewer if resources.workers_may_idle else ())})
    choices = [Plan(*each, resources) for each in _fastest_first(cuts, costs[0], worker_counts)]
    fitting = (plan for plan in choices if plan.memory(costs, least=True) <= resources.memory)
    if plan := _fastest_with_reading(islice(fitting, _MOST_PLANS_COMPARED), costs[0]):
        # Windows are sized again for each stage, and must stay within this estimate.
        needed = min(plan.memory(costs) + 1, resources.memory)
        return replace(plan, resources=replace(resources, memory=needed))
    smallest = min(choices, key=lambda plan: plan.memory(costs, least=True))
    least_needed = smallest.memory(costs, least=True)
    raise InputError(
        f"this job does not fit in {format_bytes(resources.memory)} of memory, even in chunks of "
        f"{format_shape(smallest.chunks.side)} on {smallest.workers} of the workers; "
        f"--memory {format_bytes(least_needed, up=True)} would do"
    )


def _fastest_with_reading(plans: Iterable[Plan], cost: MemoryCost) -> Plan | None:
    """Return the fastest plan if the reading counts too. They must come in order of computing time.

    The largest chunks that fit leave no memory for windows, so their halos are read many times.
    """
    best, least = None, math.inf
    for plan in plans:
        computing = _estimated_time(cost, plan.chunks, plan.iterations, plan.workers)
        one_reading = math.prod(plan.chunks.shape) * cost.held / _BYTES_PER_UPDATE
        if computing + one_reading / plan.resources.workers >= least:
            break
        readings = plan.readings(cost)
        if (total := computing + readings * one_reading / plan.resources.workers) < least:
            best, least = plan, total
    return best


def _candidate_sides(shape: Shape, stack_ndim: int) -> Iterator[Shape]:
    """Yield shapes of chunks, from one tile up to 8 million pixels.

    Each has about equal sides, and divides the grid into chunks of about equal size. A chunk has
    several slices of a stack only if it has the whole of each.
    """
    stack, one_slice = shape[:stack_ndim], shape[stack_ndim:]
    sides = chain(
        ((1,) * stack_ndim + side for side in _growing_sides(one_slice, least=16)),
        (side + one_slice for side in _growing_sides(stack, least=1)),
    )
    for side in takewhile(lambda side: math.prod(side) <= 2**23, sides):
        yield round_up(side, tile_shape(shape, stack_ndim))


def _growing_sides(shape: Shape, *, least: int) -> Iterator[Shape]:
    for step in count():
        length = least * 2 ** (step / 3)
        yield (side := tuple(math.ceil(n / math.ceil(n / length)) for n in shape))
        if side == shape:
            return


def _estimated_time(cost: MemoryCost, chunks: Chunks, length: int, workers: int) -> float:
    """Estimate the time of 40 iterations in passes of `length`, in updates of one pixel."""
    # The part of the halo that is still needed shrinks during a pass, so three sizes are averaged.
    sizes = [math.prod(chunks.largest_extent(cost.halo_for(n))) for n in (0, length // 2, length)]
    with_halo = sizes[-1]
    # Loading and saving a chunk takes as long as 1.5 iterations.
    chunk_time = sum(sizes) / 3 * length + 1.5 * with_halo
    # A chunk's part of the graph and its files take the same time whatever its size.
    chunk_time += 1e5 * 2 ** sum(n > 1 for n in chunks.counts)
    # Several chunks cost half a pass more. Storing an output while it is large costs a pass more
    # for each iteration that it comes too early.
    extra_for_chunks = 0.0 if chunks.have_whole_slices else 0.5
    passes = 40 / length + extra_for_chunks + max(cost.dense - length, 0)
    rounds = math.ceil(len(chunks) / workers)
    # Allocating memory takes time too. A task with a large worst case rarely uses all of it.
    allocated = with_halo * min(cost.working, 400)
    return passes * rounds * chunk_time * (1 + allocated / 2e10)
