"""Finding the order in which a file stores the six components of its tensors.

A sample of voxels is read in each possible order. The right order is the one in which they are
positive definite. The *lead* of an order is its fraction of positive definite tensors, minus the
largest such fraction among the other orders.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, WarnedNote, unknown_choice, warn

# For each order, this gives the position of each matrix entry among the six components.
ORDERS = {
    "upper": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "lower": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "diag": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
}
NO_TENSORS = "none"
_ALIASES = {"fsl": "upper", "ants": "lower", "dipy": "lower", "mrtrix": "diag"}
_DESCRIPTIONS = {
    "upper": "xx xy xz yy yz zz, as in FSL and NRRD",
    "lower": "xx xy yy xz yz zz, as in ANTs and DIPY",
    "diag": "xx yy zz xy xz yz, as in MRtrix",
}
# For fitted tensors the true order leads by over 0.4, even in an unmasked volume that is half
# noise. For volumes that are not tensors, the best order leads by a few hundredths.
_CLEAR_LEAD = 0.3
_SLIGHT_LEAD = 0.1
_TIE = 0.02


def parse_order(word: str | None) -> str | None:
    """Return the key of `ORDERS`, or `NO_TENSORS`, that a value of --tensor-order stands for."""
    if word is None:
        return None
    name = str(word).strip().lower()
    choices = [*ORDERS, *_ALIASES, NO_TENSORS]
    if name not in choices:
        raise unknown_choice("tensor order", word, choices)
    return _ALIASES.get(name, name)


def definite_fraction(matrices: NDArray[Any]) -> float:
    """Return the fraction of finite, non-zero matrices that are symmetric and positive definite."""
    scaled = matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)
    symmetric = np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) < 1e-4
    return float(np.mean(symmetric & (np.linalg.eigvalsh(scaled)[:, 0] > 1e-12)))


def choose_order(
    voxels: NDArray[Any], *, given: str | None, expected: str, in_header: bool, searched_whole: bool
) -> tuple[str, str]:
    """Return the order of the components of `voxels`, of shape (n, 6), and a note on the choice.

    `given` is the order that the user gave, if any. `expected` is the order that the header states
    if `in_header`, and otherwise the one that is usual for the layout of the file.
    `searched_whole` says whether all voxels were read before `voxels` was left empty.
    """
    if not len(voxels):
        order = given or expected
        which = "all voxels" if searched_whole else "all voxels in a sample"
        note = (
            f"Tensor order {order} ({_DESCRIPTIONS[order]}) is not checked, because {which} are "
            "zero or NaN."
        )
        if searched_whole or given or in_header:
            return order, note
        warn(
            f"{which} are zero or NaN, so the tensors are read as {order}, which is usual for this "
            "layout; give --tensor-order to be sure"
        )
        return order, WarnedNote(note)
    fractions = {name: definite_fraction(voxels[:, index]) for name, index in ORDERS.items()}
    warning = None
    if given:
        _check_given_order(given, fractions)
        order = given
        reason = "as given"
    else:
        order, warning = _infer_order(fractions, expected, in_header)
        if not in_header:
            reason = "from the data"
        elif order == expected:
            reason = "as the header says"
        else:
            reason = f"from the data, although the header says {expected}"
            warning = (
                f"the header gives the tensor order as {expected}, but the data fits only "
                f"{order} ({_evidence(fractions)}); it is read as {order}"
            )
    note = f"Tensor order {order} ({_DESCRIPTIONS[order]}), {reason}; {_evidence(fractions)}."
    if warning is None:
        return order, note
    warn(warning)
    return order, WarnedNote(note)


def _evidence(fractions: dict[str, float]) -> str:
    """Return the fraction of positive definite tensors in each order, as a part of a message."""
    parts = [f"{fraction:.0%} as {order}" for order, fraction in fractions.items()]
    return f"positive definite: {', '.join(parts)}"


def _lead(order: str, fractions: dict[str, float]) -> float:
    best_other = max(fraction for other, fraction in fractions.items() if other != order)
    return fractions[order] - best_other


def _check_given_order(given: str, fractions: dict[str, float]) -> None:
    """Refuse an order that the data contradicts, and warn if few tensors are valid in it."""
    if fractions[given] >= 0.5:
        return
    if _lead(given, fractions) <= -_CLEAR_LEAD:
        raise InputError(
            f"the tensors are not in the order {given} ({_evidence(fractions)}); "
            "leave out --tensor-order to let mfdask find the order"
        )
    if fractions[given] < _SLIGHT_LEAD:
        raise _not_tensors_error(fractions)
    warn(f"most voxels hold no valid tensor and count as missing ({_evidence(fractions)})")


def _infer_order(
    fractions: dict[str, float], expected: str, in_header: bool
) -> tuple[str, str | None]:
    """Return the order that the data supports, and a warning if it is a guess."""
    best = max(fractions, key=lambda order: fractions[order])
    best_lead = _lead(best, fractions)
    if best_lead >= _CLEAR_LEAD or (best_lead >= _SLIGHT_LEAD and fractions[best] >= 1 - _TIE):
        return best, None
    expected_lead = _lead(expected, fractions)
    is_among_best = expected_lead >= -_TIE
    if in_header and (
        expected_lead >= _SLIGHT_LEAD or (is_among_best and fractions[expected] >= 0.5)
    ):
        return expected, None
    if is_among_best and fractions[expected] >= 1 - _SLIGHT_LEAD:
        if expected_lead <= _TIE:
            return expected, (
                f"the tensors fit several orders ({_evidence(fractions)}), and are read as "
                f"{expected}, which is usual for this layout; give --tensor-order to be sure"
            )
        return expected, None
    if fractions[best] < 0.5:
        raise _not_tensors_error(fractions)
    raise InputError(
        f"the order of the tensors' components is unclear ({_evidence(fractions)}); "
        "give --tensor-order upper (FSL), lower (ANTs, DIPY) or diag (MRtrix)"
    )


def _not_tensors_error(fractions: dict[str, float]) -> InputError:
    return InputError(
        f"the six components are not tensors in any order ({_evidence(fractions)}). If these are "
        "diffusion-weighted images, fit tensors first. If this is a fit that is mostly background, "
        "mask it or give its --tensor-order. To read six plain channels, give "
        f"--tensor-order {NO_TENSORS}"
    )
