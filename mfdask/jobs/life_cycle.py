"""The life cycle that all jobs share.

A job claims its output, opens and surveys its input, works out its identity, resumes or begins a
checkpoint, runs its passes, and delivers. A subclass of `Job` supplies only what is its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, ClassVar, Generic, TypeVar

import xarray as xr

from mfdask.engine.plan import Plan
from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray, shard_for
from mfdask.engine.survey import Survey
from mfdask.grid.boxes import Shape
from mfdask.io.options import ReadOptions
from mfdask.io.results import CHANNEL_FILES, add_attributes, open_result
from mfdask.jobs import input_copy, variables
from mfdask.jobs.arrays import are_paths, check_not_one_more_file, is_path
from mfdask.jobs.delivery import check_output, deliver, needed_maps
from mfdask.jobs.file_list import is_study
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import DryRun, Session, Workload, session
from mfdask.options import Options
from mfdask.results import Map, ResultKind
from mfdask.storage import Location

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
    study: ClassVar[str] = "mfdask.jobs.study:Study"  # the class that runs it on each file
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

    # The remaining steps differ only for a job whose output is not a result.

    def check_output(self) -> None:
        """Refuse an output that cannot hold what the job will write."""
        kind = self.result_kind
        variables.check_coordinates(self.source, self.coords, kind, options=self.options_set)
        check_output(self.session, kind, self.source)

    def finished(self, identity: Identity) -> xr.Dataset | None:
        """Return the output, if the job resumes and has nothing left to do."""
        workspace = self.session.workspace
        return open_result(str(workspace.output)) if workspace.is_done(identity) else None

    def create_maps(self, plan: Plan) -> dict[str, OutputArray]:
        """Create the store with its maps, and keep what an interrupted run wrote of them."""
        work, wanted = self.session, self._wanted_maps()
        shard = begin_arrays(work, plan, [record.name for record in wanted])
        self._maps = variables.create_maps(
            work.workspace.result,
            wanted,
            plan.chunks,
            dims=self.source.dims,
            shard=shard,
            may_hold=work.workspace.output is None and work.executor.is_in_process,
        )
        return self._maps

    def deliver(self, identity: Identity, survey: Survey, findings: Findings) -> xr.Dataset:
        """Add the findings to the maps, and hand the result over."""
        wanted, held = self._wanted_maps(), {}
        for record in wanted:
            array, own = self._maps[record.name], findings.map_attrs.get(record.name, {})
            attrs = {**own, **variables.position_attrs(self.source, record, wanted)}
            if array.held is not None:
                dims = *self.source.dims, *record.point_sizes
                held[record.name] = dims, array.held, variables.map_attrs(record, wanted) | attrs
            elif attrs:
                add_attributes(array.location, attrs)
        columns = findings.columns.assign(held).assign_coords(self.coords)
        columns.attrs = {**identity.values, **_provenance(self, survey, findings), **findings.attrs}
        return deliver(self.session, self.result_kind, columns, dims=self.source.dims)

    def _wanted_maps(self) -> list[Map]:
        return needed_maps(self.session.workspace, self.result_kind, self.options_set)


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
    if study := _study(job_type, request, keywords):
        table: xr.Dataset = study.run()
        return table
    files = request.field if are_paths(request.field) else [request.field]
    check_not_one_more_file(request.run_options.output, files)
    inputs = [*files, request.field_options.mask, *job_type.other_inputs(request.options)]
    with session(request.run_options, inputs) as work, input_copy.InputCopies(work) as copies:
        work.share_workspace()
        work.workspace.input_files.watch_only_a_sample()
        job = _open(job_type, replace(request, options=copies.of_options(request.options)), work)
        copies.of_field(job.source.field, _sources_to_copy(job))
        workspace = work.workspace
        survey = job.survey()
        # The options come first in a refusal, because some also change the digest of the input.
        options = Identity.of_options(job.options)
        identity = options | job.identify(survey)
        if (output := job.finished(identity)) is not None:
            return output
        checkpoint = workspace.checkpoint(identity, options, job.source.was_misread)
        decisions = job.prepare(survey, checkpoint)
        plan = work.plan(job.source.field.shape, job.workload(), checkpoint)
        if not checkpoint:
            work.begin(plan, identity, decisions)
        runner = work.runner(plan)
        findings = job.execute(runner, survey, job.create_maps(plan))
        return job.deliver(identity, survey, findings)


def plan_job(job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> DryRun:
    """Return the plan of a job. Nothing is written, and the field is read only if it must be."""
    request = request_for(job_type, keywords)
    if study := _study(job_type, request, keywords):
        of_largest: DryRun = study.plan()
        return of_largest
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


def _study(job_type: type[Job[Any]], request: JobRequest[Any], keywords: Mapping[str, Any]) -> Any:
    """Return the `Study` that runs the job on each file, or None if there is only one field."""
    if is_study(request.field, request.field_options.each, request.read_options):
        return resolve_name(job_type.study)(job_type, keywords)
    return None


def _open(job_type: type[Job[Any]], request: JobRequest[Any], work: Session) -> Job[Any]:
    """Open a job, and refuse what cannot succeed before the field is read."""
    job = job_type(request, work)
    job.check_output()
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


def begin_arrays(work: Session, plan: Plan, names: Sequence[str]) -> Shape | None:
    """Create the store for these arrays, and return the shape of their shards."""
    # Without this record, nothing says in which shards any existing files were written.
    has_layout = bool(list(work.journal.replay("shards")))
    work.create_result(names if has_layout else ())
    shard = work.journal.once("shards", partial(shard_for, plan.chunks, plan.workers))
    return tuple(shard) if shard else None


def _provenance(job: Job[Any], survey: Survey, findings: Findings) -> dict[str, Any]:
    """Return the attributes that say what the input was and how it was read."""
    source = job.source
    given, mask = job.request.field, job.request.field_options.mask
    is_joined = are_paths(given) and source.path is None
    files = {CHANNEL_FILES: [Location.of(each).url for each in given]} if is_joined else {}
    return {
        "input": source.path,
        "input_attrs": {
            **source.array.attrs,
            "point_dims": source.point_dims,
            **files,
            **findings.input_attrs,
        },
        "input_options": job.request.read_options.given,
        "mask": None if mask is None else str(mask) if is_path(mask) else "an array",
        "masked": math.prod(source.field.shape) - survey.inside,
        "missing": survey.inside - survey.known,
    }
