"""Reading Zarr, OME-Zarr, netCDF and HDF5."""

import json
import pickle

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

from mfdask.errors import InputError
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

PIXELS = np.random.default_rng(0).integers(0, 200, (20, 30, 3), dtype="u1")


def read(path, **options):
    """Read a field, and check that it is lazy, has JSON attributes and can be sent to a worker."""
    field = read_field(path, ReadOptions(**options))
    assert field.chunks is not None
    json.dumps(field.attrs, allow_nan=False)
    return pickle.loads(pickle.dumps(field))


def dataset():
    coords = {"x": ("x", 0.5 * np.arange(30), {"units": "mm"})}
    return xr.Dataset({"image": (("band", "y", "x"), np.moveaxis(PIXELS, 2, 0))}, coords)


@pytest.mark.parametrize("version", [2, 3])
def test_a_plain_zarr_array(tmp_path, version):
    zarr.create_array(tmp_path / "a", data=PIXELS, chunks=(7, 7, 1), zarr_format=version)
    field = read(tmp_path / "a")
    assert (field.dims, field.dtype) == (("dim_0", "dim_1", "dim_2"), np.uint8)
    assert "point_dims" not in field.attrs
    assert np.array_equal(field, PIXELS)


def test_dimension_names_and_shards(tmp_path):
    layout = {"chunks": (5, 5, 3), "shards": (10, 10, 3), "dimension_names": ["v", "u", "k"]}
    zarr.create_array(tmp_path / "a.zarr", data=PIXELS, **layout)
    assert read(tmp_path / "a.zarr").equals(xr.DataArray(PIXELS, dims=["v", "u", "k"]))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inside", ["", "image"])
def test_dataset_variable(tmp_path, version, inside):
    encoding = {"image": {"_FillValue": 0}} if version == 2 else None
    dataset().to_zarr(tmp_path / "d", zarr_format=version, consolidated=False, encoding=encoding)
    field = read(tmp_path / "d" / inside)
    assert (field.dtype, field.attrs["point_dims"]) == (np.uint8, ["band"])
    assert (field.x[1], field.x.units) == (0.5, "mm")
    assert "mask" not in field.coords
    assert np.array_equal(field, PIXELS)


def test_several_variables_need_a_name(tmp_path):
    dataset().assign(other=lambda d: d.image[0]).to_zarr(tmp_path / "d", consolidated=False)
    with pytest.raises(InputError, match=r"image, other.*--variable"):
        read(tmp_path / "d")
    with pytest.raises(InputError, match="did you mean 'other'"):
        read(tmp_path / "d", variable="othre")
    assert np.array_equal(read(tmp_path / "d", variable="other"), PIXELS[..., 0])


@pytest.mark.parametrize("version", [2, 3])
def test_plain_groups(tmp_path, version):
    group = zarr.create_group(tmp_path / "g", zarr_format=version)
    group.create_array("volumes/raw", data=PIXELS)
    assert np.array_equal(read(tmp_path / "g"), PIXELS)
    group.create_array("volumes/other", data=PIXELS + 1)
    assert np.array_equal(read(tmp_path / "g", variable="volumes/other"), PIXELS + 1)
    assert np.array_equal(read(tmp_path / "g/volumes/raw"), PIXELS)


def write_mfdask_store(path, **root_attrs):
    """Write a field as mfdask stores it, and return the field."""
    attrs = {"point_dims": ["channel"], "format": "PNG image", "notes": ["A."], "n": {"a": [1]}}
    coords = {
        "mask": (("y", "x"), PIXELS[..., 0] > 50),
        "quality": (("y", "x"), PIXELS[..., 1] / 7),
        "channel": np.array(["r", "g", "b"], object),
        "x": ("x", np.arange(30.0), {"units": "um"}),
    }
    field = xr.DataArray(PIXELS, coords, ("y", "x", "channel"), name="field", attrs=attrs)
    stored = field.to_dataset().assign_attrs({"format_version": 1, "mfdask": "field"} | root_attrs)
    stored.to_zarr(path, consolidated=False)
    return field


def test_a_field_of_mfdask_comes_back_as_it_was(tmp_path):
    field = write_mfdask_store(tmp_path / "f.zarr")
    back = read(tmp_path / "f.zarr")
    assert (back.mask.dtype, back.dtype, back.attrs) == (bool, np.uint8, field.attrs)
    assert back.x.attrs == {"units": "um"}
    xr.testing.assert_equal(back, field)


def test_results_and_newer_versions_are_refused(tmp_path):
    write_mfdask_store(tmp_path / "r.zarr", mfdask="labels")
    with pytest.raises(InputError, match="is a result"):
        read(tmp_path / "r.zarr")
    assert np.array_equal(read(tmp_path / "r.zarr", variable="field"), PIXELS)
    write_mfdask_store(tmp_path / "n.zarr", format_version=99)
    with pytest.raises(InputError, match="upgrade"):
        read(tmp_path / "n.zarr")


def test_a_store_at_a_url():
    try:
        write_mfdask_store("memory://bucket/f.zarr")
        assert np.array_equal(read("memory://bucket/f.zarr/"), PIXELS)
        assert read("memory://bucket/f.zarr/field").x.units == "um"
        with pytest.raises(InputError, match="no Zarr array or group"):
            read("memory://bucket/absent.zarr")
    finally:
        fsspec.filesystem("memory").rm("/bucket", recursive=True)
    with pytest.raises(InputError, match="cannot be opened"):
        read("nonsense://a.zarr")


def test_damaged_chunks_and_metadata_are_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=PIXELS)
    (tmp_path / "a.zarr/c/0/0/0").write_bytes(b"junk")
    with pytest.raises(InputError, match=r"a\.zarr: the part \[0:20.*damaged"):
        read(tmp_path / "a.zarr").compute()
    (tmp_path / "a.zarr/zarr.json").write_text("{")
    with pytest.raises(InputError, match="metadata is damaged"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("inside", ["", "s0"])
def test_ome_zarr_levels_and_labels(tmp_path, version, inside):
    group = zarr.create_group(tmp_path / "i.ome.zarr", zarr_format=2 if version == "0.4" else 3)
    values = np.arange(2 * 4 * 6 * 8, dtype="u2").reshape(1, 2, 4, 6, 8)
    group.create_array("s0", data=values, chunks=(1, 1, 2, 4, 4))
    group.create_array("s1", data=values[..., ::2, ::2])
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    shift = {"type": "translation", "translation": [0, 0, 0, 0, 10]}
    levels = [
        {"path": name, "coordinateTransformations": [{"type": "scale", "scale": scale}, shift]}
        for name, scale in (("s0", [1, 1, 3, 0.5, 0.5]), ("s1", [1, 1, 3, 1, 1]))
    ]
    metadata = {"multiscales": [{"axes": axes, "datasets": levels, "version": version}]}
    group.attrs.update(metadata if version == "0.4" else {"ome": metadata})
    field = read(tmp_path / "i.ome.zarr" / inside)
    assert (field.dims, field.dtype) == (("z", "y", "x", "channel"), np.uint16)
    assert (field.z[1], field.x[1], field.x.units) == (3, 10.5, "um")
    assert np.array_equal(field, np.moveaxis(values[0], 0, -1))
    assert read(tmp_path / "i.ome.zarr", variable="s1").shape == (4, 3, 4, 2)
    drawn = group.create_group("labels/drawn", attributes=dict(group.attrs))
    drawn.create_array("s0", data=values[:, 1:])
    assert np.array_equal(read(tmp_path / "i.ome.zarr", variable="labels/drawn"), values[0, 1])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_fill_values_scales_and_damage(tmp_path, engine):
    counts = PIXELS[..., 0].astype("i2")
    real = np.where(counts > 20, counts / 4, np.nan)
    stored = dataset().astype("i2").assign(counts=(("y", "x"), counts), real=(("y", "x"), real))
    encoding = {
        "counts": {"_FillValue": counts[0, 0]},
        "real": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1},
    }
    path = tmp_path / "d.nc"
    stored.to_netcdf(path, engine=engine, encoding=encoding)
    assert np.array_equal(read(path, variable="image"), PIXELS)
    np.testing.assert_array_equal(read(path, variable="real"), real)
    field = read(path, variable="counts")
    assert (field.dtype, field.x.units) == (np.int16, "mm")
    assert np.array_equal(field.mask, counts != counts[0, 0])
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match=r"d\.nc.*damaged or cut short"):
        read(path, variable="real").compute()


def test_hdf5_with_and_without_ilastik_axes(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file["plain/array"] = PIXELS
        file["exported_data"] = PIXELS.T[None]
        tags = {"axes": [{"key": key} for key in "tcxy"]}
        file["exported_data"].attrs["axistags"] = json.dumps(tags)
    field = read(tmp_path / "p.h5", variable="exported_data")
    assert field.equals(xr.DataArray(PIXELS, dims=["y", "x", "channel"]))
    assert np.array_equal(read(tmp_path / "p.h5", variable="/plain/array"), PIXELS)
