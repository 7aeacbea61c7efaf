"""The steps of `auto` in a job: the features, the sample, the classes, and then the smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, about
from mfdask.features import TENSOR_MANIFOLDS
from mfdask.features.filter_bank import FilterBank
from mfdask.filter.model import FilterSettings
from mfdask.jobs.inputs import Input
from mfdask.labelling import prior_search
from mfdask.labelling.auto import context, drawn, learned, position, regions
from mfdask.labelling.auto.choice import Choice, Classes
from mfdask.labelling.auto.crops import POINTS, Crop, neighbour_pairs, read_crops, some_points
from mfdask.labelling.auto.held_out import Marked
from mfdask.labelling.auto.small_channels import channel_scales, with_scaled_channels
from mfdask.labelling.auto.smoothing import (
    SIGMAS,
    choose_smoothing,
    context_smoothing,
    gaussian_for,
    texture_smoothing,
)
from mfdask.labelling.auto.trials import Trials
from mfdask.labelling.earlier_models import in_frame_of
from mfdask.labelling.fitted import Priors
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.prior_requests import PriorRequest
from mfdask.labelling.settings import is_iterated
from mfdask.manifolds.base import DISTANCES_PER_BATCH
from mfdask.priors import kmeans
from mfdask.priors.drawn import SAMPLE_SIZE, are_ordinary

# A plan that cannot wait for the choice assumes Gaussian weights of these widths.
_USUAL_SIGMA, _USUAL_TEXTURE_SIGMA = 0.8, 3.0


def with_auto_features(source: Input, request: PriorRequest) -> Input:
    """Return the input with the filter bank, if it is a texture and its priors allow that."""
    if source.kind != "texture" or not source.field.features.transform:
        return source
    with_bank = prior_search.with_filter_bank(source)
    if request.kind == "given":
        fits = request.point_shape == with_bank.field.features.point_shape
    else:
        fits = request.kind in ("count", "scribbles", "examples")
    return with_bank if fits else source


def check_request(request: PriorRequest, options: LabelOptions) -> None:
    """Refuse `features` and `position` for priors that cannot have them."""
    ready, subject = request.ready, f"priors {request.text}"
    if request.kind == "scribbles":
        return
    if options.features and (options.features == "context") != bool(ready and ready.context):
        raise InputError(
            f"{subject}: features {options.features} must be fitted to marks; give marks as the "
            "priors, or leave out features"
        )
    if options.position and not (ready.nearness if ready else request.kind == "count"):
        raise InputError(
            f"{subject}: these have no place; give marks or their number, or leave out position"
        )
    if options.refine and ready and ready.is_scored:
        raise InputError(f"{subject}: this model cannot be refined; leave out refine")


def with_least_smoothing(options: LabelOptions) -> LabelOptions:
    """Return the cheapest options that `auto` can choose, for the checks before it has chosen."""
    return replace(
        options, weights=options.weights or f"gaussian:{SIGMAS[0]}", scale=options.scale or 1.0
    )


def with_usual_smoothing(options: LabelOptions, source: Input) -> LabelOptions:
    """Return options like those that `auto` chooses for noisy data, to plan without a survey."""
    sigma = _USUAL_TEXTURE_SIGMA if source.kind == "texture" else _USUAL_SIGMA
    weights = options.weights or gaussian_for(sigma, source)
    return with_least_smoothing(
        replace(options, weights=weights, polish=options.polish is not False)
    )


@dataclass(frozen=True)
class Chooser:
    """Makes the choices for one job. `options` are as the user gave them."""

    request: PriorRequest
    source: Input
    options: LabelOptions
    surveyor: Surveyor

    @property
    def _is_texture(self) -> bool:
        return isinstance(self.source.field.features.transform, FilterBank)

    @cached_property
    def _offsets(self) -> NDArray[np.intp]:
        """The neighbours that are sampled with each pixel."""
        field = self.source.field
        shape = field.features.neighbourhood_shape(field.shape)
        if self.request.kind == "scribbles":
            return drawn.neighbour_offsets(shape)[: 1 if self._is_texture else None]
        return learned.texture_offsets(shape) if self._is_texture else kmeans.patch_offsets(shape)

    def _polishes(self, *, chosen: bool) -> bool:
        """Return whether to polish. A baseline stays what it is unless the user asks for more."""
        options = self.options
        return chosen and is_iterated(options) if options.polish is None else options.polish

    def survey(self) -> Survey:
        """Survey the field, and draw the sample that the choices need."""
        request = self.request
        if request.marks:
            count = len(request.class_numbers)
            patch_bytes = len(self._offsets) * self.source.field.features.point_bytes
            size = drawn.sample_size(count, patch_bytes)
            # The marks have been counted, so one reading is enough unless most are missing.
            shares = 4 * size / request.marks.pixels
            survey = self.surveyor.draw("Surveying", shares, size, offsets=self._offsets)
            sampled = np.bincount(survey.groups, minlength=count)
            if (sampled >= np.minimum(survey.eligible, size)).all():
                return survey
            shares = 4 * size / np.maximum(survey.eligible, 1)
            return self.surveyor.draw("Sampling", shares, size, offsets=self._offsets)
        if request.kind == "count" and self._is_texture:
            size = max(learned.TEXTURE_SAMPLE_SIZE, 4 * request.value)
            return self.surveyor.sample(size, self._offsets)
        return prior_search.survey_for(request, self.surveyor)

    def choose(
        self, survey: Survey, settings: FilterSettings, find_priors: Callable[[], Priors]
    ) -> tuple[Priors, Choice]:
        """Return the priors and the settings. `find_priors` is the search without `auto`."""
        request, options, source = self.request, self.options, self.source
        if request.earlier_choice:
            return find_priors(), self._carried(Choice(**request.earlier_choice))
        count = request.count or len(request.class_numbers)
        crops = cache(partial(read_crops, source.field, survey, count))
        is_learned = request.kind == "count" and not request.ready
        with about(f"priors {request.text}"):
            if request.kind == "scribbles":
                classes = self._drawn_classes(self._marked(survey), crops())
            elif is_learned:
                classes = self._learned_classes(survey)
            else:
                classes = self._given_classes(crops, find_priors)
        priors = classes.priors
        model = priors.model(settings)
        if source.kind == "texture" and not priors.is_scored:
            points = survey.points if is_learned else some_points(crops(), POINTS)
            rows = model.distances(points[: max(DISTANCES_PER_BATCH // model.n_labels, 16)])
            smoothing = texture_smoothing(rows, source, options, has_shapes=bool(priors.shapes))
        else:
            is_other = priors.is_scored or model.n_labels != count
            field = priors.field_to_filter(source.field)
            tried = read_crops(field, survey, model.n_labels) if is_other else crops()
            trials = Trials(tried, model, grid=source.grid, seed=options.seed)
            if priors.context:
                smoothing = context_smoothing(trials, source, options)
            else:
                may_cut = not (priors.shapes or priors.is_scored)
                smoothing = choose_smoothing(
                    trials,
                    source,
                    options,
                    may_cut=may_cut,
                    needs_neighbours=classes.needs_neighbours,
                )
            if is_learned and not (priors.shapes or priors.is_scored):
                sample = learned.Patches.of(survey.patches, self._offsets)
                priors = Priors(
                    regions.relearned_priors(
                        model, trials, setting=smoothing.setting, sample=sample
                    )
                )
        setting = smoothing.setting
        cutoff = None if setting.cutoff is None else setting.cutoff / source.field.manifold.unit
        return priors, Choice(
            class_model=classes.model,
            weights=options.weights or setting.weights,
            scale=setting.scale,
            cutoff=options.cutoff or cutoff,
            polish=self._polishes(chosen=setting.noise is not None),
            sigma=smoothing.sigma,
            noise=setting.noise,
            class_reason=classes.reason,
            reason=smoothing.reason,
            filter_bank=self._is_texture,
            position=options.position,
            # Marks were held out without their position, and without a texture's wide weights.
            held_out=None if options.position or self._is_texture else classes.held_out,
        )

    @property
    def _with_shapes(self) -> bool:
        """Whether shapes are allowed. These options have a meaning only for the plain distance."""
        options = self.options
        is_plain = options.variant == "simple" or options.sample_mean != "riemannian"
        return options.cutoff is None and not is_plain

    def _learned_classes(self, survey: Survey) -> Classes:
        manifold, count, seed = self.source.field.manifold, self.request.value, self.options.seed
        if self.options.position:
            priors = position.parcels(
                manifold,
                survey.points,
                self._positions(survey),
                count=count,
                spacing=self.source.relative_spacing,
                seed=seed,
            )
            classes = Classes(priors, "plain")
        else:
            classes = learned.choose_classes(
                manifold,
                survey.patches,
                self._offsets,
                count=count,
                seed=seed,
                is_texture=self._is_texture,
                with_shapes=self._with_shapes,
            )
        prior_search.warn_if_too_few(classes.priors.values, self.request, self.source)
        return classes

    def _positions(self, survey: Survey) -> NDArray[np.intp]:
        return np.column_stack(np.unravel_index(survey.indices, self.source.field.shape))

    def _given_classes(
        self, crops: Callable[[], list[Crop]], find_priors: Callable[[], Priors]
    ) -> Classes:
        request, manifold = self.request, self.source.field.manifold
        if request.kind == "examples" and self._with_shapes:
            points, numbers = self._examples()
            priors = self._value_fitter(points, numbers, crops()).fit(points, numbers, numbers)
            return Classes(replace(priors, classes=None), "own" if priors.shapes else "plain")
        if request.kind == "given" and self._with_shapes and request.earlier_result is None:
            pairs = neighbour_pairs(crops(), POINTS)
            if (scales := channel_scales(manifold, pairs)) is not None:
                return with_scaled_channels(find_priors().values, scales, pairs)
        return Classes(find_priors(), "plain")

    def _examples(self) -> tuple[NDArray[Any], NDArray[np.int16]]:
        """Return pixels of the example images, and their classes."""
        parts = []
        for example in self.request.value:
            sample, attrs = prior_search.sample_of_example(example, self.source, self.surveyor)
            parts.append(in_frame_of(self.source, sample.points[:SAMPLE_SIZE], attrs))
        points = np.concatenate(parts)
        numbers = np.repeat(np.arange(len(parts), dtype=np.int16), list(map(len, parts)))
        kept = are_ordinary(self.source.field.manifold, points, numbers)
        return points[kept], numbers[kept]

    def _value_fitter(
        self, points: NDArray[Any], classes: NDArray[Any], crops: list[Crop]
    ) -> drawn.ValueFitter:
        if not self._with_shapes:
            return drawn.ValueFitter(self.source.field.manifold)
        return drawn.ValueFitter.with_shapes(self.source.field, points, classes.max() + 1, crops)

    def _marked(self, survey: Survey) -> Marked:
        prior_search.check_marked(self.request, survey)
        kept = are_ordinary(self.source.field.manifold, survey.points, survey.groups)
        return Marked(survey.patches[kept], survey.groups[kept], self._positions(survey)[kept])

    def _drawn_classes(self, marked: Marked, crops: list[Crop]) -> Classes:
        options, field = self.options, self.source.field
        features = options.features or ("context" if options.position else None)
        # Texture features describe the surroundings already.
        if not features and (self._is_texture or options.refine or not self._with_shapes):
            features = "value"
        points, spacing = some_points(crops, POINTS), self.source.relative_spacing
        if features != "context":
            fitter = self._value_fitter(marked.points, marked.classes, crops)
            classes = by_value = fitter.fit_classes(marked, points)
        if features != "value":
            # Wide levels blur borders. With a position, the place tells what they would. In a
            # volume of tensors, few structures are wide enough for them.
            is_brain = self.source.kind in TENSOR_MANIFOLDS and len(spacing) == 3
            is_near = (options.position or is_brain) and not options.features
            levels = 1 if is_near else context.MOST_LEVELS
            classes = context.fit_classes(
                field, marked, points=points, spacing=spacing, levels=levels, seed=options.seed
            )
        if not features:
            if drawn.value_suffices(by_value, classes.priors, field=field, crops=crops):
                classes = replace(by_value, reason="a pixel's own value tells them apart")
            else:
                classes = replace(classes, reason="a pixel's own value does not tell them apart")
        priors = replace(classes.priors, numbers=self.request.class_numbers)
        if options.position:
            priors = position.near_marks(field.manifold, priors, marked, spacing)
        return replace(classes, priors=priors)

    def _carried(self, earlier: Choice) -> Choice:
        """Return the choice of an earlier result, for this field's grid and these options."""
        options = self.options
        if options.cutoff is not None and (earlier.class_model != "plain" or earlier.position):
            raise InputError(
                f"priors {self.request.text}: these classes have a fitted distance, to which a "
                "cutoff of the plain one does not apply; leave out the cutoff"
            )
        weights = gaussian_for(earlier.sigma, self.source) if earlier.sigma else earlier.weights
        return replace(
            earlier,
            weights=options.weights or weights,
            sigma=None if options.weights else earlier.sigma,
            scale=options.scale or earlier.scale,
            cutoff=options.cutoff or earlier.cutoff,
            polish=self._polishes(chosen=earlier.polish),
            class_reason="",
            held_out=None,
            reason=f"as in {self.request.text}",
        )
