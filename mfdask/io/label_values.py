"""What a result's labels stand for, in the terms of its input."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features.colour import lab_to_rgb


def as_values(points: NDArray[Any], kind: str) -> NDArray[Any]:
    """Points of the manifold `kind`, in the form that priors are typed in."""
    return lab_to_rgb(points) if kind == "cielab" else points


def label_values(result: xr.Dataset) -> NDArray[Any]:
    """Each label's prior. A drawn class has its mean if the table knows it, or its first prior."""
    points = result["priors"].values
    if "prior_label" in result:
        first = (result["prior_label"].values == result["label"].values[:, None]).argmax(axis=1)
        mean = result["label_mean"].values if "label_mean" in result else np.nan
        points = np.where(np.isnan(mean), points[first], mean)
    return as_values(points, result.attrs["manifold"])
