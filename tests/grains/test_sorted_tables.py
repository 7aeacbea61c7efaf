"""Tables in storage: reading ranges, looking up keys, finding connected sets, and damage."""

import pickle

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mfdask import InputError
from mfdask.tables.forest import connect, links_between
from mfdask.tables.rows import row_type, rows_of
from mfdask.tables.table import SavedTable
from tests.grains.pieces import steps_in, stored

ROW = row_type(value="i4")

pytestmark = pytest.mark.usefixtures("small_pieces")


@pytest.fixture
def keys():
    rng = np.random.default_rng(0)
    return np.append(rng.integers(0, 3000, 4000), rng.integers(0, 2**60, 20))[rng.permutation(4020)]


@pytest.fixture
def table(tmp_path, keys):
    return stored(tmp_path, np.array_split(rows_of(ROW, keys, value=np.arange(len(keys))), 7))


def test_the_ranges_hold_every_row_once_in_a_stable_order(table, keys):
    parts = [pickle.loads(pickle.dumps(part)).read() for part in table.ranges(300)]
    assert max(map(len, parts)) < 400
    np.testing.assert_array_equal(np.concatenate(parts)["value"], np.argsort(keys, kind="stable"))


def test_looking_up_keys_in_a_saved_table(table, keys):
    saved = SavedTable(table.root, ROW, "saved")
    saved.save(table)
    for wanted in (np.arange(-1, 3100)[::-1], keys[::400], keys[:0]):
        found, rows = saved.open().look_up(wanted)
        np.testing.assert_array_equal(found, np.isin(wanted, keys))
        np.testing.assert_array_equal(keys[rows["value"][found]], wanted[found])


@pytest.mark.parametrize("damage", ["index", "row", "short", "missing"])
def test_a_damaged_file_is_refused(table, tmp_path, damage):
    file = tmp_path / table.runs["file"][3].decode()
    content = bytearray(file.read_bytes())
    content[{"index": 0, "row": -100}.get(damage, -1)] ^= 1
    file.write_bytes(content[:-1] if damage == "short" else content)
    if damage == "missing":
        file.unlink()
    with pytest.raises(InputError, match=f"{file.name}: this part of the checkpoint is"):
        table.read()


@pytest.mark.parametrize("kind", ["sparse", "dense", "path", "shuffled path", "star"])
def test_connected_sets(tmp_path, kind):
    rng, count = np.random.default_rng(1), 1200
    path = rng.permutation(count) if kind == "shuffled path" else np.arange(count)
    a, b = {
        "sparse": rng.integers(count, size=(2, 600)),
        "dense": rng.integers(count, size=(2, 1500)),
        "star": (path, np.full(count, count // 2)),
    }.get(kind, (path[1:], path[:-1]))
    forest = connect(steps_in(tmp_path), stored(tmp_path, np.array_split(links_between(a, b), 5)))
    sets = connected_components(coo_array((np.ones(len(a)), (a, b)), (count, count)))[1]
    lowest = np.unique(sets, return_index=True)[1]
    np.testing.assert_array_equal(forest.roots_of(np.arange(count)), lowest[sets])
