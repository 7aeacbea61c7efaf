"""The soft assignment is decoded in blocks whose size does not depend on the job's chunks."""

import numpy as np
import pytest

import mfdask
from mfdask.labelling import assignment


@pytest.mark.filterwarnings("ignore:stopped at the limit")
@pytest.mark.parametrize("shape", [(300,), (70, 150), (20, 19, 40)])
def test_small_blocks_and_pieces_give_the_same_assignment(shape, monkeypatch):
    field = np.random.default_rng(0).random((*shape, 1))
    options = {"soft": True, "ndim": len(shape), "max_iterations": 2, "chunks": 100}
    result = mfdask.label(field, np.linspace(0, 1, 5)[:, None], **options)
    whole = result.mf.assignment()
    blocks, whole = whole.data.npartitions, whole.values
    monkeypatch.setattr(assignment, "_BLOCK_VALUES", 300)
    monkeypatch.setattr(assignment, "PIECE_BYTES", 1001)
    cut = result.mf.assignment()
    assert cut.data.npartitions > blocks
    assert np.prod(cut.data.chunksize) <= 1024 * 5
    np.testing.assert_array_equal(cut, whole)
    np.testing.assert_array_equal(cut.argmax("prior"), result["labels"])
