"""Regions, the centre of the mask, overlays and marks in pictures."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mfdask
from mfdask.plot.palette import distinct_colours
from mfdask.plot.slices import MAX_SIDE
from tests.plot.test_pictures import COLOURS

BLUE, ORANGE = distinct_colours(np.arange(2))


@pytest.mark.parametrize("path", ["a.png", "a.zarr"])
def test_a_region_is_drawn_at_full_resolution(cli, drawn, path):
    image = np.tile(COLOURS[0], (8, 3 * MAX_SIDE, 1))
    image[:, 2002] = COLOURS[1]
    Image.fromarray(image).save("a.png")
    mfdask.label("a.png", COLOURS[:2], variant="nearest", output="a.zarr")
    assert drawn(path).area(COLOURS[1]) < 2000
    picture = drawn(path, "--region", "x=2000:2004", "--view", "input")
    assert picture.area(COLOURS[1]) == pytest.approx(picture.area(COLOURS[0]) / 3, rel=0.05)


def test_the_result_of_a_region_stands_beside_that_region(drawn, quadrants):
    Image.fromarray(quadrants(COLOURS)).save("a.png")
    mfdask.label("a.png", COLOURS - 15, region="y=8:", output="a.zarr")
    assert [drawn("a.zarr").area(each) > 10_000 for each in COLOURS] == [False, False, True, True]


@pytest.mark.parametrize("words", [["a.zarr"], ["a.npy", "--mask", "mask.npy"]])
def test_a_small_mask_in_a_corner_fills_the_picture(cli, drawn, words):
    mask = np.zeros((40, 50, 60), bool)
    mask[2:9, 40:47, 5:12] = True
    np.save("mask.npy", mask)
    np.save("a.npy", np.tile(COLOURS[0], (*mask.shape, 1)))
    mfdask.label("a.npy", COLOURS[:2], mask=mask, output="a.zarr")
    cli("plot", words[0], "a.svg", *words[1:])
    text = Path("a.svg").read_text("utf-8")
    assert all(f"dim_{axis} = {index}<" in text for axis, index in enumerate((5, 43, 8)))
    assert drawn(*words).area(COLOURS[0]) > 300_000


def test_an_overlay_mixes_the_input_with_the_labels(drawn, quadrants):
    Image.fromarray(quadrants(np.array([10, 60, 200, 250], "u1"))).save("a.png")
    mfdask.label("a.png", [35, 225], output="a.zarr")
    picture = drawn("a.zarr", "--view", "overlay")
    pairs = (10, BLUE), (60, BLUE), (200, ORANGE), (250, ORANGE)
    a, b, c, d = (picture.centre(np.rint(0.6 * grey + 0.4 * colour)) for grey, colour in pairs)
    assert np.sign(np.round([b - a, c - a, d - a], -2)).tolist() == [[0, 1], [1, 0], [1, 1]]


def test_marks_are_shown_on_the_slices_that_have_them(cli, drawn):
    volume, marks = np.zeros((2, 12, 20, 20), "u1")
    volume[:, 10:] = 255
    marks[2, 1:5, 3:18], marks[2, 14:18, 3:8] = 4, 9
    np.save("a.npy", volume), np.save("marks.npy", marks)
    mfdask.label("a.npy", "marks.npy", output="a.zarr")
    for words in (["a.npy", "--marks", "marks.npy"], ["a.zarr", "--view", "marks"]):
        picture = drawn(*words)
        assert picture.centre(BLUE)[0] < picture.centre(ORANGE)[0]
    assert "--marks" in cli("plot", "a.npy", "b.png", "--view", "marks", status=2)


def test_a_thin_stroke_shows_where_pixels_are_skipped(drawn):
    marks = np.zeros((600, 2 * MAX_SIDE + 2), "u1")
    Image.fromarray(marks).save("a.png")
    marks[1::9] = 1
    Image.fromarray(marks).save("marks.png")
    pixels = drawn("a.png", "--marks", "marks.png").pixels
    assert np.count_nonzero(pixels[..., 2] - pixels[..., 0] > 30) > 50_000


def test_a_stack_shows_the_images_that_have_marks(cli):
    marks = np.zeros((10, 12, 12), "u1")
    marks[3, 2:5], marks[8, 7:9] = 1, 2
    np.save("a.npy", np.zeros_like(marks)), np.save("marks.npy", marks)
    for region, shown in ((":", ["3", "8"]), ("5:", ["8"]), (":2", ["0", "1"])):
        options = "--marks", "marks.npy", "--each", "dim_0", "--region", f"dim_0={region}"
        cli("plot", "a.npy", "a.svg", "--overwrite", *options)
        assert re.findall(r"dim_0 = (\d)<", Path("a.svg").read_text("utf-8")) == shown


def test_labels_beside_marks_have_their_own_key(cli, quadrants):
    np.save("a.npy", quadrants([0.0, 0.5, 1.0, 1.0])), np.save("marks.npy", quadrants([0, 0, 0, 7]))
    mfdask.label("a.npy", [0, 0.5, 1], output="a.zarr")
    cli("plot", "a.zarr", "a.svg", "--marks", "marks.npy")
    text = Path("a.svg").read_text("utf-8")
    assert all(f">{name}<" in text for name in ("Labels", 0, 1, 2, 7))


def test_the_title_of_a_narrow_region_names_its_slice(cli):
    np.save("a.npy", np.zeros((12, 12, 30), "u1"))
    mfdask.label("a.npy", [0, 255], output="a.zarr")
    cli("plot", "a.zarr", "a.svg", "--view", "overlay", "--region", "dim_1=2:6")
    text = Path("a.svg").read_text("utf-8")
    assert all(f"dim_{axis} = {index}<" in text for axis, index in enumerate((6, 4, 15)))


def test_marks_outside_the_region_of_a_result_are_no_fault_of_its_picture(cli, drawn, quadrants):
    np.save("a.npy", quadrants([0.0, 0.3, 0.6, 1.0]))
    np.save("marks.npy", quadrants([1, 2, 3, 4])), np.save("top.npy", quadrants([1, 2, 0, 0]))
    assert "no mark of class 1, 2" in cli(
        "label", "a.npy", "a.zarr", "--priors", "marks.npy", "--region", "dim_0=8:"
    )
    for marks in ("marks.npy", "top.npy"):
        assert "Warning" not in cli("plot", "a.zarr", f"{marks}.png", "--marks", marks)
    picture = drawn("a.zarr", "--view", "marks")
    assert picture.centre(BLUE)[1] < picture.centre(ORANGE)[1]


def test_a_result_of_several_channel_files_has_its_input(cli, drawn, quadrants):
    image, files = quadrants(COLOURS), ["r.png", "g.png", "b.png"]
    for n, name in enumerate(files):
        Image.fromarray(image[..., n]).save(name)
    mfdask.label(files, 4, output="a.zarr")
    assert all(drawn("a.zarr", "--view", "input").area(each) > 10_000 for each in COLOURS)
    cli("plot", "a.zarr", "g.png", "--overwrite", status=2)
    overlay = drawn("a.zarr", "--view", "overlay").pixels
    moved = [word for name in files for word in ("--input", Path(name).rename(f"old-{name}"))]
    assert "--input" in cli("plot", "a.zarr", "a.png", "--view", "overlay", status=2)
    np.testing.assert_array_equal(drawn("a.zarr", "--view", "overlay", *moved).pixels, overlay)
    cli("plot", "a.zarr", "old-g.png", "--overwrite", *moved, status=2)
    cli("convert", "a.zarr", "field.zarr")
    assert "channel_files" not in mfdask.open("field.zarr").attrs
