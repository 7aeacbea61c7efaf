"""Small maps with known grains, and a comparison of grain maps."""

import numpy as np
from scipy.spatial.transform import Rotation

from pipelines.polycrystal import as_field

# Under cubic symmetry, any two are over 15° apart.
EULER = np.array([(10, 20, 30), (50, 40, 10), (100, 70, 65), (200, 33, 5), (300, 85, 40)], float)


def drawn(picture, **options):
    """Return a field in which each pixel has the row of EULER that `picture` names; −1 is NaN."""
    picture = np.asarray(picture)
    quaternions = Rotation.from_euler("ZXZ", EULER, degrees=True).as_quat(scalar_first=True)
    table = np.vstack([np.column_stack([quaternions, np.ones(len(EULER))]), [np.nan] * 5])
    return as_field(table[picture].astype(np.float32), **options)


def rotated_about_z(degrees):
    """Return a field of rotations about z by these angles."""
    half = np.radians(degrees) / 2
    zero = np.zeros_like(half)
    parts = np.cos(half), zero, zero, np.sin(half), np.ones_like(half)
    return as_field(np.stack(parts, axis=-1).astype(np.float32))


def assert_same_partition(a, b):
    """Assert that two maps have the same grains, whatever their numbers."""
    pairs = np.unique(np.column_stack([np.ravel(a), np.ravel(b)]), axis=0)
    assert len(pairs) == len(np.unique(a)) == len(np.unique(b))
