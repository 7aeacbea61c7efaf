"""A field's orientations in another program's terms: its crystal frames, and Euler angles."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR, UnitCell, cell_basis, unit_cell
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import laue_class
from mfdask.errors import InputError, format_shape
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.phases import Phase

if TYPE_CHECKING:
    import xarray as xr

HEXAGONAL_CELL = (1.0, 1.0, 1.0, 90.0, 90.0, 120.0)
_ORTHOGONAL_CELL = (1.0, 1.0, 1.0, 90.0, 90.0, 90.0)


def phases_of(field: "xr.DataArray") -> list[Phase]:
    """The phases of an orientation field, numbered from 1, each with its class and its frame."""
    symmetry = field.attrs.get("manifold_settings", {}).get("symmetry")
    if field.attrs.get("manifold") != "orientation" or not symmetry:
        raise InputError("only orientations with a known symmetry make an EBSD map")
    if field.ndim not in (3, 4) or field.shape[-1] not in (4, 5) or not field.size:
        raise InputError(
            f"a map of quaternions has 2 or 3 axes, not shape {format_shape(field.shape)}"
        )
    return _declared(field.attrs, symmetry)


def _declared(attrs: Mapping[Any, Any], symmetry: str | Sequence[str]) -> list[Phase]:
    classes = [
        laue_class(s) for s in (symmetry.split(",") if isinstance(symmetry, str) else symmetry)
    ]
    records: list[Any] = [*(attrs.get("phases") or ()), *[{}] * len(classes)]
    usual = attrs.get("crystal_frame")
    return [
        Phase(
            number,
            phases.tidy(str(record.get("name") or "")),
            laue,
            unit_cell(record.get("lattice") or ()),
            phases.space_group(record.get("space_group")),
            record.get("crystal_frame")
            or usual
            or (X_ALONG_A_STAR if laue == "-3m:y" else X_ALONG_A),
        )
        for number, (laue, record) in enumerate(zip(classes, records, strict=False), 1)
    ]


def overridden(attrs: Mapping[Any, Any], option: str) -> list[str]:
    """Each phase's Laue class under ``--symmetry``, for a field whose attributes list its phases.

    One class serves all phases. Where the option names no two-fold axis, a phase keeps its own,
    or gets the one that its cell and its crystal frame imply.
    """
    own, classes = attrs["manifold_settings"]["symmetry"], phases.split_symmetry(option)
    declared = _declared(attrs, own)
    if len(classes) == 1:
        classes *= len(declared)
    result = []
    for phase, given in zip_longest(declared[: len(classes)], classes):
        phase = phase or Phase(0, "", None, frame=X_ALONG_A)
        kept = given == str(phase.laue).partition(":")[0]
        result.append(phases.with_axis(phase if kept else replace(phase, laue=given), X_ALONG_A))
    return result


def in_frames(
    declared: list[Phase], frame_of: Callable[[str | None], str]
) -> tuple[list[Phase], NDArray[np.float64]]:
    """The phases in the frame that `frame_of` gives for their class, each with a lattice.

    Also the quaternions that multiply their orientations on the right to match.
    """
    from scipy.spatial.transform import Rotation

    moved, turns = [], []
    for phase in declared:
        laue, frame = str(phase.laue), frame_of(phase.laue)
        cell = cell_of(phase)
        change = cell_basis(cell, str(phase.frame)) @ np.linalg.inv(cell_basis(cell, frame))
        turns.append(Rotation.from_matrix(change).as_quat(scalar_first=True))
        if frame != phase.frame:
            laue = {"-3m:x": "-3m:y", "-3m:y": "-3m:x"}.get(laue, laue)
        moved.append(replace(phase, laue=laue, lattice=phase.lattice or cell, frame=frame))
    return moved, np.array(turns)


def frames_with(alignment: str, cell: UnitCell) -> list[str]:
    """The crystal frames in which a cell lies as stated by a text such as ``a* || x, c || z``."""
    pairs = [
        sorted(part.split("||")) for part in re.split("[,;]", alignment.replace(" ", "").lower())
    ]
    if len(pairs) < 2 or not all(re.fullmatch(r"[abc]\*? [xyz]", " ".join(p)) for p in pairs):
        return []

    def holds(frame: str, vector: str, axis: str) -> bool:
        direct = cell_basis(cell, frame)
        basis = np.linalg.inv(direct).T if vector.endswith("*") else direct
        direction = basis[:, "abc".index(vector[0])]
        return bool(direction["xyz".index(axis)] > (1 - 1e-8) * np.linalg.norm(direction))

    return [
        frame
        for frame in (X_ALONG_A, X_ALONG_A_STAR)
        if all(holds(frame, vector, axis) for vector, axis in pairs)
    ]


def cell_of(phase: Phase) -> UnitCell:
    """A cell with the angles that decide how a phase's crystal frames differ."""
    laue = str(phase.laue)
    if phase.lattice and laue.startswith(("-1", "2/m")):
        return phase.lattice
    return HEXAGONAL_CELL if laue.startswith(("-3", "6")) else _ORTHOGONAL_CELL


def turned(
    values: NDArray[Any], turns: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The quaternions of (n, 4 or 5) `values` times their phase's turn, and the phases.

    An unindexed point gets the identity and phase 0.
    """
    phase = values[:, 4] if values.shape[1] == 5 else np.ones(len(values))
    indexed = np.isfinite(values.sum(axis=1)) & (phase > 0)
    phase = np.where(indexed, phase, 0)
    if phase.max() > len(turns):
        raise InputError(f"there is a phase {phase.max():g}, but a symmetry for only {len(turns)}")
    numbers = phase.astype(np.intp)
    identity = np.array([1.0, 0, 0, 0])
    quaternions = np.where(indexed[:, None], values[:, :4], identity)
    if np.abs(turns[:, 1:]).max() > 1e-12:
        quaternions = multiply(quaternions, np.vstack([identity, turns])[numbers])
    return quaternions, numbers
