"""KAM, GROD, twins, smooth lengths and the figures of a whole map, against plain references."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.grain_finding.status import KEPT
from pipelines.polycrystal import KINDS, as_field, polycrystal
from tests.grains.maps import drawn
from tests.operations.helpers import invoke

CUBIC = Rotation.create_group("O")


def positions(shape, hexagonal):
    places = np.stack(np.indices(shape, float), axis=-1)
    if hexagonal:
        places[..., (hexagonal == "odd") :: 2, :, -1] += 0.5
        places[..., -2] *= 0.75**0.5
    return places


def degrees_between(a, b):
    a, b = (Rotation.from_quat(each[:, :4], scalar_first=True) for each in (a, b))
    return np.degrees(np.min([(a.inv() * b * each).magnitude() for each in CUBIC], axis=0))


@pytest.mark.parametrize(
    ("shape", "hexagonal"),
    [((36, 70), None), ((36, 70), "odd"), ((4, 10, 40), None), ((4, 10, 40), "odd")],
)
@pytest.mark.parametrize(("order", "limit"), [(1, None), (3, 2.5)])
def test_kam_and_grod(shape, hexagonal, order, limit):
    field = polycrystal(shape, 8, KINDS["bent"], hexagonal=bool(hexagonal)).field
    result = mfdask.grains(field, maps="kam,grod", kam_order=order, kam_limit=limit, chunks=1)
    points, grain = field.values.reshape(-1, 5), result["grain_id"].values.ravel()
    kept = result["status"].values.ravel() == KEPT
    touching = KDTree(positions(shape, hexagonal).reshape(len(grain), -1)).query_pairs(1.01)
    graph = coo_array((np.ones(len(touching)), np.transpose([*touching])), (len(grain),) * 2)
    steps = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    i, j = np.nonzero((steps > 0) & (steps <= order) & np.outer(kept, kept))
    i, j = i[grain[i] == grain[j]], j[grain[i] == grain[j]]
    pairs = pd.Series(degrees_between(points[i], points[j]), i)
    kam = pairs[pairs <= (limit or 180)].groupby(level=0).mean().reindex(range(len(grain)))
    np.testing.assert_allclose(result["kam"].values.ravel(), kam, atol=1e-3)
    np.testing.assert_allclose(result["grain_kam"], kam.groupby(grain).mean().loc[0:], atol=1e-3)
    grod = np.full(len(grain), np.nan)
    grod[kept] = degrees_between(points[kept], result["grain_orientation"].values[grain[kept]])
    np.testing.assert_allclose(result["grod"].values.ravel(), grod, atol=1e-3)


def smooth_size(inside, hexagonal=None, steps=None):
    field = drawn(inside.astype(int), hexagonal=hexagonal)
    for dim, step in zip(field.dims, steps or (), strict=False):
        field[dim] = field[dim].copy(data=field[dim].values * step)
    return float(mfdask.grains(field, chunks=1)["boundary_smooth_length"].sum())


@pytest.mark.parametrize("hexagonal", [None, "odd", "even"])
def test_the_smooth_length_of_circles_and_straight_lines(hexagonal):
    y, x = np.moveaxis(positions((70, 120), hexagonal), -1, 0)
    for radius in (6.3, 12, 27.5):
        length = smooth_size(np.hypot(y - 30.2, x - 61.4) < radius, hexagonal)
        assert length == pytest.approx(2 * np.pi * radius, rel=0.015)
    height = 70 * (0.75**0.5 if hexagonal else 1)
    for angle in np.radians([0, 2, 5, 9, 14, 22, 30, 37, 45, 52]):
        length = smooth_size(x - 15.2 > y * np.tan(angle), hexagonal)
        assert length == pytest.approx(height / np.cos(angle), rel=0.015)


@pytest.mark.parametrize("slope", [0.3, 1])
def test_both_sides_of_a_twin_of_one_pixel_are_smoothed(slope):
    y, x = np.indices((90, 120))
    # The parent is one grain, as it goes round the twin's end.
    length = smooth_size((x - 10 == np.floor(slope * y)) & (y < 80))
    assert length == pytest.approx(2 * 80 * np.hypot(1, slope), rel=0.03)


def test_the_smooth_length_with_unequal_steps():
    y, x = np.indices((100, 50)) * np.array([0.5, 1])[:, None, None]
    length = smooth_size(np.hypot(y - 25, x - 24.6) < 20, steps=(0.5, 1))
    assert length == pytest.approx(2 * np.pi * 20, rel=0.015)


@pytest.mark.parametrize("hexagonal", [None, "odd"])
def test_the_smooth_area_of_balls_and_planes(hexagonal):
    z, y, x = np.moveaxis(positions((36, 42, 50), hexagonal), -1, 0)
    ball = (z - 17.3) ** 2 + (y - 18.1) ** 2 + (x - 24.4) ** 2 < 14**2
    assert smooth_size(ball, hexagonal) == pytest.approx(4 * np.pi * 14**2, rel=0.015)
    section = 36 * 42 * (0.75**0.5 if hexagonal else 1)
    for a, b in ((0, 0), (0.1, 0.3), (0.5, 0.5)):
        area = smooth_size(x - 5.2 > a * z + b * y, hexagonal)
        assert area == pytest.approx(section * np.sqrt(1 + a * a + b * b), rel=0.015)


def twin_of(phases, twins):
    """Return the twin law of the boundary between two cubic grains that are turned as Σ3 says."""
    turns = Rotation.from_rotvec(np.outer([0, 60], np.ones(3)) / 3**0.5, degrees=True)
    points = np.column_stack([turns.as_quat(scalar_first=True), phases]).astype("f4")
    field = points[np.arange(2).repeat(8)[None].repeat(8, axis=0)]
    return mfdask.grains(field, symmetry="m-3m,m-3m", twins=twins)["boundary_twin"].item()


@pytest.mark.parametrize("phases", [(1, 2), (2, 1)])
def test_grains_of_two_phases_are_no_twins(phases):
    assert twin_of(phases, ["sigma3"]) == 0


def test_of_two_laws_that_fit_the_first_counts():
    assert twin_of((1, 1), ["sigma3", "59:111"]) == twin_of((1, 1), ["59:111", "sigma3"]) == 1


def test_twins_and_parents(small_pieces):
    rng = np.random.default_rng(0)
    laws = [(60, [1, 1, 1], 15 / 3**0.5), (38.94, [1, 1, 0], 5), (20, [1, 2, 3], 5)]
    turns = [Rotation.from_rotvec(a * np.divide(v, np.linalg.norm(v)), True) for a, v, _ in laws]
    means = Rotation.from_euler("ZXZ", [10, 20, 30], degrees=True)
    means = Rotation.concatenate(
        [
            means * CUBIC[rng.integers(24)] * turns[n] if n < 3 else means if n < 5 else random
            for n, random in zip(rng.integers(8, size=600), Rotation.random(600, rng), strict=True)
        ]
    )
    truth = np.arange(600).reshape(20, 30).repeat(4, axis=0).repeat(4, axis=1)
    points = np.column_stack([means.as_quat(scalar_first=True), np.ones(600)])[truth]
    texts = ["sigma3", "Σ9", "20:123"]
    result = mfdask.grains(as_field(points.astype("f4")), twins=texts, chunks=32)

    pairs = result["boundary_grains"].values
    found = Rotation.from_quat(result["grain_orientation"][:, :4].values, scalar_first=True)
    between = found[pairs[:, 0]].inv() * found[pairs[:, 1]]
    expected = np.zeros(len(pairs), int)
    for number in (3, 2, 1):
        senses = turns[number - 1], turns[number - 1].inv()
        copies = np.vstack([(a * turn * CUBIC).as_quat() for a in CUBIC for turn in senses])
        cosines = np.abs(between.as_quat() @ copies.T).max(axis=1)
        expected[cosines > np.cos(np.radians(laws[number - 1][2]) / 2)] = number
    assert np.bincount(expected).min() > 20
    np.testing.assert_array_equal(result["boundary_twin"], expected)
    twins = pairs[expected > 0].T
    graph = coo_array((np.ones(twins.shape[1]), twins), (len(found),) * 2)
    count, parents = connected_components(graph, directed=False)
    np.testing.assert_array_equal(result["grain_parent"], parents)
    assert result.attrs["parents"] == count
    lengths = np.bincount(expected, result["boundary_smooth_length"])
    assert result.attrs["twin_fractions"] == pytest.approx(lengths[1:] / lengths.sum())
    assert result.attrs["twin_fraction"] == pytest.approx(1 - lengths[0] / lengths.sum())


@pytest.mark.parametrize(("unit", "step"), [("µm", 2), ("nm", 2000), ("mm", 0.002)])
def test_the_grain_size_number_and_the_weighted_diameter(unit, step):
    picture = np.zeros((30, 30), int)
    picture[5:10, 5:10], picture[15:25, 15:25] = 1, 2
    field = drawn(picture, step=step)
    field["x"].attrs["units"] = field["y"].attrs["units"] = unit
    attrs = mfdask.grains(field).attrs
    # By ASTM E112, G is 1 at one grain per square inch under a magnification of 100.
    assert attrs["grain_size_number"] == pytest.approx(1 + np.log2(254**2 / 250), abs=1e-3)
    areas = np.array([775, 25, 100]) * step**2
    diameter = np.average(np.sqrt(4 * areas / np.pi), weights=areas)
    assert attrs["weighted_mean_diameter"] == pytest.approx(diameter)
    mask = np.pad(np.ones((28, 28)), 1)
    assert mfdask.grains(field, mask=mask).attrs["grain_size_number"] == attrs["grain_size_number"]
    assert "grain_size_number" not in mfdask.grains(field.values, symmetry="m-3m").attrs


def test_the_measures_of_magnesium_are_those_of_mtex(data, tmp_path):
    path, output = data / "ebsd/mtex_twins.ctf", tmp_path / "r.zarr"
    flags = "--threshold", "10", "--maps", "kam,grod", "--twins", "Magnesium=86.3:11-20"
    assert "twin fraction" in invoke("grains", path, output, *flags).output
    result = mfdask.open(output, variable="kam")
    assert float(result.mean()) == pytest.approx(0.42615, abs=1e-3)
    for options, kam in (
        ({"kam_limit": 2.5}, 0.42243),
        ({"kam_limit": 5, "kam_order": 2}, 0.45079),
    ):
        found = mfdask.grains(path, threshold=10, **options)["kam"]
        assert float(found.mean()) == pytest.approx(kam, abs=1e-3)
    result = mfdask.grains(path, threshold=10, maps="grod", twins="86.3:11-20")
    assert float(result["grod"].mean()) == pytest.approx(0.70177, abs=1e-3)
    assert result.attrs["twin_fraction"] == pytest.approx(0.5137, rel=0.03)
    assert result.attrs["grain_size_number"] == pytest.approx(12.70, rel=0.03)
    assert result.attrs["parents"] == 26
    for what in ("table", "neighbors"):
        assert invoke("convert", output, tmp_path / f"{what}.csv", "--what", what).exit_code == 0
    grains, boundaries = (pd.read_csv(tmp_path / f"{what}.csv") for what in ("table", "neighbors"))
    assert grains["kam (degrees)"].mean() == pytest.approx(0.55218, rel=0.03)
    assert grains["parent"].nunique() == 26
    assert boundaries["smooth_length (µm)"].sum() == pytest.approx(705.29, rel=0.03)
    np.testing.assert_array_equal(boundaries["twin"], result["boundary_twin"])
