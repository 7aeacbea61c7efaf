"""The life cycle that all jobs share.

A job claims its output, opens and surveys its input, works out its identity, resumes or begins a
checkpoint, runs its passes, and delivers. A subclass of `Job` supplies only what is its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import xarray as xr

from mfdask.engine.plan import Plan
from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray, shard_for
from mfdask.engine.survey import Survey
from mfdask.io.options import ReadOptions
from mfdask.io.results import add_attributes, open_result
from mfdask.jobs import input_copy, variables
from mfdask.jobs.arrays import are_paths, check_not_one_more_file, is_path
from mfdask.jobs.delivery import check_output, deliver, needed_maps
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import DryRun, Session, Workload, session
from mfdask.options import Options
from mfdask.results import Map, ResultKind

OwnOptions = TypeVar("OwnOptions", bound=Options)


@dataclass(frozen=True)
class JobRequest(Generic[OwnOptions]):
    """A job as the user asked for it."""

    field: Any
    options: OwnOptions
    field_options: FieldOptions
    read_options: ReadOptions
    run_options: RunOptions


@dataclass(frozen=True)
class Findings:
    """What a job has found, apart from the maps, which its tasks have written."""

    columns: xr.Dataset
    attrs: Mapping[str, Any]
    input_attrs: Mapping[str, Any] = field(default_factory=dict)  # to record beside the input's
    map_attrs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by the map's name


class Job(ABC, Generic[OwnOptions]):
    """The steps that differ between jobs, in the order in which they are called."""

    result_kind: ClassVar[ResultKind]
    options_type: ClassVar[type[Options]]
    reads_whole_field = True  # if not, no copy of the input is worth making
    prior_count: int | None = None  # for a dry run, if the job knows it

    def __init__(self, request: JobRequest[OwnOptions], session: Session) -> None:
        self.request, self.session = request, session
        self.options = request.options.checked()
        self.source = self.open_input()

    @classmethod
    def other_inputs(cls, options: OwnOptions) -> list[Any]:
        """Return what the job reads besides its field and mask, so that it is never written to."""
        return []

    @abstractmethod
    def open_input(self) -> Input:
        """Open the field, and make every check that needs none of its pixels."""

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates of the input that the result keeps."""
        return self.source.coords

    @property
    def options_set(self) -> set[str]:
        """The names of the options that are set, which decide what the result holds."""
        names = {name for name, value in self.options.for_identity().items() if value}
        names |= {"each"} if self.source.each else set()
        return names if self.source.field.mask is None else names | {"mask"}

    @abstractmethod
    def workload(self) -> Workload:
        """Return what the passes need. Before `prepare`, this is the least that they can need."""

    @abstractmethod
    def survey(self) -> Survey:
        """Read the whole field once, and refuse it if it has no valid pixel."""

    def identify(self, survey: Survey) -> Identity:
        """Return what else decides the result, besides the options."""
        return self.source.identity(survey, self.coords, priors=None)

    @abstractmethod
    def prepare(self, survey: Survey, checkpoint: Mapping[str, Any] | None) -> dict[str, Any]:
        """Decide what depends on the data, and return what a checkpoint must keep of it as JSON."""

    def prepare_dry_run(self) -> None:
        """Do as much of `prepare` as the plan depends on."""

    @abstractmethod
    def scratch_per_pixel(self) -> tuple[float, float]:
        """Return the typical and the largest size of the checkpoint, in bytes per pixel."""

    @abstractmethod
    def execute(self, runner: Runner, survey: Survey, maps: Mapping[str, OutputArray]) -> Findings:
        """Run the passes, and write `maps`."""


def request_for(job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> JobRequest[Any]:
    """Sort the arguments of a function, or the flags of a command, into their groups."""
    rest = dict(keywords)
    request = JobRequest(
        field=rest.pop("field"),
        options=job_type.options_type.take(rest),
        field_options=FieldOptions.take(rest),
        read_options=ReadOptions.take(rest),
        run_options=RunOptions.take(rest),
    )
    assert not rest, f"these options are not declared: {', '.join(rest)}"
    return request


def run_job(job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> xr.Dataset:
    """Run a job to its end, and return its result."""
    request = request_for(job_type, keywords)
    files = request.field if are_paths(request.field) else [request.field]
    check_not_one_more_file(request.run_options.output, files)
    inputs = [*files, request.field_options.mask, *job_type.other_inputs(request.options)]
    with session(request.run_options, inputs) as work, input_copy.InputCopies(work) as copies:
        work.share_workspace()
        job = _open(job_type, replace(request, options=copies.of_options(request.options)), work)
        copies.of_field(job.source.field, _sources_to_copy(job))
        workspace = work.workspace
        survey = job.survey()
        # The options come first in a refusal, because some also change the digest of the input.
        options = Identity.of_options(job.options)
        identity = options | job.identify(survey)
        if workspace.is_done(identity):
            return open_result(str(workspace.output))
        checkpoint = workspace.checkpoint(identity, options, job.source.was_misread)
        decisions = job.prepare(survey, checkpoint)
        plan = work.plan(job.source.field.shape, job.workload(), checkpoint)
        if not checkpoint:
            work.begin(plan, identity, decisions)
        runner = work.runner(plan)
        kind = job.result_kind
        wanted = needed_maps(workspace, kind, job.options_set)
        maps = _create_maps(work, plan, wanted, dims=job.source.dims)
        findings = job.execute(runner, survey, maps)
        for record in wanted:
            own = findings.map_attrs.get(record.name, {})
            if attrs := {**own, **variables.position_attrs(job.source, record, wanted)}:
                add_attributes(workspace.result / record.name, attrs)
        columns = findings.columns.assign_coords(job.coords)
        columns.attrs = {**identity.values, **_provenance(job, survey, findings), **findings.attrs}
        return deliver(work, kind, columns, dims=job.source.dims)


def plan_job(job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> DryRun:
    """Return the plan of a job. Nothing is written, and the field is read only if it must be."""
    request = request_for(job_type, keywords)
    # The output is not touched. It counts like an input, for whether the storage is distant.
    places = [request.field, request.run_options.output]
    with session(replace(request.run_options, output=None, resume=False), places) as work:
        job = _open(job_type, request, work)
        field, names = job.source.field, _sources_to_copy(job)
        job.prepare_dry_run()
        input_copy.InputCopies(work).pretend(field, names)
        return work.dry_run(
            field.shape,
            job.workload(),
            priors=job.prior_count,
            scratch_per_pixel=job.scratch_per_pixel(),
            copies={name: field.sources[name].array.nbytes for name in names},
        )


def _open(job_type: type[Job[Any]], request: JobRequest[Any], work: Session) -> Job[Any]:
    """Open a job, and refuse what cannot succeed before the field is read."""
    job = job_type(request, work)
    variables.check_coordinates(job.source, job.coords, job.result_kind, options=job.options_set)
    check_output(work, job.result_kind, job.source)
    work.check_memory(job.source.field.shape, job.workload())
    return job


def _sources_to_copy(job: Job[Any]) -> set[str]:
    """Return the names of the field's sources that the job should read or compute only once."""
    if not job.reads_whole_field:
        return set()
    request, field = job.request, job.source.field
    computed = input_copy.computed_sources(request.field, request.field_options.mask)
    badly_chunked = input_copy.badly_chunked_sources(field, job.workload(), job.session)
    return (computed & field.sources.keys()) | badly_chunked


def _create_maps(
    work: Session, plan: Plan, wanted: Sequence[Map], *, dims: Sequence[str]
) -> dict[str, OutputArray]:
    """Create the result's store with its maps, and keep what an interrupted run wrote of them."""
    # Without this record, nothing says in which shards any existing files were written.
    has_layout = bool(list(work.journal.replay("shards")))
    work.create_result([record.name for record in wanted if has_layout])
    shard = work.journal.once("shards", partial(shard_for, plan.chunks, plan.workers))
    return variables.create_maps(
        work.workspace.result, wanted, plan.chunks, dims=dims, shard=shard and tuple(shard)
    )


def _provenance(job: Job[Any], survey: Survey, findings: Findings) -> dict[str, Any]:
    """Return the attributes that say what the input was and how it was read."""
    source = job.source
    mask = job.request.field_options.mask
    return {
        "input": source.path,
        "input_attrs": {
            **source.array.attrs,
            "point_dims": source.point_dims,
            **findings.input_attrs,
        },
        "input_options": job.request.read_options.given,
        "mask": None if mask is None else str(mask) if is_path(mask) else "an array",
        "masked": math.prod(source.field.shape) - survey.inside,
        "missing": survey.inside - survey.known,
    }
