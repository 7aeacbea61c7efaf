"""Reading photographs: colour models, transparency, rotation and damage."""

import pickle
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps

from mfdask.errors import InputError
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

RGBA = np.random.default_rng(0).integers(1, 256, (12, 17, 4), dtype="u1")
RGBA[:3, :5, 3] = 0


def read(path):
    return read_field(path, ReadOptions())


@pytest.mark.parametrize("mode", ["1", "L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("name", ["a.PNG", "a.tif"])
def test_alpha_is_a_mask_and_not_a_channel(tmp_path, mode, name):
    image = Image.fromarray(RGBA).convert(mode)
    image.save(tmp_path / name)
    field = read(tmp_path / name)
    colour = mode.startswith("RGB")
    assert field.dtype == np.uint8
    assert field.attrs["point_dims"] == (["channel"] if colour else [])
    assert np.array_equal(field, image.convert("RGB" if colour else "L"))
    assert ("mask" in field.coords) == mode.endswith("A")
    if mode.endswith("A"):
        assert np.array_equal(field.mask, RGBA[..., 3] > 0)
    if colour:
        assert list(field.channel) == ["r", "g", "b"]


@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3)])
def test_sixteen_bits_survive(tmp_path, shape):
    values = np.resize(np.array([1000, 1020], "u2"), shape)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values))
    assert np.array_equal(read(tmp_path / "a.png"), values)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.gif", "a.bmp"])
def test_palette_gives_colours_or_indices(tmp_path, name):
    image = Image.fromarray(RGBA[..., :3]).quantize(5)
    image.save(tmp_path / name)
    assert np.array_equal(read(tmp_path / name), image.convert("RGB"))
    assert np.array_equal(read_field(tmp_path / name, ReadOptions(), indices=True), image)


def test_a_transparent_colour_is_masked(tmp_path):
    image = Image.fromarray(RGBA[..., :3]).quantize(5)
    image.save(tmp_path / "p.png", transparency=2)
    assert np.array_equal(read(tmp_path / "p.png").mask, np.array(image) != 2)
    Image.fromarray(RGBA[..., 3]).save(tmp_path / "g.png", transparency=0)
    assert np.array_equal(read(tmp_path / "g.png").mask, RGBA[..., 3] != 0)


@pytest.mark.parametrize("orientation", range(9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_exif_rotation(tmp_path, orientation, name):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(RGBA[..., :3]).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / name) as image:
        assert np.array_equal(read(tmp_path / name), ImageOps.exif_transpose(image))


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_becomes_rgb(tmp_path, name):
    Image.frombytes("CMYK", (17, 12), RGBA.tobytes()).save(tmp_path / name)
    with Image.open(tmp_path / name) as image:
        np.testing.assert_allclose(read(tmp_path / name).astype(int), image.convert("RGB"), atol=1)


@pytest.mark.parametrize("name", ["a.png", "a.bmp"])
def test_a_large_image_is_not_copied_into_the_task_graph(tmp_path, name):
    values = np.tile(RGBA[..., :3], (110, 70, 1))
    Image.fromarray(values).save(tmp_path / name, compress_level=1)
    sent = pickle.dumps(read(tmp_path / name))
    assert len(sent) < 20_000
    assert np.array_equal(pickle.loads(sent), values)


@pytest.mark.parametrize("side", [13_000, 100_000])
def test_a_huge_png_is_refused_from_its_header(tmp_path, side):
    data = bytearray(imagecodecs.png_encode(RGBA))
    # These bytes of the header hold the width and the height, and then their checksum.
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(InputError, match="tiled TIFF"):
        read(tmp_path / "a.png")


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.bmp", "a.tif"])
@pytest.mark.parametrize("fraction", [0.005, 0.1, 0.6, 0.9])
def test_a_truncated_image_is_refused(tmp_path, name, fraction):
    path = tmp_path / name
    Image.fromarray(RGBA[..., :3]).save(path)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read(path)


def test_an_animation_is_refused(tmp_path):
    frames = [Image.fromarray(RGBA[..., n]) for n in range(2)]
    frames[0].save(tmp_path / "a.gif", save_all=True, append_images=frames[1:])
    with pytest.raises(InputError, match="several frames"):
        read(tmp_path / "a.gif")


def test_real_photographs(data):
    for path in (data / "images/mandrill.tiff", data / "textures/sipi_texmos3.p512.tiff"):
        with Image.open(path) as image:
            assert np.array_equal(read(path), image)
