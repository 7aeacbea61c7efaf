"""Writing a long text file whose pieces are made on the workers."""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from mfdask.workers import current_workers, on_workers, using_workers


def write_text(
    path: Path,
    head: str,
    text_of: Callable[[Any], Iterable[str]],
    items: Iterable[Any],
    *,
    memory: float,
) -> None:
    """Write `head`, and then all that `text_of` yields for each item, as UTF-8.

    A piece goes into a file of its own, because its place in the text is not known before the
    earlier pieces are made. `memory` is the most bytes that one call of `text_of` takes.
    """
    with tempfile.TemporaryDirectory(dir=path.parent) as name, path.open("wb") as file:
        folder = Path(name)
        workers = current_workers()
        is_shared = workers.is_local or all(on_workers(Path.exists, [folder], memory=0))
        file.write(head.encode())
        with using_workers(workers if is_shared else None):
            write_piece = partial(_write_piece, folder=folder, text_of=text_of)
            for piece in on_workers(write_piece, items, memory=memory):
                with piece.open("rb") as source:
                    shutil.copyfileobj(source, file, 2**20)
                piece.unlink()


def _write_piece(item: Any, folder: Path, text_of: Callable[[Any], Iterable[str]]) -> Path:
    # A call may run twice at once, so each has its own file.
    piece = folder / uuid.uuid4().hex
    with piece.open("w", encoding="utf-8", newline="") as file:
        file.writelines(text_of(item))
    return piece
