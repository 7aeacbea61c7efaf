"""Bringing the model of an earlier result to another field."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape, warn
from mfdask.jobs.inputs import Input
from mfdask.labelling.fitted import Priors
from mfdask.manifolds.class_shapes import ClassShapes


def earlier_priors(earlier: xr.Dataset, values: NDArray[Any], source: Input) -> Priors:
    """Return a result's priors `values` with all that was fitted to them, in the field's frame."""
    attrs = earlier.attrs.get("input_attrs", {})
    if source.kind == "orientation":
        _check_phases(attrs, source)
    values = in_frame_of(source, values, attrs)
    priors = Priors(values, shapes=_earlier_shapes(earlier, source))
    if "prior_label" in earlier.variables:
        labels, classes = np.unique(earlier["prior_label"].values, return_inverse=True)
        priors = replace(priors, classes=classes.astype(np.int16), numbers=labels.astype(np.int16))
    return (
        _with_earlier_scoring(priors, earlier, source)
        if earlier.attrs.get("auto_choice")
        else priors
    )


def _check_phases(attrs: Mapping[Any, Any], source: Input) -> None:
    """Warn if a phase has another number in the field than in the file with `attrs`."""
    theirs, ours = (
        [str(phase.get("name") or "").casefold() for phase in each.get("phases") or ()]
        for each in (attrs, source.array.attrs)
    )
    if any(name and name in ours and ours[n : n + 1] != [name] for n, name in enumerate(theirs)):
        warn(
            f"the priors are for the phases {', '.join(theirs)}, but the map has "
            f"{', '.join(ours)}; they are paired in this order, so export both with the same list"
        )


def _with_earlier_scoring(priors: Priors, earlier: xr.Dataset, source: Input) -> Priors:
    """Add the context and the nearness of an earlier result, for points of this field."""
    choice = earlier.attrs["auto_choice"]
    if choice.get("position"):
        _check_same_grid(earlier.attrs, source)
    priors = priors.with_scoring(earlier, source.field)
    has = bool(priors.context), bool(priors.nearness)
    if has != (choice["class_model"] == "context", bool(choice.get("position"))):
        raise InputError("the fitted arrays of this result are missing; give the whole result")
    if not (context := priors.context):
        return priors
    attrs, landmarks = earlier.attrs.get("input_attrs", {}), context.channels.landmarks
    if source.kind != "spd":
        landmarks = in_frame_of(source, landmarks, attrs)
    elif (rotation := _rotation_into_frame(source, attrs)) is not None:
        landmarks = landmarks @ np.linalg.inv(rotation)
    channels = replace(context.channels, landmarks=landmarks)
    return replace(priors, context=replace(context, channels=channels))


def _check_same_grid(attrs: Mapping[Any, Any], source: Input) -> None:
    """Refuse a field whose pixels do not lie where those of a model with `position` lay."""
    if attrs.get("slice_grid_digest") != source.slice_grid_digest:
        theirs = attrs["shape"][len(attrs.get("each") or ()) :]
        other = "has another place" if tuple(theirs) == source.grid.shape else "is another one"
        raise InputError(
            f"this model ties its classes to places on a grid of {format_shape(theirs)}, and the "
            f"field's grid of {format_shape(source.grid.shape)} {other}; draw on this field, or "
            "fit without --position"
        )


def _earlier_shapes(earlier: xr.Dataset, source: Input) -> ClassShapes | None:
    """Return the shapes of an earlier result's classes, if it has any, for points of this field."""
    if earlier.attrs.get("auto_choice", {}).get("class_model", "plain") in ("plain", "context"):
        return None
    if "shape_basis" not in earlier:
        raise InputError("the shapes of this result's classes are missing; give the whole result")
    origin = earlier["shape_origin"].values.reshape(source.field.features.point_shape)
    rotation = _rotation_into_frame(source, earlier.attrs.get("input_attrs", {}))
    return ClassShapes(
        origin if rotation is None else origin @ np.linalg.inv(rotation),
        earlier["shape_basis"].values,
        earlier["shape_whitening"].values if "shape_whitening" in earlier else None,
    )


def in_frame_of(source: Input, values: NDArray[Any], attrs: Mapping[Any, Any]) -> NDArray[Any]:
    """Rotate tensors or axes from a file with `attrs` into the field's frame. Keep other values."""
    rotation = _rotation_into_frame(source, attrs)
    if rotation is None:
        return values
    return values @ rotation.T if source.kind == "axis" else rotation @ values @ rotation.T


def _rotation_into_frame(source: Input, attrs: Mapping[Any, Any]) -> NDArray[Any] | None:
    return rotation_between(attrs, source.array.attrs) if source.kind in ("spd", "axis") else None


def rotation_between(start: Mapping[Any, Any], end: Mapping[Any, Any]) -> NDArray[Any] | None:
    """Return what turns axes from one file's frame into another's, given their attributes."""
    theirs, ours = start.get("tensor_to_world"), end.get("tensor_to_world")
    if not ours or not theirs or np.allclose(ours, theirs):
        return None
    return np.linalg.solve(ours, theirs)
