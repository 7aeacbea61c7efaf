"""The job `label`: from a field and priors to a result."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray
from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, warn
from mfdask.filter.model import Model
from mfdask.filter.scaling import with_usable_scale
from mfdask.io.options import ReadOptions
from mfdask.io.results import open_result, to_json
from mfdask.jobs.arrays import as_array
from mfdask.jobs.exporting import check_output, export
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input, load_input, reading_for
from mfdask.jobs.session import Forecast, Running, Session, session
from mfdask.labelling import assignment, refine
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.model import Method, dense_iterations, for_polishing, with_priors
from mfdask.labelling.passes import Outcome, Passes
from mfdask.labelling.prior_sources import Priors, Request, bind, find, parse_request, survey_for
from mfdask.labelling.regions import FinalState
from mfdask.labelling.result import check_names, small_variables, table_of
from mfdask.manifolds import Manifold
from mfdask.specs import is_prior_spec
from mfdask.weights import Nonlocal

log = logging.getLogger(__name__)

_NOISE_SAMPLE = 16384
# A settled state takes about a byte a pixel; one that a pass has only just thinned out, more.
_TYPICAL_STATE = 4


@dataclass(frozen=True)
class LabelJob:
    """`mfdask.label` describes each."""

    field: Any
    priors: Any = None
    samples: Sequence[Any] | None = None
    manifold: str | Manifold | None = None
    mask: Any = None
    ndim: int | None = None
    phase_distance: float | None = None
    table: bool = False
    soft: bool = False
    reading: ReadOptions = ReadOptions()
    method: Method = Method()
    running: Running = Running()

    def run(self) -> xr.Dataset:
        inputs = [self.field, self.mask, *(self.samples or ())]
        if not (isinstance(self.priors, str) and is_prior_spec(self.priors)):
            inputs.append(self.priors)
        with session(self.running, inputs) as work:
            setup = _Setup.of(self, work)
            survey = setup.survey()
            identity = setup.identity(survey)
            if work.space.is_done(identity):
                return open_result(str(work.space.output))
            record = work.space.checkpoint(identity)
            priors = _saved_priors(record) if record else setup.find_priors(survey)
            model = with_priors(setup.model, priors.values, priors.classes)
            model = with_usable_scale(model, survey.points)
            dense = dense_iterations(model, survey)
            plan = work.plan(setup.source.field.shape, setup.loads(model, dense), record)
            if not record:
                work.begin(plan, identity, {"priors": to_json(asdict(priors))})
            return setup.label(work.runner(plan), model, priors, survey, dense, identity)

    def forecast(self) -> Forecast:
        """The plan. Nothing is written, and the field is read only if the priors need it."""
        with session(replace(self.running, output=None, resume=False), []) as work:
            setup = _Setup.of(self, work)
            count = setup.request.count or len(setup.find_priors(setup.survey()).values)
            model = with_priors(setup.model, np.empty(count))
            field, loads = setup.source.field, setup.loads(model)
            kinds = {id(w): w for w in (model.weights, model.init_weights)}.values()
            edges = sum(12 * w.neighbors + 2 for w in kinds if isinstance(w, Nonlocal))
            states, state = 2 + setup.method.polish, FilterCosts(field, model).state
            per_pixel = (
                states * min(_TYPICAL_STATE, state) + 0.65 * edges,
                states * state + edges + 2,
            )
            scratch = tuple(amount * math.prod(field.shape) for amount in per_pixel)
            return work.forecast(work.plan(field.shape, loads), loads[0], count, scratch)  # type: ignore[arg-type]


def _saved_priors(record: dict[str, Any]) -> Priors:
    saved = record["priors"]
    drawn = [
        None if saved[k] is None else np.array(saved[k], np.int16) for k in ("classes", "numbers")
    ]
    return Priors(np.array(saved["values"], np.float64), *drawn)


@dataclass(frozen=True)
class _Setup:
    """A job whose input and parameters have passed every check that needs no pixel."""

    job: LabelJob
    work: Session
    method: Method
    source: Input
    request: Request
    model: Model  # as yet without priors

    @classmethod
    def of(cls, job: LabelJob, work: Session) -> "_Setup":
        method = job.method.checked()
        array = as_array(job.field, reading_for(job.manifold, job.reading))
        request = parse_request(job.priors, job.samples, array)
        source = load_input(
            array,
            job.manifold,
            job.reading,
            ndim=job.ndim,
            mask=job.mask,
            prior_shape=request.point_shape,
            phase_distance=job.phase_distance,
        )
        source = bind(request, source)
        check_names(source, job.soft)
        check_output(work.space, source)
        manifold = source.field.manifold
        if method.refine and type(manifold).log is Manifold.log:
            raise InputError(
                f"refine needs a manifold with log and exp, and {source.kind} has none"
            )
        setup = cls(job, work, method, source, request, method.model(manifold, source.grid))
        # What cannot fit is refused before the field is read.
        model = with_priors(setup.model, np.empty(request.count or 1))
        work.plan(source.field.shape, setup.loads(model))
        return setup

    @property
    def surveyor(self) -> Surveyor:
        return Surveyor(self.source.field, self.work.executor, self.method.seed)

    def loads(self, model: Model, dense: int = 8) -> list[MemoryCost]:
        field, method = self.source.field, self.method
        own = FilterCosts(field, model)
        loads = [
            replace(own.advance(first=True), dense=dense),
            own.advance(first=False),
            own.labels(),
        ]
        loads += [
            own.graph(w) for w in (model.weights, model.init_weights) if isinstance(w, Nonlocal)
        ]
        if method.polish:
            loads.append(FilterCosts(field, for_polishing(model, self.source.grid)).polish())
        if method.refine or self.job.table:
            loads.append(own.statistics())
        return loads

    def survey(self) -> Survey:
        survey = survey_for(self.request, self.surveyor)
        if not survey.known:
            cause = "missing (NaN or not valid)" if survey.inside else "masked"
            raise InputError(
                f"{self.source.name}: there is nothing to label; every pixel is {cause}"
            )
        return survey

    def find_priors(self, survey: Survey) -> Priors:
        where = self.source, self.surveyor, survey
        return find(self.request, *where, self.model, self.method.sample_mean)

    def identity(self, survey: Survey) -> Identity:
        """Everything that decides the result."""
        ready = self.request.ready
        extras = {"table": bool(self.job.table), "soft": bool(self.job.soft)}
        return (
            self.source.identity(survey, self.source.coords, ready.values if ready else None)
            .with_facts(millimetres=self.source.grid.millimetres)
            .with_method(self.method)
            .with_options(self.request.identity, {})
            .with_facts(**self.request.facts)
            .with_options(extras, dict.fromkeys(extras, False))
        )

    def label(
        self,
        runner: Runner,
        model: Model,
        priors: Priors,
        survey: Survey,
        dense: int,
        identity: Identity,
    ) -> xr.Dataset:
        source, space = self.source, self.work.space
        passes = Passes(runner, source.field, space.state, survey.inside)
        model, outcome = self._filter(passes, model, dense)
        regions = FinalState(runner, source.field, model, outcome.state)
        if self.method.polish:
            polishing = for_polishing(model, source.grid, self._noise(regions))
            regions = replace(regions, state=passes.polish(polishing, outcome.state))
        numbers = (
            np.arange(model.n_labels, dtype=np.int16) if priors.numbers is None else priors.numbers
        )
        target = OutputArray.create(
            space.result / "labels", runner.plan.chunks, source.dims, np.int16, -1
        )
        rest = small_variables(source, model, outcome, numbers, regions.write(target, numbers))
        if self.job.table:
            rest = rest.assign(table_of(source, regions, rest))
        if self.job.soft:
            assignment.store(space.result, outcome.state, model)
        if outcome.reason == "max_iterations":
            warn(
                f"stopped at the limit of {len(outcome.entropy)} iterations, with the entropy at "
                f"{outcome.entropy[-1]:.3g}; raise max_iterations to go on"
            )
        attrs = {
            "iterations": len(outcome.entropy),
            "converged": outcome.reason == "tolerance",
            "stop_reason": outcome.reason,
            "masked": math.prod(source.field.shape) - survey.inside,
            "missing": survey.inside - survey.known,
            "priors_from": self.request.text,
            "mask": self.job.mask
            if isinstance(self.job.mask, str | None)
            else _describe(self.job.mask),
            "input_options": self.job.reading.given,
        }
        log.debug(f"{outcome.planes} planes were computed.", extra={"planes": outcome.planes})
        return self.work.deliver(
            "labels", rest, {**identity.values, **source.provenance, **attrs}, export
        )

    def _filter(self, passes: Passes, model: Model, dense: int) -> tuple[Model, Outcome]:
        graphs, journal = passes.graphs(model), passes.runner.journal
        assert journal is not None
        for run in range(refine.ROUNDS + 1):
            outcome = passes.filter(model, graphs, self.method.stop, run, dense)
            if not self.method.refine or run == refine.ROUNDS:
                break
            # The state that the means were taken from is gone when a later round resumes.
            step = journal.once(f"refine-{run}", lambda: self._refine(passes, model, outcome))  # noqa: B023
            if step["settled"]:
                break
            outcome.state.discard()
            classes = None if model.classes is None else np.array(step["classes"], np.int16)
            model = replace(model, priors=np.array(step["priors"]), classes=classes)
            log.info(f"Refined the priors; {model.n_labels} remain.")
        return model, outcome

    def _refine(self, passes: Passes, model: Model, outcome: Outcome) -> Any:
        regions = FinalState(passes.runner, self.source.field, model, outcome.state)
        sample = self._plain_sample()
        moved, settled = refine.refined(regions, sample.points, regions.priors_at(sample.indices))
        return to_json({"priors": moved.priors, "classes": moved.classes, "settled": settled})

    def _plain_sample(self) -> Survey:
        field = replace(self.source.field, marks=None)
        return replace(self.surveyor, field=field).sample(_NOISE_SAMPLE)

    def _noise(self, regions: FinalState) -> float:
        """A robust standard deviation of the distance from pixels to their prior."""
        sample, model = self._plain_sample(), regions.model
        owners = regions.priors_at(sample.indices)
        distances = refine.own_distances(model.manifold, sample.points, model.priors, owners)
        low, high = np.quantile(distances[np.isfinite(distances)], [0.25, 0.75])
        return float(max((high - low) / 1.349, 0.05 * high, min(1e-20, 1e-6 / model.scale)))


def _describe(mask: Any) -> str:
    return str(mask) if hasattr(mask, "__fspath__") else "an array"
