"""The HTML page that `mfdask report` writes."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import mfdask
from pipelines.stand_ins import IRON, MAGNESIUM, rock, write_ctf
from tests.grains.maps import drawn, rotated_about_z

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
    result = mfdask.grains("map.ctf", output="map.zarr")
    cli("report", "map.zarr", "page.html")
    page = Page("page.html")
    assert page.after("grains") == str(result.sizes["grain"])
    assert list(page.pictures()) == [
        "Before and after",
        "Phases",
        "Grain sizes",
        "Grain shapes",
        "Boundaries",
        "Misorientations",
        "Pole figures",
        "Entropy",
    ]
    # The only advice is due to the edge, which cuts most of this small map.
    assert np.average(result["grain_cut"].values, weights=result["grain_size"].values) > 0.5
    assert [tag for tag, _ in page.tags].count("aside") == 1
    assert "The ASTM grain size number misleads." in page.texts
    assert MARKUP in page.texts
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert all(attrs["src"].startswith("data:") for _, attrs in page.tags if "src" in attrs)


def test_a_report_has_the_measures_of_the_grains(cli):
    degrees = np.repeat([[1, 37.87, 61, 26.0]], 30, axis=0).repeat(10, axis=1)
    degrees[10:20, 2:8] = 20
    degrees += 0.2 * (np.arange(40) % 2)
    field = rotated_about_z(degrees)
    result = mfdask.grains(field, maps="kam,grod", twins="sigma5", output="map.zarr")
    cli("report", "map.zarr")
    page = Page("map.html")
    for which in (", with twins as grains", " without twins"):
        assert page.after(f"ASTM grain size number{which}") == f"{16.977 - np.log2(60):.1f}"
    # Only the grain of 10×6 points is whole.
    at = page.texts.index("mean diameter of whole grains (µm)") + 2
    *_, count, diameter = page.texts[at : page.texts.index("\n", at)]
    assert (count, diameter) == ("1", f"{np.sqrt(4 * 60 / np.pi):.4g}")
    assert page.after("mean diameter by area") == f"{result.weighted_mean_diameter:.3g} µm"
    assert page.after("grains joined over twins") == "3"
    assert page.after("mean KAM") == f"{float(result['kam'].mean()):.2f}°"
    assert page.after("mean GROD") == "0.10°"
    at = page.texts.index("twin sigma5")
    pairs, length, share = page.texts[at + 1 : at + 4]
    assert (pairs, round(float(length)), share) == ("2", 60, page.after("twin boundaries"))
    assert sum("(KAM)" in name or "(GROD)" in name for name in page.pictures()) == 2
    assert {"KAM (degrees)", "group of twins", "cut"} <= set(page.texts)
    assert "twin_fractions" not in page.texts


def test_a_report_points_out_a_pseudo_symmetry_and_a_lost_phase(cli):
    points = drawn(np.zeros((20, 20), int)).values
    points[5, 5:7, 4] = 2
    write_ctf(Path("map.ctf"), points, [IRON, MAGNESIUM])
    with pytest.warns(UserWarning, match="has 0 after cleaning"):
        mfdask.grains("map.ctf", output="map.zarr")
    rotation = f"{MARKUP} $(x)=60:100"
    metadata = json.loads(Path("map.zarr/zarr.json").read_text("utf-8"))
    metadata["attributes"]["likely_pseudo_symmetry"] = [rotation]
    Path("map.zarr/zarr.json").write_text(json.dumps(metadata))
    cli("report", "map.zarr")
    page = Page("map.html")
    assert f"--pseudo-symmetry '{rotation}'" in page.texts
    assert "script" not in {tag for tag, _ in page.tags}
    at = page.texts.index(MAGNESIUM[0])
    assert page.texts[at + 1 : at + 4] == ["0", "0.5%", "0.0%"]


def test_the_shares_of_the_points_leave_out_masked_pixels(cli):
    picture, mask = np.zeros((10, 40), int), np.zeros((10, 40), bool)
    picture[3, 3], picture[6, 6], mask[:, :10] = -1, 1, True
    mfdask.grains(drawn(picture), mask=mask, output="a.zarr")
    cli("report", "a.zarr")
    shares = [Page("a.html").after(f"points {state}") for state in ("changed", "filled", "empty")]
    assert shares == ["1.0%", "1.0%", "0.0%"]
