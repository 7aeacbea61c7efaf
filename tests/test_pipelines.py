"""Each pipeline at its small size, without the paper's data."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pipelines.__main__ import NAMES
from pipelines.common import Run


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("MFDASK_DATA", raising=False)

    def printed(name):
        import_module(f"pipelines.{name}").main(Run(tmp_path, small=True))
        pictures = list(tmp_path.glob("*.png"))
        assert pictures
        for path in pictures:
            with Image.open(path) as picture:
                assert np.asarray(picture.convert("L")).std() > 20
        return capsys.readouterr().out

    return printed


def figures(text, start):
    """The numbers in the line that starts so."""
    line = re.search(f"^{re.escape(start)}(.*)", text, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"\d+\.?\d*", line)]


def test_every_pipeline_is_run_by_the_one_command_and_tested_here():
    scripts = Path(import_module("pipelines.common").__file__).parent.glob("*.py")
    runnable = {path.stem for path in scripts if "start(main, " in path.read_text("utf-8")}
    assert runnable == {*NAMES, "demo", "__main__"}
    assert all(f"test_{name}" in globals() for name in NAMES)


def test_absent_data_are_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MFDASK_DATA", str(tmp_path))
    (tmp_path / "here.tiff").touch()
    assert Run(tmp_path, small=False).data("here.tiff") == [tmp_path / "here.tiff"]
    assert Run(tmp_path, small=False).data("here.tiff", "gone.tiff") is None
    assert "gone.tiff, so generated data stand in" in capsys.readouterr().out


def test_table(run):
    rows = [re.split(r"  +", line) for line in run("table").splitlines()[2:8]]
    assert [row[1] for row in rows] == [row[2] for row in rows]
    assert [row[3] for row in rows[1:5]] == ["18", "16", "25", "18"]


def test_neighbourhoods(run):
    text = run("neighbourhoods")
    assert "generated data stand in" in text
    assert 0 < figures(text, "nonlocal 7")[-1] < 50


def test_baselines(run):
    text = run("baselines")
    assert figures(text, "filter, uniform 3")[0] < figures(text, "simple labeling, σ 2.5")[0]


def test_inpainting(run):
    text = run("inpainting")
    assert 10 < figures(text, "95% missing")[1] < figures(text, "whole")[1]


def test_textures(run):
    nearest, filtered = figures(run("textures"), "six     riemannian")
    assert filtered > max(nearest, 80)


def test_diffusion(run):
    text = run("diffusion")
    assert figures(text, "nonlocal")[-1] > figures(text, "uniform 3")[-1]


def test_magnesium(run):
    *_, nearest, filtered = figures(run("magnesium"), "34.4")
    assert filtered < nearest / 2


def test_phases(run):
    before, after = figures(run("phases"), "Points of the generated map")
    assert before < 85 < 95 < after


def test_parameters(run):
    assert figures(run("parameters"), "weights   nonlocal")[0] > 80


def test_the_demo_can_be_run_twice(run, tmp_path):
    run("demo")
    text = run("demo")
    assert float(re.search(r"([\d.]+)% of the points", text)[1]) > 95
    assert text.endswith(f"Wrote {tmp_path / 'grains.html'}\n")
