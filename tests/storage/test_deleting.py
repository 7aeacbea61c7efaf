"""Deleting on the workers removes what was named and nothing else, even if the workers are gone."""

import pytest

from mfdask.storage.deleting import discard_files, discard_folder
from mfdask.storage.location import Location
from mfdask.workers import using_workers

NAMES = [f"{i % 3}/{i}" for i in range(10)]


class FourWorkers:
    is_local = True

    def __init__(self, *, alive=True):
        self.alive, self.calls = alive, 0

    def count(self, memory):
        return 4

    def map(self, calls, memory):
        for call in calls:
            if self.calls and not self.alive:
                raise ConnectionError("The workers are gone.")
            self.calls += 1
            yield call()


@pytest.fixture
def folder(tmp_path):
    for name in ["neighbour/0", *(f"scratch/{name}" for name in NAMES)]:
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_text(name)
    return tmp_path / "scratch"


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("size", "calls"), [(0, 0), (10**9, 4)])
def test_only_large_folders_are_worth_calls_to_the_workers(folder, size, calls):
    with using_workers(workers := FourWorkers()):
        discard_folder(Location.of(folder), size=size)
    assert workers.calls == calls
    assert not folder.exists()
    assert files_in(folder.parent) == {"neighbour/0"}


@pytest.mark.parametrize("alive", [True, False])
def test_the_named_files_are_deleted_whatever_happens_to_the_workers(folder, alive):
    with using_workers(workers := FourWorkers(alive=alive)):
        discard_files(Location.of(folder), NAMES[2:], size=10**9)
    assert workers.calls == (4 if alive else 1)
    assert files_in(folder) == set(NAMES[:2])


def test_a_folder_is_deleted_when_the_workers_are_gone(folder):
    with using_workers(FourWorkers(alive=False)):
        discard_folder(Location.of(folder), size=10**9)
    assert not folder.exists()
