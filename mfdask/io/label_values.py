"""The value that each label of a result stands for, such as its colour or its tensor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import divisor_of
from mfdask.features.colour import lab_to_rgb
from mfdask.io.arrays.channels import DIVIDED_BY


def as_user_values(points: NDArray[Any], manifold: str) -> NDArray[Any]:
    """Return points in the form in which users give priors: as RGB, or as plain eigenvalues."""
    if manifold == "eigenvalues":
        return np.exp(points)
    return lab_to_rgb(points) if manifold == "cielab" else points


def divisors_of(attrs: Mapping[Any, Any]) -> NDArray[Any]:
    """Return what a result's input was divided by: one number, or one for each channel."""
    divided_by = attrs.get("input_attrs", {}).get(DIVIDED_BY, 1)
    return np.asarray(np.array(divided_by) * divisor_of(attrs.get("input_dtype", "f4")))


def label_values(result: xr.Dataset) -> NDArray[Any]:
    """Return one value for each label, which is usually the label's prior.

    A class that was drawn with scribbles can have several priors. It gets its mean if the result
    holds one, and otherwise its first prior.
    """
    points = result["priors"].values
    if "prior_label" in result:
        belongs = result["prior_label"].values == result["label"].values[:, None]
        first_prior = belongs.argmax(axis=1)
        mean = result["label_mean"].values if "label_mean" in result else np.nan
        points = np.where(np.isnan(mean), points[first_prior], mean)
    return as_user_values(points, result.attrs["manifold"])
