"""Facts on standard output, for people or as JSON."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import click

from mfdask.commands.info import of_result
from mfdask.errors import WarnedNote, format_shape
from mfdask.io.results import to_json
from mfdask.jobs.session import DryRun
from mfdask.units import format_bytes, format_seconds

_STOPS = {
    "tolerance": "converged: the entropy fell below the tolerance",
    "stalled": "stalled: the state stopped changing above the tolerance",
    "max_iterations": "not converged: the limit of iterations was reached",
}
_SHAPES = ("shape", "chunks", "halo", "window", "pixel_shape")
_BYTES = ("memory", "budget", "scratch", "scratch_at_most", "size")
_MOST_ROWS = 30


def of_job(job: Callable[[], Any], output: Any) -> dict[str, Any]:
    """Run a job or its dry run, and return the facts to print."""
    started = time.monotonic()
    outcome = job()
    if isinstance(outcome, DryRun):
        return asdict(outcome)
    return {"output": str(output), **of_result(outcome), "seconds": time.monotonic() - started}


def show(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(to_json(facts), indent=2))
        return
    notes = [note for note in facts.get("notes", []) if not isinstance(note, WarnedNote)]
    facts = {**facts, "notes": notes}
    facts = {k: v for k, v in facts.items() if v not in (None, [], {}) and k != "converged"}
    width = max(map(len, facts)) + 2
    for key, value in facts.items():
        for n, line in enumerate(_lines(key, value)):
            click.echo(("" if n else key.replace("_", " ")).ljust(width) + line)


def _lines(key: str, value: Any) -> list[str]:
    if key in _SHAPES:
        return [format_shape(value)]
    if key in _BYTES:
        return [format_bytes(value, up=key != "budget" and value > 0)]
    if key == "seconds":
        return [format_seconds(value).removesuffix(" s")]
    if key == "stop_reason":
        return [_STOPS.get(value, value)]
    if isinstance(value, list) and (key == "notes" or isinstance(value[0], Mapping)):
        more = [f"and {len(value) - _MOST_ROWS} more"] * (len(value) > _MOST_ROWS)
        return [_text(row) for row in value[:_MOST_ROWS]] + more
    return [_text(value)]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= value < 1e15 else f"{value:.4g}"
    # Names come from files, and must not steer the terminal.
    return "".join(character if character.isprintable() else "?" for character in str(value))
