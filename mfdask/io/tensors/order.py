"""Which of six components is which: the order under which the tensors are positive definite."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, WarnedNote, unknown_choice, warn

# Where each entry of the matrix is among the six.
ORDERS = {
    "upper": [[0, 1, 2], [1, 3, 4], [2, 4, 5]],
    "lower": [[0, 1, 3], [1, 2, 4], [3, 4, 5]],
    "diag": [[0, 3, 4], [3, 1, 5], [4, 5, 2]],
}
NO_TENSORS = "none"
_ALIASES = {"fsl": "upper", "ants": "lower", "dipy": "lower", "mrtrix": "diag"}
_SPELLED = {
    "upper": "xx xy xz yy yz zz, as in FSL and NRRD",
    "lower": "xx xy yy xz yz zz, as in ANTs and DIPY",
    "diag": "xx yy zz xy xz yz, as in MRtrix",
}
# The true order of a fit leads by over 40 points, even in an unmasked volume that is half noise.
# Among volumes that are no tensors, the best order leads by a few.
_CLEAR_LEAD = 0.3
_SLIGHT_LEAD = 0.1
_TIE = 0.02


def parse_order(word: str | None) -> str | None:
    if word is None:
        return None
    name = str(word).strip().lower()
    choices = [*ORDERS, *_ALIASES, NO_TENSORS]
    if name not in choices:
        raise unknown_choice("tensor order", word, choices)
    return _ALIASES.get(name, name)


def definite_share(matrices: NDArray[Any]) -> float:
    """The share of these finite, non-zero matrices that are symmetric and positive definite."""
    scaled = matrices / np.abs(matrices).max(axis=(1, 2), keepdims=True)
    symmetric = np.abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) < 1e-4
    return float(np.mean(symmetric & (np.linalg.eigvalsh(scaled)[:, 0] > 1e-12)))


def decide(
    sample: NDArray[Any], given: str | None, expected: str, *, stated: bool
) -> tuple[str, str]:
    """The order of the rows of `sample`, and a sentence on it.

    `given` is the user's word. `expected` is the header's if `stated`, and else the layout's habit.
    """
    if not len(sample):
        order = given or expected
        return order, f"Tensor order {order} ({_SPELLED[order]}), unchecked: all are zero or NaN."
    shares = {name: definite_share(sample[:, index]) for name, index in ORDERS.items()}
    evidence = "positive definite: " + ", ".join(f"{s:.0%} as {n}" for n, s in shares.items())
    doubt = None
    if given:
        order, reason = _check_given(given, shares, evidence), "as given"
    else:
        order, doubt = _infer(shares, expected, stated, evidence)
        reason = "as the header says" if stated and order == expected else "from the data"
        if stated and order != expected:
            reason = f"from the data, against the header's {expected}"
            doubt = (
                f"the header gives the tensor order as {expected}, but the data fits only "
                f"{order} ({evidence}); reading it as {order}"
            )
    note = f"Tensor order {order} ({_SPELLED[order]}), {reason}; {evidence}."
    if doubt is None:
        return order, note
    warn(doubt)
    return order, WarnedNote(note)


def _lead(order: str, shares: dict[str, float]) -> float:
    return shares[order] - max(share for name, share in shares.items() if name != order)


def _check_given(given: str, shares: dict[str, float], evidence: str) -> str:
    if shares[given] < 0.5:
        if _lead(given, shares) <= -_CLEAR_LEAD:
            raise InputError(
                f"the tensors are not in the order {given} ({evidence}); "
                "leave out --tensor-order to have it worked out"
            )
        if shares[given] < _SLIGHT_LEAD:
            raise _no_tensors(evidence)
        warn(f"most voxels hold no valid tensor and count as missing ({evidence})")
    return given


def _infer(
    shares: dict[str, float], expected: str, stated: bool, evidence: str
) -> tuple[str, str | None]:
    """The order, and a warning if it is a guess."""
    best = max(shares, key=shares.__getitem__)
    lead = _lead(best, shares)
    if lead >= _CLEAR_LEAD or (lead >= _SLIGHT_LEAD and shares[best] >= 1 - _TIE):
        return best, None
    margin = _lead(expected, shares)
    if stated and (margin >= _SLIGHT_LEAD or (margin >= -_TIE and shares[expected] >= 0.5)):
        return expected, None
    if margin >= -_TIE and shares[expected] >= 1 - _SLIGHT_LEAD:
        if margin <= _TIE:
            return expected, (
                f"the tensors fit several orders ({evidence}); reading them as {expected}, "
                "which is usual for this layout. Give --tensor-order to be sure"
            )
        return expected, None
    if shares[best] < 0.5:
        raise _no_tensors(evidence)
    raise InputError(
        f"the order of the tensors' components is unclear ({evidence}); "
        "give --tensor-order upper (FSL), lower (ANTs, DIPY) or diag (MRtrix)"
    )


def _no_tensors(evidence: str) -> InputError:
    return InputError(
        f"its six components are not tensors in any order ({evidence}). Fit tensors first; "
        "or, if this is a fit that is mostly background, mask it or give its --tensor-order; "
        f"or give --tensor-order {NO_TENSORS} to read six plain channels"
    )
