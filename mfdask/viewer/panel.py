"""The panel beside napari's canvas. A timer passes on what has changed, in both directions."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from mfdask.errors import holding_warnings
from mfdask.io.results import open_result
from mfdask.plot.palette import distinct_colours
from mfdask.viewer import canvas
from mfdask.viewer.canvas import Canvas
from mfdask.viewer.fields import OpenField
from mfdask.viewer.form import Form
from mfdask.viewer.previewer import Previewer, Request, Update, message_of, short_path
from mfdask.viewer.results import OpenResult, open_layers
from mfdask.viewer.running import RunningJob

_MILLISECONDS = 20
_BRUSHES = 6
_NO_FIELD = "Open a field, here or with napari's File menu and the reader mfdask."


class Panel(QWidget):
    """It works on the topmost field that mfdask has opened in the viewer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari's proxy for plugins would wrap our own objects too.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.canvas: Canvas | None = None
        self.job: RunningJob | None = None
        self.is_settled = False  # whether the preview is final for what is in view
        self._previewer: Previewer | None = None
        self._request: Request | None = None
        self._output = Path()
        self._is_saving = self._then_run = False
        # These are what the latest tick has seen.
        self._field: OpenField | None = None
        self._task: str | None = None
        self._revision = 0
        self._orientation: Any = None
        self._pointed: Any = None
        self._build()
        self.timer = QTimer(self)
        self.timer.timeout.connect(partial(self._guarded, self._tick))
        self.timer.start(_MILLISECONDS)
        QApplication.instance().aboutToQuit.connect(self.stop)
        # Qt would not call a method of the object that it destroys.
        self.destroyed.connect(lambda: self.stop())
        self._enable()

    def _build(self) -> None:
        self.form = Form()
        self.previewing = QCheckBox("Preview what is in view")
        self.open_button = self._button("Open…", self._choose_file)
        self.save_button = self._button("Save", self.save, "Save the model and a job file.")
        self.run_button = self._button("Run", self.run, "Save, and run the job on the whole field.")
        self.cancel_button = self._button("Cancel", self.cancel, "Stop the job. Run resumes it.")
        self.brushes = [self._brush(number) for number in (*range(1, _BRUSHES + 1), 0)]
        self.progress = QProgressBar()
        self.status, self.message, self.row = _text(_NO_FIELD), _text(""), _text("")
        self._painting = _in_a_row(self.brushes)
        actions = _in_a_row([self.save_button, self.run_button, self.cancel_button])
        # Long texts scroll, so that neither the buttons nor the canvas move.
        texts, scrolling = QWidget(), QScrollArea()
        _fill(QVBoxLayout(texts), [self.message, self.status, self.row]).addStretch()
        scrolling.setWidget(texts)
        scrolling.setWidgetResizable(True)
        scrolling.setFrameShape(QScrollArea.Shape.NoFrame)
        controls = self.open_button, self.form, self._painting, self.previewing, actions
        _fill(QVBoxLayout(self), [*controls, self.progress, scrolling], margin=8)
        self.setMinimumWidth(310)

    def _button(self, title: str, action: Callable[[], None], tip: str = "") -> Any:
        button = QPushButton(title)
        button.setToolTip(tip)
        button.clicked.connect(lambda: self._guarded(action))
        return button

    def _brush(self, number: int) -> Any:
        if not number:
            return self._button("Erase", partial(self.take_brush, 0))
        tip = f"Paint class {number}. The layer's own controls have more classes."
        button = self._button(str(number), partial(self.take_brush, number), tip)
        colour = distinct_colours(np.array([number - 1])).tobytes().hex()
        button.setStyleSheet(f"QPushButton:enabled {{background: #{colour}; color: black}}")
        return button

    def _guarded(self, action: Callable[[], None]) -> None:
        """Run an action, and show its error or its warnings as a message."""
        try:
            with holding_warnings() as held:
                action()
            if held:
                self.message.setText("\n".join(f"Warning: {each}" for each in held))
        except Exception as error:
            self.message.setText(f"Error: {message_of(error)}")

    def _choose_file(self) -> None:
        path, _ = QFileDialog.getOpenFileName(self, "Open a file, or the zarr.json of a store")
        if path:
            is_store = Path(path).name in ("zarr.json", ".zarray", ".zgroup")
            self.open(str(Path(path).parent) if is_store else path)

    def open(self, path: str) -> None:
        self.message.clear()
        canvas.add_and_frame(self.viewer, open_layers(path))

    def take_brush(self, number: int) -> None:
        """Let the mouse paint a class, or erase with 0."""
        assert self.canvas is not None
        layer = self.viewer.layers.selection.active = self.canvas.marks()
        layer.visible = True
        layer.selected_label = number or layer.selected_label
        layer.mode = "paint" if number else "erase"

    def save(self, *, then_run: bool = False) -> None:
        assert self.canvas is not None
        assert self._previewer is not None
        self.canvas.field.strokes.save()
        self._is_saving, self._then_run = True, then_run
        self.message.setText("Saving…")
        if then_run:
            self.previewing.setChecked(False)
        if not self.is_settled:
            self._ask(None)
        self._previewer.save(self.form.recipe, objects=self.form.objects.isChecked())
        self._enable()

    def run(self) -> None:
        self.save(then_run=True)

    def cancel(self) -> None:
        self._then_run = False
        if self.job:
            self.job.cancel()

    def stop(self) -> None:
        """End the thread and the job. Nothing that the user has made is lost."""
        # Qt may have deleted the timer, along with the window.
        with suppress(RuntimeError):
            self.timer.stop()
        if self.job:
            self.job.cancel()
            self.job.wait()
        self._guarded(self._leave_field)

    def changeEvent(self, event: Any) -> None:
        # This is how napari closes a panel. Nobody would then save what is painted.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.stop()
        super().changeEvent(event)

    def _leave_field(self) -> None:
        shown, previewer = self.canvas, self._previewer
        self.canvas = self._previewer = self._request = self._task = None
        if shown and previewer:
            previewer.stop()
            try:
                shown.field.strokes.save()
            finally:
                shown.close()
            # The same file may be open twice, so its marks are read again next time.
            del shown.field.strokes

    def _tick(self) -> None:
        canvas.share_units(self.viewer)
        if not self._is_saving and not self.job:
            self._follow_layers()
        if self.canvas and self._previewer:
            while not self._previewer.updates.empty():
                self._take(self._previewer.updates.get())
        if self.job:
            self._follow_job(self.job)
        self._enable()
        if (orientation := canvas.orientation_for(self.viewer)) not in (None, self._orientation):
            self._orientation = self.viewer.scene.camera.orientation2d = orientation
        self._show_row()
        if self.canvas:
            self._follow_user(self.canvas)

    def _follow_layers(self) -> None:
        """Turn to the topmost field, if that is another one now."""
        field = next((each for _, each in canvas.opened(self.viewer, OpenField)), None)
        if field is self._field:
            return
        self._leave_field()
        self._field = field
        self.status.setText(_NO_FIELD)
        if field:
            self._revision = field.strokes.revision
            self.canvas, self._previewer = Canvas(self.viewer, field), Previewer(field)
            self.form.offer(field)
            self.status.clear()
            self.previewing.setChecked(canvas.opened(self.viewer)[0][1] is field)

    def _follow_user(self, shown: Canvas) -> None:
        """Save new strokes, and once the mouse is released ask for the preview that is due."""
        if self._is_saving:
            return  # The stored marks must not change while `fit` reads them.
        strokes, recipe = shown.field.strokes, self.form.recipe
        strokes.save()
        if QApplication.mouseButtons() != Qt.MouseButton.NoButton:
            return
        if strokes.revision != self._revision:
            self._revision = strokes.revision
            self.previewing.setChecked(True)
        if shown.layer("marks") or recipe.task == "marks" != self._task:
            shown.marks()
        self._task = recipe.task
        box = shown.in_view() if self.previewing.isChecked() else None
        request = box and Request(recipe, strokes.revision * (recipe.task == "marks"), box)
        if request != self._request:
            self._ask(request or None)
        if not request and shown.preview:
            shown.hide_preview()
            self.status.clear()

    def _ask(self, request: Request | None) -> None:
        assert self._previewer is not None
        self._request, self.is_settled = request, False
        self._previewer.ask(request)

    def _take(self, update: Update) -> None:
        assert self.canvas is not None
        text = f"Error: {update.message}" if update.is_error else update.message
        if update.request is None:
            self._is_saving = False
            self.message.setText(text)
            if update.saved and self._then_run:
                file, self._output = update.saved
                self.canvas.remove_result(self._output)
                self.job = RunningJob(file)
        elif update.request is self._request and not self.is_settled:
            self.status.setText(text)
            self.is_settled = update.is_final
            if update.preview:
                self.canvas.show(update.preview)
                self._pointed = None
            elif update.is_final:
                self.canvas.hide_preview()

    def _follow_job(self, job: RunningJob) -> None:
        assert self.canvas is not None
        status = job.status
        self.progress.setValue(round(100 * job.share))
        if status is None:
            self.message.setText(job.line)
            return
        self.job = None
        if status == 0:
            self.message.setText("\n".join([f"Wrote {short_path(self._output)}", *job.messages]))
            self.previewing.setChecked(False)
            path = str(self._output)
            result = OpenResult(open_result(path), self.canvas.field.direction, path)
            result.place_on(self.canvas.field)
            self.canvas.add([canvas.layer_from(*layer) for layer in result.layers()])
        elif job.is_cancelled:
            self.message.setText("The job was cancelled. Run goes on from its checkpoint.")
        else:
            lines = job.messages or [f"Error: the job ended with the status {status}: {job.line}"]
            self.message.setText("\n".join(lines))

    def _show_row(self) -> None:
        # What lies under a cursor can change while it rests.
        shown = [layer.unique_id for layer in self.viewer.layers if layer.visible]
        if (pointed := (tuple(self.viewer.cursor.position), shown)) != self._pointed:
            self._pointed = pointed
            row = (self.canvas and self.canvas.row_at_cursor()) or canvas.row_at_cursor(self.viewer)
            self.row.setText("\n".join(f"{title}: {text}" for title, text in row.items()))

    def _enable(self) -> None:
        has_field, is_busy = bool(self.canvas), self._is_saving or bool(self.job)
        for widget in (self.form, self.previewing):
            widget.setVisible(has_field)
        self._painting.setVisible(has_field and self.form.recipe.task == "marks")
        for label in (self.message, self.status):
            label.setVisible(bool(label.text()))
        self.open_button.setEnabled(not is_busy)
        for button in (self.save_button, self.run_button):
            button.setEnabled(has_field and not is_busy)
        self.cancel_button.setEnabled(bool(self.job) or (self._is_saving and self._then_run))
        self.progress.setVisible(bool(self.job))


def _text(text: str) -> Any:
    label = QLabel(text)
    # Names come from files, and must not be taken for HTML.
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    # A long path must not widen the panel, which would change the view.
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def _in_a_row(widgets: list[Any]) -> Any:
    row = QWidget()
    _fill(QHBoxLayout(row), widgets)
    return row


def _fill(layout: Any, widgets: list[Any], margin: int = 0) -> Any:
    layout.setContentsMargins(*[margin] * 4)
    for widget in widgets:
        layout.addWidget(widget)
    return layout
