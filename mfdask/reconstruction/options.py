"""The options of `parents`, and the text of an orientation relationship."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from mfdask.errors import InputError
from mfdask.microstructure.law_texts import parse_indices
from mfdask.microstructure.options import GrainOptions
from mfdask.options import number, option

_SECTION = "Finding parents"
# With this as `parent_phase`, the parents get a phase that the map does not have.
NEW_PHASE = "new"
_NAMED = {
    "ks": "(111)[-101]=(011)[-1-11]",
    "nw": "(111)[-1-12]=(011)[0-11]",
    "gt": "(111)[-12,-5,17]=(011)[-7,-17,17]",
    "burgers": "(110)[-11-1]=(0001)[2-1-10]",
}
_PLANE = re.compile(r"[({]([^(){}]*)[)}]")
_DIRECTION = re.compile(r"[\[<⟨]([^\[\]<>⟨⟩]*)[\]>⟩]")
_BETWEEN = re.compile(r"[\s,;=|/∥]*")


class Parallels(NamedTuple):
    """The indices of the plane and of the direction in it that one phase has parallel."""

    plane: tuple[int, ...]
    direction: tuple[int, ...]


def parse_relationship(text: str) -> tuple[Parallels, Parallels]:
    """Return what is parallel in the parent and in the child."""
    spelt = _NAMED.get(text, text).replace("−", "-")
    planes, directions = (
        list(map(parse_indices, each.findall(spelt))) for each in (_PLANE, _DIRECTION)
    )
    rest = _DIRECTION.sub("", _PLANE.sub("", spelt))
    if not (
        len(planes) == len(directions) == 2
        and all(planes + directions)
        and _BETWEEN.fullmatch(rest)
    ):
        raise InputError(
            f"relationship must be one of {', '.join(_NAMED)}, or a plane and a direction of the "
            f"parent and then of the child, as in '{_NAMED['ks']}', and not {text!r}"
        )
    parent, child = map(Parallels, planes, directions)
    for phase, (plane, direction) in {"parent": parent, "child": child}.items():
        if len(plane) != len(direction):
            problem = "needs the same number of indices for its plane and its direction"
        elif len(plane) == 4 and (sum(plane[:3]) != 0 or sum(direction[:3]) != 0):
            problem = "has four indices, of which the first three must add up to 0"
        elif sum(h * u for h, u in zip(plane, direction, strict=True)):
            problem = "has a direction that does not lie in its plane"
        else:
            continue
        raise InputError(f"relationship {text}: the {phase} {problem}")
    return parent, child


def _check_relationship(_: str, given: Any) -> str:
    text = str(given).strip().lower()
    parse_relationship(text)
    return text


def _text(_: str, given: Any) -> str:
    return str(given).strip()


@dataclass(frozen=True)
class ParentOptions(GrainOptions):
    """The options of `grains`, and those that only `parents` has."""

    threshold: float = option(
        3.0,
        metavar="DEGREES",
        flag_type=float,
        help="The threshold angle for the boundaries between children.",
        check=number(most=180),
        section=_SECTION,
    )
    relationship: str | None = option(
        None,
        metavar="NAME",
        default_text="ks for cubic phases, burgers for hexagonal ones",
        help="The orientation relationship from which the fit starts: ks, nw, gt, burgers, or the "
        f"parallel planes and directions of parent and child, as in '{_NAMED['ks']}'.",
        check=_check_relationship,
        in_identity=False,
        section=_SECTION,
    )
    fit_relationship: bool = option(
        True, help="Fit the relationship to the boundaries of the map.", section=_SECTION
    )
    child_phase: str | None = option(
        None,
        metavar="PHASE",
        default_text="the one that suits the relationship",
        help="The name or number of the phase that the transformation has made.",
        check=_text,
        section=_SECTION,
    )
    parent_phase: str | None = option(
        None,
        metavar="PHASE",
        default_text=f"the one that suits the relationship, or else {NEW_PHASE}",
        help=f"The name or number of the retained parent phase, or {NEW_PHASE} to add a cubic one.",
        check=_text,
        section=_SECTION,
    )
    parent_threshold: float | None = option(
        None,
        metavar="DEGREES",
        flag_type=float,
        default_text="6 to 10, by the scatter of the children",
        help="Neighbours whose parents differ by less than this belong to one parent grain. The "
        "limit is 20.",
        check=number(most=20),
        section=_SECTION,
    )
