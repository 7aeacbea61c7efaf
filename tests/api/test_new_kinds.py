"""A kind of result and a kind of weights are added here, without an edit in the package."""

import ast
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

import mfdask
from mfdask import results, weights
from mfdask.engine.runner import Stage
from mfdask.engine.survey import Surveyor
from mfdask.jobs.exporting import Exports
from mfdask.jobs.inputs import load_input
from mfdask.jobs.life_cycle import Findings, Job, run_job
from mfdask.jobs.session import Workload
from mfdask.options import Options, option
from mfdask.plot import charts
from mfdask.plot.report_parts import Picture, Report, Table
from mfdask.plot.scene import ResultScene
from tests import dense
from tests.operations.helpers import invoke

BANDS = results.ResultKind(
    name="bands",
    command="bands",
    ids="band",
    maps=(results.Map("band", "int16", -1, "The value, in whole steps."),),
    columns=(),
    exports=f"{__name__}:BandExports",
    scene=f"{__name__}:BandScene",
    views=("count",),
)
VALUES = np.add.outer(np.arange(40), np.arange(70)) / 10


@dataclass(frozen=True)
class BandOptions(Options):
    step: float = option(1.0, help="The width of a band.", metavar="N", section="Bands")


class BandsJob(Job):
    result_kind = BANDS
    options_type = BandOptions

    def open_input(self):
        return load_input(self.request.field, self.request.field_options, self.request.read_options)

    def workload(self):
        return Workload([self.source.field.cost(None, 16)], preferred_sides=[32])

    def survey(self):
        return Surveyor(self.source.field, self.session.executor, seed=0).sample(1)

    def prepare(self, survey, checkpoint):
        return {}

    def scratch_per_pixel(self):
        return 0, 0

    def execute(self, runner, survey, maps):
        def task(chunk):
            bands = (chunk.blocks["values"] // self.options.step).astype("i2")
            maps["band"].write(chunk.core, bands)
            return int(bands.max())

        (cost,) = self.workload().costs
        stage = Stage("Banding", task, self.source.field.sources, cost, outputs=[maps["band"]])
        highest = max(report for _, report in runner.run(stage, "bands"))
        return Findings(xr.Dataset(), {"highest": highest})


class BandExports(Exports):
    options_type = BandOptions
    endings = Exports.endings | {"text": (".txt",)}

    def writers(self, path):
        return {"text": lambda result, path: np.savetxt(path, result["band"], "%d")}

    def summary(self, result):
        return super().summary(result) | {"highest": result.attrs["highest"]}


class BandScene(ResultScene):
    def own_views(self):
        return {"count": lambda scene: [[charts.note(scene.count_text())]]}

    def report(self):
        return Report({"<i>": "2"}, [Picture("Count", "count"), Table("Bands", {"n": ["<b>"]})])


@pytest.fixture
def bands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(results.KINDS, "bands", f"{__name__}:BANDS")
    np.save("field.npy", VALUES)
    return lambda output: run_job(BandsJob, {"field": "field.npy", "step": 2.0, "output": output})


def succeeds(*words):
    outcome = invoke(*words)
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def test_a_new_kind_of_result_is_stored_and_exported(bands):
    for output in (None, "r.zarr", "r.nc"):
        np.testing.assert_array_equal(bands(output)["band"], VALUES // 2)
    bands("direct.txt")
    bands("direct.tif")
    succeeds("convert", "r.zarr", "later.txt")
    succeeds("convert", "r.nc", "later.tif")
    for name in ("direct", "later"):
        np.testing.assert_array_equal(np.loadtxt(f"{name}.txt"), VALUES // 2)
        np.testing.assert_array_equal(tifffile.imread(f"{name}.tif"), VALUES // 2 + 1)
    assert "a result of bands has no table" in invoke("convert", "r.zarr", "r.csv").output


def test_a_new_kind_of_result_is_described_and_drawn(bands):
    bands("r.zarr")
    facts = json.loads(succeeds("info", "r.zarr", "--json"))
    assert (facts["highest"], facts["settings"]) == (5, {"step": 2})
    succeeds("plot", "r.zarr", "count.svg", "--view", "count")
    assert "6 labels" in Path("count.svg").read_text("utf-8")
    assert "does not apply" in invoke("plot", "r.zarr", "a.png", "--view", "sizes").output
    succeeds("report", "r.zarr")
    page = Path("r.html").read_text("utf-8")
    assert page.count("<img") == 2
    assert "<dt>&lt;i&gt;</dt>" in page
    assert "<td>&lt;b&gt;</td>" in page


@dataclass(frozen=True)
class Alike(weights.GraphWeights):
    """Equal weights for those of a pixel's 3×3 neighbours whose value is within `limit`."""

    limit: float
    radius = reach = (1, 1)
    most_edges = 9

    def search_bytes(self, point_bytes):
        return 200

    def graph(self, manifold, points, inside, rows, n_rows):
        values = points.reshape(inside.shape)
        padded = np.pad(values, 1, constant_values=np.nan)
        y, x = np.nonzero(rows >= 0)
        down, across = self.offsets().T + 1
        is_edge = np.zeros((n_rows, 9), bool)
        differences = padded[y[:, None] + down, x[:, None] + across] - values[y, x, None]
        is_edge[rows[y, x]] = abs(differences) < self.limit
        counts = is_edge.sum(axis=1)
        owners, places = np.nonzero(is_edge)
        return np.append(0, counts.cumsum()), places.astype("u2"), (1 / counts[owners]).astype("f4")


def test_a_new_kind_of_weights_gives_the_labels_of_the_dense_filter(monkeypatch):
    monkeypatch.setitem(weights.KINDS, "alike", lambda text, grid: Alike(float(text)))
    field, priors = np.random.default_rng(0).random((34, 40)), np.array([0.2, 0.5, 0.8])
    y, x = np.indices(field.shape).reshape(2, -1, 1)
    values = field.reshape(-1, 1)
    is_edge = (abs(y - y.T) <= 1) & (abs(x - x.T) <= 1) & (abs(values - values.T) < 0.4)
    average = dense.by_matrix(is_edge / is_edge.sum(axis=1, keepdims=True))
    expected = dense.label(abs(values - priors), average).labels.reshape(field.shape)
    result = mfdask.label(field, priors, weights="alike:0.4", chunks=32, iterations_per_pass=3)
    np.testing.assert_array_equal(result["labels"], expected)
    assert (mfdask.label(field, priors, weights="uniform:3")["labels"] != expected).any()


def test_the_shared_layers_name_no_product():
    package = Path(mfdask.__file__).parent
    folders = ("jobs", "io", "engine", "plot", "tables", "filter", "commands")
    named = [
        f"{path}:{node.lineno}"
        for folder in folders
        for path in (package / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if getattr(node, "value", None) == "grains" or getattr(node, "id", None) == "Nonlocal"
    ]
    assert not named
