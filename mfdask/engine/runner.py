"""Runs one task on every chunk, by sending groups of chunks to the workers."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.dispatch import Dispatcher
from mfdask.engine.executors import Batch, Executor
from mfdask.engine.groups import Combine, Group, GroupResult, StageWork, WindowWork, shorten_group
from mfdask.engine.journal import Journal
from mfdask.engine.overlap import Task
from mfdask.engine.plan import MemoryCost, Plan
from mfdask.engine.progress import ChunkCounter
from mfdask.engine.sources import PixelArray, TaskSource
from mfdask.engine.stores import OutputArray, unwritten_chunks
from mfdask.engine.windows import Windows
from mfdask.errors import InputError
from mfdask.workers.shared import Shared

Reports = Iterator[tuple[Index, Any]]

# These bound the size of a task and of its result.
_MOST_CHUNKS_PER_GROUP = 1024
_MOST_WINDOWS_PER_GROUP = 256
# Groups are started in lots, so that the first workers need not wait until the last group is built.
_GROUPS_PER_LOT = 64
_MOST_READS_AHEAD = 16
_SHARE_FOR_READS = 0.75  # of the memory for transfers
_REPORTS_HELD = 256  # before the driver combines them


@dataclass(frozen=True)
class Stage:
    """A task that is to run on every chunk, with its inputs and its memory cost."""

    title: str  # for the progress messages
    task: Task
    sources: Mapping[str, TaskSource]
    cost: MemoryCost
    iterations: int = 0  # how many the task does, which decides its halo
    outputs: Sequence[OutputArray] = ()  # the arrays that the task writes


@dataclass
class Runner:
    """Runs stages as a plan says. With a journal, named stages are checkpointed."""

    plan: Plan
    executor: Executor
    journal: Journal | None = None
    # This raises an error if another job has taken the workspace over.
    check_lock: Callable[[], None] = lambda: None
    computed: int = 0  # how many chunks it has computed, and not taken from the journal

    def run(
        self, stage: Stage, name: str | None = None, due: NDArray[np.bool_] | None = None
    ) -> Reports:
        """Run a stage, and yield the index and the report of each chunk, in no fixed order.

        `due` has a flag for each chunk, and the chunks where it is False are left out.

        A stage with a `name` is checkpointed. Its reports must be plain JSON, and chunks that are
        already in the journal are not computed again.
        """
        for indices, reports in self.in_groups(stage, name, due):
            yield from zip(map(tuple, indices), reports, strict=False)

    def total(self, stage: Stage, combine: Combine, name: str | None = None) -> Any:
        """Run a stage, and return its reports as one. The workers do most of the combining."""
        held: list[Any] = []
        for _, reports in self.in_groups(stage, name, None, combine=combine):
            held += reports
            if len(held) > _REPORTS_HELD:
                held = [combine(held)]
        return combine(held)

    def in_groups(
        self,
        stage: Stage,
        name: str | None,
        due: NDArray[np.bool_] | None,
        *,
        combine: Combine | None = None,
    ) -> Iterator[tuple[Sequence[Sequence[int]], list[Any]]]:
        """Run a stage like `run`, but yield the indices and reports of several chunks at once."""
        chunks = self.plan.chunks
        due = np.ones(chunks.counts, np.bool_) if due is None else due.copy()
        counter = ChunkCounter(stage.title, int(due.sum()), chunks)
        if name and self.journal and not self.journal.is_new:
            unwritten = unwritten_chunks(stage.outputs, chunks)
            for index, report in self.journal.replay(name):
                if due[index] and not unwritten[index]:
                    due[index] = False
                    counter.skip()
                    yield [index], [report]
        if not due.any():
            return
        self.computed += int(due.sum())
        counter.show(0)
        try:
            groups = _Groups(self, stage, due, name=name, combine=combine)
            yield from groups.run(self.executor.batch(self.plan.workers), counter)
        except BaseException as error:
            self.executor.abandon()
            # A workspace that is gone lets tasks fail in many ways.
            if isinstance(error, OSError | InputError):
                self.check_lock()
            raise
        # The caller goes on to delete what the stage has read.
        self.check_lock()


def _reads_ahead(stage: Stage, plan: Plan) -> int:
    """Return how many reads of a stage fit into a worker's memory for transfers."""
    pixels = math.prod(map(min, plan.chunks.side, plan.chunks.shape))
    # A file of records is held as it was read, and once more cut up.
    largest = max(
        source.reading if isinstance(source, PixelArray) else 2 * source.held * pixels
        for source in stage.sources.values()
    )
    return min(int(plan.resources.transfers * _SHARE_FOR_READS / largest), _MOST_READS_AHEAD)


class _Groups:
    """The due chunks of one stage in their order of work, and the groups that are made of them."""

    def __init__(
        self,
        runner: Runner,
        stage: Stage,
        due: NDArray[np.bool_],
        *,
        name: str | None,
        combine: Combine | None,
    ) -> None:
        plan = runner.plan
        self.sources = stage.sources
        self.token = uuid.uuid4().hex
        cost = replace(stage.cost, held=sum(source.held for source in stage.sources.values()))
        # Values in memory travel with a group, and are not read as they are needed.
        is_streamed = runner.executor.is_in_process or not any(
            isinstance(source, PixelArray) and source.parts.holds_values
            for source in stage.sources.values()
        )
        shards = {array.shard for array in stage.outputs if array.shard}
        if shards:
            (shard,) = shards
            windows = Windows(plan.chunks, shard)
        else:
            windows = plan.windows(cost, stage.iterations, is_streamed=is_streamed)
        self.indices, self.window_numbers = windows.order(due)
        # This says where each item starts among the chunks, and where the last one ends.
        self.starts = np.arange(len(self.indices) + 1)
        size = math.prod(windows.shape)
        most = min(_MOST_CHUNKS_PER_GROUP, size * (_MOST_WINDOWS_PER_GROUP if is_streamed else 1))
        if shards:
            self.starts = np.flatnonzero(np.diff(self.window_numbers, prepend=-1, append=-1))
            most = max(most // size, 1)
        # Together, the groups on a cluster send at most 1,000 reports a second.
        interval = 0.05 if runner.executor.is_in_process else max(1.9, plan.workers / 1000)
        self.dispatcher = Dispatcher(
            len(self.starts) - 1, workers=plan.workers, most=most, report_interval=interval
        )
        work = StageWork(
            stage.task,
            plan.chunks,
            halo=cost.halo_for(stage.iterations),
            items_are_windows=bool(shards),
            combine=combine,
            journal=runner.journal,
            name=name,
            report_interval=interval,
            reads_ahead=_reads_ahead(stage, plan),
            bytes_behind=plan.resources.transfers * (1 - _SHARE_FOR_READS),
        )
        self.work = Shared(work)
        self.is_streamed = is_streamed

    def run(
        self, batch: Batch, counter: ChunkCounter
    ) -> Iterator[tuple[Sequence[Sequence[int]], list[Any]]]:
        dispatcher = self.dispatcher
        finished = 0
        while not dispatcher.is_finished:
            slots = batch.slots
            # A group that waits takes memory if it carries its values.
            room = batch.room if self.is_streamed else min(batch.room, slots + 1)
            while lot := dispatcher.start(min(room, len(dispatcher.running) + _GROUPS_PER_LOT)):
                batch.start({number: self._group(number, items) for number, items in lot.items()})
            self._shorten(batch, dispatcher.requests(slots, batch.now(), room=room))
            events, reminders = batch.wait(), {}
            for kind, number, value, time in events:
                if kind == "error":
                    raise value
                if kind == "progress":
                    dispatcher.note_progress(number, value, time)
                    group = dispatcher.running.get(number)
                    if group and not value and len(group.items) < group.sent:
                        # It has started again on another worker, and forgotten what it gave up.
                        reminders[number] = len(group.items)
                elif kind == "answer":
                    dispatcher.shorten(number, value)
                elif items := self._finish(number, value, time):
                    finished += len(items)
                    yield self.indices[self._chunks_of(items)].tolist(), value.reports
            self._shorten(batch, {n: k for n, k in reminders.items() if n in dispatcher.running})
            if events and (dispatcher.is_finished or counter.is_due):
                items_done = finished + sum(group.done for group in dispatcher.running.values())
                counter.show(items_done * len(self.indices) // (len(self.starts) - 1))

    def _shorten(self, batch: Batch, kept: Mapping[int, int]) -> None:
        batch.ask({n: partial(shorten_group, self._name(n), kept[n]) for n in kept})

    def _name(self, number: int) -> str:
        return f"{self.token}-{number}"

    def _chunks_of(self, items: range) -> slice:
        return slice(self.starts[items.start], self.starts[items.stop])

    def _group(self, number: int, items: range) -> Group:
        work = self.work.value
        span = self._chunks_of(items)
        indices, numbers = self.indices[span], self.window_numbers[span]
        edges = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist(), len(indices)]
        windows = []
        for start, stop in pairwise(edges):
            box = work.chunks.around(indices[start:stop], work.halo)
            parts = {name: source.part(box) for name, source in self.sources.items()}
            windows.append(WindowWork(indices[start:stop], parts))
        return Group(self._name(number), self.work, windows, items=len(items))

    def _finish(self, number: int, result: GroupResult, time: float) -> range:
        """Check a group's result, and return the items whose reports count."""
        for tables in result.checksums:
            for name, table in tables.items():
                source = self.sources[name]
                if isinstance(source, PixelArray) and source.checksums:
                    source.checksums.merge(source.array, table)
        # A group that ran again on another worker may have forgotten that it gave up its end.
        # Reports that are combined with those of that end cannot be used.
        ran_over = result.done > len(self.dispatcher.running[number].items)
        done = 0 if ran_over and self.work.value.combine else result.done
        return self.dispatcher.finish(number, done, time)
