"""The job `label`: from a field and priors to a result."""

import logging
import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from mfdask.engine.runner import Runner
from mfdask.engine.stores import OutputArray
from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, warn
from mfdask.filter.model import FilterSettings, Model
from mfdask.filter.scaling import with_usable_scale
from mfdask.grid.dimensions import role_of
from mfdask.grid.lattice import PixelLattice
from mfdask.io.results import to_json
from mfdask.jobs.arrays import as_array
from mfdask.jobs.identity import Identity
from mfdask.jobs.inputs import Input, load_input, read_options_for
from mfdask.jobs.life_cycle import Findings, Job, JobRequest
from mfdask.jobs.session import Workload
from mfdask.jobs.variables import flag_attrs
from mfdask.labelling import prior_requests, prior_search, refine
from mfdask.labelling.auto.choice import Choice
from mfdask.labelling.auto.chooser import (
    Chooser,
    check_request,
    with_auto_features,
    with_least_smoothing,
    with_usual_smoothing,
)
from mfdask.labelling.channels import names_along
from mfdask.labelling.classes import ChunkClasses
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.final_state import FinalState
from mfdask.labelling.fitted import Priors
from mfdask.labelling.history import History
from mfdask.labelling.object_passes import ObjectPasses
from mfdask.labelling.objects.table import write_table
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.passes import FilterOutcome, FilterPasses
from mfdask.labelling.records import LABELS
from mfdask.labelling.result import columns_of
from mfdask.labelling.settings import (
    USUAL_FIRST_PASS,
    check_epsilon,
    filter_settings,
    first_pass_length,
    for_polishing,
    is_iterated,
    noise_of,
    stop_rule,
)
from mfdask.labelling.stored_state import store_state
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import batches
from mfdask.specs import is_prior_spec

log = logging.getLogger(__name__)

# The pixels in the sample from which refining and polishing judge the noise.
_PIXEL_SAMPLE_SIZE = 16384


class LabelJob(Job[LabelOptions]):
    result_kind = LABELS
    options_type = LabelOptions
    study = "mfdask.labelling.study:LabelStudy"

    @classmethod
    def other_inputs(cls, options: LabelOptions) -> list[Any]:
        is_spec = isinstance(options.priors, str) and is_prior_spec(options.priors)
        return [*(options.samples or ()), None if is_spec else options.priors]

    def open_input(self) -> Input:
        request, options = self.request, self.options
        self.prior_request, source = open_field(request, options)
        # The priors of a model have a meaning only with the rest of it.
        carried = self.prior_request.earlier_options
        carried = {
            name: carried[name] for name in carried if getattr(request.options, name) is None
        }
        carried |= {"auto": True} if self.prior_request.earlier_choice else {}
        self.options = options = replace(request.options, **carried).checked()
        if options.auto:
            source = with_auto_features(source, self.prior_request)
        source = prior_requests.bind(self.prior_request, source)
        check_request(self.prior_request, options)
        manifold = source.field.manifold
        if options.refine and type(manifold).log is Manifold.log:
            raise InputError(
                f"refine needs the methods log and exp, which the manifold {source.kind} lacks; "
                "add them, or leave out refine"
            )
        # These are the options with which the filter runs. With `auto`, `prepare` replaces them.
        self.used = with_least_smoothing(options)
        self.choice: Choice | None = None
        self.settings = filter_settings(self.used, manifold, source.grid)
        _warn_of_smoothed_time(source, self.settings)
        self.surveyor = Surveyor(source.field, self.session.executor, options.seed)
        self.chooser = Chooser(self.prior_request, source, options, self.surveyor)
        self.first_pass = USUAL_FIRST_PASS
        # The filter reads this field. With a context or a position, it is one of distances.
        ready = self.prior_request.ready
        self.filtered = ready.field_to_filter(source.field) if ready else source.field
        self._count_priors(self.prior_request.count)
        return source

    def _count_priors(self, count: int | None) -> None:
        self.prior_count = count
        check_epsilon(self.settings.epsilon, count or 1)

    @property
    def _filter_costs(self) -> FilterCosts:
        count = self.prior_count or 1
        return FilterCosts(self.filtered, self.settings, count, self._with_objects)

    @property
    def options_set(self) -> set[str]:
        names = super().options_set
        return names | {"each --table"} if {"each", "table"} <= names else names

    @property
    def _with_objects(self) -> bool:
        return self.options.objects or (self.options.min_size or 1) > 1

    def workload(self) -> Workload:
        filter_costs = self._filter_costs
        plain_costs = replace(filter_costs, field=self.source.field)
        costs = [
            replace(filter_costs.advance(first=True), dense=self.first_pass),
            filter_costs.advance(first=False),
            filter_costs.labels(),
            *map(plain_costs.graph, self.settings.graph_weights),
        ]
        if self.used.polish:
            polishing = for_polishing(self.settings, self.source.grid)
            costs.append(replace(filter_costs, settings=polishing).polish())
        if self.options.refine or self.options.table:
            costs.append(plain_costs.statistics())
        if self._with_objects:
            costs.append(filter_costs.tables())
        return Workload(costs)

    def survey(self) -> Survey:
        if self.options.auto:
            survey = self.chooser.survey()
        else:
            survey = prior_search.survey_for(self.prior_request, self.surveyor)
        if not survey.known:
            cause = "missing (NaN or not valid)" if survey.inside else "masked"
            raise InputError(
                f"{self.source.name}: there is nothing to label; every pixel is {cause}"
            )
        return survey

    def identify(self, survey: Survey) -> Identity:
        ready = self.prior_request.ready
        return (
            self.source.identity(survey, self.coords, priors=ready.values if ready else None)
            .with_facts(millimetres=self.source.grid.millimetres)
            .with_options({**self.prior_request.identity, "each": self.source.each or None}, {})
            .with_facts(**self.prior_request.facts)
        )

    def prepare(self, survey: Survey, checkpoint: Mapping[str, Any] | None) -> dict[str, Any]:
        options = self.options
        self.priors = priors = self._decide(survey, checkpoint)
        self.model = priors.model(self.settings)
        # The survey's points do not tell the distances of scored priors.
        if not priors.is_scored:
            self.model = with_usable_scale(self.model, survey.points)
            if not checkpoint and "scale" not in options.left_to_auto and is_iterated(options):
                prior_search.warn_of_scale(self.model, survey.points, self.source)
            self.first_pass = first_pass_length(self.model, survey)
        decisions = {"priors": priors.as_json()}
        return decisions | ({"auto_choice": asdict(self.choice)} if self.choice else {})

    def prepare_dry_run(self) -> None:
        if not self.prior_count or (self.options.auto and self.session.executor.is_in_process):
            self._decide(self.survey(), None)
        elif self.options.left_to_auto:
            # Choosing needs a survey, for which workers would have to be started or submitted.
            self._use(with_usual_smoothing(self.options, self.source))
            log.info(
                f"This plan is for the weights {self.used.weights}. Auto chooses the settings when "
                "the job runs, and the plan may then differ."
            )

    def _use(self, options: LabelOptions) -> None:
        """Take these options for the filter, in place of those that the user gave."""
        self.used = options
        self.settings = filter_settings(options, self.source.field.manifold, self.source.grid)

    def _decide(self, survey: Survey, checkpoint: Mapping[str, Any] | None) -> Priors:
        """Return the priors, and with `auto` take on the settings that are chosen with them."""
        if checkpoint:
            priors = Priors.from_json(checkpoint["priors"], self.source.field)
            self.choice = Choice(**checkpoint["auto_choice"]) if self.options.auto else None
        elif self.options.auto:
            find = partial(self._find_priors, survey)
            priors, self.choice = self.chooser.choose(survey, self.settings, find)
        else:
            priors = self._find_priors(survey)
        if self.choice:
            log.info(self.choice.describe(self.options))
            self._use(self.choice.applied_to(self.options))
        self._count_priors(len(priors.values))
        self.filtered = priors.field_to_filter(self.source.field)
        return priors

    def scratch_per_pixel(self) -> tuple[float, float]:
        return self._filter_costs.scratch(states=3 if self.used.polish else 2)

    def execute(self, runner: Runner, survey: Survey, maps: Mapping[str, OutputArray]) -> Findings:
        source, workspace = self.source, self.session.workspace
        passes = FilterPasses(
            runner, self.filtered, folder=workspace.state, domain_pixels=survey.inside
        )
        model, outcome = self._filter(passes)
        final = self._final_state(runner, model, outcome)
        if self.used.polish:
            noise = (self.choice and self.choice.noise) or self._noise(final)
            polishing = for_polishing(model, source.grid, noise)
            final = replace(final, state=passes.polish(polishing, outcome.state))
        priors = self.priors
        if not priors.is_scored:
            priors = replace(
                priors, values=model.priors, classes=model.classes, shapes=model.shapes
            )
        numbers = priors.labels
        history = outcome.history
        if (min_size := self.options.min_size or 1) > 1:
            final = ObjectPasses(final, workspace.state).without_small(min_size)
        attrs: dict[str, Any] = {}
        object_of_part = None
        if self.options.objects:
            object_passes = ObjectPasses(final, workspace.state)
            objects, object_of_part = object_passes.find()
            write_table(
                workspace.result,
                objects,
                source=source,
                numbers=numbers,
                allowance=object_passes.allowance,
            )
            attrs["object_count"] = len(objects)
        pixels = final.write(maps, numbers, object_of_part)
        columns = columns_of(
            source,
            final,
            priors,
            history=history,
            pixels=pixels,
            options=self.options_set,
        )
        if self.options.soft:
            store_state(workspace.result, outcome.state, model)
        _warn_of_stops(history, source)
        planes = outcome.planes_computed
        log.debug(f"{planes} planes were computed.", extra={"planes": planes})
        attrs |= {
            "iterations": len(history.entropy),
            "converged": history.stop_reason == "tolerance",
            "stop_reason": history.stop_reason,
        }
        attrs |= self.model_attrs()
        noun = "label" if model.classes is None else "class"
        meanings = {-1: "outside"} | {number: f"{noun}_{number}" for number in numbers.tolist()}
        return Findings(columns, attrs, map_attrs={"labels": flag_attrs(meanings)})

    def model_attrs(self) -> dict[str, Any]:
        """Return the attributes that a later job needs to apply these priors."""
        source = self.source
        attrs: dict[str, Any] = {"priors_from": self.prior_request.text}
        if self.priors.nearness:
            attrs["slice_grid_digest"] = source.slice_grid_digest
        names = {"class_names": self.prior_request.class_names}
        if len(source.point_dims) == 1:
            names["channel_names"] = names_along(source.array, source.point_dims[0])
        attrs |= {key: each for key, each in names.items() if each}
        if self.choice:
            attrs |= {
                name: getattr(self.used, name)
                for name in ("init_weights", *self.options.left_to_auto)
            }
            attrs["auto_choice"] = asdict(self.choice)
        return attrs

    def _final_state(self, runner: Runner, model: Model, outcome: FilterOutcome) -> FinalState:
        grid = self.source.grid
        classes = ChunkClasses(
            model,
            runner.plan.chunks,
            lattice=PixelLattice(grid.shape, grid.hexagonal),
            is_blank=np.asarray(outcome.history.known == 0),
        )
        return FinalState(
            runner,
            self.source.field,
            classes=classes,
            state=outcome.state,
            with_objects=self._with_objects,
        )

    def _find_priors(self, survey: Survey) -> Priors:
        return prior_search.find(
            self.prior_request,
            self.source,
            surveyor=self.surveyor,
            survey=survey,
            settings=self.settings,
            mean=self.options.sample_mean,
        )

    def _filter(self, passes: FilterPasses) -> tuple[Model, FilterOutcome]:
        """Run the filter, and with `refine` again after each move of the priors."""
        model = self.model
        stop = stop_rule(self.options)
        plain = self.source.field
        graphs = replace(passes, field=plain).build_graphs(replace(model, manifold=plain.manifold))
        journal = passes.runner.journal
        assert journal is not None
        for run in range(refine.MAX_ROUNDS + 1):
            outcome = passes.filter(model, graphs, stop, run=run, first_pass_length=self.first_pass)
            if not self.options.refine or run == refine.MAX_ROUNDS:
                break
            # The journal keeps the new priors, because the state that gave them is deleted below.
            step = journal.once(f"refine-{run}", partial(self._refine, passes, model, outcome))
            if step["settled"]:
                break
            outcome.state.discard()
            moved = Priors.from_json(step | {"values": step["priors"]}, plain)
            model = replace(model, priors=moved.values, classes=moved.classes, shapes=moved.shapes)
            log.info(f"Refined the priors; {model.n_labels} remain.")
        return model, outcome

    def _refine(self, passes: FilterPasses, model: Model, outcome: FilterOutcome) -> Any:
        """Refine the priors once, and return them as JSON for the journal."""
        final = self._final_state(passes.runner, model, outcome)
        sample = self._sample_of_all_pixels()
        moved, settled = refine.refined(final, sample.points, final.priors_at(sample.indices))
        step = {"priors": moved.priors, "classes": moved.classes, "settled": settled}
        return to_json(step | {"shapes": moved.shapes and asdict(moved.shapes)})

    def _sample_of_all_pixels(self) -> Survey:
        """Draw a sample from the whole domain, and not only from the marked pixels."""
        field = replace(self.source.field, marks=None)
        return replace(self.surveyor, field=field).sample(_PIXEL_SAMPLE_SIZE)

    def _noise(self, final: FinalState) -> float:
        """Return a robust standard deviation of the distance from pixels to their prior."""
        model = final.model
        sample = self._sample_of_all_pixels()
        assigned = final.priors_at(sample.indices)
        distances = np.empty(len(assigned))
        for batch in batches(len(assigned), model.n_labels):
            rows = model.distances(sample.points[batch])
            distances[batch] = rows[assigned[batch], np.arange(rows.shape[1])]
        return noise_of(distances, model.scale)


def open_field(
    request: JobRequest[LabelOptions], options: LabelOptions
) -> tuple[prior_requests.PriorRequest, Input]:
    """Find out which priors are asked for, and open the field as they need it."""
    reading = read_options_for(request.field_options.manifold, request.read_options)
    array = as_array(request.field, reading)
    priors = prior_requests.parse_request(options.priors, options.samples, array)
    kind = request.field_options.manifold or priors.manifold_for(array)
    field_options = replace(request.field_options, manifold=kind)
    return priors, load_input(
        prior_requests.fitted_to(priors, array, field_options),
        field_options,
        replace(reading, nodata=None),
        prior_shape=priors.point_shape,
    )


def _warn_of_smoothed_time(source: Input, settings: FilterSettings) -> None:
    """Warn if labels are averaged over time as well as over space."""
    shape = source.grid.shape
    radii = np.add(settings.weights.radius, settings.init_weights.radius)
    for dim, size, radius in zip(source.slice_dims, shape, radii, strict=True):
        is_page = dim == "z" and source.array.attrs.get("z_is_time")
        if radius and size < math.prod(shape) and (is_page or role_of(source.array, dim) == "time"):
            warn(
                f"labels are smoothed across time, so short events will be lost; give --each "
                f"{'time' if is_page else dim} to label each time apart"
            )


def _warn_of_stops(history: History, source: Input) -> None:
    """Warn of slices that had nothing to label, and of a run that has reached its limit."""
    if len(blank := np.argwhere(history.known == 0)):
        place = ", ".join(f"{dim} {n}" for dim, n in zip(source.each, blank[0], strict=True))
        warn(
            f"{len(blank)} of the {history.known.size} slices have no valid pixel, and get the "
            f"label -1; the first is at {place}, counted from 0"
        )
    if history.stop_reason == "max_iterations":
        cut = history.reasons == history.reasons.max()
        which = f"{cut.sum()} of the {cut.size} slices " if source.each else ""
        warn(
            f"{which}stopped at the limit of {len(history.entropy)} iterations, with the entropy "
            f"at {history.slice_entropy[cut].max():.3g}; raise max_iterations to go on"
        )
