"""How paths and URLs are read and quoted, and how a busy or failing disk is handled."""

import errno
import os
import sys
from pathlib import Path

import pytest

from mfdask.cli import shell
from mfdask.storage import Location, disk
from mfdask.storage.paths import path_in_file_url


@pytest.mark.parametrize(
    ("url", "windows", "path"),
    [
        ("file:///C:/Maps/Sample%20%233/a.ctf", True, "C:/Maps/Sample #3/a.ctf"),
        ("file://C:/Maps/a.ctf", True, "C:/Maps/a.ctf"),
        ("file://localhost/C:/a.ctf", True, "C:/a.ctf"),
        ("file://server/share/a.ctf", True, "//server/share/a.ctf"),
        ("file:///maps/Sample%20%233/a.ctf", False, "/maps/Sample #3/a.ctf"),
        ("FILE://localhost/maps/#3.ctf", False, "/maps/#3.ctf"),
    ],
)
def test_file_urls(url, windows, path, monkeypatch):
    monkeypatch.setattr(os.path, "lexists", lambda path: False)
    assert path_in_file_url(url, windows=windows) == path


def test_a_file_url_leads_back_to_its_path(tmp_path):
    file = tmp_path / "Sample #3" / "50%25 µm.ctf"
    assert Location.of(file.as_uri()).path == file
    file.parent.mkdir()
    file.touch()
    assert Location.of(f"file://{file}").path == file


def test_a_tilde_is_the_home_folder_only_as_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert Location.of("~/a.ctf").path == Path.home() / "a.ctf"
    (tmp_path / "~root").mkdir()
    for name in ("~draft.ctf", "~root", "~root/a.ctf"):
        assert Location.of(name).path == tmp_path / name


def test_a_drive_letter_is_not_a_url_scheme():
    assert Location.of("C://maps/a.ctf").is_local
    assert Location.of("runs/s3://a.ctf").is_local
    assert not Location.of("simplecache::s3://bucket/a.zarr").is_local


@pytest.mark.skipif(sys.platform == "win32", reason="Windows resolves .. by the name alone")
def test_two_dots_after_a_link_lead_where_the_system_goes(tmp_path):
    (tmp_path / "scratch" / "run").mkdir(parents=True)
    (tmp_path / "latest").symlink_to(tmp_path / "scratch" / "run")
    assert Location.of(tmp_path / "latest/../out.zarr").path == tmp_path / "scratch/out.zarr"


def test_a_failing_disk_is_not_taken_for_an_absent_file(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "lstat", fail)
        with pytest.raises(OSError, match="Input/output"):
            Location.of(tmp_path).exists()


@pytest.mark.parametrize(("failures", "succeeds"), [(3, True), (99, False)])
def test_a_rename_waits_for_a_virus_scanner(tmp_path, monkeypatch, failures, succeeds):
    replace = Path.replace
    attempts = []

    def busy(source, target):
        attempts.append(source)
        if len(attempts) <= failures:
            error = PermissionError(errno.EACCES, "in use by another process")
            error.winerror = 32
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", busy)
    monkeypatch.setattr(disk.time, "sleep", lambda seconds: None)
    file = Location.of(tmp_path / "record")
    if succeeds:
        file.write(b"new")
    else:
        with pytest.raises(PermissionError):
            file.write(b"new")
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == ([b"new"] if succeeds else [])


def test_a_command_is_quoted_for_windows():
    words = ["mfdask", "grains", "C:\\Sample #3\\", r"D:\out.zarr", "--quality", "ci>0.1,bc>4"]
    command = r'mfdask grains "C:\Sample #3\\" D:\out.zarr --quality "ci>0.1,bc>4"'
    assert shell.join(words, windows=True) == command
