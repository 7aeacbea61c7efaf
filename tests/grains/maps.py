"""Maps drawn by hand, and comparisons."""

import numpy as np
from scipy.spatial.transform import Rotation

from pipelines.polycrystal import as_field

# Under cubic symmetry, any two are over 15° apart.
EULER = np.array([(10, 20, 30), (50, 40, 10), (100, 70, 65), (200, 33, 5), (300, 85, 40)], float)


def drawn(picture, **options):
    """A field from the rows of EULER that `picture` names; -1 is unindexed."""
    picture = np.asarray(picture)
    quaternions = Rotation.from_euler("ZXZ", EULER, degrees=True).as_quat(scalar_first=True)
    table = np.vstack([np.column_stack([quaternions, np.ones(len(EULER))]), [np.nan] * 5])
    return as_field(table[picture].astype(np.float32), **options)


def turned(degrees):
    """A field of rotations about z."""
    half = np.radians(degrees) / 2
    parts = np.cos(half), 0 * half, 0 * half, np.sin(half), 1 + 0 * half
    return as_field(np.stack(parts, axis=-1).astype(np.float32))


def assert_same_partition(a, b):
    pairs = np.unique(np.column_stack([np.ravel(a), np.ravel(b)]), axis=0)
    assert len(pairs) == len(np.unique(a)) == len(np.unique(b))
