"""What a running command has: a workspace to write in, workers, and a plan for its chunks."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mfdask.engine.calls import ExecutorWorkers
from mfdask.engine.choose_executor import executor
from mfdask.engine.chunks import Chunks
from mfdask.engine.executors import Executor, Needs
from mfdask.engine.journal import Journal
from mfdask.engine.plan import MemoryCost, Plan, check_fits, make_plan, refit_plan
from mfdask.engine.resources import Resources
from mfdask.engine.runner import Runner
from mfdask.errors import InputError, about, format_shape, in_background, whole_number
from mfdask.grid.boxes import Shape
from mfdask.internals.xarray import backing_arrays
from mfdask.io.scratch import emptying_scratch
from mfdask.io.settings import read_profile
from mfdask.jobs.arrays import is_path, path_of
from mfdask.jobs.identity import Identity
from mfdask.jobs.options import RunOptions
from mfdask.jobs.publishing import check_replaceable
from mfdask.jobs.workspace import Workspace, workspace
from mfdask.specs import per_axis
from mfdask.storage import Location, is_clutter, is_url, zarr_stores
from mfdask.storage.zarr_files import write_group
from mfdask.units import format_bytes
from mfdask.workers import using_workers

if TYPE_CHECKING:
    from mfdask.io.export.ome_image import OmeImage

log = logging.getLogger(__name__)

# A worker on which a call fails looks for these inputs. They travel with every call.
_MOST_INPUTS_NAMED = 16


@dataclass(frozen=True)
class Workload:
    """What the planner must know about a job."""

    costs: Sequence[MemoryCost]  # one for each kind of task, with the main work first
    preferred_sides: Sequence[int] = ()  # of a chunk, best first; by default the planner chooses
    iterations_per_pass: int | None = None  # set if the job allows no other number


@dataclass(frozen=True)
class DryRun:
    """What a job would do. The names of the fields are the keys that ``--dry-run`` prints."""

    shape: Shape
    priors: int | None
    chunks: Shape
    n_chunks: int
    halo: Shape
    iterations_per_pass: int
    window: Shape
    input_readings: float  # by a pass that needs the input, or in all if it is copied
    input_copy: int | None  # the size of its copy in the workspace, which is part of the scratch
    workers: int
    memory: int  # the most that the job will take
    budget: int
    scratch: int  # the typical size of the checkpoint
    scratch_at_most: int


@dataclass(frozen=True)
class Session:
    """The workspace and the workers of one running job."""

    options: RunOptions
    workspace: Workspace
    executor: Executor
    image: "OmeImage | None" = None  # the one into which the output is moved at the end
    destination: Location | None = None  # the output as the user named it, for messages

    @property
    def ome(self) -> "OmeImage | str | None":
        """What decides the layout of an OME-Zarr output."""
        return self.image or self.options.ome_version

    def check_memory(self, shape: Shape, workload: Workload) -> None:
        """Refuse a job that no plan can fit into the memory."""
        check_fits(shape, workload.costs, self.executor.resources, **self._fixed(shape, workload))

    def plan(
        self, shape: Shape, workload: Workload, checkpoint: Mapping[str, Any] | None = None
    ) -> Plan:
        """Return a new plan, or a checkpoint's plan adapted to the current workers and memory."""
        return self.executor.resources.planned(partial(self._plan, shape, workload, checkpoint))

    def _plan(
        self,
        shape: Shape,
        workload: Workload,
        checkpoint: Mapping[str, Any] | None,
        resources: Resources,
    ) -> Plan:
        costs = workload.costs
        if checkpoint:
            sizes = tuple(checkpoint["side"]), tuple(checkpoint["halo"])
            chunks = Chunks(shape, sizes[0], halo=sizes[1], stack_ndim=costs[0].stack_ndim)
            saved = Plan(chunks, checkpoint["iterations"], workers=1, resources=resources)
            return refit_plan(saved, costs, resources)
        fixed = self._fixed(shape, workload)
        plans = []
        for side in workload.preferred_sides if fixed["side"] is None else ():
            with suppress(InputError):
                choices: dict[str, Any] = {**fixed, "side": (side,) * len(shape)}
                plans.append(make_plan(shape, costs, resources, **choices))
                if plans[-1].workers == resources.workers:
                    break
        # A later side is taken only if the memory then allows more workers.
        best = max(plans, key=lambda plan: plan.workers, default=None)
        return best or make_plan(shape, costs, resources, **fixed)

    def _fixed(self, shape: Shape, workload: Workload) -> dict[str, Any]:
        """Return the planner's choices that the user or the job has already made."""
        chunks = self.options.chunks
        side = None if chunks is None else _given_side(chunks, shape, workload.costs[0].stack_ndim)
        return {
            "side": side,
            "iterations": workload.iterations_per_pass or self.options.iterations_per_pass,
        }

    def begin(self, plan: Plan, identity: Identity, decisions: Mapping[str, Any]) -> None:
        """Start a checkpoint that records the plan, the identity and the job's own decisions."""
        record = {"iterations": plan.iterations, **asdict(plan.chunks), **decisions}
        if in_background.get() and len(plan.chunks) == 1:
            # A study does such a small file again, as a checkpoint would add much to its time.
            self.workspace.keeps_checkpoint = False
        self.workspace.begin(identity, record)

    def runner(self, plan: Plan) -> Runner:
        """Log the plan, and return the runner for the job's passes."""
        memory = format_bytes(plan.resources.memory, up=True)
        log.info(
            f"Plan: chunks of {format_shape(plan.chunks.side)} ({len(plan.chunks)} in all), "
            f"passes of up to {plan.iterations} iterations, workers: {plan.workers}, "
            f"memory: at most {memory}."
        )
        return Runner(plan, self.executor, self.journal, check_lock=self.workspace.check_lock)

    @property
    def journal(self) -> Journal:
        workspace = self.workspace
        root = workspace.journal if workspace.keeps_checkpoint else None
        return Journal(root, is_new=not workspace.is_resumed)

    def create_result(self, maps: Collection[str] = ()) -> None:
        """Create an empty Zarr group in the workspace, in place of any unfinished one.

        The chunks that an interrupted run has written of the arrays `maps` are kept.
        """
        self.share_workspace()
        self.workspace.folder.make_folder()
        if self.workspace.is_resumed:
            self._empty_result(kept=maps)
        write_group(self.workspace.result)

    def _empty_result(self, kept: Collection[str]) -> None:
        self.workspace.check_lock()
        result = self.workspace.result
        # The metadata goes first, because it may say that the store is finished.
        (result / zarr_stores.METADATA).remove_file()
        for name in result.names():
            if name not in kept:
                (result / name).remove()
                continue
            for file in (result / name).walk():
                if not file.startswith("c/") or is_clutter(file):
                    (result / name / file).remove_file()

    def share_workspace(self) -> None:
        """From now on, use only the workers that see the workspace."""
        self.executor.needs = replace(self.executor.needs, workspace=self.workspace.root)

    def dry_run(
        self,
        shape: Shape,
        workload: Workload,
        *,
        priors: int | None,
        scratch_per_pixel: tuple[float, float],
        copies: Mapping[str, int],
    ) -> DryRun:
        """Plan a job, and return what the user should know of the plan.

        `copies` has the size of each source of the field that the job would copy.
        """
        plan = self.plan(shape, workload)
        main_cost = workload.costs[0]
        copied = sum(copies.values())
        typical, most = (int(amount * math.prod(shape)) + copied for amount in scratch_per_pixel)
        return DryRun(
            shape=shape,
            priors=priors,
            chunks=plan.chunks.side,
            n_chunks=len(plan.chunks),
            halo=plan.chunks.halo,
            iterations_per_pass=plan.iterations,
            window=plan.windows(main_cost, plan.iterations_of(main_cost)).shape,
            input_readings=1 if "values" in copies else round(plan.readings(main_cost), 1),
            input_copy=copied or None,
            workers=plan.workers,
            memory=plan.resources.memory,
            budget=self.executor.resources.memory,
            scratch=typical,
            scratch_at_most=most,
        )


def _given_side(chunks: Any, shape: Shape, stack_ndim: int) -> Shape:
    """Return the user's size of a chunk. If it leaves out the stack axes, a chunk has one slice."""
    with suppress(InputError):
        return (1,) * stack_ndim + per_axis("chunks", chunks, len(shape) - stack_ndim, whole_number)
    return per_axis("chunks", chunks, len(shape), whole_number)


def _stores_behind(inputs: Sequence[Any]) -> tuple[Location, ...]:
    """Return the first few folders from which a user's lazy arrays read through Zarr."""
    stores = (getattr(each, "store", None) for given in inputs for each in backing_arrays(given))
    roots = dict.fromkeys(filter(None, map(zarr_stores.folder_of, stores)))
    return tuple(map(Location.of, list(roots)[:_MOST_INPUTS_NAMED]))


@contextmanager
def session(options: RunOptions, inputs: Sequence[Any]) -> Iterator[Session]:
    """Claim the output, and get the workers. Nothing is ever written to or into `inputs`."""
    options = options.checked()
    profile = options.cluster
    if profile is not None and options.scheduler is not None:
        raise InputError("give either a scheduler or a cluster profile, not both")
    if is_path(profile):
        with about(profile):
            profile = read_profile(profile)
    has_processes = options.scheduler == "processes"
    paths = list(filter(None, map(path_of, inputs)))
    output = Location.of(options.output) if options.output else None
    image = _image_holding(output) if output else None
    if output and image:
        _check_place_in_image(image, output, options, paths)
        options = replace(options, output=image.staging_place(output.name).url)
    with (
        workspace(
            options.output, paths, overwrite=options.overwrite, resume=options.resume
        ) as claimed,
        executor(
            options.scheduler, profile, workers=options.workers, memory=options.memory
        ) as workers,
        using_workers(ExecutorWorkers(workers, is_local=workers.is_in_process or has_processes)),
        emptying_scratch(),
    ):
        there = [place for place in claimed.inputs if not place.is_local or place.exists()]
        workers.needs = Needs(tuple(there[:_MOST_INPUTS_NAMED]), _stores_behind(inputs))
        is_local = workers.is_in_process or has_processes
        is_distant = not is_local or any(map(is_url, filter(None, [*paths, options.output])))
        workers.resources = replace(workers.resources, storage_is_distant=is_distant)
        yield Session(options, claimed, workers, image, output)
        if output and image:
            image.make_group()
            claimed.move_output(output)
            image.list_labels(output.name)


def _image_holding(output: Location) -> "OmeImage | None":
    # Most jobs need not wait for the code that reads OME-Zarr.
    if output.parent.name != "labels":
        return None
    from mfdask.io.export.ome_image import OmeImage

    return OmeImage.holding(output)


def _check_place_in_image(
    image: "OmeImage", output: Location, options: RunOptions, inputs: Sequence[Any]
) -> None:
    if options.ome_version not in (None, image.version):
        raise InputError(f"{image.location} is OME-Zarr {image.version}; leave out ome_version")
    if theirs := [each for each in inputs if Location.of(each).lies_in(output)]:
        named = "itself" if Location.of(theirs[0]) == output else theirs[0]
        raise InputError(f"{output} would be written over the input {named}; use another name")
    if options.overwrite or not options.resume:
        check_replaceable(output, options.overwrite)
