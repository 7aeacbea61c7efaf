"""Compiled code from read-only folders and from other workers, shown on a toy kernel."""

import importlib
import os
import sys
from pathlib import Path

import numba
import pytest
from distributed import Client, LocalCluster, Lock
from numba.core import caching

from mfdask.compiled import kernel_cache
from mfdask.workers import exchange

SOURCE = "from mfdask.compiled.jit import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


def compiles(folder, cache="", value=2):
    """Import the kernel anew with this NUMBA_CACHE_DIR, call it, and return whether it compiled."""
    numba.config.reload_config()
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache)
    sys.path.insert(0, str(folder))
    try:
        double = importlib.import_module("toy_kernel").double
        assert double(value) == 2 * value
    finally:
        sys.path.remove(str(folder))
        sys.modules.pop("toy_kernel", None)
        numba.config.CACHE_DIR = before
    return bool(double.stats.cache_misses)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "toy_kernel.py").write_text(SOURCE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(kernel_cache, "kernels", [])
    monkeypatch.setattr(kernel_cache, "unwritable", set())
    kernel_cache.warn_once.cache_clear()
    return tmp_path


@pytest.fixture
def read_only(monkeypatch):
    """A list of folders in which numba cannot write. Permissions would not stop root."""
    folders = []

    def refusing(original, path_of):
        def refuse_or_call(self, *arguments):
            if any(Path(path_of(self)).is_relative_to(each) for each in folders):
                raise PermissionError(path_of(self))
            return original(self, *arguments)

        return refuse_or_call

    locator, files = caching._CacheLocator, caching.IndexDataCacheFile
    ensure = refusing(locator.ensure_cache_path, lambda self: self.get_cache_path())
    monkeypatch.setattr(locator, "ensure_cache_path", ensure)
    write = refusing(files._open_for_write, lambda self: self._cache_path)
    monkeypatch.setattr(files, "_open_for_write", write)
    return folders


@pytest.mark.parametrize("own", ["", "own"], ids=["no NUMBA_CACHE_DIR", "the user's own"])
def test_a_read_only_install_is_used(folder, read_only, own):
    assert compiles(folder)
    read_only.append(folder / "__pycache__")
    assert not compiles(folder, own and folder / own)


def test_a_read_only_cache_dir_is_used_and_what_it_lacks_is_kept_elsewhere(folder, read_only):
    assert compiles(folder, folder / "site")
    read_only.append(folder / "site")
    values = [2, 2.0, 2.0, 2]
    assert [compiles(folder, folder / "site", each) for each in values] == [0, 1, 0, 0]


def test_a_cache_is_used_where_nothing_is_writable(folder, read_only, caplog):
    assert compiles(folder, folder / "site")
    read_only.append(Path(folder.anchor))
    caplog.clear()
    assert not compiles(folder, folder / "site")
    assert not caplog.text
    assert compiles(folder, folder / "site", 2.0)
    assert "Set NUMBA_CACHE_DIR to a writable folder" in caplog.text


def test_a_damaged_read_only_cache_is_passed_over(folder, read_only):
    assert compiles(folder, folder / "site")
    (file,) = (folder / "site").rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-4] + b"0000")
    read_only.append(folder / "site")
    assert [compiles(folder, folder / "site") for _ in range(2)] == [True, False]


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def compiles_on_own_disk(folder, value):
    return compiles(folder, folder / str(os.getpid()), value)


def on_each_worker(client, function, *arguments):
    futures = [
        client.submit(function, *arguments, workers=[worker], pure=False)
        for worker in client.nthreads()
    ]
    return client.gather(futures)


def test_of_workers_without_a_shared_folder_one_compiles(client, folder):
    assert sum(on_each_worker(client, compiles_on_own_disk, folder, 2)) == 1
    # Each has kept the code. Another signature and an edited source are not mistaken for it.
    assert len(list(folder.glob("[0-9]*/*/*.nbc"))) == 2
    assert sum(on_each_worker(client, compiles_on_own_disk, folder, 2.5)) == 1
    (folder / "toy_kernel.py").write_text(SOURCE + "# edited\n")
    assert sum(on_each_worker(client, compiles_on_own_disk, folder, 2)) == 1


def claim_with_little_patience(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exchange, "_MOST_SECONDS", 0.5)
        with exchange.Exchange.current().claim(name) as content:
            return content


def test_no_worker_waits_for_ever_for_another(client):
    with client.as_current(), Lock("mfdask-stuck"):
        assert on_each_worker(client, claim_with_little_patience, "stuck") == [None, None]
