"""The C library keeps freed memory during a job, and is set back afterwards."""

import os
import platform
import subprocess
import sys

import pytest

# glibc returns a block to the system as soon as it is freed if it has a mapping of its own.
SCRIPT = """
import ctypes
from mfdask.engine.allocator import reusing_freed_memory

class Counts(ctypes.Structure):
    _fields_ = [("first", 3 * ctypes.c_int), ("mappings", ctypes.c_int), ("rest", 6 * ctypes.c_int)]

glibc = ctypes.CDLL(None)
glibc.mallinfo.restype = Counts

def fate():
    glibc.malloc_trim(0)
    before = glibc.mallinfo().mappings
    block = bytearray(16 << 20)
    return "returned" if glibc.mallinfo().mappings > before else "kept"

print(fate())
with reusing_freed_memory():
    with reusing_freed_memory():
        pass
    print(fate())
print(fate())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is set")
@pytest.mark.parametrize(
    ("threshold", "during"), [(65536, "kept"), (100000, "returned")], ids=["Dask's", "the site's"]
)
def test_freed_memory_is_kept_during_a_job_unless_the_site_has_chosen(threshold, during):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    env["MALLOC_TRIM_THRESHOLD_"] = str(threshold)
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True)
    assert printed.split() == ["returned", during, "returned"]
