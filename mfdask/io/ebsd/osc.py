"""Reading the binary .osc file of EDAX's OIM.

EDAX does not publish this format. A file has sections, each of which starts with a mark and its
number. Section 1 describes the phases. Section 2 has the two steps, and then a record of float32
values for each point, with the columns of an .ang file. Versions differ in what precedes the steps
and in the length of a record, so both are found by trying which of them gives a raster of points.
"""

import struct
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import InputError
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd import edax
from mfdask.io.ebsd.euler_frames import edax_attrs
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, NO_POINTS, PointBatch, Scan, records_in
from mfdask.io.options import ReadOptions

_PHASES_MARK, _POINTS_MARK = (struct.pack("<2I", 0xFFEF0BB9, number) for number in (1, 2))
# The bytes at the start of a file within which the header and the first points must lie.
_HEAD_BYTES = 1 << 22
_POINT_COUNT_OFFSET = 24
_COLUMNS = (*ANGLES, "x", "y", "iq", "ci", "phase", "sem", "fit")
# The numbers of columns that are tried, with the usual one first.
_WIDTHS = (10, 8, 9, *range(11, 65))
_TRIAL_POINTS = 32
# A phase begins with its name, its symmetry code, its cell and its number of reflectors.
_NAME_BYTES = 256
_PHASE = struct.Struct(f"<{_NAME_BYTES}si6fi")
_EXPORT_AS_ANG = "export the map from OIM as .ang"


def read_scan(path: Path, options: ReadOptions) -> Scan:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    phases_start = head.find(_PHASES_MARK, _POINT_COUNT_OFFSET + 4)
    points_start = head.find(_POINTS_MARK, phases_start)
    if phases_start < 0 or points_start < 0:
        raise InputError(
            "the sections of phases and of points were not found, so this is not an .osc file "
            f"from EDAX, or it is cut off in its header; {_EXPORT_AS_ANG}"
        )
    (stated_count,) = struct.unpack_from("<I", head, _POINT_COUNT_OFFSET)
    if not stated_count:
        raise InputError(NO_POINTS)
    offset, width, step = _find_records(head, points_start + len(_POINTS_MARK), stated_count)
    count = min(stated_count, (path.stat().st_size - offset) // (4 * width))
    declared = _declared_phases(head[phases_start + len(_PHASES_MARK) : points_start])
    names = [*_COLUMNS, *(f"column_{i + 1}" for i in range(len(_COLUMNS), width))][:width]
    records = RawArray(path, (count,), np.dtype([(name, "<f4") for name in names]), offset)
    steps = _drop_placeholders, partial(edax.mark_unindexed, radians=True)
    scan = Scan(
        format="EDAX .osc",
        phases=declared,
        files=[records_in(records, steps)],
        angle_unit="radians",
        crystal_frame=X_ALONG_A,
        step=dict(step),
        hexagonal=bool(np.isclose(step["y"], step["x"] * 0.75**0.5, rtol=1e-3)),
        numbering=edax.numbering,
        zeros_may_be_unindexed=True,
        attrs=edax_attrs(),
        file_name=path.name,
    )
    if count < stated_count:
        # This warning takes the place of the one about an incomplete grid.
        scan.complete = True
        scan.warn_and_note(
            f"the file seems cut off: it was read as far as it goes, {count:,} points of the "
            f"header's {stated_count:,}"
        )
    return scan


def _find_records(head: bytes, start: int, count: int) -> tuple[int, int, dict[str, float]]:
    """Return where the records begin, their number of columns, and the steps."""
    words = np.frombuffer(head, "<f4", (len(head) - start) // 4, start)
    # The steps may follow the length of the section, and a word that is 0.
    for skipped, width in product(range(3), _WIDTHS):
        steps, rest = words[skipped : skipped + 2], words[skipped + 2 :]
        rows = min(count, _TRIAL_POINTS, len(rest) // width)
        if rows >= min(count, 2) and _is_raster(rest[: rows * width].reshape(rows, width), steps):
            # Going through text keeps a float32's 0.1 from becoming 0.10000000149.
            step = {axis: float(str(value)) for axis, value in zip("xy", steps, strict=True)}
            return start + 4 * (skipped + 2), width, step
    raise InputError(
        f"the points after byte {start:,} are not in a known layout, so the file is damaged or "
        f"from a version of OIM that is not supported; {_EXPORT_AS_ANG}"
    )


def _is_raster(records: NDArray[Any], steps: NDArray[Any]) -> bool:
    """Return whether the first records of a file hold angles at distinct places on its grid."""
    if not (np.isfinite(records[:, :5]).all() and ((steps > 1e-6) & (steps < 1e6)).all()):
        return False
    records = records[~_is_placeholder(records.T, np.arange(len(records)))]
    angles, positions = records[:, :3], records[:, 3:5].astype(np.float64)
    phases = records[:, _COLUMNS.index("phase")]
    half_steps = 2 * (positions - positions[0]) / steps
    cells = np.rint(half_steps)
    moves = np.abs(np.diff(cells, axis=0))
    # Most points lie one step after the point before: in a row, or in a map's only column.
    along = (2, 0) if moves[:, 0].any() else (0, 2)
    return bool(
        np.abs(angles).max() < edax.UNINDEXED_ANGLE + 0.01
        and np.abs(half_steps - cells).max() < 0.05
        and 2 * (moves == along).all(axis=1).sum() >= len(moves)
        and (phases == np.rint(phases)).all()
    )


def _is_placeholder(columns: Any, numbers: NDArray[np.int64]) -> Any:
    """Return which of the points with these numbers only fill up a scan that was stopped early."""
    phi1, Phi, phi2, x, y, *_ = columns
    mark = np.float32(edax.UNINDEXED_ANGLE)
    return (x == 0) & (y == 0) & (phi1 == mark) & (Phi == mark) & (phi2 == mark) & (numbers > 0)


def _drop_placeholders(batch: PointBatch) -> None:
    batch.keep(~_is_placeholder(batch.columns.values(), batch.numbers))


def _declared_phases(section: bytes) -> list[Phase]:
    """Return the phases. Their entries differ in length, so they are found by their contents."""
    data = np.frombuffer(section, np.uint8)
    # The symmetry code is a small number, of which only the first byte is not 0.
    is_code = (data[:-3] > 0) & ((data[1:-2] | data[2:-1] | data[3:]) == 0)
    declared: list[Phase] = []
    for start in (np.flatnonzero(is_code) - _NAME_BYTES).tolist():
        if not 0 <= start <= len(section) - _PHASE.size:
            continue
        padded_name, code, *constants, reflectors = _PHASE.unpack_from(section, start)
        name = padded_name.partition(b"\0")[0]
        cell = unit_cell(constants)
        if cell and min(cell) > 0.01 and 0 <= reflectors < 10_000 and min(name, default=32) >= 32:
            text = name.decode("utf-8", "mfdask-legacy")
            number = len(declared) + 1
            declared.append(edax.make_phase(number, name=text, symmetry=str(code), cell=cell))
    return declared
