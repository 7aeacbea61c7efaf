"""Which phase of a map is the child, and which is the parent."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mfdask.errors import InputError, about, unknown_choice
from mfdask.io.ebsd.frames import phases_of
from mfdask.io.ebsd.phases import Phase
from mfdask.jobs.inputs import Input
from mfdask.manifolds import Orientation
from mfdask.reconstruction.options import NEW_PHASE, ParentOptions, parse_relationship

_AUSTENITE = Phase(0, "Austenite", "m-3m", (3.6, 3.6, 3.6, 90, 90, 90), space_group=225)
_BETA = Phase(0, "Beta", "m-3m", (3.3, 3.3, 3.3, 90, 90, 90), space_group=229)
_OTHER = Phase(0, "Parent", "m-3m")
# For a named relationship: the space group of the child, and the parent that a map may lack.
_USUAL = dict.fromkeys(("ks", "nw", "gt"), (229, _AUSTENITE)) | {"burgers": (194, _BETA)}
# Many files state no space group, but these words in the name of a cubic phase tell it.
_WORDS = {
    225: "fcc|austenit|gamma|\N{GREEK SMALL LETTER GAMMA}",
    229: "bcc|ferrit|martensit|bainit|alpha|beta|[αβ]",
}
# The edge a of such a parent over that of its child, if the atoms keep their volume.
_EDGE_RATIOS, _EDGE_TOLERANCE = {225: 1.26, 229: 1.12}, 0.06
# A hexagonal phase of another name may be a carbide in steel.
_BURGERS_WORDS = re.compile(r"\b(ti|zr|zirc|alpha)", re.IGNORECASE)


class Transformation(NamedTuple):
    """What has turned into what. Phases count from 1."""

    relationship: str
    parent: int
    child: int
    is_new: bool  # whether the map lacks the parent phase


def with_parent_phase(source: Input, options: ParentOptions) -> tuple[Input, Transformation]:
    """Choose the relationship and the two phases, and add the parent phase if the map lacks it."""
    manifold, attrs = source.field.manifold, source.array.attrs
    assert isinstance(manifold, Orientation)
    described = {"manifold": "orientation", "manifold_settings": manifold.settings()}
    with about(source.name):
        phases = phases_of(source.array.assign_attrs(described))
        given = _named(options.child_phase, phases)
        text = options.relationship or _usual_relationship([given] if given else phases)
        in_parent, in_child = parse_relationship(text)
        child_group, added = _USUAL.get(text, (None, _OTHER))
        is_new = (options.parent_phase or "").lower() == NEW_PHASE
        parent = None if is_new else _named(options.parent_phase, phases)
        if not given and child_group == 229:
            _check_cubic(phases)
        choose_child = partial(_choose, "child", indices=len(in_child.plane), group=child_group)
        child = given or choose_child([p for p in phases if p != parent]) or choose_child(phases)
        if child is None:
            raise InputError(
                f"no phase suits the child of the relationship {text}, since {_listed(phases)}; "
                "give another --relationship, or --child-phase"
            )
        if not (parent or is_new):
            others = [each for each in phases if each != child]
            if added.space_group:
                others = [each for each in others if _may_be_parent(each, child, added.space_group)]
            parent = _choose("parent", others, len(in_parent.plane), added.space_group)
        if parent == child:
            raise InputError(f"{child.title} cannot be both the parent and the child phase")
    if parent:
        return source, Transformation(text, parent.number, child.number, is_new=False)
    manifold = Orientation([*manifold.symmetry, "m-3m"], manifold.phase_distance)
    entries = [*attrs.get("phases", ())][: len(phases)]
    entries += [each.as_attribute("") for each in phases[len(entries) :]]
    number = max(len(phases), *(int(each.get("number") or 0) for each in entries)) + 1
    entries.append(replace(added, number=number).as_attribute(str(child.frame)))
    source = replace(
        source,
        array=source.array.assign_attrs(phases=entries, manifold_settings=manifold.settings()),
        field=replace(source.field, manifold=manifold),
    )
    return source, Transformation(text, len(phases) + 1, child.number, is_new=True)


def _check_cubic(phases: Sequence[Phase]) -> None:
    """Refuse steel whose only martensite is tetragonal, as its austenite would become the child."""
    if any(_index_count(each) == 3 and _space_group(each) != 225 for each in phases):
        return
    for each in phases:
        if str(each.laue).startswith("4/"):
            raise InputError(
                f"{each.title} is {each.laue}, but the relationship is for a cubic child; to treat "
                f"it as cubic, give --symmetry m-3m --child-phase {each.number}"
            )


def _listed(phases: Sequence[Phase]) -> str:
    return ", ".join(f"{each.title} is {each.laue}" for each in phases)


def _named(text: str | None, phases: Sequence[Phase]) -> Phase | None:
    if text is None:
        return None
    by_name = [each for each in phases if each.title.casefold() == text.casefold()]
    found = by_name or [each for each in phases if str(each.number) == text]
    if not found:
        raise unknown_choice("phase", text, [each.title for each in phases])
    if len(found) > 1:
        raise InputError(f"several phases are called {text}; give the number of one, from 1")
    return found[0]


def _index_count(phase: Phase) -> int:
    """Return the number of a plane's indices in a cubic or a hexagonal phase, and else 0."""
    return {"m-": 3, "6/": 4}.get(str(phase.laue)[:2], 0)


def _usual_relationship(phases: Sequence[Phase]) -> str:
    if any(_index_count(each) == 4 and _BURGERS_WORDS.search(each.name) for each in phases):
        return "burgers"
    counts = {_index_count(each) for each in phases} - {0}
    if len(counts) != 1:
        raise InputError(
            f"the phases do not tell the relationship, since {_listed(phases)}; give "
            "--relationship, such as ks for steel or burgers for titanium"
        )
    return "ks" if counts == {3} else "burgers"


def _space_group(phase: Phase) -> int | None:
    by_name = (group for group, words in _WORDS.items() if re.search(words, phase.name.lower()))
    return phase.space_group or next(by_name, None)


def _may_be_parent(phase: Phase, child: Phase, group: int) -> bool:
    """Return whether a phase suits a parent of this space group. Many precipitates have it too."""
    if _space_group(phase) not in (None, group):
        return False
    if re.search(_WORDS[group], phase.name.lower()) or not (phase.lattice and child.lattice):
        return True
    ours, theirs = phase.lattice[0], child.lattice[0]
    # Files that lack the cells state an edge of 1, or one cell for all phases.
    if 1 in (ours, theirs) or ours == theirs:
        return True
    return math.isclose(ours / theirs, _EDGE_RATIOS[group], rel_tol=_EDGE_TOLERANCE)


def _choose(role: str, phases: Sequence[Phase], indices: int, group: int | None) -> Phase | None:
    """Return the one phase that has planes with this number of indices, and if needed the group."""
    suiting = [each for each in phases if _index_count(each) == indices]
    if group:
        known = [each for each in suiting if _space_group(each) == group]
        suiting = known or [each for each in suiting if not _space_group(each)] or suiting
    if len(suiting) > 1:
        choices = ", ".join(f"{each.number} ({each.title})" for each in suiting)
        raise InputError(f"several phases may be the {role}; give --{role}-phase, one of {choices}")
    return suiting[0] if suiting else None
