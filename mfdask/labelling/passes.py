"""The filter over a whole field: pass after pass, until the entropy of all chunks says stop."""

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import Records, Source
from mfdask.filter.iteration import ENTROPY_UNIT
from mfdask.filter.model import Model
from mfdask.filter.polish import SWEEPS
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.tasks import Advance, BuildGraph, Polish
from mfdask.storage import Location
from mfdask.units import format_seconds
from mfdask.weights import Nonlocal

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stop:
    tolerance: float
    max_iterations: int


@dataclass
class Outcome:
    state: Records
    entropy: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    reason: str = ""
    passes: int = 0
    planes: int = 0  # how many were computed


@dataclass
class _Pass:
    """A state, what each chunk last reported, and the sums over all chunks for each iteration."""

    state: Records
    changed: NDArray[np.bool_]
    last: dict[str, NDArray[Any]]
    sums: dict[str, list[Any]]
    planes: int = 0


@dataclass(frozen=True)
class Passes:
    runner: Runner
    field: Field
    root: Location  # for the records
    pixels: int  # of the domain

    def graphs(self, model: Model) -> dict[str, Records]:
        """Build the graphs of nonlocal weights. Where α is ρ, there is only one."""
        kinds = {"weights": model.weights}
        if model.init_weights is not model.weights:
            kinds["init_weights"] = model.init_weights
        graphs = {}
        for name, weights in kinds.items():
            if isinstance(weights, Nonlocal):
                graphs[name] = records = self._nothing().successor(name)
                task = BuildGraph(weights, model.manifold, self.field.features, self.root / name)
                cost = FilterCosts(self.field, model, model.n_labels).graph(weights)
                stage = Stage("Finding neighbours", task, self.field.sources, cost)
                for index, report in self.runner.run(stage, name):
                    records.note(index, report)
        return graphs

    def filter(
        self, model: Model, graphs: Mapping[str, Records], stop: Stop, run: int = 0, dense: int = 8
    ) -> Outcome:
        """Run Algorithm 1. `run` numbers the times that one job does so.

        The first pass lasts the `dense` iterations that the state needs to thin out.
        """
        outcome, before = Outcome(self._nothing()), None
        journal = self.runner.journal
        while not outcome.reason:
            done, started = len(outcome.entropy), time.monotonic()
            commits = journal.commits if journal else None
            wanted = _next_length(stop, outcome.entropy) if done else dense
            most = min(self.runner.plan.iterations, stop.max_iterations - done)
            length = most if self._whole else min(wanted, most)
            if journal := self.runner.journal:
                # Whatever resumes this job must cut it into the same passes.
                length = journal.once(f"length-{run}-{done}", partial(int, length))
            after = self._advance(model, graphs, before, run, outcome.entropy, length, stop)
            history, length = list(outcome.entropy), len(after.sums["entropy"])
            for n in range(length):
                outcome.entropy.append(after.sums["entropy"][n] * ENTROPY_UNIT / self.pixels)
                outcome.objective += [after.sums["objective"][n]] if model.objective else []
                outcome.reason = _reason(stop, outcome.entropy, bool(after.sums["moving"][n]))
                if outcome.reason:
                    break
            outcome.planes += after.planes
            if len(outcome.entropy) < done + length:
                # The labels must be those of that very iteration.
                after.state.discard(outcome.state)
                after = self._advance(model, graphs, before, run, history, n + 1, stop)
                outcome.planes += after.planes
            outcome.state.discard(after.state)
            outcome.state, before = after.state, after
            outcome.passes += 1
            # A pass that was taken from the checkpoint has no speed to tell of.
            if not journal or journal.commits != commits:
                self._report(outcome, stop, done, time.monotonic() - started)
        return outcome

    def polish(self, model: Model, state: Records) -> Records:
        """The polished state. `state` is kept."""
        cost = FilterCosts(self.field, model, model.n_labels).polish()
        length, before, current = self.runner.plan.iterations_of(cost), None, state
        for done in range(0, SWEEPS, length):
            sweeps, name = min(length, SWEEPS - done), f"polish-{done}"
            task = Polish(model, self.field.features, self.root / name, done, sweeps)
            title = f"Polishing, sweeps {done + 1}-{done + sweeps} of {SWEEPS}"
            stage = Stage(title, task, {"state": current, **self.field.sources}, cost, sweeps)
            before = self._run(stage, name, current, before)
            current.discard(before.state, state)
            current = before.state
        return current

    @property
    def _whole(self) -> bool:
        """A chunk that is the whole field knows the global entropy, and needs no forecast."""
        return len(self.runner.plan.chunks) == 1

    def _nothing(self) -> Records:
        return Records(self.root, self.runner.plan.chunks)

    def _advance(
        self,
        model: Model,
        graphs: Mapping[str, Records],
        before: _Pass | None,
        run: int,
        entropy: list[float],
        length: int,
        stop: Stop,
    ) -> _Pass:
        done = len(entropy)
        name, title = f"filter-{run}-{done}-{length}", f"Iterations {done + 1}-{done + length}"
        sources: dict[str, Source] = {"state": before.state} if before else {}
        if not before or model.anchored:
            sources |= {**self.field.sources, **graphs}
        elif "weights" in graphs:
            sources["weights"] = graphs["weights"]
        enough = stop.tolerance * self.pixels if self._whole else None
        stage = Stage(
            f"{title}, entropy {entropy[-1]:.3g}" if done else title,
            Advance(model, self.field.features, self.root / name, done, length, enough),
            sources,
            FilterCosts(self.field, model, model.n_labels).advance(first=not before),
            length,
        )
        return self._run(stage, name, before.state if before else self._nothing(), before)

    def _run(self, stage: Stage, name: str, state: Records, before: _Pass | None) -> _Pass:
        counts = state.chunks.counts
        # A halo is no wider than a chunk, so only its neighbours can wake a chunk in one pass.
        due = _with_neighbours(before.changed) if before else np.ones(counts, np.bool_)
        kinds: dict[str, type] = {"entropy": np.int64, "moving": np.bool_, "objective": np.float64}
        last: dict[str, NDArray[Any]] = {key: np.zeros(counts, kind) for key, kind in kinds.items()}
        if before:
            last = {key: np.where(due, last[key], before.last[key]) for key in kinds}
        # Python's integers cannot overflow.
        sums = {key: [sum(last[key].ravel().tolist())] * stage.iterations for key in kinds}
        after = _Pass(state.successor(name), np.zeros(counts, np.bool_), last, sums)
        for index, report in self.runner.run(stage, name, due):
            if "checksum" in report:
                after.state.note(index, report)
            after.changed[index] = report["changed"]
            after.planes += report["planes"]
            for key in kinds:
                if values := report.get(key):
                    # Only a chunk that is the whole field can have stopped early.
                    sums[key] = [a + b for a, b in zip(sums[key], values, strict=False)]
                    last[key][index] = values[-1]
        return after

    def _report(self, outcome: Outcome, stop: Stop, done: int, seconds: float) -> None:
        entropy = outcome.entropy
        rate = (len(entropy) - done) / max(seconds, 1e-9)
        message = (
            f"Iteration {len(entropy)}: entropy {entropy[-1]:.3g}, "
            f"pass {outcome.passes}, "
            f"{rate * self.pixels / 1e6:.3g} M pixel updates/s"
        )
        if not outcome.reason:
            message += f", about {format_seconds(_remaining(stop, entropy) / rate)} left"
        log.info(message)


def _remaining(stop: Stop, entropy: list[float]) -> float:
    """About how many iterations are left. Late in a run, the entropy falls by a steady factor."""
    left = stop.max_iterations - len(entropy)
    span = min(len(entropy) - 1, max(len(entropy) // 4, 2))
    if not 0 < stop.tolerance < entropy[-1] < entropy[-1 - span]:
        return left
    rate = math.log(entropy[-1] / entropy[-1 - span]) / span
    return min(left, math.log(stop.tolerance / entropy[-1]) / rate)


def _next_length(stop: Stop, entropy: list[float]) -> int:
    """Far from the stop, the fall will slow. Near it, a pass that overshoots must be done again."""
    far = max(entropy[-1] / stop.tolerance, 1) if stop.tolerance else 1
    return max(math.ceil(0.8 * min(far**0.3, 2) * _remaining(stop, entropy)), 1)


def _reason(stop: Stop, entropy: list[float], moving: bool) -> str:
    if entropy[-1] < stop.tolerance:
        return "tolerance"
    if not moving:
        return "stalled"
    return "max_iterations" if len(entropy) == stop.max_iterations else ""


def _with_neighbours(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
    flags = flags.copy()
    for axis in range(flags.ndim):
        along = np.moveaxis(flags, axis, 0)
        old = along.copy()
        along[1:] |= old[:-1]
        along[:-1] |= old[1:]
    return flags
