"""The thread that keeps the preview up to date, and saves the model."""

import logging
import os
import queue
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfdask.errors import InputError, holding_warnings, only_while, stop_if_unwanted
from mfdask.grid.boxes import Box
from mfdask.viewer import models
from mfdask.viewer.fields import OpenField
from mfdask.viewer.models import Fitted, QuickFitter
from mfdask.viewer.preview import Preview, grains_in, labels_in
from mfdask.viewer.recipe import Recipe, save

# Slow work waits this long, since the user may be about to go on.
_PAUSE_SECONDS = 0.5
_TOO_FEW_CLASSES = "Paint a few strokes on each of two or more classes."


@dataclass(frozen=True)
class Request:
    """What the preview should show."""

    recipe: Recipe
    revision: int  # of the strokes, which must have been saved
    box: Box


@dataclass(frozen=True)
class Update:
    """News from the thread. Without a request, they are about saving."""

    request: Request | None
    message: str
    preview: Preview | None = None
    is_final: bool = True
    is_error: bool = False
    saved: tuple[Path, Path] | None = None  # the job file and its output


def message_of(error: Exception) -> str:
    """Return an error as a sentence for the user."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def short_path(path: Path) -> Path:
    """Return an absolute path as it fits best into the narrow panel."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


class Previewer(logging.Handler):
    """Works on the latest request only. What comes of it is put into `updates`."""

    def __init__(self, field: OpenField) -> None:
        super().__init__(logging.WARNING)
        self.field = field
        self.updates: queue.SimpleQueue[Update] = queue.SimpleQueue()
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._latest: Request | None = None
        self._has_news = threading.Event()
        self._quick: QuickFitter | None = None
        # The latest model, with the recipe and the revision for which it was fitted.
        self._fitted: tuple[tuple[Recipe, int], Fitted] | None = None
        self._thread = threading.Thread(target=self._work, name="mfdask preview", daemon=True)
        self._thread.start()

    def ask(self, request: Request | None) -> None:
        """Drop the work on earlier requests, and begin this one."""
        self._latest = request
        self._has_news.set()
        if request:
            self._tasks.put(lambda: self._answer(request))

    def save(self, recipe: Recipe, *, objects: bool) -> None:
        """Save the model and the job file, as soon as the preview is dropped or finished."""

        def work() -> Update:
            if recipe.task == "marks" and len(np.unique(self.field.strokes.marked()[1])) < 2:
                raise InputError(_TOO_FEW_CLASSES)
            saved = save(self.field, recipe, objects=objects)
            return Update(None, f"Saved {short_path(saved[0])}", saved=saved)

        self._tasks.put(lambda: self._report(None, work))

    def emit(self, record: logging.LogRecord) -> None:
        """Pass on what mfdask logs, which explains the wait while kernels are compiled."""
        if request := self._latest:
            self.updates.put(Update(request, record.getMessage(), is_final=False))

    def stop(self) -> None:
        self.ask(None)
        self._tasks.put(None)
        self._thread.join()

    def _work(self) -> None:
        log = logging.getLogger("mfdask.compiled")
        log.addHandler(self)
        while task := self._tasks.get():
            task()
        log.removeHandler(self)

    def _answer(self, request: Request) -> None:
        self._has_news.clear()
        with only_while(lambda: self._latest is request):
            stop_if_unwanted()
            self._report(request, lambda: self._preview(request))

    def _report(self, request: Request | None, work: Callable[[], Update]) -> None:
        """Pass on the outcome of some work, with its warnings, or else its error."""
        try:
            with holding_warnings() as held:
                update = work()
            notes = [f"Warning: {each}" for each in dict.fromkeys(held)]
            update = replace(update, message="\n".join([update.message, *notes]))
        except Exception as error:
            if os.environ.get("MFDASK_DEBUG"):
                traceback.print_exc()
            update = Update(request, message_of(error), is_error=True)
        self.updates.put(update)

    def _preview(self, request: Request) -> Update:
        """Pass on the quick previews, and return the one with the model that would be saved."""
        field, recipe, box = self.field, request.recipe, request.box
        if recipe.task == "grains":
            self.updates.put(Update(request, "Finding the grains…", is_final=False))
            preview = grains_in(field, recipe, box)
            count = len(np.unique(preview.labels[preview.labels >= 0]))
            return Update(request, f"Grains in the preview: {count:,}", preview)

        def show_quickly(fitted: Fitted, message: str) -> None:
            preview = labels_in(fitted, box, quick=True)
            self.updates.put(Update(request, message, preview, is_final=False))
            self._has_news.wait(_PAUSE_SECONDS)
            stop_if_unwanted()

        key = recipe, request.revision
        if self._fitted and self._fitted[0] == key:
            fitted = self._fitted[1]
            show_quickly(fitted, fitted.summary)
        elif recipe.task == "learn":
            self.updates.put(Update(request, "Learning the priors…", is_final=False))
            fitted = models.fit(field, recipe)
        else:
            marks = field.strokes.marked()
            if self._quick is None or self._quick.recipe != recipe:
                self._quick = QuickFitter(field, recipe)
            if not (quick := len(marks[0]) and self._quick.fit(*marks)):
                return Update(request, _TOO_FEW_CLASSES)
            show_quickly(quick, "This is a quick preview. Choosing the settings…")
            fitted = models.fit(field, recipe)
            stop_if_unwanted()
            self._quick = QuickFitter(field, recipe, fitted)
            # This reads the marked pixels, so that the next stroke adds only its own.
            self._quick.fit(*marks)
        self._fitted = key, fitted
        return Update(request, fitted.summary, labels_in(fitted, box, quick=False))
