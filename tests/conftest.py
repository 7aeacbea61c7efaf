import os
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


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which cannot be shipped with the project."""
    folder = os.environ.get("MFDASK_DATA")
    if not folder:
        pytest.skip("MFDASK_DATA does not name the folder of real data")
    return Path(folder)
