"""`grains` with its tables in an object store, and on the workers of a batch system."""

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.engine import batch
from mfdask.tables import runs
from pipelines.polycrystal import KINDS, polycrystal, square_grains
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import contents, invoke
from tests.operations.slurm import LOOPBACK
from tests.operations.test_s3 import bucket, endpoint  # noqa: F401 (they are fixtures)
from tests.systems import needs_batch_system


def test_a_job_in_an_object_store_resumes(bucket, tmp_path, monkeypatch):  # noqa: F811
    field = polycrystal((32, 96), 60, KINDS["clean"]).field
    options = {"min_size": 20, "chunks": 64}
    expected = mfdask.grains(field, output=tmp_path / "out.zarr", **options).load()
    # The index and the rows of a run are then fetched as byte ranges of their own.
    monkeypatch.setattr(runs, "_SKIPPED_BYTES", 0)
    output = (bucket / "out.zarr").url
    with stopping_after(1), pytest.raises(Crash):
        mfdask.grains(field, output=output, **options)
    assert any("/state/parts-" in name for name in bucket.walk())
    result = mfdask.grains(field, output=output, resume=True, **options)
    xr.testing.assert_identical(result.load(), expected)
    assert bucket.names() == ["out.zarr"]
    for source, name in ((output, "remote.csv"), (tmp_path / "out.zarr", "local.csv")):
        assert invoke("convert", source, tmp_path / name).exit_code == 0
    assert contents(tmp_path / "remote.csv") == contents(tmp_path / "local.csv")


@needs_batch_system
def test_a_batch_cluster_merges_and_writes_the_table(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_CHECK_SECONDS", 0.1)
    # There are enough grains for the steps on tables to go to the workers.
    np.save(field := tmp_path / "map.npy", square_grains((192, 192), 3).field)
    options = {"symmetry": "m-3m", "threshold": 15, "min_size": 10, "chunks": 96}
    expected = mfdask.grains(field, output=tmp_path / "here.csv", **options)
    profile = {"system": "slurm", "cores": 1, "memory": "2GB", "nanny": False, **LOOPBACK}
    found = mfdask.grains(field, output=tmp_path / "there.csv", cluster=profile, **options)
    assert len(slurm.lines("submitted")) == 1
    assert found.sizes["prior"] > 3000
    xr.testing.assert_identical(found, expected)
    assert contents(tmp_path / "there.csv") == contents(tmp_path / "here.csv")
