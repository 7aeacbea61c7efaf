"""The option `region` gives what a job on the cut input gives, in the place where it was cut."""

import json
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import mfdask
from mfdask.io.arrays.blockwise import is_blockwise
from mfdask.io.arrays.region import cut, parse_region
from pipelines import generated
from tests.operations.helpers import invoke

IMAGE = generated.colours((60, 70), 12, 4, 0.08).field.astype("f4")
BOX, REGION = np.s_[11:50, 20:65], "0=11:50,1=20:65"
ENDS = st.none() | st.integers(-12, 12)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@settings(max_examples=60)
@given(ENDS, ENDS)
def test_indices_count_as_in_python(start, stop):
    expected = range(9)[start:stop]
    text = f"x={'' if start is None else start}:{'' if stop is None else stop}"
    for form in (text, {"x": slice(start, stop)}, {0: (start, stop)}):
        if expected:
            assert range(9)[parse_region(form, {"x": 9}).get("x", slice(None))] == expected
        else:
            with pytest.raises(mfdask.InputError, match="holds no pixel; x runs from 0 to 8"):
                parse_region(form, {"x": 9})


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ("3:9", "such as y=100:612"),
        ("channel=0:2", "unknown dimension 'channel'"),
        ("x=1:9:2", "expected START:STOP"),
        ("x=1.5:9", "expected START:STOP"),
        ("x=", "expected START:STOP"),
        ("x=1:9,1=2:3", "x is given twice"),
        ("x=70", "holds no pixel"),
    ],
)
def test_a_wrong_region_is_refused(region, cause):
    Image.new("RGB", (70, 60)).save("a.png")
    outcome = invoke("label", "a.png", "a.zarr", "--priors", 2, "--region", region)
    assert outcome.exit_code == 2
    assert "a.png: region: " in outcome.output
    assert cause in outcome.output


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("cut_already", [False, True])
def test_the_mask_and_the_marks_are_cut_alike(stored, cut_already):
    mask = np.random.default_rng(0).random(IMAGE.shape[:2]) < 0.9
    marks = np.zeros(mask.shape, "u1")
    marks[5:15, 18:24], marks[40:44, 50:68] = 2, 7
    expected = mfdask.label(IMAGE[BOX], marks[BOX], mask=mask[BOX])
    field, part = IMAGE, BOX if cut_already else ...
    mask = mask[part]
    if stored:
        zarr.create_array(field := "field.zarr", data=IMAGE, chunks=(16, 16, 3))
        zarr.create_array("marks.zarr", data=marks, chunks=(8, 8))
        marks = "marks.zarr"
    result = mfdask.label(field, marks, mask=mask, region=REGION, chunks=32)
    np.testing.assert_array_equal(result["labels"], expected["labels"])
    np.testing.assert_array_equal(result["dim_1"], range(20, 65))
    model = mfdask.fit(field, marks, mask=mask, region=REGION)
    np.testing.assert_array_equal(model["priors"], expected["priors"])


def test_shapes_count_in_the_whole_image_and_a_class_outside_is_left_out():
    def square(x, y, name):
        ring = [[x, y], [x + 6, y], [x + 6, y + 6], [x, y + 6], [x, y]]
        return {
            "geometry": {"type": "Polygon", "coordinates": [ring]},
            "properties": {"class": name},
        }

    shapes = [square(22, 12, "a"), square(0, 0, "b"), square(50, 40, "c")]
    Path("marks.geojson").write_text(json.dumps({"features": shapes}), encoding="utf-8")
    Image.fromarray((IMAGE.clip(0, 1) * 255).astype("u1")).save("a.png")
    with pytest.warns(UserWarning, match="no mark of class 2"):
        result = mfdask.label("a.png", "marks.geojson", region=REGION)
    assert result.attrs["class_names"] == ["a", "c"]
    assert (result["labels"].sel(x=slice(22, 27), y=slice(12, 17)) == 1).all()
    assert (result["labels"].sel(x=slice(50, 55), y=slice(40, 45)) == 3).all()
    with pytest.raises(mfdask.InputError, match="no mark lies in the region"):
        mfdask.label("a.png", "marks.geojson", region="y=52:")


def test_only_the_region_is_read_and_its_graph_is_a_rule():
    zarr.create_array("a.zarr", shape=(2**15, 2**15), chunks=(512, 512), dtype="f4")[:600] = 1
    Path("a.zarr/c/0/0").write_bytes(b"damaged")
    field = mfdask.open("a.zarr")
    assert is_blockwise(cut(field, {"dim_0": slice(5, 30000)}, list(field.dims)).data)
    result = mfdask.label("a.zarr", [0.0, 1.0], region="0=590:620,1=1000:1040")
    assert result["label_pixels"].values.tolist() == [800, 400]


def test_another_region_of_the_same_values_is_another_job():
    field = np.tile(IMAGE[:20], (2, 1, 1))
    mfdask.label(field, 2, region="0=:20", output="a.zarr")
    mfdask.label(field, 2, region={"dim_0": range(20)}, output="a.zarr", resume=True)
    with pytest.raises(mfdask.InputError, match="another job: region was"):
        mfdask.label(field, 2, region="0=20:", output="a.zarr", resume=True)


def test_images_without_a_position_state_the_offset_in_pixels():
    tifffile.imwrite("a.tif", np.zeros((5, 8, 9), "u1"), photometric="minisblack")
    for name in ("b.tif", "b.ome.tif"):
        assert invoke("convert", "a.tif", name, "--region", "z=1:3,y=2:,x=4:").exit_code == 0
    with tifffile.TiffFile("b.tif") as imagej, tifffile.TiffFile("b.ome.tif") as ome:
        assert [imagej.imagej_metadata[f"{dim}origin"] for dim in "zyx"] == [-1, -2, -4]
        planes = tifffile.xml2dict(ome.ome_metadata)["OME"]["Image"]["Pixels"]["Plane"]
    assert [[each[f"Position{dim}"] for dim in "ZYX"] for each in planes] == [[1, 2, 4], [2, 2, 4]]
    assert invoke("convert", "a.tif", "b.png", "--region", "z=1,y=2:,x=4:").exit_code == 0
    assert struct.unpack_from(">ii", Path("b.png").read_bytes().split(b"oFFs")[1]) == (4, 2)


def write_hexagonal_map(path):
    rows, columns = np.indices((24, 20)).reshape(2, -1)
    x, y = 5 + columns + rows % 2 / 2, 3 + rows * 0.75**0.5
    head = "# Phase 1\n# MaterialName Ni\n# Symmetry 43\n# GRID: HexGrid\n#"
    ones = np.ones(len(x))
    table = [0.3 + (x > 14) + (y > 14) / 2, ones, ones, x, y, 100 + x + y, ones / 2, ones]
    np.savetxt(path, np.transpose(table), "%.5f", header=head, comments="")


@pytest.mark.parametrize("first_row", [4, 5])
def test_the_points_of_a_hexagonal_map_keep_their_places_and_qualities(first_row):
    write_hexagonal_map("a.ang")
    region = f"y={first_row}:20,x=3:17"
    assert invoke("grains", "a.ang", "part.zarr", "--region", region).exit_code == 0
    assert invoke("grains", "a.ang", "whole.zarr").exit_code == 0
    expected = np.loadtxt("a.ang").reshape(24, 20, -1)[first_row:20, 3:17, 3:6]
    for source, more in (("part.zarr", []), ("whole.zarr", ["--region", region])):
        assert invoke("convert", source, "b.ang", "--overwrite", *more).exit_code == 0
        found = np.loadtxt("b.ang")[:, 3:6]
        # The format has one point fewer in each shifted row.
        distances = np.abs(found[:, None] - expected.reshape(-1, 3)).max(axis=2)
        assert distances.min(axis=1).max() < 0.06
        assert len(found) >= expected[:, 1:, 0].size
    assert invoke("convert", "part.zarr", "grains.csv").exit_code == 0
    table = pd.read_csv("grains.csv")
    centre = np.average(table.filter(like="centroid_x").squeeze(), weights=table["pixels"])
    assert centre == pytest.approx(expected[..., 0].mean(), abs=1e-3)


@pytest.mark.parametrize("name", ["part.csv", "part.nc"])
def test_the_tables_of_a_result_are_not_cut(name):
    mfdask.label(IMAGE, 3, table=True, output="a.zarr")
    outcome = invoke("convert", "a.zarr", name, "--region", REGION)
    assert outcome.exit_code == 2
    assert "not its tables" in outcome.output
