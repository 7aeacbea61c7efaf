"""Reading TIFF files: layouts, stacks, colour models and damage."""

import pickle
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from mfdask.errors import InputError
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions

ORIENTATION_TAG = 274


def read(path, **options):
    """Read a field, and pickle it as if it were sent to a worker."""
    return pickle.loads(pickle.dumps(read_field(path, ReadOptions(**options))))


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 250, shape).astype(dtype)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"tile": (48, 80)},
        {"tile": (256, 256), "compression": "zstd", "byteorder": ">"},
        {"rowsperstrip": 37, "compression": "lzw", "predictor": True},
    ],
)
@pytest.mark.parametrize("kind", ["grey", "rgb", "planes", "five", "stack"])
def test_layouts(path, layout, kind):
    shapes = {"grey": (600, 530), "five": (60, 53, 5), "stack": (70, 90, 85)}
    shape = shapes.get(kind, (600, 530, 3))
    values = noise(*shape, dtype="f4" if kind == "five" else "u2")
    tags = {"photometric": "rgb" if kind in ("rgb", "planes") else "minisblack"}
    tags["planarconfig"] = {"planes": "separate", "five": "contig"}.get(kind)
    stored = np.moveaxis(values, 2, 0) if kind == "planes" else values
    tifffile.imwrite(path, stored, **layout, **tags)
    field = read(path)
    assert field.dtype == values.dtype
    assert field.attrs["point_dims"] == ([] if kind in ("grey", "stack") else ["channel"])
    assert np.array_equal(field, values)


def test_wide_strips_give_square_chunks(path):
    values = noise(600, 4200, dtype="u1") // 100
    tifffile.imwrite(path, values, compression="packbits", rowsperstrip=7)
    assert (field := read(path)).data.chunksize == (512, 512)
    assert np.array_equal(field, values)


def test_tiles_in_depth(path):
    values = noise(40, 50, 60)
    tifffile.imwrite(path, values, tile=(16, 16, 32), volumetric=True, compression="zlib")
    assert np.array_equal(read(path), values)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_hyperstacks(path, flavour, compression):
    values = noise(1, 5, 2, 20, 30)
    ome = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    metadata = {"axes": "TZCYX"} | (ome if flavour == "ome" else {"unit": "micron", "spacing": 2})
    tags = {flavour: True, "resolution": (4, 2), "compression": compression}
    tifffile.imwrite(path, values, metadata=metadata, **tags)
    field = read(path)
    assert field.dims == ("z", "y", "x", "channel")
    assert [(field[d][1], field[d].units) for d in "zyx"] == [(2, "um"), (0.5, "um"), (0.25, "um")]
    assert np.array_equal(field, np.moveaxis(values[0], 1, -1))


def test_stated_axes_are_followed(path):
    values = noise(20, 30, 5)
    tifffile.imwrite(path, values, metadata={"axes": "YXC"})
    assert read(path).sizes == {"y": 20, "x": 30, "channel": 5}
    tifffile.imwrite(path, noise(2, 5, 20, 30), imagej=True, metadata={"axes": "TZYX"})
    assert read(path).dims == ("time", "z", "y", "x")
    tifffile.imwrite(path, noise(2, 5, 20, 30), metadata={"axes": "AZYX"})
    with pytest.raises(InputError, match="one volume at a time"):
        read(path)


def test_pages_saved_one_by_one(path):
    values = noise(5, 20, 30, dtype="u1")
    for page in values:
        tifffile.imwrite(path, page, append=True)
    assert np.array_equal(read(path), values)
    first, *rest = map(Image.fromarray, values)
    first.save(path, save_all=True, append_images=rest)
    assert np.array_equal(read(path), values)


def test_different_images_need_a_choice(path):
    tifffile.imwrite(path, noise(20, 30))
    tifffile.imwrite(path, noise(25, 30), append=True)
    with pytest.raises(InputError, match="--variable"):
        read(path)
    assert np.array_equal(read(path, variable="1"), noise(25, 30))


def test_a_pyramid_gives_its_full_resolution(path):
    values = noise(64, 64)
    with tifffile.TiffWriter(path, ome=True) as writer:
        writer.write(values, subifds=1, tile=(16, 16))
        writer.write(values[::2, ::2], subfiletype=1, tile=(16, 16))
    assert np.array_equal(read(path), values)


@pytest.mark.parametrize("dtype", ["u1", "?"])
def test_white_stored_as_zero_is_inverted(path, dtype):
    tifffile.imwrite(path, (noise(20, 30) // 100).astype(dtype), photometric="miniswhite")
    with Image.open(path) as image:
        assert np.array_equal(read(path), image.convert("L"))


@pytest.mark.parametrize("compression", [None, "jpeg"])
def test_ycbcr(path, compression):
    rows, columns = np.mgrid[:32, :48]
    rgb = np.stack([4 * rows + 60, 220 - 3 * columns, rows + columns], -1).astype("u1")
    if compression:
        tifffile.imwrite(path, rgb, compression=compression, tile=(16, 16))
    else:
        Image.fromarray(rgb).convert("YCbCr").save(path)
    np.testing.assert_allclose(read(path).astype(int), rgb, atol=6)


def test_subsampled_ycbcr(path):
    # Each square of four pixels is stored as its four lumas and one pair of chromas.
    strip = zlib.compress(bytes([100, 100, 100, 100, 90, 170]) * 16)
    tags = {"photometric": "ycbcr", "subsampling": (1, 1), "compression": "zlib"}
    tifffile.imwrite(path, iter([strip]), shape=(8, 8, 3), dtype="u1", **tags)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["YCbCrSubSampling"].overwrite((2, 2))
    expected = Image.new("YCbCr", (8, 8), (100, 90, 170)).convert("RGB")
    np.testing.assert_allclose(read(path).astype(int), expected, atol=2)


@pytest.mark.parametrize("tag", ["Software", "BitsPerSample"])
def test_a_broken_tag_matters_if_the_pixels_depend_on_it(path, tag, caplog):
    tifffile.imwrite(path, noise(20, 30), compression="zlib")
    with tifffile.TiffFile(path) as file:
        # The type of a tag follows the two bytes of its number.
        place = file.pages[0].tags[tag].offset + 2
    data = path.read_bytes()
    path.write_bytes(data[:place] + b"\xff" + data[place + 1 :])
    if tag == "Software":
        assert np.array_equal(read(path), noise(20, 30))
    else:
        with pytest.raises(InputError, match="damaged"):
            read(path)
    assert not caplog.records


def test_premultiplied_alpha_is_undone(path):
    values = np.array([[[40, 20, 10, 51], [0, 0, 0, 0]]] * 2, "u1")
    tifffile.imwrite(path, values, photometric="rgb", extrasamples=["assocalpha"])
    field = read(path)
    assert field[0, 0].to_numpy().tolist() == [200, 100, 50]
    assert field.mask[0].to_numpy().tolist() == [True, False]


@pytest.mark.parametrize("orientation", [3, 6, 7])
def test_orientation(path, orientation):
    image = Image.fromarray(noise(20, 30, dtype="u1"))
    tifffile.imwrite(path, np.array(image), extratags=[(ORIENTATION_TAG, "H", 1, orientation)])
    image.getexif()[ORIENTATION_TAG] = orientation
    assert np.array_equal(read(path), ImageOps.exif_transpose(image))


def test_a_damaged_tile_shows_only_in_its_chunk(path):
    values = noise(1024, 512) // 100
    tifffile.imwrite(path, values, tile=(256, 256), compression="zlib")
    path.write_bytes(path.read_bytes()[:-50] + bytes(50))
    field = read(path)
    assert np.array_equal(field[:512], values[:512])
    with pytest.raises(InputError, match=r"a\.tif: the part \[.*512:1024.*damaged"):
        field.compute()


@pytest.mark.parametrize("fraction", [0.3, 0.5, 0.9])
@pytest.mark.parametrize("tags", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_truncated_stack_is_refused_and_not_read_as_a_shorter_one(
    path, tags, compression, fraction
):
    tifffile.imwrite(path, noise(6, 40, 50), compression=compression, **tags)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(InputError, match=r"a\.tif"):
        read(path)
