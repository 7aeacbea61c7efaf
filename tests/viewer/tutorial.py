"""What the reader of docs/tutorials/painting.md does in the window."""

import numpy as np

from tests.viewer.driving import User
from tests.viewer.fields import inner_pixels


def follow(path, truth):
    """Paint, correct and run the job, and take the page's screenshots."""
    user = User.opening(path)
    panel, along = user.panel, np.array([3, 6])
    try:
        user.viewer.layers["marks"].brush_size = 4
        for number in (1, 2):
            for pixel in inner_pixels(truth, number, 4, size=25):
                user.paint(number, pixel - along, pixel + along)
        user.settle()
        assert "surroundings" in panel.status.text()
        user.screenshot("painting-strokes.png")

        for pixel in inner_pixels(truth, 3, 3, size=13):
            user.paint(3, pixel - along // 2, pixel + along // 2)
        is_wrong = user.settle().labels != truth
        for number in (1, 2, 3):
            inner = inner_pixels(truth, number, truth.size, size=7)
            for pixel in inner[is_wrong[tuple(inner.T)]][:4]:
                user.paint(number, pixel, pixel)
        user.settle()
        user.screenshot("painting-corrected.png")

        user.click(panel.form.objects)
        assert user.finish(panel.run_button).startswith("Wrote")
        assert user.point_at(inner_pixels(truth, 3, 9, size=13)[-1])["label"] == "3"
        user.screenshot("painting-result.png")
    finally:
        user.close()
