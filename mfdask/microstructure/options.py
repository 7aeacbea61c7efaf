"""The options of `grains`."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from mfdask.errors import InputError
from mfdask.microstructure.law_texts import parse_law
from mfdask.options import Options, integer, number, one_of, option

_SECTION = "Finding grains"
_MEASURES = "Measures"
_MAPS = ("kam", "grod")
# The number of a law must fit into one byte.
_MOST_LAWS = 100
# With this as `pseudo_symmetry`, every point keeps the orientation and phase that it was given.
NO_CONFUSION = ["none"]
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


def _texts(given: Any) -> list[str]:
    """Return the texts of an option that takes one text or several."""
    return [str(each).strip() for each in (given if isinstance(given, list | tuple) else [given])]


def _check_maps(_: str, given: Any) -> list[str] | None:
    words = [word for text in _texts(given) for word in text.split(",") if word.strip()]
    wanted = {one_of(_MAPS)("map", word) for word in words}
    return [name for name in _MAPS if name in wanted] or None


def _check_laws(name: str, given: Any) -> list[str] | None:
    texts = list(dict.fromkeys(_texts(given)))
    if len(texts) > _MOST_LAWS:
        raise InputError(f"{name} takes at most {_MOST_LAWS} laws, not {len(texts)}")
    return [parse_law(name, text).text for text in texts] or None


def _check_pseudo_symmetry(name: str, given: Any) -> list[str] | None:
    return (
        NO_CONFUSION
        if [text.lower() for text in _texts(given)] == NO_CONFUSION
        else _check_laws(name, given)
    )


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
    absent: str = option(
        "unindexed",
        metavar="unindexed|empty",
        help="How to treat the cells that an EBSD file does not list: like unindexed points, or as "
        "cells that are never filled.",
        check=one_of(("unindexed", "empty")),
        section=_SECTION,
    )
    zero_angles: str | None = option(
        None,
        metavar="indexed|unindexed",
        default_text="the data decide",
        help="How to treat points with the Euler angles 0, 0, 0, which some programs write where "
        "indexing has failed.",
        check=one_of(("indexed", "unindexed")),
        section=_SECTION,
    )
    pseudo_symmetry: Sequence[str] | None = option(
        None,
        metavar="ANGLE:AXIS",
        help="A rotation that the indexing confuses, such as 60:100 or Forsterite=60:100. Each "
        "point takes the variant that its neighbourhood has. Repeat the flag for several. With "
        "none, wrong phases are not corrected either.",
        check=_check_pseudo_symmetry,
        repeatable=True,
        section=_SECTION,
    )
    maps: Sequence[str] | None = option(
        None,
        metavar="kam,grod",
        help="Add maps of the kernel average misorientation (KAM) and of the grain reference "
        "orientation deviation (GROD).",
        check=_check_maps,
        takes_list=True,
        section=_MEASURES,
    )
    kam_order: int = option(
        1,
        metavar="STEPS",
        flag_type=int,
        help="Neighbour order of the KAM kernel, up to 10: 1 takes the nearest neighbours.",
        check=integer(most=10),
        section=_MEASURES,
    )
    kam_limit: float | None = option(
        None,
        metavar="DEGREES",
        flag_type=float,
        help="KAM leaves out the neighbours with a larger misorientation.",
        check=number(most=180),
        section=_MEASURES,
    )
    twins: Sequence[str] | None = option(
        None,
        metavar="LAW",
        help="Find the boundaries of this law, and the groups of twins. A law is a CSL type such "
        "as sigma3, or an angle and a crystal axis, as in 86.3:11-20 or Magnesium=86.3:11-20. "
        "Repeat the flag for several.",
        check=_check_laws,
        repeatable=True,
        section=_MEASURES,
    )

    def checked(self) -> Self:
        """Return the checked options. A setting of KAM asks for its map too."""
        options = super().checked()
        if options.kam_order == 1 and options.kam_limit is None:
            return options
        return replace(options, maps=_check_maps("maps", ["kam", *(options.maps or ())]))
