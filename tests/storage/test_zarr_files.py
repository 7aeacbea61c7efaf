"""The metadata that mfdask writes itself means what Zarr's own would."""

import numpy as np
import pytest
import zarr
from zarr.codecs import ZstdCodec

from mfdask.storage import Location
from mfdask.storage.zarr_files import write_metadata


@pytest.mark.parametrize("shards", [None, (4, 6)])
@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("?", False),
        ("u1", 0),
        ("i2", -1),
        ("u8", 0),
        ("f2", 0),
        ("f4", -1.5),
        ("f8", np.nan),
        ("c8", 0),
    ],
)
def test_an_array_is_as_zarr_would_create_it(tmp_path, dtype, fill, shards):
    settings = {"chunks": (2, 3), "shards": shards, "dtype": dtype, "fill_value": fill}
    settings["attributes"] = {"units": "µm"}
    write_metadata(Location.of(tmp_path), (np.int64(5), 7), dims=["y", "x"], **settings)
    ours = zarr.open_array(tmp_path)
    theirs = zarr.create_array(
        {}, shape=(5, 7), dimension_names=["y", "x"], compressors=ZstdCodec(level=1), **settings
    )
    assert repr(ours.metadata.to_dict()) == repr(theirs.metadata.to_dict())
