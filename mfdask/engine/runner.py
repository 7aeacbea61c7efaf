"""Runs one task on every chunk, a few windows at a time."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.executors import Executor
from mfdask.engine.journal import Journal
from mfdask.engine.overlap import Task, unwrap, window_graph
from mfdask.engine.plan import Load, Plan
from mfdask.engine.progress import Meter
from mfdask.engine.sources import Source
from mfdask.filter.tiles import Box, Shape

Reports = Iterator[tuple[Index, Any]]


@dataclass(frozen=True)
class Stage:
    """A task with its inputs and its needs."""

    title: str  # for people
    task: Task
    sources: Mapping[str, Source]
    load: Load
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
        load = replace(stage.load, held=sum(source.held for source in stage.sources.values()))
        halo, windows = load.halo_for(stage.iterations), self.plan.windows(load, stage.iterations)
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
                    finished, running = wait(running, return_when=FIRST_COMPLETED)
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
        results = self.executor.compute(graph, keys, self.plan.workers)
        reports = list(zip(wanted, map(unwrap, results), strict=True))
        if name and self.journal:
            self.journal.commit(name, reports)
        return reports
