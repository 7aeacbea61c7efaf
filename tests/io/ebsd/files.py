"""Small files built from the formats' descriptions, and references that share no reader code."""

import numpy as np
from scipy.spatial.transform import Rotation

from mfdask.io import ebsd
from mfdask.io.options import ReadOptions

CUBIC = "3.6;3.6;3.6\t90;90;90\tIron fcc\t11\t225"
HEXAGONAL = "3.2;3.2;5.2\t90;90;120\tMagnesium\t9\t194"
QUARTZ = "4.9;4.9;5.4\t90;90;120\tQuartz\t7\t152"
MONOCLINIC = "9.7;8.9;5.3\t90;105;90\tDiopside\t2\t15"
TRICLINIC = "8.2;12.9;14.2\t93.4;115.9;80.8\tBytownite\t1\t2"
NICKEL = ("Phase 1", "MaterialName Nickel", "Symmetry 43", "LatticeConstants 3.5 3.5 3.5 90 90 90")


def read(path, **options):
    """Read a file that must also be recognised as EBSD data."""
    assert ebsd.recognises(path)
    return ebsd.read(path, ReadOptions(**options))


def angles(*shape, seed=0):
    """Return random Euler angles in degrees, with few enough digits to survive any format."""
    return (np.random.default_rng(seed).random((*shape, 3)) * [360, 180, 360]).round(3)


def rotation(degrees):
    return Rotation.from_euler("ZXZ", np.reshape(degrees, (-1, 3)), degrees=True)


def assert_angles(field, degrees, phase=1):
    """Assert that a field has these Euler angles and phases. Phase 0 stands for unindexed."""
    values = np.asarray(field)
    assert values.shape == (*np.shape(degrees)[:-1], 5)
    assert values.dtype == np.float32
    phase = np.broadcast_to(phase, values.shape[:-1]).ravel()
    values = values.reshape(-1, 5)
    assert np.isnan(values[phase == 0]).all()
    np.testing.assert_array_equal(values[phase > 0, 4], phase[phase > 0])
    found = Rotation.from_quat(values[phase > 0, :4], scalar_first=True)
    expected = rotation(np.reshape(degrees, (-1, 3))[phase > 0])
    assert (found.inv() * expected).magnitude().max() < 3e-5


def symmetry(field):
    return field.attrs["manifold_settings"]["symmetry"]


def ctf_text(degrees, phase=1, phases=(CUBIC,), step=0.5, origin=0.0, digits=".4f"):
    """Return the text of a .ctf, whose column BC counts the points from 0.

    `step` and `origin` are one number, or one for each axis with x first.
    """
    shape = np.shape(degrees)[:-1]
    axes = "XYZ"[: len(shape)]
    step, origin = np.broadcast_to(step, len(axes)), np.broadcast_to(origin, len(axes))
    lines = ["Channel Text File", "Prj\tTest", "Author\tµ", "JobMode\tGrid"]
    lines += [f"{axis}Cells\t{count}" for axis, count in zip(axes, shape[::-1], strict=True)]
    lines += [f"{axis}Step\t{each:.5g}" for axis, each in zip(axes, step, strict=True)]
    lines += [f"Phases\t{len(phases)}", *phases]
    lines += ["\t".join(["Phase", *axes, "Bands\tError\tEuler1\tEuler2\tEuler3\tMAD\tBC\tBS"])]
    phase = np.broadcast_to(phase, shape)
    for count, cell in enumerate(np.ndindex(shape)):
        place = [format(each, digits) for each in (origin + step * cell[::-1]).tolist()]
        row = [phase[cell], *place, 8, 0, *np.asarray(degrees)[cell], 0.25, count, 7]
        lines.append("\t".join(map(str, row)))
    return "\n".join(lines) + "\n"


def split(text):
    """Return the header lines and the point lines of a .ctf."""
    lines = text.splitlines(keepends=True)
    first = next(i for i, line in enumerate(lines) if "Euler1" in line) + 1
    return lines[:first], lines[first:]


def ang_text(degrees, x, y, phase=0, ci=0.5, header=NICKEL, columns=10):
    """Return the text of an .ang file, with the first `columns` of twelve columns."""
    iq, sem, fit = 100, 1, 0.75
    others = np.broadcast_arrays(x, y, iq, ci, phase, sem, fit, 3, 4)
    table = np.column_stack([np.radians(np.reshape(degrees, (-1, 3))), *map(np.ravel, others)])
    rows = [" ".join(f"{value:11.6f}" for value in row[:columns]) for row in table]
    return "\n".join([*(f"# {line}" for line in header), *rows]) + "\n"


def square(rows, columns, step=0.5):
    """Return x and y on a square grid."""
    y, x = np.indices((rows, columns)) * step
    return x, y


def honeycomb(rows, columns, shifted=1, short=True):
    """Return x and y on a hexagonal grid of step 1, and which cells hold a point.

    `shifted` is the first row that is shifted. With `short`, such rows lack their last point.
    """
    row, column = np.indices((rows, columns))
    moved = row % 2 == shifted
    return column + moved / 2, row * np.sqrt(3) / 2, ~(short & moved & (column == columns - 1))


def save(folder, name, text):
    """Write bytes, a text or a list of lines to a file, and return its path."""
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else "".join(text).encode())
    return path
