"""The twin laws and pseudo-symmetries of a job, as rotations of the map's phases."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.crystal.laws import Crystal, variants
from mfdask.errors import InputError, about, unknown_choice
from mfdask.microstructure.law_texts import Law, parse_law


class PhaseLaw(NamedTuple):
    """One law in one phase. Both are numbered from 1."""

    number: int
    phase: int
    variants: NDArray[np.float64]  # as `mfdask.crystal.laws.variants` returns them
    tolerance: float  # in degrees


def crystals_of(attrs: Mapping[Any, Any], classes: Sequence[str]) -> list[Crystal]:
    """Return a crystal for each Laue class, with what the field's attributes say of its phase."""
    described: list[dict[str, Any]] = [*attrs.get("phases", ()), *[{}] * len(classes)]
    return [
        Crystal(
            name=str(phase.get("name") or f"phase {number}"),
            laue=laue,
            cell=unit_cell(phase.get("lattice") or ()),
            frame=phase.get("crystal_frame") or attrs.get("crystal_frame") or X_ALONG_A,
        )
        for number, (laue, phase) in enumerate(zip(classes, described, strict=False), start=1)
    ]


def resolve_laws(
    option: str, texts: Sequence[str] | None, crystals: Sequence[Crystal]
) -> tuple[PhaseLaw, ...]:
    """Return the laws that the named option gives. One without a phase serves all that it fits."""
    resolved = []
    for number, text in enumerate(texts or (), start=1):
        law = parse_law(option, text)
        with about(f"{option} {text}"):
            of_phases = [
                PhaseLaw(number, phase, variants(crystal, law.angle, law.axis), law.tolerance)
                for phase, crystal in _fitting_phases(law, crystals).items()
            ]
            if not (distinct := [each for each in of_phases if len(each.variants)]):
                raise InputError(
                    "this rotation is a symmetry of the crystal, so it changes nothing"
                )
        resolved += distinct
    return tuple(resolved)


def _fitting_phases(law: Law, crystals: Sequence[Crystal]) -> dict[int, Crystal]:
    phases = dict(enumerate(crystals, start=1))
    if law.phase is not None:
        wanted = law.phase.casefold()
        by_name = {n: each for n, each in phases.items() if each.name.casefold() == wanted}
        phases = by_name or {n: each for n, each in phases.items() if str(n) == wanted}
        if not phases:
            raise unknown_choice("phase", law.phase, [crystal.name for crystal in crystals])
    described = ", ".join(f"{each.name} is {each.laue}" for each in phases.values())
    if law.is_csl and not (phases := {n: each for n, each in phases.items() if each.is_cubic}):
        raise InputError(
            f"CSL types are for cubic phases, but {described}; give an angle and an axis instead"
        )
    if len(law.axis) == 4 and not (
        phases := {n: each for n, each in phases.items() if each.has_hexagonal_axes}
    ):
        raise InputError(f"four indices are for hexagonal axes, but {described}; give three")
    return phases
