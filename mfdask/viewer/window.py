"""The window of ``mfdask view``."""

import os
import sys
from typing import Any

import napari
from qtpy.QtWidgets import QApplication

from mfdask.engine.allocator import limit_heaps
from mfdask.errors import InputError
from mfdask.viewer import canvas
from mfdask.viewer.panel import Panel
from mfdask.viewer.results import open_layers

run = napari.run
_HEAPS = 3


def open_window(path: str | list[str], **keywords: Any) -> tuple[Any, Any]:
    """Open a field or a result in a new window, and return the viewer and the panel."""
    # Jobs start new threads, and every heap that they come to use keeps some freed memory. The
    # panel cannot do this: once napari's window is open, glibc has fixed the number of heaps.
    limit_heaps(_HEAPS)
    layers = open_layers(path, **keywords)
    # Qt would abort the process.
    screens = "DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise InputError("there is no display; log in with ssh -X, or draw with mfdask plot")
    viewer = napari.Viewer(title=f"mfdask: {path if isinstance(path, str) else path[0]}")
    panel = Panel(viewer)
    viewer.window.add_dock_widget(panel, name="mfdask", add_vertical_stretch=False)
    # The canvas must have its final size before the view is fitted to it.
    QApplication.processEvents()
    canvas.add_and_frame(viewer, layers)
    return viewer, panel
