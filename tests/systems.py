"""What the tests need to know about the operating system."""

import ctypes
import sys

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")
_PRIVILEGE_NOT_HELD = 1314

needs_batch_system = pytest.mark.skipif(
    WINDOWS, reason="batch systems run bash scripts, and do not run on Windows"
)


def make_link(link, target):
    """Make a symbolic link, or skip the test where none can be made."""
    if WINE:
        pytest.skip("Wine makes no symbolic links, although Windows does")
    try:
        link.symlink_to(target)
    except OSError as error:
        if getattr(error, "winerror", None) != _PRIVILEGE_NOT_HELD:
            raise
        pytest.skip("this Windows account may not make symbolic links; turn on Developer Mode")
