"""The variants that a job chooses among, and the pseudo-symmetries that it only points out."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mfdask.crystal.laws import Crystal, equivalent_rotations, simplest_angle_and_axis
from mfdask.crystal.misorientation import align, symmetries
from mfdask.crystal.quaternions import INVERSE
from mfdask.errors import InputError
from mfdask.grain_finding.confusions import Confusion
from mfdask.grain_finding.variant_table import MOST_VARIANTS, Variant, VariantTable, variant_table
from mfdask.microstructure.laws import PhaseLaw


def check_variant_count(laws: Sequence[PhaseLaw], crystals: Sequence[Crystal]) -> None:
    """Refuse pseudo-symmetries that give a phase more variants than can be chosen among."""
    counts = Counter(law.phase for law in laws for _ in law.variants)
    for phase, count in counts.items():
        if count > MOST_VARIANTS:
            raise InputError(
                f"pseudo_symmetry gives {crystals[phase - 1].name} {count} variants, and the limit "
                f"is {MOST_VARIANTS}; name fewer rotations"
            )


def variants_of(
    laws: Sequence[PhaseLaw],
    confusions: Sequence[Confusion],
    crystals: Sequence[Crystal],
    noise: float = 0,
) -> VariantTable | None:
    """Return the variants of the user's laws and of the confused phases, if there are any."""
    classes = [crystal.laue for crystal in crystals]
    variants = [Variant(law.phase, law.phase, each) for law in laws for each in law.variants]
    for true, measured, rotation in confusions:
        if true != measured:
            for source, phase, turn in (
                (true, measured, rotation),
                (measured, true, rotation * INVERSE),
            ):
                turns = equivalent_rotations(turn, classes[source - 1])
                variants += [Variant(source, phase, each) for each in turns]
    return variant_table(variants, classes, noise) if variants else None


def unnamed_pseudo_symmetries(
    laws: Sequence[PhaseLaw], confusions: Sequence[Confusion], crystals: Sequence[Crystal]
) -> list[str]:
    """Return the confusions within a phase that no law covers, as values of the option."""
    symmetry = symmetries([crystal.laue for crystal in crystals])
    names = [crystal.name.casefold() for crystal in crystals]
    texts = []
    for phase, measured, rotation in confusions:
        if phase != measured:
            continue
        is_named = False
        for law in (each for each in laws if each.phase == phase):
            count = len(law.variants)
            targets, phases = np.tile(rotation, (count, 1)), np.full(count, phase)
            is_named |= bool(
                align(law.variants, targets, phases, symmetry)[1].min() < law.tolerance
            )
        crystal = crystals[phase - 1]
        if not is_named and (found := simplest_angle_and_axis(crystal, rotation)):
            angle, axis = found
            name = crystal.name if names.count(names[phase - 1]) == 1 else phase
            texts.append(f"{name}={angle}:{''.join(map(str, axis))}")
    return list(dict.fromkeys(texts))
