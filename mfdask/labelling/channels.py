"""Bringing a field's channels into the order and the scale that given priors were made for."""

import logging
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.features import divisor_of
from mfdask.grid.dimensions import channel_dims
from mfdask.io.arrays.blockwise import is_blockwise, select
from mfdask.io.arrays.channels import DIVIDED_BY, as_floats
from mfdask.io.arrays.sampling import sample_pixels
from mfdask.io.label_values import as_user_values, divisors_of
from mfdask.io.nodata import nodata_of, without_nodata
from mfdask.io.prior_columns import ColumnTitle
from mfdask.jobs.arrays import as_dask

log = logging.getLogger(__name__)

# The values of a pixel are channels on these manifolds.
CHANNEL_MANIFOLDS = ("euclidean", "cielab", "texture")


def channel_dim_of(array: xr.DataArray, given: Any = None) -> Hashable | None:
    """Return the dimension of an array's channels, if a user or the array says which it is."""
    stated = array.attrs.get("point_dims")
    dims = [given] if given in array.dims else stated or channel_dims(array)
    return dims[0] if len(dims) == 1 and dims[0] in array.dims else None


def names_along(array: xr.DataArray, dim: Hashable | None) -> list[str] | None:
    """Return the names of the channels. Numbers that only count them are no names."""
    if dim not in array.coords:
        return None
    values = array[dim].values
    if values.dtype.kind in "iu" and values.max() <= len(values):
        return None
    return [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in values]


def in_order_of(
    array: xr.DataArray, dim: Hashable | None, wanted: Sequence[str], *, subject: str
) -> xr.DataArray:
    """Return a field with the channels that `wanted` names, in that order.

    If the names do not agree, the channels are taken by their position.
    """
    names = names_along(array, dim)
    if names is None:
        colours = [key for key in _keys(wanted) if key in ("r", "g", "b")]
        if sorted(colours) == ["b", "g", "r"] and colours != ["r", "g", "b"] and len(wanted) > 3:
            warn(
                f"{subject}: the channels {', '.join(wanted)} are read in this order; check that "
                "the field has the same"
            )
        return array
    for keys_of in (list, _keys, _own_words):
        ours, theirs = keys_of(names), keys_of(wanted)
        if len(set(theirs)) == len(theirs) and all(ours.count(key) == 1 for key in theirs):
            order = [ours.index(key) for key in theirs]
            return array if order == list(range(len(names))) else _selected(array, dim, order)
    if set(_keys(names)) & set(_keys(wanted)) and len(names) == len(wanted):
        warn(
            f"{subject}: the priors are for the channels {', '.join(wanted)}, but the field has "
            f"{', '.join(names)}; they are paired in this order"
        )
    return array


def _keys(names: Sequence[str]) -> list[str]:
    """Return names in one spelling, in which "Red" is "r"."""
    return [ColumnTitle.parse(name).name for name in names]


def _own_words(names: Sequence[str]) -> list[str]:
    """Return names without the words that all share, so that ``sub1_FA.nii`` becomes ``fa``."""
    words = [re.findall(r"[^\W_]+", name.lower()) for name in names]
    shared = set.intersection(*map(set, words))
    return _keys(["".join(word for word in each if word not in shared) for each in words])


def _selected(array: xr.DataArray, dim: Hashable, order: list[int]) -> xr.DataArray:
    array = array.transpose(..., dim)
    values = select(as_dask(array, array.ndim - 1), ..., order)
    coords = {
        name: each.variable.isel({dim: order}, missing_dims="ignore")
        for name, each in array.coords.items()
    }
    result = xr.DataArray(values, coords, array.dims, array.name, array.attrs)
    result.encoding = array.encoding
    if np.ndim(divisors := array.attrs.get(DIVIDED_BY, 1)):
        result.attrs[DIVIDED_BY] = np.take(divisors, order).tolist()
    notes = [note for note in array.attrs.get("notes", ()) if not note.startswith("The channels")]
    names = ", ".join(map(str, result[dim].values))
    return result.assign_attrs(
        notes=[*notes, f"The channels are {names}, as the priors have them."]
    )


def in_scale_of(array: xr.DataArray, dim: Hashable | None, model: xr.Dataset) -> xr.DataArray:
    """Return a field whose numbers are divided as those of the model's own field were.

    That is done only if they are of the same size. Floats from 0 to 1 are scaled already.
    """
    has_divided = np.array(array.attrs.get(DIVIDED_BY, 1.0))
    own, theirs = has_divided * divisor_of(array.dtype), divisors_of(model.attrs)
    count = array.sizes.get(dim, 1)
    if max(own.size, theirs.size) not in (1, count) or np.all(own == theirs):
        return array
    array = array if dim is None else array.transpose(..., dim)
    values = as_dask(array, array.ndim - (dim is not None))
    nodata = nodata_of(array)
    pixels = select(values, ..., None) if dim is None else values.rechunk({-1: -1})
    # An array with a graph of its own may live on the caller's cluster.
    sample = sample_pixels(pixels, **({} if is_blockwise(values) else {"scheduler": None}))
    sample = sample[~(sample == nodata).any(axis=1)]
    typical = _typical_values(model, per_channel=max(own.size, theirs.size) > 1)
    if not len(sample) or typical is None:
        return array
    sizes = np.quantile(np.abs(sample) * has_divided, 0.9, axis=0 if typical.ndim else None)
    with np.errstate(all="ignore"):
        misfits = [np.abs(np.log2(sizes / divisors / typical)) for divisors in (theirs, own)]
    # Signed and unsigned integers differ by a factor of 2 in their divisors, and hold like numbers.
    divisors = np.where(misfits[0] < misfits[1] + 1.01, theirs, own)
    if np.all(divisors == own):
        return array
    log.info("The field's numbers are scaled as those that the priors were made from.")
    dtype = np.result_type(array.dtype, np.float32)
    values = as_floats(values, divisors / has_divided, nodata=nodata, dtype=dtype)
    result = array.copy(deep=False, data=values)
    result.attrs = without_nodata(array.attrs) | {DIVIDED_BY: divisors.tolist()}
    return result if nodata is None else result.assign_attrs(nodata="nan")


def _typical_values(model: xr.Dataset, *, per_channel: bool) -> NDArray[Any] | None:
    """Return how large the values of a model's field were after their division, if it can tell."""
    if model.attrs["manifold"] == "texture":
        # These priors are no values of pixels, but an image of integers fills much of its range.
        return None if np.all(divisors_of(model.attrs) == 1) else np.array(0.25)
    priors = np.abs(as_user_values(model["priors"].values, model.attrs["manifold"]))
    return np.asarray(priors.max(axis=0 if per_channel else None))
