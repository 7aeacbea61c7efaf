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
from mfdask.engine.overlap import Task, unwrap, window_graph
from mfdask.engine.plan import MemoryCost, Plan
from mfdask.engine.progress import Meter
from mfdask.engine.sources import PixelArray, Source
from mfdask.grid.boxes import Box, Shape

Reports = Iterator[tuple[Index, Any]]


@dataclass(frozen=True)
class Stage:
    """A task with its inputs and its needs."""

    title: str  # for people
    task: Task
    sources: Mapping[str, Source]
    cost: MemoryCost
    iterations: int = 0


@dataclass(frozen=True)
class Runner:
    plan: Plan
    executor: Executor
    journal: Journal | None = None

    def run(
        self, stage: Stage, name: str | None = None, due: NDArray[np.bool_] | None = None
    ) -> Reports:
        """Each chunk's report, in no fixed order. `due` can leave chunks out.

        A stage with a `name` is checkpointed: its reports must be plain JSON, and what is in the
        journal already is not done again.
        """
        chunks = self.plan.chunks
        due = np.ones(chunks.counts, np.bool_) if due is None else due.copy()
        meter = Meter(stage.title, int(due.sum()), chunks)
        if name and self.journal:
            for index, report in self.journal.replay(name):
                if due[index]:
                    due[index] = False
                    meter.skip()
                    yield index, report
        if not due.any():
            return
        cost = replace(stage.cost, held=sum(source.held for source in stage.sources.values()))
        halo, windows = cost.halo_for(stage.iterations), self.plan.windows(cost, stage.iterations)
        meter.advance(0)
        boxes = (box for box in chunks.windows(windows.shape) if due[box].any())
        running: set[Future[Sequence[tuple[Index, Any]]]] = set()
        with ThreadPoolExecutor(windows.open, "mfdask-window") as drivers:
            try:
                while True:
                    while len(running) < windows.open and (box := next(boxes, None)):
                        running.add(drivers.submit(self._window, stage, halo, box, due[box], name))
                    if not running:
                        return
                    # On Windows, Ctrl-C does not end a wait that has no timeout.
                    finished, running = wait(running, 0.5, FIRST_COMPLETED)
                    for future in finished:
                        reports = future.result()
                        meter.advance(len(reports))
                        yield from reports
            except BaseException:
                self.executor.abandon()
                raise

    def _window(
        self, stage: Stage, halo: Shape, box: Box, due: NDArray[np.bool_], name: str | None
    ) -> Sequence[tuple[Index, Any]]:
        wanted = [tuple(index) for index in (np.argwhere(due) + [s.start for s in box]).tolist()]
        graph, keys = window_graph(stage.task, stage.sources, self.plan.chunks, halo, box, wanted)
        if self.journal:
            self.journal.check_lock()
        results = self._compute_checked(graph, keys, stage.sources.values())
        reports = list(zip(wanted, map(unwrap, results), strict=True))
        if name and self.journal:
            self.journal.commit(name, reports)
        return reports

    def _compute_checked(
        self, graph: dict[Any, Any], keys: list[Any], sources: Iterable[Source]
    ) -> Sequence[Any]:
        """Compute `keys`, and compare the input that went into them with its earlier readings."""
        name, checks = f"checksum-{uuid.uuid4().hex}", []
        for source in sources:
            if isinstance(source, PixelArray) and source.checksums:
                read = [k for k in graph if isinstance(k, tuple) and k[0] == source.array.name]
                checks.append((source.checksums, source.array, read))
        chunks = [key for _, _, read in checks for key in read]
        tasks = {(name, number): (checksum, key) for number, key in enumerate(chunks)}
        results = self.executor.compute(graph | tasks, [*keys, *tasks], self.plan.workers)
        sums = dict(zip(chunks, results[len(keys) :], strict=True))
        for checksums, array, read in checks:
            checksums.compare(array, [key[1:] for key in read], [sums[key] for key in read])
        return results[: len(keys)]
