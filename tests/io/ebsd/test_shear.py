"""Maps whose rows or columns are shifted against each other by a part of a step."""

import numpy as np
import pytest

import mfdask
from tests.io.ebsd.files import ang_text, angles, assert_angles, honeycomb, read, save, square

ROW, COLUMN = np.indices((12, 10))


@pytest.mark.parametrize("period", [3, 4, 10])
@pytest.mark.parametrize("along", ["x", "y"])
def test_each_point_gets_the_cell_that_holds_it(tmp_path, period, along):
    x = COLUMN + (ROW % period) / period if along == "x" else COLUMN
    y = ROW + (COLUMN % period) / period if along == "y" else ROW
    path = save(tmp_path, "map.ang", ang_text(angles(12, 10), x, y))
    with pytest.warns(UserWarning, match=f"sheared.* along {along}"):
        field = read(path)
    assert_angles(field, angles(12, 10))
    assert "hexagonal" not in field.attrs
    assert field.attrs["step"] == pytest.approx([1, 1], rel=1e-4)
    assert np.abs(field.x.values - x).max() < 0.5
    assert np.abs(field.y.values[:, None] - y).max() < 0.5


def test_a_sheared_crystal_is_one_grain_of_the_right_area(tmp_path):
    x, y = 2 * COLUMN + ROW % 4 / 2, ROW / 2
    path = save(tmp_path, "map.ang", ang_text(np.full((12, 10, 3), 20.0), x, y))
    with pytest.warns(UserWarning, match="sheared"):
        result = mfdask.grains(path)
    assert result["grain_size"].values.tolist() == [120]


def test_a_parallelogram_keeps_its_shape(tmp_path):
    path = save(tmp_path, "map.ang", ang_text(angles(12, 10), COLUMN + ROW / 4, ROW))
    with pytest.warns(UserWarning, match="sheared"):
        field = read(path)
    assert_angles(field.values[ROW, COLUMN + ROW // 4], angles(12, 10))
    assert field["mask"].sum() == 120


def test_slices_that_are_shifted_against_each_other(tmp_path):
    for z in range(2):
        save(tmp_path, f"s{z}.ang", ang_text(angles(12, 10, seed=z), COLUMN + z / 2, ROW + z / 2))
    with pytest.warns(UserWarning, match="sheared"):
        field = read(tmp_path, z_step=1)
    assert_angles(field, np.array([angles(12, 10, seed=z) for z in range(2)]))


@pytest.mark.parametrize("hexagonal", [False, True])
def test_a_sparse_map_is_not_sheared(tmp_path, hexagonal):
    x, y = honeycomb(30, 30)[:2] if hexagonal else square(30, 30, step=1)
    kept = np.random.default_rng(0).random((30, 30)) < 0.2
    kept[0, 0] = kept[-1, -1] = True
    field = read(save(tmp_path, "map.ang", ang_text(angles(30, 30)[kept], x[kept], y[kept])))
    np.testing.assert_array_equal(field["mask"], kept)
    assert ("hexagonal" in field.attrs) == hexagonal
