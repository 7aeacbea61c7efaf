"""The widgets in which the user sets a `Recipe`."""

from typing import Any

from qtpy.QtWidgets import QCheckBox, QComboBox, QDoubleSpinBox, QFormLayout, QSpinBox, QWidget

from mfdask.labelling.auto.smoothing import SIGMAS
from mfdask.viewer.fields import OpenField
from mfdask.viewer.recipe import Recipe

_TASKS = {"marks": "labels from marks", "learn": "labels from learned priors", "grains": "grains"}
_FEATURES = {None: "automatic", "value": "its own value", "context": "its surroundings too"}
_SIGMAS = {None: "automatic"} | {sigma: f"σ = {sigma:g} pixels" for sigma in SIGMAS}


class Form(QWidget):
    """It shows only the rows that matter for the chosen task."""

    def __init__(self) -> None:
        super().__init__()
        self.task, self.manifold = QComboBox(), QComboBox()
        self.features, self.sigma = _choice(_FEATURES), _choice(_SIGMAS)
        self.count = _number(QSpinBox(), Recipe.count, 2, 255)
        self.threshold = _number(QDoubleSpinBox(), Recipe.threshold, 0.1, 180)
        self.threshold.setSuffix("°")
        self.threshold.setDecimals(1)
        self.min_size = _number(QSpinBox(), Recipe.min_size, 1, 10**6)
        self.position = QCheckBox("keep classes in place")
        self.objects = QCheckBox("number the objects")
        labelling = "marks", "learn"
        self._rows = [
            ("Find", self.task, tuple(_TASKS)),
            ("Manifold", self.manifold, labelling),
            ("Know a pixel by", self.features, ("marks",)),
            ("Priors", self.count, ("learn",)),
            ("Smoothing", self.sigma, labelling),
            ("Position", self.position, labelling),
            ("Result", self.objects, labelling),
            ("Threshold", self.threshold, ("grains",)),
            ("Least pixels", self.min_size, ("grains",)),
        ]
        self._layout = QFormLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        for title, widget, _ in self._rows:
            self._layout.addRow(title, widget)
        self.task.currentIndexChanged.connect(self._show_rows)

    def offer(self, field: OpenField) -> None:
        """Offer the choices that suit a field, with the usual one chosen."""
        is_one_map = field.source.kind == "orientation" and not field.source.each
        tasks = ["grains"] * is_one_map + ["marks", "learn"]
        _choice({task: _TASKS[task] for task in tasks}, self.task)
        # A manifold that the user has not named is left to the file.
        names = [field.keywords.get("manifold"), *field.manifolds[1:]]
        _choice(dict(zip(names, field.manifolds, strict=True)), self.manifold)

    def _show_rows(self) -> None:
        for _, widget, tasks in self._rows:
            for each in (widget, self._layout.labelForField(widget)):
                each.setVisible(self.task.currentData() in tasks)

    @property
    def recipe(self) -> Recipe:
        return Recipe(
            task=self.task.currentData(),
            manifold=self.manifold.currentData(),
            features=self.features.currentData(),
            position=self.position.isChecked(),
            sigma=self.sigma.currentData(),
            count=self.count.value(),
            threshold=self.threshold.value(),
            min_size=self.min_size.value(),
        )


def _choice(titles: dict[Any, str], box: Any = None) -> Any:
    box = QComboBox() if box is None else box
    box.clear()
    for value, title in titles.items():
        box.addItem(title, value)
    return box


def _number(box: Any, value: float, least: float, most: float) -> Any:
    box.setRange(least, most)
    box.setValue(value)
    # A number counts only once it has been typed to its end.
    box.setKeyboardTracking(False)
    return box
