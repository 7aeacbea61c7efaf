"""Running the filter over a whole field, in passes of several iterations each.

Within a pass the chunks work alone. Their entropies are added up afterwards, and only then is it
known whether the filter should have stopped.
"""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.field import Field
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import TaskSource, TileRecords
from mfdask.filter.iteration import ENTROPY_UNIT
from mfdask.filter.model import Model
from mfdask.filter.polish import SWEEPS
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.tasks import Advance, BuildGraph, Polish
from mfdask.storage import Location
from mfdask.units import format_seconds
from mfdask.weights import Nonlocal

log = logging.getLogger(__name__)

# A chunk reports each of these quantities for each iteration.
_REPORTED: dict[str, type] = {"entropy": np.int64, "moving": np.bool_, "objective": np.float64}
_REPORTS_AT_ONCE = 32


@dataclass(frozen=True)
class StopRule:
    """The filter stops when its mean entropy is below `tolerance`, or at `max_iterations`."""

    tolerance: float
    max_iterations: int


@dataclass
class FilterOutcome:
    """The state that a run of the filter has reached, and the history of the run."""

    state: TileRecords
    entropy: list[float] = field(default_factory=list)  # the mean after each iteration
    objective: list[float] = field(default_factory=list)
    stop_reason: str = ""  # empty until the filter stops
    passes: int = 0
    planes_computed: int = 0  # a measure of the work that was done


@dataclass
class _PassOutcome:
    """The state after one pass, and what the chunks reported."""

    state: TileRecords
    changed: NDArray[np.bool_]  # for each chunk, whether it was still changing at the end
    latest: dict[str, NDArray[Any]]  # each chunk's latest value of each reported quantity
    sums: dict[str, list[Any]]  # each quantity's sum over all chunks, after each iteration
    planes_computed: int = 0

    def add(self, reports: Mapping[Index, Mapping[str, Any]]) -> None:
        """Take over the reports of some chunks."""
        for index, report in reports.items():
            if "checksum" in report:
                self.state.note(index, report)
        chunks = tuple(zip(*reports, strict=True))
        self.changed[chunks] = [report["changed"] for report in reports.values()]
        self.planes_computed += sum(report["planes"] for report in reports.values())
        for key in _REPORTED:
            rows = [report.get(key) for report in reports.values()]
            if rows[0]:
                # A chunk that is the whole field can stop early, and then reports fewer values.
                self.sums[key] = list(map(sum, zip(self.sums[key], *rows, strict=False)))
                self.latest[key][chunks] = [report[key][-1] for report in reports.values()]


@dataclass(frozen=True)
class FilterPasses:
    """The passes of one job: building the graphs, filtering and polishing."""

    runner: Runner
    field: Field
    folder: Location  # where the states and graphs are stored
    domain_pixels: int

    def build_graphs(self, model: Model) -> dict[str, TileRecords]:
        """Build the graphs of the nonlocal weights. If α is ρ, they share one graph."""
        named_weights = {"weights": model.weights}
        if model.init_weights is not model.weights:
            named_weights["init_weights"] = model.init_weights
        graphs = {}
        for name, weights in named_weights.items():
            if isinstance(weights, Nonlocal):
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
        pass has at most `first_pass_length` iterations, unless the field is a single chunk.
        """
        outcome = FilterOutcome(self._no_records())
        previous = None
        journal = self.runner.journal
        while not outcome.stop_reason:
            started = time.monotonic()
            computed = self.runner.computed
            done = len(outcome.entropy)
            wanted = _next_pass_length(stop, outcome.entropy) if done else first_pass_length
            longest = min(self.runner.plan.iterations, stop.max_iterations - done)
            length = longest if self._is_one_chunk else min(wanted, longest)
            if journal:
                # A resumed job must be cut into the same passes.
                length = journal.once(f"length-{run}-{done}", partial(int, length))
            advance = partial(
                self._advance,
                model,
                graphs,
                stop,
                run=run,
                previous=previous,
                entropy=list(outcome.entropy),
            )
            current = advance(length=length)
            outcome.planes_computed += current.planes_computed
            length = len(current.sums["entropy"])
            for n in range(length):
                entropy = current.sums["entropy"][n] * ENTROPY_UNIT / self.domain_pixels
                outcome.entropy.append(entropy)
                if model.objective:
                    outcome.objective.append(current.sums["objective"][n])
                moving = bool(current.sums["moving"][n])
                outcome.stop_reason = _stop_reason(stop, outcome.entropy, moving)
                if outcome.stop_reason:
                    break
            needed = len(outcome.entropy) - done
            if needed < length:
                # The pass ran past the stop, but the labels must be those of that very iteration.
                current.state.discard(outcome.state)
                current = advance(length=needed)
                outcome.planes_computed += current.planes_computed
            outcome.state.discard(current.state)
            outcome.state = current.state
            outcome.passes += 1
            previous = current
            # A pass that was read from the checkpoint has no speed to report.
            if self.runner.computed > computed:
                seconds = time.monotonic() - started
                self._log_progress(outcome, stop, iterations=needed, seconds=seconds)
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

    @property
    def _is_one_chunk(self) -> bool:
        """Whether the field is one chunk. That knows the whole entropy, and can stop by itself."""
        return len(self.runner.plan.chunks) == 1

    def _no_records(self) -> TileRecords:
        return TileRecords(self.folder, self.runner.plan.chunks)

    def _costs(self, model: Model) -> FilterCosts:
        return FilterCosts(self.field, model, model.n_labels)

    def _advance(
        self,
        model: Model,
        graphs: Mapping[str, TileRecords],
        stop: StopRule,
        *,
        run: int,
        previous: _PassOutcome | None,
        entropy: list[float],
        length: int,
    ) -> _PassOutcome:
        """Run one pass of `length` iterations. `entropy` has an entry for each earlier one."""
        done = len(entropy)
        name = f"filter-{run}-{done}-{length}"
        title = f"Iterations {done + 1}-{done + length}"
        sources: dict[str, TaskSource] = {"state": previous.state} if previous else {}
        if not previous or model.anchored:
            sources |= {**self.field.sources, **graphs}
        elif "weights" in graphs:
            sources["weights"] = graphs["weights"]
        task = Advance(
            model,
            self.field.features,
            folder=self.folder / name,
            done=done,
            iterations=length,
            stop_below=stop.tolerance * self.domain_pixels if self._is_one_chunk else None,
        )
        stage = Stage(
            f"{title}, entropy {entropy[-1]:.3g}" if done else title,
            task,
            sources=sources,
            cost=self._costs(model).advance(first=not previous),
            iterations=length,
        )
        state = previous.state if previous else self._no_records()
        return self._run_pass(stage, name, state=state, previous=previous)

    def _run_pass(
        self, stage: Stage, name: str, *, state: TileRecords, previous: _PassOutcome | None
    ) -> _PassOutcome:
        """Run a stage on the chunks that can still change. The others keep their latest values."""
        counts = state.chunks.counts
        # A halo is no wider than a chunk, so in one pass a change reaches only the next chunks.
        due = _with_neighbours(previous.changed) if previous else np.ones(counts, np.bool_)
        latest: dict[str, NDArray[Any]] = {
            key: np.zeros(counts, dtype) for key, dtype in _REPORTED.items()
        }
        if previous:
            latest = {key: np.where(due, latest[key], previous.latest[key]) for key in _REPORTED}
        # The sums are Python's integers, which cannot overflow.
        sums = {key: [sum(latest[key].ravel().tolist())] * stage.iterations for key in _REPORTED}
        outcome = _PassOutcome(
            state.successor(name), changed=np.zeros(counts, np.bool_), latest=latest, sums=sums
        )
        finished = self.runner.run(stage, name, due)
        while some := dict(islice(finished, _REPORTS_AT_ONCE)):
            outcome.add(some)
        return outcome

    def _log_progress(
        self, outcome: FilterOutcome, stop: StopRule, *, iterations: int, seconds: float
    ) -> None:
        entropy = outcome.entropy
        rate = iterations / max(seconds, 1e-9)
        message = (
            f"Iteration {len(entropy)}: entropy {entropy[-1]:.3g}, "
            f"pass {outcome.passes}, "
            f"{rate * self.domain_pixels / 1e6:.3g} M pixel updates/s"
        )
        if not outcome.stop_reason:
            message += f", about {format_seconds(_iterations_left(stop, entropy) / rate)} left"
        log.info(message)


def _iterations_left(stop: StopRule, entropy: list[float]) -> float:
    """Estimate the iterations until the stop. Late in a run, entropy falls by a steady factor."""
    left = stop.max_iterations - len(entropy)
    span = min(len(entropy) - 1, max(len(entropy) // 4, 2))
    if not 0 < stop.tolerance < entropy[-1] < entropy[-1 - span]:
        return left
    rate = math.log(entropy[-1] / entropy[-1 - span]) / span
    return min(left, math.log(stop.tolerance / entropy[-1]) / rate)


def _next_pass_length(stop: StopRule, entropy: list[float]) -> int:
    """Return how many iterations the next pass should have.

    Far from the stop this is more than the estimate of what is left, because the entropy will fall
    more slowly. Near the stop it is less, because a pass that runs past it must be done again.
    """
    excess = max(entropy[-1] / stop.tolerance, 1) if stop.tolerance else 1
    return max(math.ceil(0.8 * min(excess**0.3, 2) * _iterations_left(stop, entropy)), 1)


def _stop_reason(stop: StopRule, entropy: list[float], moving: bool) -> str:
    """Return why the filter stops after the latest iteration, or "" if it goes on."""
    if entropy[-1] < stop.tolerance:
        return "tolerance"
    if not moving:
        return "stalled"
    return "max_iterations" if len(entropy) == stop.max_iterations else ""


def _with_neighbours(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which chunks are flagged or touch a flagged one, even if only at a corner."""
    flags = flags.copy()
    for axis in range(flags.ndim):
        along = np.moveaxis(flags, axis, 0)
        old = along.copy()
        along[1:] |= old[:-1]
        along[:-1] |= old[1:]
    return flags
