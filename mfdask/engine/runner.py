"""Runs one task on every chunk, a few windows at a time."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.executors import Executor
from mfdask.engine.input_checksums import checksum
from mfdask.engine.journal import Journal
from mfdask.engine.overlap import Task, report_in, window_graph
from mfdask.engine.plan import MemoryCost, Plan
from mfdask.engine.progress import ChunkCounter
from mfdask.engine.sources import PixelArray, TaskSource
from mfdask.grid.boxes import Box, Shape

Reports = Iterator[tuple[Index, Any]]


@dataclass(frozen=True)
class Stage:
    """A task that is to run on every chunk, with its inputs and its memory cost."""

    title: str  # for the progress messages
    task: Task
    sources: Mapping[str, TaskSource]
    cost: MemoryCost
    iterations: int = 0  # how many the task does, which decides its halo


@dataclass(frozen=True)
class Runner:
    """Runs stages as a plan says. With a journal, named stages are checkpointed."""

    plan: Plan
    executor: Executor
    journal: Journal | None = None

    def run(
        self, stage: Stage, name: str | None = None, due: NDArray[np.bool_] | None = None
    ) -> Reports:
        """Run a stage, and yield the index and the report of each chunk, in no fixed order.

        `due` has a flag for each chunk, and the chunks where it is False are left out.

        A stage with a `name` is checkpointed. Its reports must be plain JSON, and chunks that are
        already in the journal are not computed again.
        """
        chunks = self.plan.chunks
        due = np.ones(chunks.counts, np.bool_) if due is None else due.copy()
        counter = ChunkCounter(stage.title, int(due.sum()), chunks)
        if name and self.journal:
            for index, report in self.journal.replay(name):
                if due[index]:
                    due[index] = False
                    counter.skip()
                    yield index, report
        if not due.any():
            return
        cost = replace(stage.cost, held=sum(source.held for source in stage.sources.values()))
        halo = cost.halo_for(stage.iterations)
        windows = self.plan.windows(cost, stage.iterations)
        counter.advance(0)
        waiting = (box for box in chunks.windows(windows.shape) if due[box].any())
        running: set[Future[Sequence[tuple[Index, Any]]]] = set()
        with ThreadPoolExecutor(windows.open_at_once, "mfdask-window") as window_threads:
            try:
                while True:
                    while len(running) < windows.open_at_once and (box := next(waiting, None)):
                        future = window_threads.submit(
                            self._run_window, stage, box, halo=halo, due=due[box], name=name
                        )
                        running.add(future)
                    if not running:
                        return
                    # On Windows, Ctrl-C does not end a wait that has no timeout.
                    finished, running = wait(running, timeout=0.5, return_when=FIRST_COMPLETED)
                    for future in finished:
                        reports = future.result()
                        counter.advance(len(reports))
                        yield from reports
            except BaseException:
                self.executor.abandon()
                raise

    def _run_window(
        self, stage: Stage, box: Box, *, halo: Shape, due: NDArray[np.bool_], name: str | None
    ) -> Sequence[tuple[Index, Any]]:
        """Compute the due chunks of the window `box`, and commit their reports to the journal."""
        corner = [positions.start for positions in box]
        wanted = [tuple(index) for index in (np.argwhere(due) + corner).tolist()]
        graph, keys = window_graph(
            stage.task, stage.sources, self.plan.chunks, halo=halo, window=box, wanted=wanted
        )
        if self.journal:
            self.journal.check_lock()
        results = self._compute_checked(graph, keys, stage.sources.values())
        reports = list(zip(wanted, map(report_in, results), strict=True))
        if name and self.journal:
            self.journal.commit(name, reports)
        return reports

    def _compute_checked(
        self, graph: dict[Any, Any], keys: list[Any], sources: Iterable[TaskSource]
    ) -> Sequence[Any]:
        """Compute `keys`, and compare the input that went into them with its earlier readings."""
        name = f"checksum-{uuid.uuid4().hex}"
        checks = []
        for source in sources:
            if isinstance(source, PixelArray) and source.checksums:
                read = [k for k in graph if isinstance(k, tuple) and k[0] == source.array.name]
                checks.append((source.checksums, source.array, read))
        input_keys = [key for _, _, read in checks for key in read]
        tasks = {(name, number): (checksum, key) for number, key in enumerate(input_keys)}
        results = self.executor.compute(graph | tasks, [*keys, *tasks], self.plan.workers)
        sums = dict(zip(input_keys, results[len(keys) :], strict=True))
        for checksums, array, read in checks:
            checksums.compare(array, [key[1:] for key in read], [sums[key] for key in read])
        return results[: len(keys)]
