"""Parsing of option values such as ``gaussian:0.5,size=3`` and ``cover:10``."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mfdask.errors import InputError, unknown_choice

T = TypeVar("T")


def split_kind(spec: str) -> tuple[str, str]:
    """Split a value into its kind and its settings: ``Uniform:5`` gives ``("uniform", "5")``."""
    kind, _, rest = spec.partition(":")
    return kind.strip().lower(), rest.strip()


def is_prior_spec(text: str, folder: str | os.PathLike[str] = "") -> bool:
    """Return whether priors are given as a number, ``cube:N`` or ``cover:R``, and not as a file."""
    kind, setting = split_kind(text)
    number = setting if kind in ("cube", "cover") else text.strip()
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", number):
        return True
    return kind in ("cube", "cover") and not os.path.lexists(Path(folder, text))


def parse_settings(text: str, names: Sequence[str]) -> dict[str, str]:
    """Parse ``name=value`` pairs that are separated by commas, and refuse names not in `names`.

    The first item may be a value without a name. It then belongs to the first of `names`.
    """
    found: dict[str, str] = {}
    for position, item in enumerate(text.split(",") if text else ()):
        name, equals, value = (part.strip() for part in item.lower().partition("="))
        if not equals:
            if position > 0:
                raise InputError(
                    f"expected name=value after the comma, not {item!r}; "
                    "decimals take a point (0.5), and an x separates the values per axis (3x5x5)"
                )
            name, value = names[0], name
        if name not in names:
            raise unknown_choice("setting", name, names)
        if name in found:
            raise InputError(f"{name} is given twice")
        found[name] = value
    return found


def per_axis(name: str, given: Any, ndim: int, read: Callable[[str, Any], T]) -> tuple[T, ...]:
    """Return one value for each of `ndim` axes, from a number, a sequence or text like ``3x5x5``.

    A single value applies to all axes. `read(name, value)` checks and converts each value.
    """
    if isinstance(given, str):
        given = re.split(r"[x×,]", given.lower())
    values = tuple(read(name, v) for v in (given if hasattr(given, "__len__") else [given]))
    if len(values) not in (1, ndim):
        raise InputError(
            f"{name} has {len(values)} values, but the grid has {ndim} axes; give one value, or "
            "one for each axis"
        )
    return values * (ndim // len(values))


def is_scheduler_file(scheduler: Any) -> bool:
    """Return whether the option `scheduler` names a file, and not a kind or an address."""
    if not isinstance(scheduler, str):
        return isinstance(scheduler, os.PathLike)
    has_folder = "://" not in scheduler and ("/" in scheduler or "\\" in scheduler)
    return has_folder or scheduler.lower().endswith(".json")
