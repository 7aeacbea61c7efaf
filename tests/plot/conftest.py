"""Fixtures that run `mfdask plot`, and look for colours in the picture."""

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from mfdask.cli import main


class Picture:
    """The pixels of a saved picture."""

    def __init__(self, path):
        with Image.open(path) as image:
            self.pixels = np.asarray(image.convert("RGB")).astype(np.int16)

    def where(self, colour):
        return np.argwhere((np.abs(self.pixels - np.asarray(colour)) <= 2).all(axis=-1))

    def area(self, colour):
        return len(self.where(colour))

    def centre(self, colour):
        """Return the row and column of a colour's area, which must be too large for a key."""
        assert self.area(colour) > 10_000, f"{colour} is not in the picture"
        return np.median(self.where(colour), axis=0)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MFDASK_DEBUG", "1")

    def run(*words, status=0):
        outcome = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome.output

    return run


@pytest.fixture
def drawn(cli):
    """Plot a file with some options, and return the picture."""

    def draw(path, *options):
        assert cli("plot", path, "drawn.png", "--overwrite", *options) == "Wrote drawn.png\n"
        return Picture("drawn.png")

    return draw


@pytest.fixture
def quadrants():
    """Fill a grid with four values: top left, top right, bottom left and bottom right."""

    def make(values, side=8):
        return np.asarray(values)[np.array([[0, 1], [2, 3]]).repeat(side, 0).repeat(side, 1)]

    return make
