"""Each kernel is compiled once, however many processes want it and wherever it is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mfdask
from tests.systems import WINDOWS

CODE = "import mfdask; print(mfdask.Euclidean().distance([[3.0, 4.0]], [[0.0, 0.0]]).item())"


def compilations(count, folder, **variables):
    """Start `count` processes together, and return how many of them compile."""
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-c", CODE]
    processes = [
        subprocess.Popen(
            command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        for _ in range(count)
    ]
    outputs = [process.communicate() for process in processes]
    assert [out for out, _ in outputs] == ["5.0\n"] * count
    return sum("once per install" in err for _, err in outputs)


def test_of_workers_that_start_together_one_compiles(tmp_path):
    assert compilations(3, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == 1


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(tmp_path):
    package = Path(mfdask.__file__).parent
    shutil.copytree(package, tmp_path / "mfdask", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of the folder blocks even root, which permissions would not.
    (tmp_path / "mfdask" / "manifolds" / "__pycache__").touch()
    home = {"XDG_CACHE_HOME": str(tmp_path / "home")}
    assert [compilations(1, tmp_path, **home) for _ in range(2)] == [1, 0]
    # On Windows, no variable moves the user's cache.
    assert WINDOWS or list((tmp_path / "home").rglob("*_norms*.nbc"))


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 10] ^= 1
    file.write_bytes(content)


def obstruct(file):
    """Make a file impossible to read or replace, even for root."""
    file.unlink()
    (file / "in the way").mkdir(parents=True)


@pytest.fixture(scope="module")
def filled_cache(tmp_path_factory):
    """A cache folder that holds one compiled kernel."""
    folder = tmp_path_factory.mktemp("filled_cache")
    assert compilations(1, folder, NUMBA_CACHE_DIR=str(folder / "cache")) == 1
    return folder / "cache"


@pytest.mark.parametrize(
    ("pattern", "damage", "compiled"),
    [
        ("*.nbi", lambda file: file.write_bytes(b""), [1, 0]),
        ("*.nbc", flip_a_bit, [1, 0]),
        ("*.nbi", obstruct, [1]),
    ],
    ids=["an empty index", "a changed bit", "unwritable"],
)
def test_a_damaged_cache_is_compiled_again(tmp_path, filled_cache, pattern, damage, compiled):
    cache = shutil.copytree(filled_cache, tmp_path / "cache")
    (file,) = cache.rglob(pattern)
    damage(file)
    assert [compilations(1, tmp_path, NUMBA_CACHE_DIR=str(cache)) for _ in compiled] == compiled
