"""Pictures of orientations: inverse pole figure colours, phases and grains."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.plot.orientations import InversePoleFigure
from mfdask.plot.palette import distinct_colours
from pipelines.stand_ins import IRON, MAGNESIUM, write_ctf

EULER = np.array([[10, 20, 30], [200, 75, 5], [40, 50, 100], [310, 130, 48.0]])
QUATERNIONS = Rotation.from_euler("ZXZ", EULER, degrees=True).as_quat(scalar_first=True)
LAUE_CLASSES = "-1 2/m:x 2/m:y 2/m:z mmm 4/m 4/mmm -3 -3m:x -3m:y 6/m 6/mmm m-3 m-3m"


@pytest.fixture
def orix():
    return pytest.importorskip("orix")


def orix_colours(euler, group, axis):
    from orix.plot import IPFColorKeyTSL
    from orix.quaternion import Orientation, symmetry
    from orix.vector import Vector3d

    group = getattr(symmetry, group)
    key = IPFColorKeyTSL(group, Vector3d(axis))
    return 255 * key.orientation2color(Orientation.from_euler(euler, group, degrees=True))


def colouring(laue, direction="z", **attrs):
    return InversePoleFigure({"manifold_settings": {"symmetry": [laue]}, **attrs}, direction)


def random_orientations(count):
    return Rotation.from_quat(np.random.default_rng(0).normal(size=(count, 4)))


@pytest.mark.parametrize(("direction", "axis"), [("z", [0, 0, 1]), ("x", [1, 0, 0])])
def test_a_ctf_has_the_colours_of_orix(orix, drawn, quadrants, direction, axis):
    write_ctf(Path("map.ctf"), quadrants(np.c_[QUATERNIONS, [1, 1, 2, 2]]), [IRON, MAGNESIUM])
    # Oxford's x lies along a*, which is 30° from the a of orix.
    hexagonal = orix_colours(EULER[2:] - [0, 0, 30], "D6h", axis)
    expected = np.vstack([orix_colours(EULER[:2], "Oh", axis), hexagonal])
    a, b, c, d = map(drawn("map.ctf", "--direction", direction).centre, expected)
    assert np.sign(np.round([b - a, c - a, d - a], -2)).tolist() == [[0, 1], [1, 0], [1, 1]]


def test_directions_are_those_of_the_map(orix):
    # In EDAX's usual setting the map's x is the -y of the Euler angles.
    ours = colouring("m-3m", "x", euler_to_map=[0, 0.5**0.5, -(0.5**0.5), 0])(QUATERNIONS)
    assert np.abs(ours - orix_colours(EULER, "Oh", [0, -1, 0])).max() < 1


def test_the_colours_of_a_large_map_are_nearly_exact(orix):
    orientations = random_orientations(40_000)
    ours = colouring("m-3m")(orientations.as_quat(scalar_first=True))[::20]
    errors = np.abs(
        ours - orix_colours(orientations[::20].as_euler("ZXZ", degrees=True), "Oh", [0, 0, 1])
    )
    assert errors.max() < 8
    assert errors.mean() < 0.6


@pytest.mark.parametrize("with_orix", [True, False])
@pytest.mark.parametrize("laue", LAUE_CLASSES.split())
def test_symmetric_copies_share_a_colour(laue, with_orix, monkeypatch):
    if with_orix:
        pytest.importorskip("orix")
    else:
        monkeypatch.setitem(sys.modules, "orix.plot", None)
    copies = multiply(random_orientations(40).as_quat()[:, None], rotations(laue))
    colours = colouring(laue)(copies.reshape(-1, 4)).reshape(40, -1, 3).astype(int)
    assert np.ptp(colours, axis=1).max() <= 1
    assert colours[:, 0].std(axis=0).min() > 20


@pytest.fixture
def two_phases(cli, quadrants):
    points = quadrants(np.c_[QUATERNIONS, [1, 1, 2, 2]], side=12)
    points[4:6, 4:6] = np.nan
    write_ctf(Path("map.ctf"), points, [("$x^2$ <b>&", *IRON[1:]), MAGNESIUM])


def test_without_orix_the_picture_says_what_to_install(two_phases, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "orix.plot", None)
    assert "mfdask[ebsd]" in cli("plot", "map.ctf", "map.svg")
    assert "mfdask[ebsd]" in Path("map.svg").read_text("utf-8")


def test_names_stay_text_and_the_scale_bar_has_the_unit(two_phases, cli):
    cli("plot", "map.ctf", "map.svg")
    text = Path("map.svg").read_text("utf-8")
    assert ">$x^2$ &lt;b&gt;&amp; (m-3m)<" in text
    assert ">2 µm<" in text


def test_a_phase_map_loses_its_hole_and_gains_boundaries(two_phases, drawn):
    mfdask.label("map.ctf", "cover:10", output="map.zarr")
    picture = drawn("map.zarr", "--view", "phases")
    first, second = map(picture.centre, distinct_colours(np.arange(2)))
    assert first[0] + 300 < second[0]
    middle = picture.pixels.shape[1] // 2
    assert (picture.where((0, 0, 0))[:, 1] < middle).sum() > 5000
    assert (picture.where((0, 0, 0))[:, 1] > middle).sum() < 100
    # Two grains of one phase have a dark line between them, but only in the map of the result.
    brightest = picture.pixels[int(first[0]) + 100].max(axis=-1)
    assert brightest[middle:].min() < 90 < brightest[:middle].min()


def test_grains_are_drawn_in_distinct_colours_and_as_a_histogram(two_phases, cli, drawn):
    cli("grains", "map.ctf", "map.zarr")
    picture = drawn("map.zarr", "--view", "labels")
    assert all(picture.area(colour) > 150_000 for colour in distinct_colours(np.arange(4)))
    cli("plot", "map.zarr", "sizes.svg", "--view", "sizes")
    text = Path("sizes.svg").read_text("utf-8")
    assert "Sizes of 4 grains" in text
    assert "equivalent diameter (µm)" in text
