import io
import logging
import os
import socket

import dask
import distributed  # noqa: F401 (its defaults must be there before a setting is changed)
import numpy as np
import pytest

from pipelines.generated import colours
from tests.operations.helpers import Job, threaded_cluster
from tests.operations.slurm import COMMANDS, Slurm


@pytest.fixture(autouse=True)
def sealed(tmp_path_factory, monkeypatch):
    """Nothing here may find the user's Dask settings, cloud keys or batch job."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_", "SLURM_", "DASK_", "MFDASK_DEBUG")):
            monkeypatch.delenv(name)
    folder = str(tmp_path_factory.getbasetemp() / "dask")
    monkeypatch.setenv("DASK_CONFIG", folder)
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", folder)
    monkeypatch.setattr(dask.config, "PATH", folder)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with dask.config.set(temporary_directory=folder):
        yield


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    """A job whose files no test may change."""
    folder = tmp_path_factory.mktemp("original")
    sample = colours((64, 96), 6, 4, 0.3)
    np.save(folder / "field.npy", sample.field)
    np.save(folder / "priors.npy", sample.priors)
    return Job(folder)


@pytest.fixture(scope="session")
def expected(original):
    """The labels of an unbroken run."""
    return original.run(output=None)["labels"].values


@pytest.fixture
def job(original, tmp_path, monkeypatch):
    folder = tmp_path / "job"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return original.copy_to(folder)


@pytest.fixture
def cluster():
    with threaded_cluster(1) as cluster:
        yield cluster


@pytest.fixture
def closed_port():
    """A port of ours that nothing listens on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    system = Slurm(tmp_path / "slurm")
    system.folder.mkdir()
    for name, body in COMMANDS.items():
        system.install(name, body)
    monkeypatch.setenv("PATH", str(system.folder), prepend=os.pathsep)
    yield system
    system.kill()


@pytest.fixture
def said():
    """The log of mfdask and of the event loops. A cluster would silence pytest's own handler."""
    text = io.StringIO()
    handler = logging.StreamHandler(text)
    loggers = [logging.getLogger(name) for name in ("mfdask", "asyncio", "tornado")]
    loggers[0].setLevel(logging.INFO)
    for logger in loggers:
        logger.addHandler(handler)
    yield text.getvalue
    loggers[0].setLevel(logging.NOTSET)
    for logger in loggers:
        logger.removeHandler(handler)
