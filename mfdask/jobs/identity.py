"""The identity of a job is everything that decides a number in its result.

A job accepts a checkpoint or a result as its own only if the identities are equal. A stored
identity may come from an earlier release, and lack some keys. A missing option then counts as its
default. A missing fact about the input is worked out from what was stored. If that is impossible,
the fact is not compared.
"""

import hashlib
import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.results import to_json
from mfdask.manifolds import Manifold, Product
from mfdask.options import Options

# The attributes of a field that place it in space, or reach a table or an exported file.
_GEOMETRY = ("affine", "tensor_to_world", "step", "crystal_frame")
_TIMES_AND_NAMES = "time_or_name_of_a_coordinate_digest"
# A user's own manifold is tried on this many points and priors.
_PROBED_POINTS = 512
_PROBED_PRIORS = 8
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Identity:
    """The options of a job, and the facts about its input, as plain JSON.

    Keys that end in ``_digest`` hold checksums. Keys that end in ``_probe`` hold lists of numbers,
    which are compared with a tolerance. Messages name such keys, but do not show their values.
    """

    values: Mapping[str, Any]
    defaults: Mapping[str, Any] = field(default_factory=dict)  # for keys that a stored one lacks

    @classmethod
    def of_options(cls, options: Options) -> "Identity":
        """Return the identity that a group of checked options makes."""
        return cls({}).with_options(
            options.for_identity(), type(options)().checked().for_identity()
        )

    def __or__(self, other: "Identity") -> "Identity":
        return Identity({**self.values, **other.values}, {**self.defaults, **other.defaults})

    def with_facts(self, **facts: Any) -> "Identity":
        """Add facts about the input, which have no default."""
        return replace(self, values={**self.values, **to_json(facts)})

    def with_options(self, values: Mapping[str, Any], defaults: Mapping[str, Any]) -> "Identity":
        """Add options. One that `defaults` does not name has the default None."""
        return Identity(
            {**self.values, **to_json(values)},
            {**self.defaults, **to_json({key: defaults.get(key) for key in values})},
        )

    def difference(self, stored: Mapping[str, Any]) -> str:
        """Say how this job differs from a stored one. The text is empty if it does not."""
        before = {**self.defaults, **stored}
        for key, value in self.values.items():
            if key in before and not _is_same(key, before[key], value):
                if key.endswith(("_digest", "_probe")):
                    return f"the {key.rpartition('_')[0].replace('_', ' ')} has changed"
                return f"{key} was {before[key]}, and is now {value}"
        return ""


def _is_same(key: str, before: Any, now: Any) -> bool:
    if key.endswith("_probe") and before is not None and now is not None:
        # The last bits of a user's own arithmetic can differ between machines.
        return len(before) == len(now) and np.allclose(
            np.array(before, float), np.array(now, float), rtol=1e-5, atol=0, equal_nan=True
        )
    return bool(before == now)


def digest_of(content: Any) -> str:
    """Return a short digest of anything that `to_json` turns into JSON."""
    return hashlib.sha256(json.dumps(to_json(content), sort_keys=True).encode()).hexdigest()[:16]


def in_slabs(array: xr.DataArray | xr.Variable) -> Iterable[NDArray[Any]]:
    """Yield the values of a possibly lazy array, a few megabytes at a time."""
    if not array.ndim:
        yield np.atleast_1d(array.values)
        return
    rows = max(_VALUES_AT_ONCE * len(array) // max(array.size, 1), 1)
    for start in range(0, len(array), rows):
        slab = array[start : start + rows]
        yield slab.values if slab.chunks is None else slab.data.compute(scheduler="threads")


def geometry_facts(
    dims: Iterable[Hashable], coords: Mapping[Hashable, xr.Variable], attrs: Mapping[Any, Any]
) -> dict[str, Any]:
    """Return the facts that place a grid in space: they decide lengths, volumes and positions."""
    lengths = hashlib.sha256()
    others = hashlib.sha256()
    for name in sorted(coords, key=str):
        coord = coords[name]
        units = coord.attrs.get("units")
        # Units such as "days since 2020-01-01" mark a time.
        is_length = coord.dtype.kind in "iuf" and " since " not in str(units)
        digest = lengths if is_length else others
        digest.update(ascii((name, coord.dims, units)).encode())
        for values in in_slabs(coord):
            digest.update(
                values.astype("<f8").tobytes() if is_length else digest_of(values).encode()
            )
    return {
        "grid_dims": list(dims),
        "spacing_or_origin_digest": lengths.hexdigest()[:16],
        _TIMES_AND_NAMES: others.hexdigest()[:16],
        "position_in_space_digest": digest_of([attrs.get(key) for key in _GEOMETRY]),
        "list_of_phases_digest": digest_of(attrs.get("phases")),
    }


def manifold_facts(
    manifold: Manifold, points: NDArray[Any], priors: NDArray[Any] | None
) -> dict[str, Any]:
    """Return what tells this manifold from others of the same name.

    A user's class need not report its parameters, and its code can be edited. So it is also asked
    for some distances and means on a sample of `points`, and its answers become a fact.
    """
    facts: dict[str, Any] = {"manifold_class": type(manifold).__qualname__}
    if _is_built_in(manifold):
        return facts
    points = points[:_PROBED_POINTS]
    bases = (points if priors is None else priors)[:_PROBED_PRIORS]
    distances = np.asarray(manifold.distance(points, bases), np.float64)
    answers = [manifold.unit, *np.where(np.isfinite(distances), distances, 0).sum(axis=0).flat]
    if priors is None:
        answers.append(np.abs(manifold.mean(points)).sum())
    if type(manifold).log is not Manifold.log and not isinstance(manifold, Product):
        vectors = manifold.log(points, bases[0])
        answers += [np.abs(vectors).sum(), np.abs(manifold.exp(vectors[-1], bases[0])).sum()]
    return facts | {"manifold_probe": [float(answer) for answer in answers]}


def _is_built_in(manifold: Manifold) -> bool:
    """Return whether a manifold, and every part of it, is a class of mfdask."""
    parts = manifold.parts if isinstance(manifold, Product) else []
    ours = type(manifold).__module__.startswith("mfdask.")
    return ours and all(_is_built_in(part) for part, _ in parts)


def identity_of_result(result: xr.Dataset) -> dict[str, Any]:
    """Return a result's identity, with the facts that earlier releases did not record."""
    if "grid_dims" in result.attrs:
        return dict(result.attrs)
    dims = result["labels"].dims
    coords = {
        name: coord.variable for name, coord in result["labels"].coords.items() if name != "mask"
    }
    facts = geometry_facts(dims, coords, result.attrs.get("input_attrs", {}))
    # Storing changes the type of such coordinates, so they cannot be compared afterwards.
    del facts[_TIMES_AND_NAMES]
    numbers = result["label"].values if "prior_label" in result else None
    return dict(to_json({**facts, "class_numbers": numbers, **result.attrs}))


def identity_of_checkpoint(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's identity, with the facts that earlier releases did not record."""
    return {"class_numbers": record.get("priors", {}).get("numbers"), **record["identity"]}
