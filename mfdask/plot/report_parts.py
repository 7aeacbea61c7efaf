"""What a product puts into a report. All of it is plain text, which the template escapes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mfdask.io.table_arrays import take_rows

MAX_ROWS = 100


class Picture(NamedTuple):
    title: str
    view: str


class Table(NamedTuple):
    title: str
    columns: Mapping[str, Iterable[Any]]  # by their headings


class Advice(NamedTuple):
    title: str
    text: str
    option: str = ""  # the flag with which the text ends


@dataclass(frozen=True)
class Report:
    numbers: Mapping[str, str] = field(default_factory=dict)  # for the top, by their captions
    sections: Sequence[Picture | Table] = ()
    remark: str = ""  # for the line under the title
    advice: Sequence[Advice] = ()
    findings: Collection[str] = ()  # the attributes of the result that are not parameters


def heading(name: str, unit: object) -> str:
    return f"{name} ({str(unit).replace('^2', '²').replace('^3', '³')})" if unit else name


def columns_of(result: xr.Dataset, names: Mapping[str, str], rows: Any) -> dict[str, Sequence[Any]]:
    """Return some rows of those variables in `names` that the result has, by their headings."""
    columns = {}
    for variable, name in names.items():
        if variable in result:
            title = heading(name, result[variable].attrs.get("units", ""))
            columns[title] = take_rows(result.variables[variable], rows).tolist()
    return columns


def listed_rows(largest: Any, count: int, noun: str) -> tuple[Any, str]:
    """Return which of `count` regions a table lists, and the title of that table."""
    if count <= MAX_ROWS:
        return np.arange(count), noun.capitalize()
    return largest[:MAX_ROWS], f"The {MAX_ROWS} largest of {count:,} {noun}"
