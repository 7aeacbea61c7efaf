"""What the workers find in the input does not depend on which of them reads what."""

import dask.array as da
import numpy as np
import pytest

from mfdask import InputError
from mfdask.engine import survey
from mfdask.engine.input_checksums import InputChecksums


def sample_with(keys):
    keys = np.array(keys)
    rows = {"keys": keys, "indices": keys, "groups": keys % 2, "patches": keys}
    return survey.Survey(inside=1, known=1, digest=0, eligible=np.ones(2), **rows)


@pytest.mark.parametrize("parts", [[[9, 3, 8], [2, 1, 4]], [[4], [8, 9, 1], [2, 3]]])
def test_the_sample_has_the_lowest_keys_of_each_group_in_order(parts):
    assert survey._join(2, list(map(sample_with, parts))).indices.tolist() == [1, 2, 3, 4]


def test_two_workers_that_are_the_first_to_read_a_chunk_must_agree():
    array, checksums = da.zeros(8, chunks=4), InputChecksums()
    tables = [checksums.table(array, (slice(1, 2),)) for _ in range(2)]
    for value, table in enumerate(tables):
        table.compare((1,), (slice(4, 8),), np.full(4, value))
    checksums.merge(array, tables[0])
    with pytest.raises(InputError, match=r"changed \(in the part \[4:8\]\)"):
        checksums.merge(array, tables[1])
