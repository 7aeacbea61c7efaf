"""Masks and marks as other programs save them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import nrrd
import numpy as np
import pytest
import rasterio
import rasterio.features
import rasterio.warp
import tifffile
import xarray as xr
from PIL import Image, ImageDraw
from rasterio import Affine

import mfdask
from mfdask import InputError
from tests.operations.helpers import invoke

TRUTH = np.ones((64, 64), int)
TRUTH[24:] = 2 + (np.arange(64) >= 32)
NOISE = np.random.default_rng(0).normal(0, 1, (64, 64, 3))
PHOTO = (np.array([[60, 60, 190], [60, 190, 60], [190, 60, 60]])[TRUTH - 1] + 8 * NOISE).astype(
    "u1"
)
DISC = np.hypot(*np.mgrid[-30:34, -34:30]) < 26
STROKES = [(8, 6, 50, 13), (9, 35, 14, 56), (50, 35, 56, 56)]
MARKS = np.zeros((64, 64), "u1")
MARKS[8:11, 8:50], MARKS[35:56, 10:13], MARKS[35:56, 50:53] = 1, 2, 3
UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500000, 0, -10, 4000000)}


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labels(field, marks, **options):
    return mfdask.label(field, marks, variant="nearest", **options)["labels"].values


def geotiff(name, values, **options):
    values = np.moveaxis(np.atleast_3d(values), -1, 0)
    profile = {"height": 64, "width": 64, "count": len(values), "dtype": values.dtype}
    with rasterio.open(name, "w", **profile, **UTM, **options) as file:
        file.write(values)
    return name


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.tif", tifffile.imwrite),
        ("m.tif", lambda name, mask: Image.fromarray(mask).save(name)),
        ("m.png", plt.imsave),
        ("m.jpg", plt.imsave),
        ("m.png", lambda name, mask: plt.imsave(name, mask, cmap="gray")),
        ("m.png", lambda name, mask: plt.imsave(name, mask * TRUTH)),
        ("m.jpg", lambda name, mask: Image.fromarray(mask * np.uint8(255)).save(name, quality=60)),
        ("m.webp", lambda name, mask: Image.fromarray(mask * np.uint8(255)).save(name)),
        (
            "m.png",
            lambda name, m: Image.fromarray(m[..., None] * np.uint8([0, 0, 0, 255])).save(name),
        ),
    ],
)
def test_a_mask_keeps_its_meaning(name, save):
    save(name, DISC)
    np.testing.assert_array_equal(labels(PHOTO, MARKS, mask=name) >= 0, DISC)


def test_a_mask_of_other_colours_gets_a_warning():
    plt.imsave("m.png", DISC, cmap="plasma")
    with pytest.warns(UserWarning, match="darkest colour is left out"):
        np.testing.assert_array_equal(labels(PHOTO, MARKS, mask="m.png") >= 0, DISC)


@pytest.mark.parametrize("key", [np.s_[..., None], np.s_[None], np.s_[None, :, :, None]])
def test_marks_may_have_axes_of_length_1(key):
    np.save("marks.npy", MARKS[key])
    np.testing.assert_array_equal(labels(PHOTO, "marks.npy"), TRUTH)


def soft_strokes(background, colours, width, *, crossing=False):
    image = Image.new("RGBA", (512, 512), background)
    for stroke, colour in zip(STROKES, colours, strict=True):
        ImageDraw.Draw(image).line([8 * n for n in stroke], colour, 8 * width)
    if crossing:
        ImageDraw.Draw(image).line([8 * n for n in (20, 2, 24, 20)], colours[1], 8 * width)
    return image.resize((64, 64), Image.Resampling.BOX)


@pytest.mark.parametrize("background", ["white", "black", (0, 0, 0, 0)])
@pytest.mark.parametrize("colours", [("blue", "lime", "red"), ("#1f77b4", "#2ca02c", "#ff7f0e")])
@pytest.mark.parametrize("width", [1, 3, 6])
def test_soft_strokes_are_three_classes(background, colours, width):
    soft_strokes(background, colours, width).save("marks.png")
    found = labels(PHOTO, "marks.png")
    # A hairline has no pixel of its full colour, so the order of the colours is not known.
    order = found[[0, 63, 63], [0, 0, 63]] if width == 1 else np.array([1, 2, 3])
    assert sorted(order) == [1, 2, 3]
    np.testing.assert_array_equal(found, order[TRUTH - 1])
    soft_strokes(background, colours, width, crossing=True).save("marks.png")
    assert mfdask.label(PHOTO, "marks.png")["label"].values.tolist() == [1, 2, 3]


def test_shades_that_were_drawn_as_classes_stay_classes():
    shades = np.zeros((64, 64, 3), "u1")
    for number in range(1, 7):
        shades[6 * number : 6 * number + 6, 5:20, 0] = 40 * number
    Image.fromarray(shades).save("marks.png")
    assert mfdask.label(PHOTO, "marks.png").sizes["label"] == 6


@pytest.mark.parametrize("kind", ["colour", "grey", "grey as colour", "jpeg", "soft grey"])
def test_strokes_on_a_photograph_or_in_a_jpeg_are_refused(kind):
    strokes = soft_strokes((0, 0, 0, 0), ("blue", "lime", "red"), 3)
    under = Image.fromarray(PHOTO).convert("L" if "grey" in kind else "RGB")
    under = Image.new("RGB", (64, 64)) if kind in ("jpeg", "soft grey") else under
    image = Image.alpha_composite(under.convert("RGBA"), strokes)
    name = "marks.jpg" if kind == "jpeg" else "marks.png"
    image.convert("L" if kind.endswith("grey") else "RGB").save(name)
    with pytest.raises(InputError, match="empty layer"):
        mfdask.label(PHOTO, name)


@pytest.mark.parametrize(("unmarked", "dtype"), [(255, "u1"), (-1, "i2"), (np.nan, "f4")])
def test_0_is_a_class_where_another_value_is_unmarked(unmarked, dtype):
    marks = np.where(MARKS, MARKS - 1.0, unmarked).astype(dtype)
    given = geotiff("marks.tif", marks, nodata=255) if unmarked == 255 else marks
    expected = np.where(DISC, TRUTH - 1, -1)
    found = labels(geotiff("a.tif", PHOTO), given, mask=DISC, output="r.zarr")
    np.testing.assert_array_equal(found, expected)
    for name in ("r.tif", "r.png", "r.nii"):
        assert invoke("convert", "r.zarr", name).exit_code == 0
    with rasterio.open("r.tif") as file:
        np.testing.assert_array_equal(file.read(1, masked=True).astype(int).filled(-1), expected)
    np.testing.assert_array_equal(np.array(Image.open("r.png").convert("RGBA"))[..., 3] > 0, DISC)
    np.testing.assert_array_equal(nibabel.load("r.nii").dataobj[..., 0].T, expected.astype("u1"))


def test_0_stays_unmarked_inside_a_wide_margin_without_data():
    marks = np.pad(MARKS[::2, ::2] * (np.arange(32) % 4 == 1), 16, constant_values=255)
    result = mfdask.label(geotiff("a.tif", PHOTO), geotiff("m.tif", marks.astype("u1"), nodata=255))
    assert 0 not in result["label"]


@pytest.mark.parametrize("is_old", [False, True])
def test_the_layers_of_slicer_are_classes_in_the_order_of_their_segments(is_old):
    volume = PHOTO[..., :1].repeat(3, -1) + 2.0 * PHOTO[..., 1:2]
    nibabel.Nifti1Image(volume, np.diag([-1, -1, 1, 1])).to_filename("scan.nii")
    places = [(0, 1), (1, 1), (2, 1)] if is_old else [(1, 5), (0, 2), (0, 1)]
    layers = np.zeros((3, *volume.shape), "u1")
    header = {"space": "left-posterior-superior", "kinds": ["list", *["domain"] * 3]}
    header |= {"space directions": [[np.nan] * 3, *np.eye(3)], "space origin": np.zeros(3)}
    for number, (layer, value) in enumerate(places):
        layers[layer, number + 1 == MARKS, 1] = value
        header[f"Segment{number}_Name"] = f"tissue {number}"
        if not is_old:
            header |= {f"Segment{number}_Layer": layer, f"Segment{number}_LabelValue": value}
    nrrd.write("marks.seg.nrrd", layers, header)
    assert (labels("scan.nii", "marks.seg.nrrd") == TRUTH[..., None]).mean() > 0.99


@pytest.mark.parametrize("auto", [False, True])
def test_a_hot_pixel_under_a_stroke_does_not_move_its_class(auto):
    image = (400 * TRUTH + 40 * NOISE[..., 0]).astype("u2")
    options = {"auto": True} if auto else {"scale": 1000}
    clean = mfdask.label(image, MARKS, **options)
    image[9, 20] = 65535
    hot = mfdask.label(image, MARKS, **options)
    np.testing.assert_allclose(hot["priors"], clean["priors"], rtol=0.01)
    assert (hot["labels"] == TRUTH).mean() > 0.995
    by_example = mfdask.label(image, samples=[image[:20], image[30:, :30]], **options)
    np.testing.assert_allclose(by_example["priors"] * 65535, [400, 800], atol=10)


SHAPES = [
    {"type": "Polygon", "coordinates": [[[5, 4], [50.13, 6], [30, 18.07], [5, 4]]]},
    {"type": "LineString", "coordinates": [[9.5, 35.5], [14.5, 56.5]]},
    {"type": "MultiPoint", "coordinates": [[50.5, 40.5], [55.5, 60.5]]},
]


def geojson(shapes, properties, **members):
    features = [
        {"type": "Feature", "geometry": shape, "properties": own}
        for shape, own in zip(shapes, properties, strict=True)
    ]
    content = {"type": "FeatureCollection", "features": features, **members}
    Path("marks.geojson").write_text(json.dumps(content), encoding="utf-8")
    return "marks.geojson"


def on_earth(crs):
    def in_utm(nested):
        is_point = not isinstance(nested[0], list)
        return list(UTM["transform"] @ nested) if is_point else list(map(in_utm, nested))

    shapes = [shape | {"coordinates": in_utm(shape["coordinates"])} for shape in SHAPES]
    return [rasterio.warp.transform_geom(UTM["crs"], crs, shape) for shape in shapes]


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:32633"])
def test_shapes_on_a_map(crs):
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs == "EPSG:3857" else {}
    marks = geojson(on_earth(crs), [{"Class": n, "id": 9 - n} for n in (5, 0, 7)], **stated)
    field = mfdask.open(geotiff("a.tif", PHOTO))
    drawn = rasterio.features.rasterize(SHAPES, (64, 64)) > 0
    for key in (np.s_[:], np.s_[::-1]):
        np.testing.assert_array_equal(
            labels(field[key], marks), np.array([5, 0, 7])[TRUTH - 1][key]
        )
        inside = labels(field[key].transpose("x", ...), 2, mask=marks) >= 0
        np.testing.assert_array_equal(inside.T, drawn[key])


def test_the_annotations_of_qupath_count_pixels_and_keep_their_names():
    names = ["Gland", "Stroma", "Tumour"]
    marks = geojson(
        SHAPES, [{"objectType": "annotation", "classification": {"name": n}} for n in names]
    )
    field = xr.DataArray(
        PHOTO, {"y": np.arange(64) * 2.0, "x": np.arange(64) * 2.0}, ("y", "x", "c")
    )
    result = mfdask.label(field, marks, variant="nearest", table=True, output="r.zarr")
    np.testing.assert_array_equal(result["labels"], TRUTH)
    assert mfdask.label(PHOTO, result).attrs["class_names"] == names
    invoke("convert", "r.zarr", "r.nii")
    assert "2 Stroma" in Path("r.ctbl").read_text(encoding="utf-8")
    # The names are last, because programs may count on the places of the older columns.
    invoke("convert", "r.zarr", "r.csv")
    rows = [line.split(",") for line in Path("r.csv").read_text(encoding="utf-8").splitlines()]
    assert (rows[0][:2], rows[0][-2]) == (["label", "pixels"], "image_value")
    assert [row[-1] for row in rows] == ["name", *names]


def test_shapes_in_a_volume_name_their_slice():
    volume = xr.DataArray([PHOTO[::-1], PHOTO], dims=("z", "y", "x", "c"))
    marks = geojson(SHAPES, [{"class": n, "z": 1} for n in (1, 2, 3)])
    np.testing.assert_array_equal(labels(volume, marks), [TRUTH[::-1], TRUTH])
    with pytest.raises(InputError, match=r"marks\.geojson: feature 1 does not say .* along z"):
        labels(volume, geojson(SHAPES, [{"class": 1}] * 3))


def test_qupath_names_every_slice_but_the_first():
    volume = xr.DataArray([PHOTO, PHOTO], dims=("z", "y", "x", "c"))
    shapes = [*SHAPES[:2], SHAPES[2] | {"plane": {"c": -1, "z": 1, "t": 0}}]
    inside = labels(volume, 2, mask=geojson(shapes, [{}] * 3)) >= 0
    for plane, own in zip(inside, (SHAPES[:2], SHAPES[2:]), strict=True):
        np.testing.assert_array_equal(plane, rasterio.features.rasterize(own, (64, 64)))
    marks = geojson(SHAPES, [{"objectType": "annotation", "class": n} for n in (1, 2, 3)])
    np.testing.assert_array_equal(labels(volume, marks), [TRUTH, TRUTH])


def test_shapes_on_the_edges_of_pixels_are_drawn_as_gdal_does_it():
    shapes = [
        {"type": "MultiPoint", "coordinates": [[0, 0], [3, 5], [4, 512]]},
        {"type": "LineString", "coordinates": [[1, 500], [7, 519]]},
        {"type": "Polygon", "coordinates": [[[1.5, 8.5], [6.5, 8.5], [6.5, 13.5], [1.5, 8.5]]]},
    ]
    inside = labels(np.ones((520, 8)), [0.0, 1.0], mask=geojson(shapes, [{}] * 3)) >= 0
    np.testing.assert_array_equal(inside, rasterio.features.rasterize(shapes, (520, 8)))


def test_a_shape_may_cross_the_first_longitude_of_a_map():
    coords = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(5, 360, 10.0)}
    ring = [[-20, 0], [30, 0], [30, 20], [-20, 20], [-20, 0]]
    hole = [[-19, 1], [-11, 1], [-11, 9], [-19, 9], [-19, 1]]
    mask = geojson([{"type": "Polygon", "coordinates": [ring, hole]}], [{}])
    inside = labels(xr.DataArray(np.ones((18, 36)), coords), [0.0, 1.0], mask=mask) >= 0
    expected = np.zeros((18, 36), bool)
    expected[9:11, [-1, 0, 1, 2]] = expected[10, -2] = True
    np.testing.assert_array_equal(inside, expected)


@pytest.mark.parametrize(
    ("shapes", "properties", "message"),
    [
        (SHAPES, [{"class": 1}, {}, {"class": 2}], "feature 2 has no class"),
        (SHAPES, [{"a": 1, "b": 2}] * 3, "which property is the class"),
        (
            [{"type": "Polygon", "coordinates": [[[1, 2]]]}],
            [{"class": 1}],
            "feature 1 has no valid",
        ),
        ([{"type": "Point", "coordinates": [1, "x"]}], [{"class": 1}], "feature 1 has no valid"),
        ([{"type": "Point", "coordinates": [99, 9]}], [{"class": 1}], "outside the field"),
        ([], [], "no polygon"),
    ],
)
def test_bad_shapes_are_refused(shapes, properties, message):
    with pytest.raises(InputError, match=rf"marks\.geojson: .*{message}"):
        mfdask.label(PHOTO, geojson(shapes, properties))
