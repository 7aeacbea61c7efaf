"""Driving the real window as a user does, with the mouse and the panel's buttons."""

import time

import numpy as np
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from mfdask.viewer.canvas import frame
from mfdask.viewer.window import open_window

_LEFT, _NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


class User:
    """Pixels are given as the field's indices."""

    def __init__(self, viewer, panel):
        self.viewer, self.panel = viewer, panel

    @classmethod
    def opening(cls, path, size=(1200, 640), **keywords):
        user = cls(*open_window(str(path), **keywords))
        user.viewer.window.resize(*size)
        user.pause()
        frame(user.viewer)
        user.pause()
        return user

    def close(self):
        self.viewer.close()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    def wait(self, condition, seconds=500):
        """Let the window work until the condition holds."""
        end = time.monotonic() + seconds
        while QApplication.processEvents() or not condition():
            assert time.monotonic() < end, (self.panel.status.text(), self.panel.message.text())
            time.sleep(0.003)

    def pause(self):
        """Let the panel's timer run twice."""
        ticks = []
        connection = self.panel.timer.timeout.connect(lambda: ticks.append(1))
        self.wait(lambda: len(ticks) > 1)
        self.panel.timer.disconnect(connection)

    def settle(self):
        """Wait for the final preview, and return it."""
        self.pause()
        self.wait(lambda: self.panel.is_settled)
        return self.panel.canvas.preview

    def click(self, button):
        assert button.isVisible()
        assert button.isEnabled()
        QTest.mouseClick(button, _LEFT)

    def choose(self, box, value):
        assert box.isVisible()
        box.setCurrentIndex(box.findData(value))

    def finish(self, button):
        """Press Save or Run, and return the message at its end."""
        self.click(button)
        self.wait(button.isEnabled)
        return self.panel.message.text()

    def go_to(self, pixel):
        """Move the sliders to the slice of a pixel, and return where it is on the canvas."""
        viewer, world = self.viewer, self.panel.canvas.field.placement.world(pixel)
        # Another file may have more axes.
        world = np.append(viewer.dims.point[: -len(world)], world)
        for axis in viewer.dims.not_displayed:
            viewer.dims.set_point(axis, world[axis])
        camera = viewer.scene.camera
        away = (world[list(viewer.dims.displayed)] - camera.center[-2:]) * camera.zoom
        away *= [-1 if str(way) in ("up", "left") else 1 for way in camera.orientation2d]
        y, x = away + np.divide(viewer.canvas.size, 2)
        return QPointF(x, y)

    def look_at(self, pixel, side):
        """Centre the view on a pixel, with `side` pixels along the canvas's shorter side."""
        placement, camera = self.panel.canvas.field.placement, self.viewer.scene.camera
        self.go_to(pixel)
        camera.zoom = min(self.viewer.canvas.size) / (side * placement.scale[-1])
        camera.center = tuple(placement.world(pixel)[list(self.viewer.dims.displayed)])
        self.pause()

    def _send(self, kind, pixel, button, held):
        place, widget = self.go_to(pixel), self.viewer.window._qt_viewer.canvas.native
        event = QMouseEvent(kind, place, place, button, held, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(widget, event)

    def _rest(self):
        """Let the mouse rest, since napari drops or delays a move that closely follows another."""
        time.sleep(0.02)
        QApplication.processEvents()

    def point_at(self, pixel):
        """Return the row that the panel shows for a pixel."""
        self._rest()
        self._send(QEvent.Type.MouseMove, pixel, _NONE, _NONE)
        self.pause()
        return dict(line.split(": ") for line in self.panel.row.text().splitlines())

    def paint(self, number, start, end):
        """Drag the brush of a class, or with 0 the eraser."""
        self.click(self.panel.brushes[number - 1])
        self._rest()
        self._send(QEvent.Type.MouseButtonPress, start, _LEFT, _LEFT)
        self._send(QEvent.Type.MouseMove, end, _NONE, _LEFT)
        self._send(QEvent.Type.MouseButtonRelease, end, _LEFT, _NONE)

    def screenshot(self, path):
        self.pause()
        self.viewer.screenshot(str(path), canvas_only=False, flash=False)
