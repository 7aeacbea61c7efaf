"""The reader that napari calls for a file which is opened or dropped on its window."""

from collections.abc import Callable
from typing import Any


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """Return the function that opens a field or a result. mfdask stacks no files."""
    return _read if isinstance(path, str) else None


def _read(path: str) -> list[Any]:
    from mfdask.viewer.canvas import layer_from
    from mfdask.viewer.results import open_layers

    return [layer_from(*each) for each in open_layers(path)]
