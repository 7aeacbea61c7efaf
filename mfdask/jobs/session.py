"""What all jobs share: where they write, what they run on, and how they are cut up."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import dask.threaded
import xarray as xr

from mfdask.engine.chunks import Chunks
from mfdask.engine.executors import Executor, Threads, executor
from mfdask.engine.journal import Journal
from mfdask.engine.plan import MemoryCost, Plan, make_plan, resize
from mfdask.engine.runner import Runner
from mfdask.errors import InputError, about, format_shape, whole_number
from mfdask.grid.boxes import Shape
from mfdask.io.results import assemble, finish, open_result, stamp
from mfdask.io.settings import read_profile
from mfdask.jobs.arrays import is_path, path_of
from mfdask.jobs.identity import Identity
from mfdask.jobs.workspace import Workspace, workspace
from mfdask.specs import per_axis
from mfdask.storage import Location, zarr_stores
from mfdask.units import format_bytes, parse_bytes

log = logging.getLogger(__name__)

# Naming the scheduler would make Dask import distributed, which takes most of a second.
_THREADS = dask.threaded.get


@dataclass(frozen=True)
class Running:
    """How a job is run. None of it changes the result. `mfdask.label` describes each."""

    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    chunks: Any = None
    iterations_per_pass: int | None = None
    workers: int | None = None
    memory: str | int | None = None
    scheduler: Any = None
    cluster: Any = None


@dataclass(frozen=True)
class Forecast:
    """What a job would do, for a dry run."""

    shape: Shape
    priors: int | None
    chunks: Shape
    n_chunks: int
    halo: Shape
    iterations_per_pass: int
    window: Shape
    workers: int
    memory: int  # at most
    budget: int
    scratch: int  # typically
    scratch_at_most: int


@dataclass(frozen=True)
class Session:
    running: Running
    space: Workspace
    executor: Executor

    def plan(
        self,
        shape: Shape,
        loads: Sequence[MemoryCost],
        saved: Mapping[str, Any] | None = None,
        default: Shape | None = None,
    ) -> Plan:
        """A new plan, or the one in a checkpoint's record. `default` stands in for `chunks`."""
        resources, side, length = self.executor.resources, default, None
        if saved:
            chunks = Chunks(shape, tuple(saved["side"]), tuple(saved["halo"]))
            return resize(Plan(chunks, saved["iterations"], 1, resources), loads, resources)
        if self.running.chunks is not None:
            side = per_axis("chunks", self.running.chunks, len(shape), whole_number)
        if self.running.iterations_per_pass is not None:
            length = whole_number("iterations_per_pass", self.running.iterations_per_pass)
        return make_plan(shape, loads, resources, side, length)

    def begin(self, plan: Plan, identity: Identity, record: Mapping[str, Any]) -> None:
        # A refusal must come before an earlier checkpoint goes, and leave no new one.
        self._check_shared()
        self.space.begin(identity, {"iterations": plan.iterations, **asdict(plan.chunks), **record})

    def runner(self, plan: Plan) -> Runner:
        """The runner of a job that has begun or resumed, with an empty store for its result."""
        memory = format_bytes(plan.resources.memory, up=True)
        log.info(
            f"Plan: chunks of {format_shape(plan.chunks.side)} ({len(plan.chunks)} in all), "
            "passes of up "
            f"to {plan.iterations} iterations, workers: {plan.workers}, memory: at most {memory}."
        )
        self.create_result()
        return Runner(plan, self.executor, Journal(self.space.journal, self.space.check_lock))

    def _check_shared(self) -> None:
        if not isinstance(self.executor, Threads):
            graph = {"mfdask-sees-" + os.urandom(8).hex(): (Location.exists, self.space.root)}
            if not self.executor.compute(graph, list(graph), 1)[0]:
                raise InputError(
                    f"the workers cannot see {self.space.root}; give an output on a file system "
                    "or in an object store that they share"
                )

    def create_result(self) -> None:
        self._check_shared()
        self.space.check_lock()
        self.space.result.remove()
        zarr_stores.create_group(self.space.result)

    def forecast(
        self, plan: Plan, load: MemoryCost, priors: int, scratch: tuple[float, float]
    ) -> Forecast:
        return Forecast(
            plan.chunks.shape,
            priors,
            plan.chunks.side,
            len(plan.chunks),
            plan.chunks.halo,
            plan.iterations,
            plan.windows(load, plan.iterations_of(load)).shape,
            plan.workers,
            plan.resources.memory,
            self.executor.resources.memory,
            *(int(amount) for amount in scratch),
        )

    def deliver(
        self,
        kind: str,
        rest: xr.Dataset,
        attrs: Mapping[str, Any],
        export: Callable[[xr.Dataset, Path], None],
    ) -> xr.Dataset:
        """Complete the result, and hand it over: as OUTPUT, or in memory where there is none."""
        space, attrs = self.space, {**stamp(kind), **attrs}
        space.check_lock()
        if space.output is None:
            space.input_files.check_unchanged()
            result = assemble(space.result, rest, attrs)
            if result.nbytes > self.executor.resources.free:
                raise InputError(
                    f"the result takes {format_bytes(result.nbytes)}, more than the memory allows; "
                    "give an output to write it to"
                )
            return result.load(scheduler=_THREADS).drop_encoding()
        finish(space.result, rest, attrs)
        if space.output_is_store:
            space.publish()
            return open_result(space.output.url)
        result = open_result(space.result.url)
        summary = result.drop_dims(list(result["labels"].dims)).load(scheduler=_THREADS)
        with dask.config.set(scheduler=_THREADS), space.exporting() as path:
            export(result, path)
        return summary


@contextmanager
def session(running: Running, inputs: Sequence[Any]) -> Iterator[Session]:
    """Claim the output, and get the workers. `inputs` are what must never be written to."""
    workers = None if running.workers is None else whole_number("workers", running.workers)
    memory = None if running.memory is None else parse_bytes(running.memory)
    profile = running.cluster
    if profile is not None and running.scheduler is not None:
        raise InputError("give either a scheduler or a cluster profile, not both")
    if is_path(profile):
        with about(profile):
            profile = read_profile(profile)
    flags = {"overwrite": running.overwrite, "resume": running.resume}
    with (
        workspace(running.output, list(filter(None, map(path_of, inputs))), **flags) as space,
        executor(running.scheduler, profile, workers, memory) as workforce,
    ):
        yield Session(running, space, workforce)
