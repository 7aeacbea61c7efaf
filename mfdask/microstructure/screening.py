"""The parameters of `grains` as a user gives them, checked."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from mfdask.errors import InputError, about, real_number, unknown_choice, whole_number
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.inputs import Input

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_CONDITION = re.compile(
    r"\s*([^<>=]+?)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
)
# The work on a pixel grows with the square or cube of the last two.
_LIMITS = {"threshold": 180, "smoothing": 5, "max_gap": 50}


@dataclass(frozen=True)
class GrainMethod:
    """`mfdask.grains` describes each."""

    threshold: float = 5.0
    min_size: int = 5
    smoothing: float = 1.2
    quality: str | None = None
    max_gap: int = 6

    def checked(self) -> "GrainMethod":
        """The same, with every value valid and of its plain type."""
        method = GrainMethod(
            real_number("threshold", self.threshold),
            whole_number("min_size", self.min_size),
            real_number("smoothing", self.smoothing, zero=True),
            self.quality,
            whole_number("max_gap", self.max_gap, least=0),
        )
        for name, limit in _LIMITS.items():
            if getattr(method, name) > limit:
                raise InputError(f"{name} must be at most {limit}, not {getattr(method, name):g}")
        method.conditions()
        return method

    def conditions(self) -> list[tuple[str, Callable[[Any, Any], Any], float]]:
        conditions = []
        for text in [] if self.quality is None else str(self.quality).split(","):
            if not (match := _CONDITION.fullmatch(text)):
                raise InputError(
                    f"quality must say what a good point has, as in 'ci>0.1' or 'mad<1.2,bc>40', "
                    f"not {self.quality!r}; in a shell it needs the quotes"
                )
            conditions.append((match[1].lower(), _COMPARISONS[match[2]], float(match[3])))
        return conditions

    def screened(self, source: Input) -> Input:
        """The input, with the points that fail the quality limit as unindexed."""
        columns = {
            str(name).lower(): coord
            for name, coord in source.array.coords.items()
            if set(coord.dims) == set(source.dims) and name != "mask" and coord.dtype.kind in "biuf"
        }
        values = source.field.values
        for name, passes, limit in self.conditions():
            with about(source.name):
                if not columns:
                    raise InputError(f"it has no quality columns, so no {name}")
                if name not in columns:
                    raise unknown_choice("quality", name, columns)
            column = as_dask(columns[name].transpose(*source.dims), len(source.dims))
            good = passes(column.rechunk(values.chunks[:-1]), limit)
            values = da.where(good[..., None], values, np.zeros((), values.dtype))
        return replace(source, field=replace(source.field, values=values))
