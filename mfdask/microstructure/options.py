"""The options of `grains`."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mfdask.errors import InputError
from mfdask.options import Options, integer, number, option

_SECTION = "Finding grains"
_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_CONDITION = re.compile(
    r"\s*([^<>=]+?)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
)


class QualityCondition(NamedTuple):
    """One part of the option `quality`, such as ``ci>0.1``."""

    column: str
    compare: Callable[[Any, Any], Any]
    limit: float


def parse_quality(quality: str | None) -> list[QualityCondition]:
    """Return the conditions that a point must meet to count as indexed."""
    conditions = []
    for text in [] if quality is None else str(quality).split(","):
        if not (match := _CONDITION.fullmatch(text)):
            raise InputError(
                "quality must be a condition that good points meet, such as 'ci>0.1' or "
                f"'mad<1.2,bc>40', not {quality!r}; in a shell, put it in quotes"
            )
        column, sign, limit = match.groups()
        conditions.append(QualityCondition(column.lower(), _COMPARISONS[sign], float(limit)))
    return conditions


def _check_quality(_: str, quality: Any) -> Any:
    parse_quality(quality)
    return quality


@dataclass(frozen=True)
class GrainOptions(Options):
    """The options of `grains`. Each can change the result, so each is part of the job's identity.

    `smoothing` and `max_gap` have limits because the work on a pixel grows with their square, and
    in a volume with their cube.
    """

    threshold: float = option(
        5.0,
        metavar="DEGREES",
        flag_type=float,
        help="The grain boundary threshold angle. Values from 2 to 15 are usual.",
        check=number(most=180),
        section=_SECTION,
    )
    min_size: int = option(
        5,
        metavar="PIXELS",
        flag_type=int,
        help="A grain with fewer pixels joins the neighbour with which it has the longest "
        "boundary.",
        check=integer(),
        section=_SECTION,
    )
    smoothing: float = option(
        1.2,
        metavar="PIXELS",
        flag_type=float,
        help="The length over which a boundary is straightened where it runs through unindexed or "
        "misindexed points. The limit is 5.",
        check=number(zero=True, most=5),
        section=_SECTION,
    )
    quality: str | None = option(
        None,
        metavar="CONDITION",
        help="Treat points as unindexed unless they meet this condition, such as 'ci>0.1' or "
        "'mad<1.2,bc>40'.",
        check=_check_quality,
        section=_SECTION,
    )
    max_gap: int = option(
        6,
        metavar="PIXELS",
        flag_type=int,
        help="The widest unindexed gap that is filled. Wider ones, such as pores, stay empty. The "
        "limit is 50.",
        check=integer(least=0, most=50),
        section=_SECTION,
    )
