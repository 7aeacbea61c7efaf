"""The HTML page that `mfdask report` writes."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np

import mfdask
from pipelines.stand_ins import IRON, MAGNESIUM, rock, write_ctf

MARKUP = "<script>alert(1)</script>"


class Page(HTMLParser):
    """The tags and the texts of an HTML file, in their order."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, text):
        return self.texts[self.texts.index(text) + 1]

    def pictures(self):
        found = {attrs["alt"]: attrs["src"] for tag, attrs in self.tags if tag == "img"}
        return {name: base64.b64decode(source.split(",")[1]) for name, source in found.items()}


def test_a_report_of_labels_lies_beside_the_result(cli, quadrants):
    np.save("field.npy", quadrants([0.0, 1, 1, 1]))
    result = mfdask.label("field.npy", [0.0, 1, 2], weights="uniform:1", output="a&b.zarr")
    cli("report", "a&b.zarr")
    page = Page("a&b.html")
    assert "a&b.zarr" in page.texts
    assert page.after("labels used") == "2 of 3"
    assert page.after("iterations") == str(result.iterations)
    assert page.after("weights") == "uniform:1"
    assert page.after("192") == "75.0%"
    assert list(page.pictures()) == ["Before and after", "Priors", "Entropy"]
    assert all(picture.startswith(b"\x89PNG") for picture in page.pictures().values())

    assert "exists already" in cli("report", "a&b.zarr", status=2)
    assert "not a finished result" in cli("report", "field.npy", status=2)
    assert "extension" in cli("report", "a&b.zarr", "page.txt", status=2)
    Path("field.npy").unlink()
    cli("report", "a&b.zarr", "--overwrite")
    assert "Result" in Page("a&b.html").pictures()


def test_a_report_of_grains_loads_nothing_and_runs_nothing(cli):
    write_ctf(Path("map.ctf"), rock(40, 2, 0.02, 0.05)[0], [(MARKUP, *IRON[1:]), MAGNESIUM])
    count = mfdask.grains("map.ctf", output="map.zarr").sizes["grain"]
    cli("report", "map.zarr", "page.html")
    page = Page("page.html")
    assert page.after("grains") == str(count)
    assert list(page.pictures()) == ["Before and after", "Phases", "Grain sizes", "Entropy"]
    assert MARKUP in page.texts
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert all(attrs["src"].startswith("data:") for _, attrs in page.tags if "src" in attrs)
