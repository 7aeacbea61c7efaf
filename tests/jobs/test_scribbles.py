"""Scribbles in colours that 8 bits cannot tell apart."""

import imagecodecs
import numpy as np
import pytest
import tifffile

import mfdask

# These are in the order of their codes. In base 256 the first two would get the same code, and in
# float32 the last two would.
COLOURS = np.array([[0, 0, 256], [0, 1, 0], [65535, 65535, 0], [65535, 65535, 1]], np.uint16)


@pytest.mark.parametrize("name", ["marks.png", "marks.tif"])
@pytest.mark.parametrize("background", ["white", "transparent"])
def test_each_colour_of_16_bits_is_a_class(tmp_path, name, background):
    truth = np.repeat([3, 1, 4, 2], 10) * np.ones((20, 1), int)
    marks = np.zeros_like(truth)
    marks[8:12, 5::10] = truth[8:12, 5::10]
    image = np.vstack([[65535] * 3, COLOURS]).astype(np.uint16)[marks]
    if background == "transparent":
        # The transparent pixels have a class's colour, and must not count as that class.
        image[marks == 0] = COLOURS[0]
        image = np.dstack([image, np.where(marks, 65535, 0).astype(np.uint16)])
    if name.endswith(".png"):
        (tmp_path / name).write_bytes(imagecodecs.png_encode(image))
    else:
        extra = ["unassalpha"] if background == "transparent" else []
        tifffile.imwrite(tmp_path / name, image, photometric="rgb", extrasamples=extra)
    result = mfdask.label(truth / 4, tmp_path / name)
    assert result.label.values.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(result.labels, truth)
