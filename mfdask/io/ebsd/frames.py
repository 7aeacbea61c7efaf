"""Converting a field's phases and orientations from one crystal frame to another."""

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
# The two frames of a trigonal cell are 30° apart, which exchanges the two settings of -3m.
_CLASS_IN_OTHER_FRAME = {"-3m:x": "-3m:y", "-3m:y": "-3m:x"}


def phases_of(field: "xr.DataArray") -> list[Phase]:
    """Return the phases of an orientation field, numbered from 1, with their classes and frames."""
    symmetry = field.attrs.get("manifold_settings", {}).get("symmetry")
    if field.attrs.get("manifold") != "orientation" or not symmetry:
        raise InputError(
            "only orientations with a known symmetry make an EBSD map; the field needs the "
            'attributes manifold="orientation" and manifold_settings={"symmetry": [...]}'
        )
    if field.ndim not in (3, 4) or field.shape[-1] not in (4, 5) or not field.size:
        raise InputError(
            "an EBSD map has 2 or 3 axes, and then 4 or 5 components (w, x, y, z and perhaps the "
            f"phase), but this field has the shape {format_shape(field.shape)}"
        )
    return _phases_in_attrs(field.attrs, symmetry)


def _phases_in_attrs(attrs: Mapping[Any, Any], symmetry: str | Sequence[str]) -> list[Phase]:
    """Return a phase for each class in `symmetry`, with what the attributes say about it."""
    symbols = symmetry.split(",") if isinstance(symmetry, str) else symmetry
    entries = list(attrs.get("phases") or ())
    found = []
    for i, laue in enumerate(map(laue_class, symbols)):
        entry = entries[i] if i < len(entries) else {}
        default_frame = X_ALONG_A_STAR if laue == "-3m:y" else X_ALONG_A
        phase = Phase(
            number=i + 1,
            name=phases.clean_text(str(entry.get("name") or "")),
            laue=laue,
            lattice=unit_cell(entry.get("lattice") or ()),
            space_group=phases.valid_space_group(entry.get("space_group")),
            frame=entry.get("crystal_frame") or attrs.get("crystal_frame") or default_frame,
        )
        found.append(phase)
    return found


def override_laue_classes(attrs: Mapping[Any, Any], option: str) -> list[str]:
    """Return each phase's Laue class under ``--symmetry``, for a field that has its own classes.

    A single class applies to all phases. Where the option names no two-fold axis, a phase keeps
    its own, or gets the one that its cell and its crystal frame imply.
    """
    classes = phases.split_symmetry(option)
    declared = _phases_in_attrs(attrs, attrs["manifold_settings"]["symmetry"])
    if len(classes) == 1:
        classes *= len(declared)
    result = []
    for phase, given in zip_longest(declared[: len(classes)], classes):
        phase = phase or Phase(number=0, name="", laue=None, frame=X_ALONG_A)
        if given != str(phase.laue).partition(":")[0]:
            phase = replace(phase, laue=given)
        result.append(phases.canonical_class(phase, X_ALONG_A))
    return result


def convert_phases(
    declared: list[Phase], frame_of: Callable[[str | None], str]
) -> tuple[list[Phase], NDArray[np.float64]]:
    """Convert each phase to the crystal frame that `frame_of` returns for its Laue class.

    Returns the converted phases, which all have a lattice, and a quaternion for each of them.
    Multiplied on the right, that quaternion converts the phase's orientations.
    """
    from scipy.spatial.transform import Rotation

    converted, frame_rotations = [], []
    for phase in declared:
        laue = str(phase.laue)
        frame = frame_of(phase.laue)
        cell = cell_for_frames(phase)
        change = cell_basis(cell, str(phase.frame)) @ np.linalg.inv(cell_basis(cell, frame))
        frame_rotations.append(Rotation.from_matrix(change).as_quat(scalar_first=True))
        if frame != phase.frame:
            laue = _CLASS_IN_OTHER_FRAME.get(laue, laue)
        converted.append(replace(phase, laue=laue, lattice=phase.lattice or cell, frame=frame))
    return converted, np.array(frame_rotations)


def frames_matching(alignment: str, cell: UnitCell) -> list[str]:
    """Return the crystal frames in which a cell lies as a text like ``a* || x, c || z`` says."""
    # Sorting puts the cell's vector before the Cartesian axis, whichever the text has first.
    pairs = [
        sorted(part.split("||")) for part in re.split("[,;]", alignment.replace(" ", "").lower())
    ]
    if len(pairs) < 2 or not all(re.fullmatch(r"[abc]\*? [xyz]", " ".join(p)) for p in pairs):
        return []

    def is_parallel(frame: str, vector: str, axis: str) -> bool:
        direct = cell_basis(cell, frame)
        basis = np.linalg.inv(direct).T if vector.endswith("*") else direct
        direction = basis[:, "abc".index(vector[0])]
        return bool(direction["xyz".index(axis)] > (1 - 1e-8) * np.linalg.norm(direction))

    return [
        frame
        for frame in (X_ALONG_A, X_ALONG_A_STAR)
        if all(is_parallel(frame, vector, axis) for vector, axis in pairs)
    ]


def cell_for_frames(phase: Phase) -> UnitCell:
    """Return a cell with the angles that decide how a phase's two crystal frames differ.

    The Laue class fixes these angles, except in triclinic and monoclinic phases.
    """
    laue = str(phase.laue)
    if phase.lattice and laue.startswith(("-1", "2/m")):
        return phase.lattice
    return HEXAGONAL_CELL if laue.startswith(("-3", "6")) else _ORTHOGONAL_CELL


def phase_numbers(values: NDArray[Any], count: int) -> NDArray[np.intp]:
    """Return the phase of (n, 4) or (n, 5) values of a field with `count` phases, or 0 for none."""
    phase = values[:, 4] if values.shape[1] == 5 else np.ones(len(values))
    phase = np.where(np.isfinite(values.sum(axis=1)) & (phase > 0), phase, 0)
    if phase.max() > count:
        raise InputError(
            f"there is a phase {phase.max():g}, but the symmetry of only {count} phase(s) is "
            "known; give a Laue class for each phase"
        )
    return phase.astype(np.intp)


def convert_orientations(
    values: NDArray[Any], frame_rotations: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Convert (n, 4) or (n, 5) values of a field to other crystal frames.

    `frame_rotations` has a quaternion for each phase, from `convert_phases`. Returns the (n, 4)
    quaternions and the phase numbers. An unindexed point gets the identity and phase 0.
    """
    numbers = phase_numbers(values, len(frame_rotations))
    identity = np.array([1.0, 0, 0, 0])
    quaternions = np.where(numbers[:, None] > 0, values[:, :4], identity)
    if np.abs(frame_rotations[:, 1:]).max() > 1e-12:
        quaternions = multiply(quaternions, np.vstack([identity, frame_rotations])[numbers])
    return quaternions, numbers
