"""`assemble` finds the same maps wherever they lie, and its workers read them."""

import sys
from pathlib import Path

import numpy as np
import pytest

import mfdask
from mfdask.io.outputs import write_field
from pipelines.cutting import cut_into_tiles, write_pieces
from pipelines.polycrystal import KINDS, polycrystal
from tests.operations.helpers import finished, invoke
from tests.operations.test_s3 import bucket, endpoint  # noqa: F401

WHOLE = polycrystal((60, 90), 60, KINDS["clean"]).field


def test_workers_in_another_folder_read_the_maps(job, cluster):
    Path("elsewhere").mkdir()
    write_pieces(cut_into_tiles(WHOLE, (1, 2)), Path("elsewhere/tiles"))
    words = ["assemble", "tiles", "map.zarr", "--layout", "tiles"]
    command = [sys.executable, "-m", "mfdask", *words, "--scheduler", cluster.scheduler_address]
    status, log = finished(command, cwd="elsewhere")
    assert (status, "cannot see" in log) == (0, False), log


def test_slices_in_an_object_store_are_found_and_sorted_as_on_a_disk(job, bucket):  # noqa: F811
    names = [f"s{n}.zarr" for n in (10, 8, 9)]
    for n, name in enumerate(names):
        write_field(WHOLE[:, n : 80 + n], Path("slice.ctf"))
        for place in (name, bucket / "run" / name):
            assert invoke("convert", "slice.ctf", place).exit_code == 0
    options = {"layout": "slices", "z_step": 1}
    expected = mfdask.assemble(names, **options)
    for given in ([f"{bucket}/run/{name}" for name in names], f"{bucket}/r*/s*.zarr"):
        field = mfdask.assemble(given, **options)
        assert field.attrs["assembly"]["file"] == ["s8.zarr", "s9.zarr", "s10.zarr"]
        np.testing.assert_array_equal(field, expected)
    with pytest.raises(mfdask.InputError, match=r"s3://\S+/s8.zarr is given twice"):
        mfdask.assemble([f"{bucket}/run/s8.zarr"] * 2, **options)
    with pytest.raises(mfdask.InputError, match=r"no file matches s3://\S+/x.zarr"):
        mfdask.assemble(f"{bucket}/*/x.zarr", **options)
