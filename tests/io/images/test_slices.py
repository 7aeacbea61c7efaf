"""Reading a folder or a pattern of numbered images as one volume."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import mfdask
from mfdask import InputError

VOLUME = np.random.default_rng(0).integers(0, 255, (12, 9, 11, 3)).astype("u1")


def save(folder, volume, name="s{}.png"):
    for number, image in enumerate(volume, 1):
        Image.fromarray(image).save(folder / name.format(number))


@pytest.mark.parametrize("name", ["s{}.png", "s{}.tif", "{:03}.bmp"])
@pytest.mark.parametrize("volume", [VOLUME, VOLUME[..., 0]], ids=["rgb", "grey"])
def test_slices_come_in_the_order_of_their_numbers(tmp_path, name, volume):
    save(tmp_path, volume, name)
    (tmp_path / "notes.txt").write_text("not a slice")
    for path in (tmp_path, tmp_path / f"*{name[-4:]}"):
        field = mfdask.open(path)
        assert field.chunks is not None
        assert field.dims[:3] == ("z", "y", "x")
        np.testing.assert_array_equal(field, volume)


def test_tiff_slices_may_be_compressed_differently(tmp_path):
    for number, image in enumerate(VOLUME[..., 0]):
        tifffile.imwrite(
            tmp_path / f"{number}.tif",
            image,
            compression="zlib" if number % 2 else None,
            resolution=(5000, 5000),
            resolutionunit="centimeter",
        )
    field = mfdask.open(tmp_path, z_step=7)
    np.testing.assert_array_equal(field, VOLUME[..., 0])
    assert [float(field[dim][1]) for dim in "zyx"] == [7, 2, 2]


def test_a_folder_is_labelled_like_its_volume(tmp_path):
    save(tmp_path, VOLUME)
    expected = mfdask.label(VOLUME, 3)["labels"]
    np.testing.assert_array_equal(mfdask.label(tmp_path, 3)["labels"], expected)


def test_a_gap_in_the_numbers_gets_a_warning(tmp_path):
    save(tmp_path, VOLUME)
    (tmp_path / "s5.png").unlink()
    with pytest.warns(UserWarning, match="1 between s4.png and s6.png"):
        assert mfdask.open(tmp_path).sizes["z"] == 11


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("mask.png", VOLUME[0], r"differ in more than their numbers.*'s\*\.png'"),
        ("s13.png", VOLUME[0, 1:], "s13.png: it has 8x11x3 values"),
        ("s01.png", VOLUME[0], "the same number"),
    ],
)
def test_a_file_that_is_no_slice_is_refused(tmp_path, name, image, message):
    save(tmp_path, VOLUME)
    Image.fromarray(image).save(tmp_path / name)
    with pytest.raises(InputError, match=message):
        mfdask.open(tmp_path)


def test_a_slice_is_never_overwritten(tmp_path):
    save(tmp_path, VOLUME[..., 0], "s{}.tif")
    with pytest.raises(InputError, match="input"):
        mfdask.label(tmp_path / "s*.tif", 2, output=tmp_path / "s3.tif", overwrite=True)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "s3.tif"), VOLUME[2, ..., 0])
