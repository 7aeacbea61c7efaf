"""The benchmarks keep running. Their figures are not judged here."""

import sys
from importlib import import_module
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks pin cores and read /proc")
@pytest.mark.parametrize(
    ("name", "parts", "rows"),
    [
        ("peers", ["tensors", "zarr", "distances", "reading", "engine", "slices"], 7),
        ("limit", ["mandrill"], 1),
        ("earlier", ["label", "--earlier", str(Path(__file__).parents[1])], 1),
        ("cluster", ["reading"], 4),
        ("cluster", ["busy"], 10),
        ("budgets", ["lazy"], 4),
        ("budgets", ["peaks"], 3),
        ("object_store", ["waiting"], 2),
        ("quality", ["learning"], 3),
        ("auto", ["generated"], 3),
        ("marks", ["speed"], 1),
        ("marks", ["fit"], 1),
        ("parents", ["accuracy"], 2),
        ("parents", ["large"], 2),
        ("study", ["scans"], 2),
        ("registration", ["slices"], 1),
        ("grains_large", ["volume"], 1),
    ],
)
def test_a_small_run_prints_its_table(name, parts, rows, capsys):
    import_module(f"benchmarks.{name}").main(["--small", "--only", *parts])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert len(lines) == rows + 2
    assert len({line.count("|") for line in lines}) == 1
