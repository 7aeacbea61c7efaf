"""Running the filter over a whole field, in passes of several iterations each.

Within a pass the chunks work alone. Their entropies are added up afterwards, and only then is it
known whether the filter should have stopped. Each slice of a stack stops for itself, and a chunk
that has whole slices can stop them without the driver.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.field import Field
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import TaskSource, TileRecords
from mfdask.filter.model import Model
from mfdask.filter.polish import SWEEPS
from mfdask.grid.boxes import extent
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.history import History, StopRule
from mfdask.labelling.tasks import REPORTED, Advance, BuildGraph, Polish, reported
from mfdask.storage import Location
from mfdask.units import format_seconds
from mfdask.weights import GraphWeights

log = logging.getLogger(__name__)

# The entropy of a larger slice could overflow 64 bits, and is summed in Python's integers.
_MOST_PIXELS_IN_64_BITS = 2**29


@dataclass
class FilterOutcome:
    """The state that a run of the filter has reached, and the history of the run."""

    state: TileRecords
    history: History
    passes: int = 0
    planes_computed: int = 0  # a measure of the work that was done


@dataclass
class _PassOutcome:
    """The state after one pass, and what the chunks reported."""

    state: TileRecords
    changed: NDArray[np.bool_]  # for each chunk, whether it was still changing at the end
    # Each reported quantity's latest value, with the shape (*stack, *chunks of one slice).
    latest: dict[str, NDArray[Any]]
    # Its sums over the chunks, as (iterations, *stack). They are views until they are added to.
    sums: dict[str, NDArray[Any]]
    pixels: dict[str, NDArray[np.int64]]  # the first pass on a stack counts each slice's pixels
    planes_computed: int = 0

    def add(self, indices: Sequence[Sequence[int]], reports: Sequence[Mapping[str, Any]]) -> None:
        """Take over the reports of some chunks."""
        by_slices = defaultdict(list)
        for index, report in zip(map(tuple, indices), reports, strict=False):
            if "checksum" in report:
                self.state.note(index, report)
            self.changed[index] = report["changed"]
            self.planes_computed += report["planes"]
            by_slices[index[: self.state.chunks.stack_ndim]].append((index, report))
        for chunks in by_slices.values():
            self._add_sums(*zip(*chunks, strict=True))

    def _add_sums(self, indices: Sequence[Index], reports: Sequence[Mapping[str, Any]]) -> None:
        """Add up chunks that have the same slices, and so the same number of iterations."""
        chunks = self.state.chunks
        slices = tuple(chunks.span(axis, indices[0][axis]) for axis in range(chunks.stack_ndim))
        places: Any = (*slices, *np.transpose(indices)[chunks.stack_ndim :])
        for key in self.sums:
            if reports[0].get(key):
                rows = reported([report[key] for report in reports], key, extent(slices))
                sums = self.sums[key] = np.require(self.sums[key], requirements="W")
                # A chunk stops early if all its slices have stopped.
                latest = np.minimum(np.arange(len(sums)), rows.shape[1] - 1)
                sums[:, *slices] += rows.astype(sums.dtype).sum(0, sums.dtype)[latest]
                self.latest[key][places] = np.moveaxis(rows[:, -1], 0, -1)
        for key, counts in self.pixels.items():
            if key in reports[0]:
                counts[slices] += np.sum([report[key] for report in reports], axis=0)


@dataclass(frozen=True)
class FilterPasses:
    """The passes of one job: building the graphs, filtering and polishing."""

    runner: Runner
    field: Field
    folder: Location  # where the states and graphs are stored
    domain_pixels: int

    def build_graphs(self, model: Model) -> dict[str, TileRecords]:
        """Build the graphs of the weights that have one. If α is ρ, they share one graph."""
        named_weights = {"weights": model.weights}
        if model.init_weights is not model.weights:
            named_weights["init_weights"] = model.init_weights
        graphs = {}
        for name, weights in named_weights.items():
            if isinstance(weights, GraphWeights):
                graphs[name] = records = self._no_records().successor(name)
                task = BuildGraph(
                    weights, model.manifold, features=self.field.features, folder=self.folder / name
                )
                cost = self._costs(model).graph(weights)
                stage = Stage("Finding neighbours", task, sources=self.field.sources, cost=cost)
                for index, report in self.runner.run(stage, name):
                    records.note(index, report)
        return graphs

    def filter(
        self,
        model: Model,
        graphs: Mapping[str, TileRecords],
        stop: StopRule,
        *,
        run: int,
        first_pass_length: int,
    ) -> FilterOutcome:
        """Run Algorithm 1 of the paper until it stops.

        `run` numbers the runs of one job, which has several if it refines its priors. The first
        pass has at most `first_pass_length` iterations, unless the chunks have whole slices.
        """
        chunks = self.runner.plan.chunks
        history = History(stop, chunks.shape[: chunks.stack_ndim], self.domain_pixels)
        outcome = FilterOutcome(self._no_records(), history)
        previous = None
        journal = self.runner.journal
        while history.running.any():
            started = time.monotonic()
            computed = self.runner.computed
            done = len(history.entropy)
            wanted = history.next_pass_length() if done else first_pass_length
            longest = min(self.runner.plan.iterations, stop.max_iterations - done)
            length = longest if chunks.have_whole_slices else min(wanted, longest)
            if journal:
                # A resumed job must be cut into the same passes.
                length = journal.once(f"length-{run}-{done}", partial(int, length))
            stage_for = partial(
                self._advancing, model, graphs, history, previous=previous, done=done
            )
            name = f"filter-{run}-{done}-{length}"
            was_running = history.running
            current = self._run_pass(
                stage_for(name, length=length),
                name,
                state=outcome.state,
                previous=previous,
                slices=was_running,
            )
            outcome.planes_computed += current.planes_computed
            if chunks.stack_ndim and not done:
                history.inside, history.known = current.pixels["inside"], current.pixels["known"]
            history.extend(current.sums, with_objective=model.objective)
            current.sums.clear()
            needed = len(history.entropy) - done
            ran_past = was_running & (history.iterations < done + length)
            if ran_past.any() and not chunks.have_whole_slices:
                # The pass ran past a stop, but the labels must be those of that very iteration.
                name = f"{name}-again" if chunks.stack_ndim else f"filter-{run}-{done}-{needed}"
                kept = current.state.reverted(outcome.state, _chunks_with(ran_past, chunks))
                current.state.discard(kept, outcome.state)
                again = self._run_pass(
                    stage_for(name, length=needed),
                    name,
                    state=kept,
                    previous=previous,
                    slices=ran_past,
                )
                current.state = again.state
                outcome.planes_computed += again.planes_computed
            outcome.state.discard(current.state)
            outcome.state = current.state
            outcome.passes += 1
            previous = current
            # A pass that was read from the checkpoint has no speed to report.
            if self.runner.computed > computed:
                _log_progress(outcome, done=done, seconds=time.monotonic() - started)
        return outcome

    def polish(self, model: Model, state: TileRecords) -> TileRecords:
        """Return the polished state. The files of `state` are kept."""
        cost = self._costs(model).polish()
        length = self.runner.plan.iterations_of(cost)
        previous = None
        current = state
        for done in range(0, SWEEPS, length):
            sweeps = min(length, SWEEPS - done)
            name = f"polish-{done}"
            task = Polish(
                model, self.field.features, folder=self.folder / name, done=done, iterations=sweeps
            )
            stage = Stage(
                f"Polishing, sweeps {done + 1}-{done + sweeps} of {SWEEPS}",
                task,
                sources={"state": current, **self.field.sources},
                cost=cost,
                iterations=sweeps,
            )
            previous = self._run_pass(stage, name, state=current, previous=previous)
            current.discard(previous.state, state)
            current = previous.state
        return current

    def _no_records(self) -> TileRecords:
        return TileRecords(self.folder, self.runner.plan.chunks)

    def _costs(self, model: Model) -> FilterCosts:
        return FilterCosts(self.field, model, model.n_labels)

    def _advancing(
        self,
        model: Model,
        graphs: Mapping[str, TileRecords],
        history: History,
        name: str,
        *,
        previous: _PassOutcome | None,
        done: int,
        length: int,
    ) -> Stage:
        """Return the stage for a pass of `length` iterations, which follow `done` earlier ones."""
        title = f"Iterations {done + 1}-{done + length}"
        sources: dict[str, TaskSource] = {"state": previous.state} if previous else {}
        if not previous or model.anchored:
            sources |= {**self.field.sources, **graphs}
        elif "weights" in graphs:
            sources["weights"] = graphs["weights"]
        have_whole_slices = self.runner.plan.chunks.have_whole_slices
        task = Advance(
            model,
            self.field.features,
            folder=self.folder / name,
            done=done,
            iterations=length,
            tolerance=history.stop.tolerance if have_whole_slices else None,
            last=history.last_iterations,
        )
        return Stage(
            f"{title}, entropy {history.entropy[done - 1]:.3g}" if done else title,
            task,
            sources=sources,
            cost=self._costs(model).advance(first=not previous),
            iterations=length,
        )

    def _run_pass(
        self,
        stage: Stage,
        name: str,
        *,
        state: TileRecords,
        previous: _PassOutcome | None,
        slices: Any = True,
    ) -> _PassOutcome:
        """Run a stage on the chunks that can still change. The others keep their latest values.

        `slices` flags the slices that the stage is for.
        """
        chunks = state.chunks
        stack_ndim = chunks.stack_ndim
        stack = chunks.shape[:stack_ndim]
        due = _chunks_with(np.broadcast_to(slices, stack), chunks)
        latest: dict[str, NDArray[Any]] = {
            key: np.zeros(stack + chunks.counts[stack_ndim:], dtype)
            for key, dtype in REPORTED.items()
        }
        if previous:
            # A halo is no wider than a chunk, so in one pass a change reaches only the next chunks.
            due = due & _with_neighbours(previous.changed, first_axis=stack_ndim)
            is_new = due[np.ix_(*(np.arange(n) // chunks.side[a] for a, n in enumerate(stack)))]
            latest = {key: np.where(is_new, latest[key], previous.latest[key]) for key in latest}
        is_large = math.prod(chunks.shape[stack_ndim:]) > _MOST_PIXELS_IN_64_BITS
        types: dict[str, Any] = REPORTED | ({"entropy": object} if is_large else {})
        sums = {
            key: values.reshape(1, *stack, -1).astype(types[key]).sum(-1, types[key])
            for key, values in latest.items()
        }
        outcome = _PassOutcome(
            state.successor(name),
            changed=np.zeros(chunks.counts, np.bool_),
            latest=latest,
            sums={
                key: np.broadcast_to(row, (stage.iterations, *stack)) for key, row in sums.items()
            },
            pixels={key: np.zeros(stack, np.int64) for key in ("inside", "known")},
        )
        for indices, reports in self.runner.in_groups(stage, name, due):
            outcome.add(indices, reports)
        return outcome


def _log_progress(outcome: FilterOutcome, *, done: int, seconds: float) -> None:
    history = outcome.history
    seconds = max(seconds, 1e-9)
    updates = np.sum(np.maximum(history.iterations - done, 0) * history.inside, dtype=float)
    message = (
        f"Iteration {len(history.entropy)}: entropy {history.entropy[-1]:.3g}, "
        f"pass {outcome.passes}, {updates / seconds / 1e6:.3g} M pixel updates/s"
    )
    if history.running.any():
        if history.running.ndim:
            message += f", {history.running.sum():,} of {history.running.size:,} slices go on"
        left = history.iterations_left() * seconds / (len(history.entropy) - done)
        message += f", about {format_seconds(left)} left"
    log.info(message)


def _chunks_with(slices: NDArray[np.bool_], chunks: Chunks) -> NDArray[np.bool_]:
    """Return for each chunk whether it has a part of one of the flagged slices."""
    for axis in range(chunks.stack_ndim):
        starts = np.arange(0, chunks.shape[axis], chunks.side[axis])
        slices = np.logical_or.reduceat(slices, starts, axis)
    unit_axes = (1,) * (len(chunks.shape) - chunks.stack_ndim)
    return np.broadcast_to(np.reshape(slices, np.shape(slices) + unit_axes), chunks.counts)


def _with_neighbours(flags: NDArray[np.bool_], *, first_axis: int) -> NDArray[np.bool_]:
    """Return which chunks are flagged or touch a flagged one, even if only at a corner."""
    flags = flags.copy()
    for axis in range(first_axis, flags.ndim):
        along = np.moveaxis(flags, axis, 0)
        old = along.copy()
        along[1:] |= old[:-1]
        along[:-1] |= old[1:]
    return flags
