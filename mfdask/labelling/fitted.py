"""The priors of a job with all that was fitted to them, and the arrays in which that is stored."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.errors import InputError
from mfdask.features.channels import Channels, measures
from mfdask.features.classifier import Classifier
from mfdask.features.context import Context
from mfdask.features.nearness import Nearness
from mfdask.features.scored import Scored
from mfdask.filter.model import FilterSettings, Model
from mfdask.io.results import to_json
from mfdask.labelling.records import FITTED
from mfdask.manifolds import Distances, Manifold
from mfdask.manifolds.base import distance_rows
from mfdask.manifolds.class_shapes import ClassShapes


@dataclass(frozen=True)
class Priors:
    """The priors of a job. Only those of drawn classes have `classes` and `numbers`."""

    values: NDArray[Any]  # (priors, *point)
    classes: NDArray[np.int16] | None = None  # each prior's class, counted from 0
    numbers: NDArray[np.int16] | None = None  # the user's number for each class
    # Only `auto` fits the rest. With a context, each class has one prior, which is just its mean.
    shapes: ClassShapes | None = None
    context: Context | None = None
    nearness: Nearness | None = None

    @property
    def labels(self) -> NDArray[np.int16]:
        """The number that a result gives each class. Without drawn classes, each prior is one."""
        return np.arange(len(self.values), dtype=np.int16) if self.numbers is None else self.numbers

    @property
    def is_scored(self) -> bool:
        """Whether a pixel's distances depend on more than its own point."""
        return bool(self.context or self.nearness)

    def distances(self, manifold: Manifold, points: NDArray[Any]) -> NDArray[Any]:
        """Return the (K, n) distances of valid points by their own value."""
        if self.shapes is None:
            return distance_rows(manifold, points, self.values)
        return self.shapes.distance_function(manifold, self.values)(points)

    def field_to_filter(self, field: Field) -> Field:
        """Return the field itself, or one of its distances if these need more than a point."""
        if not self.is_scored:
            return field
        plain = field.features
        features = Scored(
            plain.ndim,
            plain.stored_shape,
            plain.stored_dtype,
            stack_ndim=plain.stack_ndim,
            plain=plain,
            manifold=field.manifold,
            slice_shape=field.shape[plain.stack_ndim :],
            count=len(self.values),
            measure=self.context or partial(self.distances, field.manifold),
            nearness=self.nearness,
        )
        return replace(field, features=features, manifold=Distances())

    def model(self, settings: FilterSettings) -> Model:
        """Return the model for the field that `field_to_filter` gives."""
        if not self.is_scored:
            return settings.with_priors(self.values, self.classes, self.shapes)
        numbers = np.arange(len(self.values), dtype=np.float64)
        return replace(settings, manifold=Distances()).with_priors(numbers, self.classes)

    @property
    def scoring_arrays(self) -> dict[str, NDArray[Any]]:
        """The context and the nearness, as the variables of a result."""
        arrays = _named("position", self.nearness) if self.nearness else {}
        if context := self.context:
            arrays |= _named("context", context.channels) | _named("context", context.classifier)
            landmarks = arrays.pop("context_landmarks")
            if len(landmarks):
                arrays["context_landmarks"] = landmarks.reshape(len(landmarks), -1)
            arrays["context_steps"] = context.steps
        return arrays

    def with_scoring(self, stored: Mapping[Any, Any], field: Field) -> "Priors":
        """Return these priors with the context and the nearness that `scoring_arrays` gave."""
        arrays = {c.name: np.array(stored[c.name], c.dtype) for c in FITTED if c.name in stored}
        context = nearness = None
        try:
            if any(name.startswith("context") for name in arrays):
                landmarks = arrays.get("context_landmarks", np.empty(0))
                arrays["context_landmarks"] = landmarks.reshape(-1, *self.values.shape[1:])
                context = Context(
                    _built(Channels, "context", arrays),
                    arrays["context_steps"],
                    _built(Classifier, "context", arrays),
                )
            if any(name.startswith("position") for name in arrays):
                nearness = _built(Nearness, "position", arrays)
        except KeyError as error:
            raise InputError(f"the variable {error} is missing; give the whole result") from None
        priors = replace(self, context=context, nearness=nearness)
        priors._check(field)
        return priors

    def _check(self, field: Field) -> None:
        """Refuse arrays that do not fit the field or each other. Kernels check no bounds."""
        context, count = self.context, len(self.values)
        axes = field.features.ndim - field.features.stack_ndim
        if context and context.steps.shape[1] != axes:
            raise InputError(
                f"these classes are known by their surroundings along {context.steps.shape[1]} "
                f"axes, but the field has {axes}; give --each to label its slices, or draw on it"
            )
        is_sound = not self.nearness or self.nearness.anchors.shape[::2] == (count, axes)
        is_sound &= not self.nearness or self.nearness.extent.shape == (count,)
        if context:
            channels, steps = context.channels, context.steps
            size = len(measures(field.manifold, self.values[:1], channels.landmarks))
            is_sound &= channels.basis.shape[1:] == channels.centre.shape == (size,)
            is_sound &= bool(((steps >= 0) & (steps <= 1024)).all() and steps.any(axis=1).all())
            is_sound &= len(context.classifier.offset) == count
            is_sound &= context.classifier.is_sound(context.surroundings.size())
        if not is_sound:
            raise InputError("the arrays of this model do not fit together; give the whole result")

    def as_json(self) -> Any:
        """Return the priors as a checkpoint keeps them."""
        plain = {name: getattr(self, name) for name in ("values", "classes", "numbers")}
        shapes = self.shapes and asdict(self.shapes)
        return to_json(plain | {"shapes": shapes} | self.scoring_arrays)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], field: Field) -> "Priors":
        classes, numbers = (
            None if saved.get(key) is None else np.array(saved[key], np.int16)
            for key in ("classes", "numbers")
        )
        shapes = saved.get("shapes") and ClassShapes(
            **{name: np.array(rows) for name, rows in saved["shapes"].items() if rows is not None}
        )
        priors = cls(np.array(saved["values"], np.float64), classes, numbers, shapes)
        return priors.with_scoring(saved, field)


def _named(prefix: str, record: Any) -> dict[str, NDArray[Any]]:
    return {f"{prefix}_{name}": array for name, array in vars(record).items()}


def _built(kind: Any, prefix: str, arrays: Mapping[str, NDArray[Any]]) -> Any:
    return kind(*(arrays[f"{prefix}_{each.name}"] for each in fields(kind)))
