"""Generated tensors for the tests of NIfTI and NRRD."""

import numpy as np
import pytest


@pytest.fixture
def tensors():
    """Tensors like a brain's, on a grid of 7 x 6 x 5 whose first slab is background."""
    rng = np.random.default_rng(0)
    rotations = np.linalg.qr(rng.normal(size=(7, 6, 5, 3, 3)))[0]
    values = (rotations * rng.uniform(3e-4, 2e-3, (7, 6, 5, 1, 3))) @ rotations.swapaxes(-1, -2)
    values[0] = 0
    return ((values + values.swapaxes(-1, -2)) / 2).astype("f4")


@pytest.fixture(scope="session")
def pack():
    """A function that turns matrices into their six components, in a given order."""
    entries = {
        "upper": "xx xy xz yy yz zz",
        "lower": "xx xy yy xz yz zz",
        "diag": "xx yy zz xy xz yz",
    }

    def pack(matrices, order):
        pairs = [("xyz".index(a), "xyz".index(b)) for a, b in entries[order].split()]
        return np.stack([matrices[..., row, column] for row, column in pairs], axis=-1)

    return pack
