"""The short code in docs/architecture.md does what the package does."""

import dask.array as da
import numpy as np
import pytest

import mfdask
from tests.test_tutorials import BLOCK, DOCS


@pytest.mark.parametrize(("radius", "per_pass"), [(1, 1), (1, 4), (2, 3)])
def test_the_core_gives_the_labels_of_the_package(radius, per_pass):
    ((_, code),) = BLOCK.findall((DOCS / "architecture.md").read_text("utf-8"))
    exec(code, namespace := {})
    image, priors = np.random.default_rng(0).random((48, 64)), np.array([0.3, 0.5, 0.7])
    labels = namespace["label"](da.from_array(image, chunks=16), priors, radius, per_pass)

    weights = f"uniform:{2 * radius + 1}"
    expected = mfdask.label(image, priors, weights=weights)
    # The short code stops only at the end of a pass.
    if further := -expected.iterations % per_pass:
        limit = expected.iterations + further
        with pytest.warns(UserWarning, match="iterations"):
            expected = mfdask.label(
                image, priors, weights=weights, tolerance=0, max_iterations=limit
            )
    assert len(np.unique(labels)) > 1
    np.testing.assert_array_equal(labels, expected["labels"])
