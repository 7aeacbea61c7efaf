import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # orix compiles when it is first imported, and two workers doing so at once corrupt its cache.
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        code = "from orix import crystal_map, io, plot, quaternion, vector"
        subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which cannot be shipped with the project."""
    folder = os.environ.get("MFDASK_DATA")
    if not folder:
        pytest.skip("MFDASK_DATA does not name the folder of real data")
    return Path(folder)
