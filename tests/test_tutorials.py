"""Each tutorial works as it is written, and shows the figures that it really gives.

The blocks of a page run in order, in an empty folder and without a shell.

- A ``python`` block runs in a namespace that the page's blocks share.
- Each line of an ``sh`` block is a call of ``mfdask`` or ``sbatch``. What needs SLURM is a dry run.
- ``mfdask view`` opens the real window, in which `tests.viewer.tutorial` does what the page says.
- A block after the words "Save this as `NAME`:" is written to that file.
- Each line of a ``text`` block must have been printed by the block before it.
- A figure in bold must appear in the last ``text`` block before it.
- Each picture must have been written by the page's own code, under the same name.

``python -m tests.test_tutorials [PAGE ...]`` draws the pictures in docs/images/ again.
"""

import io
import re
import shlex
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest
from click.testing import CliRunner
from PIL import Image

from mfdask.cli import main
from tests.viewer.screen import why_no_window

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = sorted((DOCS / "tutorials").glob("*.md"))
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
# The pictures are shrunk to this width and height in pixels, which keeps the repository small.
LARGEST_PICTURE = (1200, 640)


def run_command(line):
    """Run one line of an sh block, and return its standard output."""
    program, *words = shlex.split(line, comments=True)
    if program == "sbatch":
        script = Path(words[-1]).read_text(encoding="utf-8").splitlines()
        commands = [each for each in script if each and not each.startswith("#")]
        assert commands
        return "".join(run_command(f"{each} --dry-run") for each in commands)
    assert program == "mfdask", f"this test cannot run {line!r}"
    if "--cluster" in words:
        words.append("--dry-run")
    outcome = CliRunner().invoke(main, words, catch_exceptions=False)
    assert outcome.exit_code == 0, f"{line}\n{outcome.output}"
    return outcome.stdout


def run_python(code, namespace):
    """Run a python block, and return what it prints."""
    with redirect_stdout(io.StringIO()) as output:
        exec(code, namespace)
    return output.getvalue()


def lines_of(text):
    """Return the lines of a text, without the spaces that only align its columns."""
    return [" ".join(line.split()) for line in text.splitlines()]


def check_bold_figures(prose, shown):
    for figure in re.findall(r"\*\*(\d[^*]*)\*\*", prose):
        assert figure in shown.split(), f"the text says {figure}, but the output is:\n{shown}"


def follow(page):
    """Follow a tutorial in the current folder, and return the names of its pictures."""
    text = page.read_text(encoding="utf-8")
    parts = BLOCK.split(text)
    namespace, printed, shown = {}, "", ""
    for prose, language, code in zip(parts[:-1:3], parts[1::3], parts[2::3], strict=True):
        check_bold_figures(prose, shown)
        if file := re.search(r"Save\sthis\sas\s`([^`]+)`:\s*$", prose):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            printed = run_python(code, namespace)
        elif code.startswith("mfdask view "):
            if reason := why_no_window():
                pytest.skip(reason)
            import_module("tests.viewer.tutorial").follow(code.split()[2], namespace["truth"])
        elif language == "sh":
            printed = "".join(run_command(line) for line in code.splitlines())
        else:
            assert language == "text", f"this test cannot run a block of {language!r}"
            absent = [line for line in lines_of(code) if line not in lines_of(printed)]
            assert not absent, f"{page.name} shows {absent}, but the output is:\n{printed}"
            shown = code
    check_bold_figures(parts[-1], shown)
    return re.findall(r"!\[[^]]*\]\(\.\./images/([^)]+)\)", text)


@pytest.fixture
def headless_pyplot():
    """Let a tutorial use pyplot without a display, and close its figures afterwards."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.usefixtures("headless_pyplot")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial_gives_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pictures = follow(page)
    assert pictures
    for name in pictures:
        assert (tmp_path / name).is_file()
        assert (DOCS / "images" / name).is_file()


def draw_pictures(names):
    """Follow these tutorials or all, and put small copies of their pictures into docs/images/."""
    matplotlib.use("agg")
    for page in [page for page in PAGES if page.stem in names or not names]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            for name in follow(page):
                with Image.open(name) as original:
                    picture = original.convert("RGB")
                picture.thumbnail(LARGEST_PICTURE, Image.Resampling.LANCZOS)
                picture = picture.quantize(256, Image.Quantize.FASTOCTREE)
                picture.save(DOCS / "images" / name, optimize=True)
                print(f"Wrote docs/images/{name}")


if __name__ == "__main__":
    draw_pictures(sys.argv[1:])
