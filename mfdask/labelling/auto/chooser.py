"""The steps of `auto` in a job: the features, the sample, the classes, and then the smoothing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError, about
from mfdask.features.filter_bank import POOLING, FilterBank
from mfdask.filter.model import FilterSettings
from mfdask.jobs.inputs import Input
from mfdask.labelling import prior_search
from mfdask.labelling.auto import drawn, learned, regions
from mfdask.labelling.auto.choice import Choice, Classes
from mfdask.labelling.auto.crops import Crop, neighbour_pairs, read_crops, some_points
from mfdask.labelling.auto.small_channels import channel_scales, with_scaled_channels
from mfdask.labelling.auto.smoothing import (
    SIGMAS,
    choose_smoothing,
    gaussian_for,
    texture_smoothing,
)
from mfdask.labelling.auto.trials import Trials
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.prior_requests import PriorRequest, Priors, in_frame_of
from mfdask.labelling.settings import is_iterated
from mfdask.manifolds.base import DISTANCES_PER_BATCH
from mfdask.priors import kmeans
from mfdask.priors.drawn import are_ordinary

# The points, or pairs of them, on which the noise and the spread of a field are measured.
_POINTS = 8192
# Texture features of pixels so far apart come from different pixels.
_TEXTURE_LAG = round(3 * POOLING)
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
            return drawn.ring_offsets(shape)[: 1 if self._is_texture else None]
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
        crops: list[Crop] = []
        classes = None
        is_learned = request.kind == "count" and not request.ready
        with about(f"priors {request.text}"):
            if request.kind in ("scribbles", "examples"):
                count = request.count or len(request.class_numbers)
                crops = read_crops(source.field, survey, count)
                classes = self._drawn_classes(survey, crops)
            elif is_learned:
                classes = self._learned_classes(survey)
            elif request.kind == "given" and self._with_shapes and request.earlier_result is None:
                crops = read_crops(source.field, survey, request.count or 1)
                pairs = neighbour_pairs(crops, _POINTS)
                scales = channel_scales(source.field.manifold, pairs)
                if scales is not None:
                    classes = with_scaled_channels(find_priors().values, scales, pairs)
        classes = classes or Classes(find_priors(), "plain")
        priors = classes.priors
        model = settings.with_priors(priors.values, priors.classes, priors.shapes)
        if source.kind == "texture":
            points = some_points(crops, _POINTS) if crops else survey.points
            rows = model.distances(points[: max(DISTANCES_PER_BATCH // model.n_labels, 16)])
            smoothing = texture_smoothing(rows, source, options, has_shapes=bool(priors.shapes))
        else:
            crops = crops or read_crops(source.field, survey, model.n_labels)
            trials = Trials(crops, model, grid=source.grid, seed=options.seed)
            smoothing = choose_smoothing(
                trials, source, options, least_sigma=classes.least_sigma, may_cut=not priors.shapes
            )
            if is_learned and not priors.shapes:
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
        )

    @property
    def _with_shapes(self) -> bool:
        """Whether shapes are allowed. These options have a meaning only for the plain distance."""
        options = self.options
        is_plain = options.variant == "simple" or options.sample_mean != "riemannian"
        return options.cutoff is None and not is_plain

    def _learned_classes(self, survey: Survey) -> Classes:
        classes = learned.choose_classes(
            self.source.field.manifold,
            survey.patches,
            self._offsets,
            count=self.request.value,
            seed=self.options.seed,
            is_texture=self._is_texture,
            with_shapes=self._with_shapes,
        )
        prior_search.warn_if_too_few(classes.priors.values, self.request, self.source)
        return classes

    def _drawn_classes(self, survey: Survey, crops: list[Crop]) -> Classes | None:
        request, field = self.request, self.source.field
        if request.kind == "scribbles":
            prior_search.check_marked(request, survey)
            positions = np.column_stack(np.unravel_index(survey.indices, field.shape))
            patches, offsets, groups = survey.patches, self._offsets, survey.groups
        elif self._with_shapes:
            patches, positions, groups = self._examples()
            offsets = np.zeros((1, len(field.shape)), np.intp)
        else:
            return None
        kept = are_ordinary(field.manifold, patches[:, 0], groups)
        patches, positions, groups = patches[kept], positions[kept], groups[kept]
        classes = drawn.choose_classes(
            field.manifold,
            drawn.Marked(patches, offsets, groups, drawn.separate_marks(positions, groups)),
            points=some_points(crops, _POINTS),
            pairs=neighbour_pairs(crops, _POINTS, _TEXTURE_LAG if self._is_texture else 1),
            with_shapes=self._with_shapes,
            may_split=request.kind == "scribbles",
        )
        if request.kind == "scribbles":
            return replace(classes, priors=replace(classes.priors, numbers=request.class_numbers))
        return replace(classes, priors=replace(classes.priors, classes=None))

    def _examples(self) -> tuple[NDArray[Any], NDArray[np.intp], NDArray[np.int16]]:
        """Return pixels of the example images as patches, their places, and their classes."""
        patches, places = [], []
        for example in self.request.value:
            sample, attrs = prior_search.sample_of_example(example, self.source, self.surveyor)
            patches.append(in_frame_of(self.source, sample.patches, attrs)[:1024])
            # Ranks in raster order make each example one mark, which is cut into strips.
            places.append(np.argsort(np.argsort(sample.indices[:1024]))[:, None])
        groups = np.repeat(np.arange(len(patches), dtype=np.int16), list(map(len, patches)))
        return np.concatenate(patches), np.concatenate(places), groups

    def _carried(self, earlier: Choice) -> Choice:
        """Return the choice of an earlier result, for this field's grid and these options."""
        options = self.options
        if options.cutoff is not None and earlier.class_model != "plain":
            raise InputError(
                f"priors {self.request.text}: these classes have shapes, to which a cutoff of the "
                "plain distance does not apply; leave out the cutoff"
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
            reason=f"as in {self.request.text}",
        )
