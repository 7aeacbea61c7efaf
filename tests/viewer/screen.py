"""Whether a test can open napari's window."""

import os
import sys
from importlib.util import find_spec


def why_no_window():
    """Return what is missing, or None."""
    if not find_spec("napari"):
        return "napari is not installed; make test-view installs it"
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        return "there is no display; run the tests under xvfb-run"
    # With this, napari neither reads nor writes the developer's own settings.
    os.environ["NAPARI_CONFIG"] = ""
    return None
