"""Prints the summary of a command on standard output, as a table or as JSON."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import click
import xarray as xr

from mfdask.commands.info import result_summary
from mfdask.errors import WarnedNote, format_shape
from mfdask.io.results import to_json
from mfdask.jobs.delivery import without_returned_tables
from mfdask.jobs.session import DryRun
from mfdask.units import format_bytes, format_seconds

_STOP_REASONS = {
    "tolerance": "converged: the entropy fell below the tolerance",
    "stalled": "stalled: the state stopped changing above the tolerance",
    "max_iterations": "not converged: the limit of iterations was reached",
}
_SHAPE_KEYS = ("shape", "chunks", "halo", "window", "pixel_shape")
_BYTE_KEYS = ("memory", "budget", "scratch", "scratch_at_most", "size", "input_copy")
_REMARKS = {"grain_size_number": "twins count as grains", "parents": "groups of twins"}
_MOST_ROWS = 30


def run_and_summarise(
    job: Callable[[], Any], output: Any, summary_of: Callable[[Any], Any] = result_summary
) -> dict[str, Any]:
    """Run a job or its dry run, and return the facts to print."""
    started = time.monotonic()
    with without_returned_tables():
        outcome = job()
    if isinstance(outcome, DryRun):
        return asdict(outcome)
    if isinstance(outcome, xr.Dataset) and outcome.attrs.get("mfdask") == "study":
        facts = {key: outcome.attrs.get(key) for key in ("files", "model", "table")}
    else:
        facts = summary_of(outcome)
    return {"output": str(output), **facts, "seconds": time.monotonic() - started}


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    """Print the facts. The table leaves out empty ones, and notes that were already warnings."""
    if as_json:
        click.echo(json.dumps(to_json(facts), indent=2))
        return
    notes = [note for note in facts.get("notes", []) if not isinstance(note, WarnedNote)]
    facts = {**facts, "notes": notes}
    facts = {k: v for k, v in facts.items() if v not in (None, [], {}) and k != "converged"}
    width = max(map(len, facts)) + 2
    for key, value in facts.items():
        heading = key.replace("_", " ")
        for line in _lines(key, value):
            click.echo(heading.ljust(width) + line)
            heading = ""


def _lines(key: str, value: Any) -> list[str]:
    """Return the lines of text for one fact."""
    if key in _SHAPE_KEYS:
        return [format_shape(value)]
    if key in _BYTE_KEYS:
        return [format_bytes(value, up=key != "budget" and value > 0)]
    if key == "seconds":
        return [format_seconds(value).removesuffix(" s")]
    if key in _REMARKS:
        return [f"{_text(value)} ({_REMARKS[key]})"]
    if key == "stop_reason":
        return [_STOP_REASONS.get(value, value)]
    if isinstance(value, list) and (key == "notes" or isinstance(value[0], Mapping)):
        lines = [_text(row) for row in value[:_MOST_ROWS]]
        if len(value) > _MOST_ROWS:
            lines.append(f"and {len(value) - _MOST_ROWS} more")
        return lines
    return [_text(value)]


def _text(value: Any) -> str:
    """Return any value as one line of text."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= value < 1e15 else f"{value:.4g}"
    # Names come from files, and a control character in one could send commands to the terminal.
    return "".join(character if character.isprintable() else "?" for character in str(value))
