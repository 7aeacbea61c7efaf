"""From each input to each output, a grid stays in its place. The output's own library judges."""

import itertools
import json
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import SimpleITK
import tifffile
import xarray as xr
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from rasterio import Affine
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import mfdask
from mfdask.grid.units import millimetres
from tests.operations.helpers import invoke

# The axes are x, y and z. Each input returns the matrix from these indices to LPS millimetres.
VOLUME = (np.random.default_rng(0).random((7, 6, 5)) < 0.5).astype("f4")
IMAGE = VOLUME[..., 0]
TO_RAS = np.diag([-1, -1, 1, 1])
TURN = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()


def affine(steps, origin, directions=None, unit="mm"):
    matrix = np.eye(4)
    matrix[:3] = np.c_[(np.eye(3) if directions is None else directions) * steps, origin]
    matrix[:3] *= millimetres(unit)
    return matrix


def write_itk(name, directions):
    image = SimpleITK.GetImageFromArray(VOLUME.T)
    image.SetSpacing([2, 3, 4]), image.SetOrigin([-20, 30, 8]), image.SetDirection(directions.flat)
    SimpleITK.WriteImage(image, name)
    return affine([2, 3, 4], [-20, 30, 8], directions)


def write_mif(name, directions):
    rows = (TO_RAS @ affine([1, 1, 1], [-20, 30, 8], directions))[:3]
    head = "mrtrix image\ndim: 7,6,5\nvox: 2,3,4\nlayout: +0,+1,+2\ndatatype: Float32LE\n"
    head += (
        "".join(f"transform: {','.join(map(str, row))}\n" for row in rows) + "file: . 999\nEND\n"
    )
    Path(name).write_bytes(head.encode().ljust(999) + VOLUME.T.astype("<f4").tobytes())
    return affine([2, 3, 4], [-20, 30, 8], directions)


def write_mrc(name, _):
    with mrcfile.new(name, VOLUME.T.copy()) as file:
        file.voxel_size, file.header.origin = (2, 3, 4), (-20, 30, 8)
    return affine([2, 3, 4], [-20, 30, 8], unit="angstrom")


def write_ome(name, _):
    steps = [{"type": "scale", "scale": [4, 3, 2]}]
    steps += [{"type": "translation", "translation": [8, 30, -20]}]
    axes = [{"name": dim, "type": "space", "unit": "micrometer"} for dim in "zyx"]
    pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    group = zarr.create_group(name, attributes={"ome": {"multiscales": [pyramid]}})
    group.create_array("0", data=VOLUME.T)
    return affine([2, 3, 4], [-20, 30, 8], unit="um")


def write_imagej(name, _):
    stated = {
        "axes": "ZYX",
        "unit": "um",
        "spacing": 4,
        "xorigin": 10,
        "yorigin": -10,
        "zorigin": -2,
    }
    tifffile.imwrite(name, VOLUME.T, imagej=True, resolution=(1 / 2, 1 / 3), metadata=stated)
    return affine([2, 3, 4], [-20, 30, 8], unit="um")


def write_geotiff(name, directions):
    angle = 0 if directions is None else 25
    transform = Affine.translation(5000, 41000) @ Affine.rotation(angle) @ Affine.scale(30, -20)
    profile = {"height": 6, "width": 7, "count": 1, "dtype": "float32", "crs": "EPSG:32633"}
    with rasterio.open(name, "w", transform=transform, **profile) as file:
        file.write(IMAGE.T, 1)
    turn = Rotation.from_euler("z", angle, degrees=True).as_matrix()
    return affine([30, -20, 1], [*transform @ (0.5, 0.5), 0], turn, unit="m")


def write_dataset(name, _):
    """The axes are in the unusual order x, y, and are not called so."""
    coords = {
        dim: (dim, start + step * np.arange(size), {"units": "m", "axis": axis})
        for dim, axis, start, step, size in (("e", "X", 5e3, 30, 7), ("n", "Y", 41e3, -20, 6))
    }
    crs = ((), 0, {"crs_wkt": rasterio.CRS.from_epsg(32633).to_wkt()})
    dataset = xr.Dataset({"v": (("e", "n"), IMAGE, {"grid_mapping": "crs"}), "crs": crs}, coords)
    dataset.to_netcdf(name) if name.endswith(".nc") else dataset.to_zarr(name, consolidated=False)
    return affine([30, -20, 1], [5e3, 41e3, 0], unit="m")


def grid_points(matrix, shape):
    indices = np.indices((*shape, 1, 1)[:3]).reshape(3, -1)
    return (matrix @ np.r_[indices, np.ones_like(indices[:1])])[:3].T


# Each reader returns the centres of the pixels in LPS millimetres, and their values.
def read_nifti(name):
    image = nibabel.load(name)
    return grid_points(TO_RAS @ image.affine, image.shape), np.ravel(image.dataobj)


def read_itk(name):
    image = SimpleITK.ReadImage(name)
    indices = list(itertools.product(*map(range, image.GetSize())))
    return list(map(image.TransformIndexToPhysicalPoint, indices)), [image[n] for n in indices]


def read_vti(name):
    reader = vtkXMLImageDataReader()
    reader.SetFileName(name), reader.Update()
    image = reader.GetOutput()
    unit = image.GetFieldData().GetAbstractArray("comments").GetValue(0).split()[-1].rstrip(".")
    centres = [
        np.mean([image.GetPoint(cell.GetPointId(n)) for n in range(cell.GetNumberOfPoints())], 0)
        for cell in map(image.GetCell, range(image.GetNumberOfCells()))
    ]
    return np.array(centres) * millimetres(unit), vtk_to_numpy(image.GetCellData().GetArray(0))


def read_ome(name):
    node = next(iter(Reader(parse_url(name))()))
    scale, shift = node.metadata["coordinateTransformations"][0]
    steps, origin = [*scale["scale"][::-1], 1][:3], [*shift["translation"][::-1], 0][:3]
    dims = [axis["name"] for axis in node.metadata["axes"]]
    assert dims == list("zyx")[-len(dims) :]
    matrix = affine(steps, origin, unit=node.metadata["axes"][-1]["unit"])
    return grid_points(matrix, node.data[0].shape[::-1]), np.ravel(node.data[0].compute().T)


def read_imagej(name):
    with tifffile.TiffFile(name) as file:
        stated, values = file.imagej_metadata, file.asarray().T
        steps = np.array([*1 / np.array(file.pages.first.resolution), stated["spacing"]])
    origin = -steps * [stated.get(f"{dim}origin", 0) for dim in "xyz"]
    return grid_points(affine(steps, origin, unit=stated["unit"]), values.shape), values.ravel()


def read_gdal(name):
    with rasterio.open(name) as file:
        assert file.crs.to_epsg() == 32633
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        return np.c_[x, y, 0 * x] * 1e3, file.read(1).ravel()


def read_xarray(name):
    opener = xr.open_zarr if name.endswith(".zarr") else xr.load_dataset
    result = opener(name, decode_coords="all")
    values = result["labels"] + 1 if "labels" in result else result["field"]
    if "affine" in values.attrs:
        matrix = TO_RAS @ np.array(json.loads(str(values.attrs["affine"])))
        # The affine is that of the whole scan, from whose first voxel the coordinates count.
        first = [float(values[dim][0]) for dim in "xyz"] / np.linalg.norm(matrix[:3, :3], axis=0)
        matrix[:, 3] = matrix @ [*first, 1]
        return grid_points(matrix, values.shape), values.values.ravel()
    if "x" not in values.coords and "e" not in values.coords:
        x, y = values.rio.transform() @ (np.indices(values.shape).reshape(2, -1)[::-1] + 0.5)
        return np.c_[x, y, 0 * x] * 1e3, values.values.ravel()
    axes = [values[dim] for dim in ("x", "e", "y", "n", "z") if dim in values.dims]
    places = [each.broadcast_like(values).values.ravel() * millimetres(each.units) for each in axes]
    return np.transpose([*places, 0 * places[0]][:3]), values.values.ravel()


READERS = {"nii.gz": read_nifti, "nrrd": read_itk, "vti": read_vti, "nc": read_xarray}
READERS |= {"zarr": read_xarray}
ALIGNED = {"ome.zarr": read_ome, "tif": read_imagej}
SCANS = {"a.nii": write_itk, "a.nrrd": write_itk, "a.mif": write_mif}
IMAGES = {"a.mrc": write_mrc, "a.ome.zarr": write_ome, "a.tif": write_imagej}
MAPS = {"map.tif": write_geotiff, "map.nc": write_dataset, "map.zarr": write_dataset}
# A scan goes into a format without directions only if its axes are those of the world.
GROUPS = [
    (SCANS, TURN * [-1, 1, 1], READERS),
    (SCANS, np.eye(3), ALIGNED),
    (IMAGES, None, READERS | ALIGNED),
    (MAPS, None, READERS | ALIGNED | {"tif": read_gdal}),
    ({"rotated.tif": write_geotiff}, TURN, READERS | {"tif": read_gdal}),
]


@pytest.mark.parametrize(
    ("name", "write", "directions", "ending", "read"),
    [
        pytest.param(name, write, directions, ending, read, id=f"{name} to {ending}")
        for inputs, directions, outputs in GROUPS
        for name, write in inputs.items()
        for ending, read in outputs.items()
    ],
)
@pytest.mark.parametrize("cut", [False, True], ids=["whole", "region"])
def test_a_grid_stays_in_its_place(
    tmp_path, monkeypatch, name, write, directions, ending, read, cut
):
    monkeypatch.chdir(tmp_path)
    matrix = write(name, directions)
    values = IMAGE[..., None] if write in MAPS.values() else VOLUME
    box = np.s_[2:6, 1:, 2 * (values.shape[2] > 1) :] if cut else np.s_[:, :, :]
    dims = "en" if write is write_dataset else "xyz"[: values.squeeze().ndim]
    spans = [f"{span.start or 0}:{span.stop or ''}" for span in box]
    region = ",".join(map("=".join, zip(dims, spans, strict=False)))
    mfdask.label(name, [0.0, 1.0], variant="nearest", output=f"labels.{ending}", region=region)
    outputs = {f"labels.{ending}": values + 1}
    if ending != "ome.zarr":
        assert invoke("convert", name, f"field.{ending}", "--region", region).exit_code == 0
        outputs[f"field.{ending}"] = values
    if cut and ending not in ("zarr", "nc"):
        mfdask.label(name, [0.0, 1.0], variant="nearest", output="whole.zarr")
        assert invoke("convert", "whole.zarr", f"part.{ending}", "--region", region).exit_code == 0
        outputs[f"part.{ending}"] = values + 1
    for output, expected in outputs.items():
        centres, found = read(output)
        indices = (np.linalg.inv(matrix) @ np.c_[centres, np.ones(len(centres))].T)[:3]
        indices[2] *= values.shape[2] > 1  # A map has no height.
        np.testing.assert_allclose(indices, np.rint(indices), atol=1e-3)
        assert indices.min() > -0.5
        assert len(found) == expected[box].size
        np.testing.assert_array_equal(found, expected[tuple(np.rint(indices).astype(int))])


def test_ome_zarr_says_that_it_loses_oblique_directions(tmp_path):
    write_itk(str(tmp_path / "a.nii"), TURN)
    with pytest.warns(UserWarning, match="cannot state the directions"):
        mfdask.label(tmp_path / "a.nii", 2, output=tmp_path / "a.ome.zarr")
