"""A job on 1,024 simulated workers, whose driver is the real one.

`mfdask.label` runs on a lazy volume of 4096³ tensors, with an executor that computes nothing and
keeps a clock of its own. The driver and the scheduler share one thread of that clock. It is charged
the CPU time that the driver's code really takes, and for each message the time that was measured on
a real cluster, whose scheduler is set up as by `--cluster`. A chunk takes the CPU time that its
stage took for each voxel in a real run on a smaller volume, times a random factor from 0.7 to 1.3.
The job counts from the start of its survey until its labels are written.

With an object store, each round of requests takes 30 ms too, and bandwidth is not limited. Workers
read ahead as far as their plan allows, and wait for the store where the real ones do.
"""

import heapq
import itertools
import math
import pickle
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import cloudpickle
import numpy as np
from distributed.scheduler import heartbeat_interval

import mfdask
from benchmarks.inputs import mosaic
from benchmarks.serial_costs import SerialCosts, measure_serial_costs
from mfdask.engine import groups, journal, machine
from mfdask.engine.executors import Event, Needs
from mfdask.engine.groups import Group, GroupResult
from mfdask.engine.resources import Resources
from mfdask.engine.runner import Runner
from mfdask.engine.stores import writing_shards
from mfdask.internals import distributed as of_distributed
from mfdask.io.arrays.lazy import lazy_array
from mfdask.storage import deleting
from mfdask.storage.transfers import PARALLEL_REQUESTS
from pipelines import generated

TENSOR_OPTIONS = {"manifold": "spd", "weights": "gaussian:0.5"}
# This is 70% of 4 GB, which is what a job uses of a worker's limit.
_BYTES_PER_WORKER = 2.8e9
_STORAGE_LATENCY = 0.03
_DELETING = "deleting"  # stands among the stages, with the seconds for one file
_ROUNDS_OF_A_SMALL_JOB = 81  # as benchmarks/object_store.py counts them


def _stage_key(task: Any) -> tuple[Any, ...]:
    return type(task).__name__, getattr(task, "done", 0), getattr(task, "iterations", 0)


@dataclass
class Recorded:
    """One stage of a real run."""

    seconds: float = 0  # of CPU time, for each voxel
    alone: float = 0  # how many times as long a chunk takes if it is a group of its own
    reports: list[Any] = field(default_factory=list)


class _NoLink:
    is_cancelled = False

    def report(self, done: int) -> None:
        pass


def record(job: Callable[..., Any], voxels: int) -> dict[Any, Recorded]:
    """Run a job on one thread, and return the time and the reports of each stage."""
    stages: dict[Any, Recorded] = defaultdict(Recorded)
    call, remove, removals = Group.__call__, deleting._remove, []

    def timed(group: Group, link: Any) -> GroupResult:
        started = time.thread_time()
        result = call(group, link)
        seconds = time.thread_time() - started
        work = group.stage.value
        stage = stages[_stage_key(work.task)]
        stage.seconds += seconds / voxels
        stage.reports += result.reports
        if not stage.alone:
            window = group.windows[0]
            middle = window._replace(indices=window.indices[[len(window.indices) // 2]])
            started = time.thread_time()
            with writing_shards():
                call(replace(group, name="alone", windows=[middle], items=1), _NoLink())
            pixels = math.prod(s.stop - s.start for s in work.chunks.box(middle.indices[0]))
            stage.alone = (time.thread_time() - started) / pixels
        return result

    def timed_removal(folder: Path, names: list[str]) -> None:
        started = time.thread_time()
        remove(folder, names)
        removals.extend([(time.thread_time() - started) / len(names)] * len(names) if names else [])

    with (
        mock.patch.object(Group, "__call__", timed),
        mock.patch.object(deleting, "_remove", timed_removal),
    ):
        job(workers=1)
    for stage in stages.values():
        stage.alone = max(stage.alone / stage.seconds, 1)
    return {**stages, _DELETING: Recorded(sum(removals) / max(len(removals), 1))}


@dataclass
class _Run:
    """A group on a simulated worker."""

    group: Group
    started: float
    ends: np.ndarray  # of its items
    useful: np.ndarray  # the seconds of each item, without the cost of starting the group
    reported: float


class Simulated:
    """An executor, and its batch, whose workers only wait."""

    is_in_process = False

    def __init__(
        self,
        workers: int,
        costs: SerialCosts,
        stages: Mapping[Any, Recorded],
        voxels: int,
        storage_latency: float = 0,
    ) -> None:
        memory = int(workers * _BYTES_PER_WORKER)
        self.resources = Resources(workers, memory, workers * machine.PROCESS_BYTES, False)
        self.slots = self.room = workers
        self.needs = Needs()
        self.costs, self.stages, self.voxels = costs, stages, voxels
        # The heartbeats of the workers take this share of the scheduler's time.
        interval = max(heartbeat_interval(workers), of_distributed._SECONDS_BETWEEN_CHECKS)
        self.slowdown = 1 / (1 - costs.heartbeat * workers / interval)
        self.clock = self.serial = self.busy = 0.0
        self.tasks = 0
        self.storage_latency = storage_latency
        self.runs: dict[int, _Run] = {}
        self.future: list[tuple[float, int, str, int, Any]] = []
        self.order = itertools.count()
        self.rng = np.random.default_rng(0)
        self.left_at: float | None = None  # the CPU time at which the driver's code took over

    def _charge(self, seconds: float) -> None:
        self.clock += seconds * self.slowdown
        self.serial += seconds * self.slowdown

    def _enter(self) -> None:
        if self.left_at is not None:
            self._charge(time.thread_time() - self.left_at)

    def _leave(self) -> None:
        self.left_at = time.thread_time()

    def _post(self, when: float, kind: str, number: int, value: Any) -> None:
        arrival = when + self.costs.latency / 2
        heapq.heappush(self.future, (arrival, next(self.order), kind, number, value))

    def batch(self, workers: int) -> "Simulated":
        self.future.clear()
        return self

    def abandon(self) -> None:
        pass

    def now(self) -> float:
        self._enter()
        self._leave()
        return self.clock

    def start(self, calls: Mapping[int, Any]) -> None:
        if not calls:
            return
        for group in calls.values():
            cloudpickle.dumps(group)
        self._enter()
        self._charge(self.costs.submission + len(calls) * self.costs.task / 2)
        self.tasks += len(calls)
        for number, group in calls.items():
            if not isinstance(group, Group):
                names = group.args[0].args[-1]
                seconds = len(names) * self.stages[_DELETING].seconds
                self._post(
                    self.clock + self.costs.latency / 2 + seconds, "deleted", number, seconds
                )
                continue
            work = group.stage.value
            stage = self.stages[_stage_key(work.task)]
            chunk = stage.seconds * math.prod(work.chunks.shape) / len(work.chunks)
            sizes = [len(window.indices) for window in group.windows]
            useful = chunk * self.rng.uniform(0.7, 1.3, sum(sizes))
            seconds = self._with_storage(group, useful)
            if work.items_are_windows:
                starts = np.cumsum([0, *sizes[:-1]])
                useful, seconds = (np.add.reduceat(each, starts) for each in (useful, seconds))
            started = self.clock + self.costs.latency / 2
            ends = started + chunk * (stage.alone - 1) + np.cumsum(seconds)
            ends = ends[: np.searchsorted(ends, started + groups._MOST_SECONDS) + 1]
            self.runs[number] = _Run(group, started, ends, useful, reported=started)
            self._post(started, "progress", number, 0)
            self._post(ends[0], "item", number, 1)
        self._leave()

    def _with_storage(self, group: Group, computing: np.ndarray) -> np.ndarray:
        """Return the seconds for each chunk of a group, with the time that it waits for storage."""
        if not self.storage_latency:
            return computing
        work, latency = group.stage.value, self.storage_latency
        seconds, first = computing.copy(), 0
        for indices, sources in group.windows:
            reading = latency * sum(map(_file_count, sources.values())) / max(work.reads_ahead, 1)
            span = slice(first, first := first + len(indices))
            seconds[span] = np.maximum(seconds[span], reading / len(indices))
            # Nothing hides the reads of a window's first chunk, or the writing of a shard.
            seconds[span.start] += max(reading / len(indices), latency)
            seconds[span.stop - 1] += latency * work.items_are_windows
        if work.name:
            # Each entry of the journal waits for the last files, and is then written itself.
            seconds *= 1 + 2 * latency / journal._SECONDS_BETWEEN_ENTRIES
            seconds[-1] += 2 * latency
        return seconds

    def ask(self, questions: Mapping[int, Any]) -> None:
        self._enter()
        for number, question in questions.items():
            self._charge(self.costs.question)
            run, asked = self.runs[number], self.clock + self.costs.latency / 2
            begun = int(np.searchsorted(run.ends, asked)) + 1
            run.ends = run.ends[: max(question.args[1], begun)]
            self._post(asked, "answer", number, len(run.ends))
        self._leave()

    def wait(self) -> list[Event]:
        self._enter()
        events: list[Event] = []
        # The driver wakes up after half a second, even if nothing has happened.
        deadline = self.clock + 0.5
        while self.future and self.future[0][0] <= deadline:
            when, _, kind, number, value = heapq.heappop(self.future)
            self.clock = max(self.clock, when)
            woke = self.clock
            if kind == "item":
                kind, value = self._after_item(number, value)
            elif kind == "deleted":
                self._charge(self.costs.task / 2)
                self.busy += value
                kind, value = "result", None
            if kind == "progress":
                self._charge(self.costs.progress)
            if kind:
                deadline = min(deadline, woke)
                events.append(Event(kind, number, value, self.clock))
        if not events:
            self.clock = max(self.clock, deadline)
        self._leave()
        return events

    def _after_item(self, number: int, done: int) -> tuple[Any, Any]:
        run = self.runs[number]
        self.busy += run.useful[done - 1]
        if done == len(run.ends):
            content = pickle.dumps(self._result(self.runs.pop(number).group, done))
            started = time.thread_time()
            result = pickle.loads(content)
            self._charge(self.costs.task / 2 + time.thread_time() - started)
            return "result", result
        self._post(run.ends[done], "item", number, done + 1)
        if run.ends[done - 1] < run.reported + run.group.stage.value.report_interval:
            return None, None
        run.reported = run.ends[done - 1]
        return "progress", done

    def _result(self, group: Group, done: int) -> GroupResult:
        """Return what the group would report if the volume were like the recorded one."""
        work = group.stage.value
        recorded = self.stages[_stage_key(work.task)].reports
        # This is how many times the recorded volume fits into one chunk.
        share = math.prod(work.chunks.shape) / len(work.chunks) / self.voxels
        tables = [{n: part.checksums for n, part in w.sources.items()} for w in group.windows]
        if not work.combine:
            sums = np.sum([report["entropy"] for report in recorded], axis=0)
            report = pickle.dumps(recorded[0] | {"entropy": (sums * share).astype(int).tolist()})
            return GroupResult(done, [pickle.loads(report) for _ in range(done)], tables)
        total = work.combine(recorded)
        if hasattr(total, "inside"):
            count = round(total.inside * share * done)
            sampled = math.ceil(6 * len(total.keys) * done / len(work.chunks))
            rows = self.rng.integers(len(total.keys), size=sampled)
            names = ("keys", "indices", "groups", "patches")
            sample = {name: getattr(total, name)[rows] for name in names}
            total = replace(total, inside=count, known=count, eligible=np.array([count]), **sample)
        return GroupResult(done, [total], tables)


def _file_count(part: Any) -> int:
    """Return how many files or stored chunks a window reads of a source."""
    return len(list(part.blocks.indices())) if hasattr(part, "blocks") else part.stage.size


def driver_rounds(chunks: int, workers: int) -> int:
    """Return the rounds of requests that the driver of the simulated job sends to a store."""
    # It lists the last state at 1,000 names a request, and copies the result's shards into place.
    return _ROUNDS_OF_A_SMALL_JOB + chunks // 1000 + min(4 * workers, chunks) // PARALLEL_REQUESTS


class _Finished(Exception):
    """The last stage has ended. There are no files to deliver."""


def simulate(
    job: Callable[..., Any], cluster: Simulated, *, due_share: float
) -> list[tuple[str, float, float]]:
    """Run a job, and return for each stage its title, its seconds and the workers' busy seconds."""
    stages = []
    run = Runner.in_groups

    def timed(runner: Runner, stage: Any, name: Any, due: Any, **rest: Any) -> Iterator[Any]:
        clock, busy = cluster.clock, cluster.busy
        if due is not None and due_share < 1:
            due = np.random.default_rng(1).random(due.shape) < due_share
        yield from run(runner, stage, name, due, **rest)
        cluster.now()
        stages.append((stage.title, cluster.clock - clock, cluster.busy - busy))
        if stage.outputs or (due is not None and due_share < 1):
            raise _Finished

    with (
        mock.patch.object(Runner, "in_groups", timed),
        mock.patch("mfdask.jobs.session.executor", return_value=nullcontext(cluster)),
        suppress(_Finished),
    ):
        job()
    return stages


def busy_workers(small: bool) -> Iterator[list[Any]]:
    yield ["workers", "stage", "time", "workers busy"]
    side, counts = (256, [8]) if small else (4096, [128, 1024])
    costs = measure_serial_costs(*((2, 1) if small else (64, 4)))
    print(", ".join(f"{name} {1000 * s:.2f} ms" for name, s in costs._asdict().items()))
    tile, priors, _ = generated.tensors((32 if small else 128,) * 3, 60, 8, 0.3)
    shape = (side,) * 3 + (3, 3)
    volume = lazy_array(np.empty, shape, "f4", chunks=(64, 64, 64, 3, 3), location="volume")
    cut = {"chunks": 32 if small else 128, "iterations_per_pass": 8}
    with tempfile.TemporaryDirectory() as folder:
        sample_shape = (64 if small else 384,) * 3
        path = mosaic(Path(folder, "field.zarr"), tile, sample_shape)
        label = partial(mfdask.label, priors=priors, **TENSOR_OPTIONS, **cut)
        label(tile[:16, :16, :16])
        stages = record(partial(label, path), math.prod(sample_shape))
    for workers, due_share in itertools.product(counts, (1, 0.25)):
        cluster = Simulated(workers, costs, stages, math.prod(sample_shape))
        rows = simulate(partial(label, volume), cluster, due_share=due_share)
        if due_share == 1:
            rows.append(("the whole job", cluster.clock, cluster.busy))
        else:
            rows = [(f"{title}, a quarter of the chunks due", *rest) for title, *rest in rows[-1:]]
        for title, seconds, busy in rows:
            yield [workers, title, f"{seconds:.1f} s", f"{busy / seconds / workers:.1%}"]
        if due_share == 1:
            serial = f"{cluster.serial:.1f} s"
            yield [workers, f"driver and scheduler, for {cluster.tasks:,} tasks", serial, ""]
    for workers in counts:
        cluster = Simulated(workers, costs, stages, math.prod(sample_shape), _STORAGE_LATENCY)
        simulate(partial(label, volume), cluster, due_share=1)
        rounds = driver_rounds((side // cut["chunks"]) ** 3, workers)
        for title, seconds in (
            ("all stages on an object store", cluster.clock),
            ("the whole job on an object store", cluster.clock + rounds * _STORAGE_LATENCY),
        ):
            yield [workers, title, f"{seconds:.1f} s", f"{cluster.busy / seconds / workers:.1%}"]
