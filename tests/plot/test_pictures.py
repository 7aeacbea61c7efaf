"""Pictures of images, tensors and other fields, and what `mfdask plot` refuses."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import nibabel
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import mfdask
from mfdask.plot import charts, layout
from mfdask.plot.palette import distinct_colours, label_colours
from mfdask.plot.slices import MAX_SIDE, GridSlice, PlotAxis, slices_of

COLOURS = np.array([[200, 30, 40], [20, 160, 60], [30, 60, 210], [230, 200, 20]], np.uint8)


@pytest.fixture
def photo(cli, quadrants):
    """Write photo.png, and label it as photo.zarr with priors a little darker than its colours."""
    Image.fromarray(quadrants(COLOURS)).save("photo.png")
    return mfdask.label("photo.png", COLOURS - 15, output="photo.zarr")


def test_an_image_is_upright_and_in_its_colours(photo, drawn):
    a, b, c, d = map(drawn("photo.png").centre, COLOURS)
    assert np.sign(np.round([b - a, c - a, d - a], -2)).tolist() == [[0, 1], [1, 0], [1, 1]]


def test_a_result_stands_beside_its_input_while_that_is_there(photo, drawn, cli):
    picture = drawn("photo.zarr")
    assert picture.centre(COLOURS[1])[1] < picture.centre(COLOURS[0] - 15)[1]
    Path("photo.png").rename("moved.png")
    picture = drawn("photo.zarr")
    assert picture.area(COLOURS[1]) < 100 < picture.area(COLOURS[1] - 15)
    assert drawn("photo.zarr", "--input", "moved.png").area(COLOURS[1]) > 10_000
    for first in ("photo.png", "moved.png"):
        flags = "--input", first, "--input", "moved.png", "--overwrite"
        assert "only the last --input" in cli("plot", "photo.zarr", "last.png", *flags)


def test_an_input_of_another_shape_is_left_out_or_refused(photo, cli):
    Image.new("RGB", (5, 5)).save("photo.png")
    assert "left out" in cli("plot", "photo.zarr", "a.png")
    assert "5x5" in cli("plot", "photo.zarr", "b.png", "--input", "photo.png", status=2)


def test_the_palette_has_the_colours_of_priors(photo):
    assert (label_colours(photo) == COLOURS - 15).all()
    in_lab = mfdask.label("photo.png", 4, manifold="cielab", weights="uniform:1")
    assert sorted(label_colours(in_lab).tolist()) == sorted(COLOURS.tolist())
    assert len(np.unique(distinct_colours(np.arange(2000)), axis=0)) == 2000


def test_drawn_classes_keep_their_numbers_and_colours(photo, cli, drawn, quadrants):
    result = mfdask.label("photo.png", quadrants([7, 3, 40, 12]), output="drawn.zarr")
    assert np.abs(label_colours(result) - COLOURS[[1, 0, 3, 2]].astype(int)).max() <= 1
    a, _, _, d = map(drawn("drawn.zarr", "--view", "result").centre, COLOURS)
    assert (a < d).all()
    cli("plot", "drawn.zarr", "priors.svg", "--view", "priors")
    assert ">40: 25.0%<" in Path("priors.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "start"), [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.jpg", b"\xff\xd8")]
)
def test_the_extension_picks_the_format(photo, cli, name, start):
    cli("plot", "photo.zarr", name, "--view", "entropy")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("photo.zarr old.png", "exists already"),
        ("photo.png photo.png --overwrite", "photo.png is an input too"),
        ("photo.zarr photo.png --overwrite", "photo.png is an input too"),
        ("photo.zarr photo.zarr/a.png", "the input"),
        ("photo.zarr a.bmp", "extension"),
        ("photo.zarr absent/a.png", "does not exist"),
        ("absent.png a.png", "no such file"),
        ("photo.zarr a.png --view lables", "did you mean 'labels'"),
        ("photo.zarr a.png --view sizes", "choose from compare"),
        ("photo.zarr a.png --slice 3", "for volumes"),
        ("photo.zarr a.png --direction w", "unknown direction"),
        ("photo.png a.png --input old.png", "for results"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(photo, cli, words, reason):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    Path("old.png").write_bytes(b"precious")
    before = files()
    assert reason in cli("plot", *words.split(), status=2)
    assert files() == before


class Taxicab(mfdask.Manifold):
    name = "taxicab"
    point_ndim = 1

    def distance(self, points, priors):
        return np.abs(points[:, None] - priors).sum(axis=-1)


@pytest.mark.parametrize("shape", [(40,), (1, 40), (6, 1, 40), (4, 5, 40)])
def test_a_users_manifold_is_drawn_on_any_grid(drawn, shape):
    priors = np.eye(2, 7)
    np.save("field.npy", np.broadcast_to(priors.repeat(20, axis=0), (*shape, 7)))
    mfdask.label("field.npy", priors, manifold=Taxicab(), output="own.zarr")
    picture = drawn("own.zarr")
    first, second = (
        np.median(picture.where(colour), axis=0) for colour in distinct_colours(np.arange(2))
    )
    assert first[1] + 100 < second[1]


def test_scores_show_their_best_class(drawn, quadrants):
    np.save("scores.npy", quadrants(np.eye(4)))
    a, _, _, d = map(
        drawn("scores.npy", "--manifold", "probabilities").centre, distinct_colours(np.arange(4))
    )
    assert (a < d).all()


def test_a_fourth_class_is_not_drawn_as_opacity(drawn, quadrants):
    Image.fromarray(quadrants(255 * np.eye(4, dtype=np.uint8))).save("scores.png")
    mfdask.label("scores.png", manifold="probabilities", output="r.zarr")
    picture = drawn("r.zarr", "--view", "input")
    a, _, _, d = map(picture.centre, distinct_colours(np.arange(4)))
    assert (a < d).all()


@pytest.mark.parametrize("value", [np.nan, 0.0, 1e30])
def test_a_field_without_contrast_is_drawn_in_one_colour(drawn, value):
    np.save("flat.npy", np.full((9, 9), value))
    assert drawn("flat.npy").area((150, 30, 60) if np.isnan(value) else (128, 128, 128)) > 500_000


def test_an_image_of_small_numbers_is_not_black(drawn, quadrants):
    np.save("labels.npy", quadrants(np.array([0, 1, 2, 3], np.uint8)))
    picture = drawn("labels.npy")
    assert (picture.centre((85, 85, 85)) < picture.centre((170, 170, 170))).tolist() == [1, 0]


def test_long_ticks_leave_the_entropys_label_inside_the_picture(tmp_path):
    layout.save([[charts.entropy(np.array([2e-4, 4e-5, 2e-5]), None)]], tmp_path / "a.png", ".png")
    assert (np.asarray(Image.open(tmp_path / "a.png"))[:, :10] == 255).all()


def test_tensors_are_placed_and_coloured_by_anatomical_directions(cli, drawn):
    # The grid's x runs to the back and its y to the right. Fibres along x fill the front half.
    affine = np.array([[0, 2, 0, 0], [-2, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1.0]])
    values = np.zeros((8, 8, 8, 6), "f4")
    values[:4], values[4:] = (9, 0, 0, 1, 0, 1), (1, 0, 0, 9, 0, 1)
    nibabel.save(nibabel.Nifti1Image(values, affine), "head.nii")
    picture = drawn("head.nii", "--slice", "z=2", "--tensor-order", "upper")
    assert picture.centre((0, 255, 0))[0] + 300 < picture.centre((255, 0, 0))[0]
    assert "from 0 to 7" in cli("plot", "head.nii", "a.png", "--slice", "x=8", status=2)

    priors = [np.diag([9.0, 1, 1]), np.diag([1.0, 9, 1])]
    mfdask.label("head.nii", np.array(priors), tensor_order="upper", output="head.zarr")
    cli("plot", "head.zarr", "head.svg")
    text = Path("head.svg").read_text("utf-8")
    assert all(f"2 labels over FA, {axis} = 4" in text for axis in "xyz")
    assert text.count("FA 0.88") == 2


def test_only_the_chunks_on_a_slice_are_read():
    read = set()

    def block(block_id=None):
        read.add(block_id)
        return np.full((10, 10, 10), block_id[2])

    values = da.map_blocks(block, chunks=((10,) * 5,) * 3, dtype=int, meta=np.empty((0, 0, 0), int))
    volume = xr.DataArray(values, dims=list("zyx"))
    (grid_slice,) = slices_of(volume, list("zyx"), {}, wanted="y=34")
    assert (grid_slice.read(volume) == np.arange(50) // 10).all()
    assert read == {(z, 3, x) for z in range(5) for x in range(5)}


def test_a_large_slice_is_reduced_in_bounded_memory():
    ones = da.ones((12_000, 12_000), chunks=500)
    image = xr.DataArray(ones.map_blocks(np.array), dims=["y", "x"])
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="threads", num_workers=2):
            reduced = slices_of(image, ["y", "x"], {}, wanted=None)[0].read(image)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert MAX_SIDE / 2 < len(reduced) <= MAX_SIDE
    assert peak < image.nbytes / 10


@pytest.mark.parametrize("shifted", ["odd", "even"])
def test_a_hexagonal_cell_touches_its_six_neighbours(shifted):
    rows, columns, _ = GridSlice(
        PlotAxis("y", 5), PlotAxis("x", 5), {}, hexagonal=shifted
    ).enlarged(5, 5)
    cell = (rows == 2) & (columns == 2)
    rim = np.logical_or.reduce([np.roll(cell, step, axis) for step in (1, -1) for axis in (0, 1)])
    other = 1 if shifted == "odd" else 3
    expected = {(2, 1), (2, 3), (1, 2), (3, 2), (1, other), (3, other)}
    assert set(zip(rows[rim & ~cell], columns[rim & ~cell], strict=True)) == expected


def test_drawing_an_image_needs_neither_pyplot_nor_orix(photo):
    script = (
        "import sys; from mfdask.cli import main\n"
        "assert not {'matplotlib', 'numpy'} & set(sys.modules)\n"
        "main(['plot', 'photo.zarr', 'a.png'], standalone_mode=False)\n"
        "assert not {'matplotlib.pyplot', 'orix'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert Path("a.png").exists()


def test_axes_and_their_labels_are_coloured_by_anatomical_directions(cli, drawn):
    # The grid's x runs to the back and its y to the right. Fibres along x fill the front half.
    affine = np.array([[0, 2, 0, 0], [-2, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1.0]])
    values = np.zeros((8, 8, 8, 3), "f4")
    values[:4], values[4:] = (-0.5, 0, 0), (0, 2, 0)
    nibabel.save(nibabel.Nifti1Image(values, affine), "v1.nii")
    cli("label", "v1.nii", "v1.zarr", "--priors", 2, "--manifold", "axis")
    for words in (("v1.nii", "--manifold", "axis"), ("v1.zarr", "--view", "result")):
        picture = drawn(*words, "--slice", "z=2")
        assert picture.centre((0, 255, 0))[0] + 300 < picture.centre((255, 0, 0))[0]


def test_eigenvalues_are_coloured_whatever_their_direction(cli, drawn):
    values = np.zeros((8, 8, 3, 3))
    values[:4], values[4:6], values[6:] = 5 * np.eye(3), np.diag([5, 1, 1]), np.diag([1, 1, 5])
    np.save("t.npy", values)
    picture = drawn("t.npy", "--manifold", "eigenvalues")
    assert picture.area((255, 51, 51)) > 100_000
    cli("label", "t.npy", "t.zarr", "--priors", 2, "--manifold", "eigenvalues")
    cli("plot", "t.zarr", "t.svg")
    text = Path("t.svg").read_text("utf-8")
    assert all(part in text for part in ("2 labels over FA", "FA 0.77", "MD 5.00e+00"))
