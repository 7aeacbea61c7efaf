"""Users can tell from the package's version which stores it opens."""

import mfdask
from mfdask.io.results import FORMAT_VERSION


def test_the_minor_version_is_the_format_version():
    assert mfdask.__version__.split(".")[:2] == ["0", str(FORMAT_VERSION)]
