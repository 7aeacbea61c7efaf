"""Ways to make tables in storage, and to cut even small ones into many pieces."""

import uuid

from mfdask.io import table_arrays
from mfdask.microstructure import result
from mfdask.storage import Location
from mfdask.tables import runs, stage_files, steps
from mfdask.tables.table import Table


def use_small_pieces(monkeypatch):
    monkeypatch.setattr(runs, "ROWS_PER_SAMPLE", 3)
    monkeypatch.setattr(runs, "_ROWS_PER_BLOCK", 16)
    monkeypatch.setattr(runs, "_SKIPPED_BYTES", 1000)
    monkeypatch.setattr(runs, "_BYTES_PER_REQUEST", 4000)
    monkeypatch.setattr(stage_files, "SMALL_BYTES", 8000)
    monkeypatch.setattr(steps, "SMALL_BYTES", 8000)
    monkeypatch.setattr(steps, "_MOST_ROWS", 300)
    monkeypatch.setattr(steps, "_ROWS_WORTH_A_CALL", 0)
    monkeypatch.setattr(table_arrays, "ROWS_PER_CHUNK", 128)
    monkeypatch.setattr(result, "_BATCH_ROWS", 50)


def steps_in(folder, memory=1e8):
    allowance = steps.Allowance(calls=1, memory=memory, claim=memory)
    return steps.Steps(Location(str(folder), durable=False), "test", allowance)


def stored(folder, parts):
    """Return a table with a run for each array of rows."""
    root = Location(str(folder), durable=False)
    files = {uuid.uuid4().hex: rows for rows in parts}
    reports = [(name, runs.write_runs(root / name, [rows])[0]) for name, rows in files.items()]
    return Table.of(root, parts[0].dtype, reports)
