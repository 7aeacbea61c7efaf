"""Jobs in a program that uses Dask itself."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest

import mfdask
from mfdask.jobs import delivery

FIELD = np.repeat([[0.0, 1.0]], 8, axis=1).repeat(8, axis=0)


def test_two_jobs_at_once_leave_the_scheduler_as_it_was(tmp_path, monkeypatch):
    export = delivery.export
    first_is_writing, second_is_writing = threading.Event(), threading.Event()

    def in_turns(result, path):
        if first_is_writing.is_set():
            second_is_writing.set()
            first.result()
        else:
            first_is_writing.set()
            assert second_is_writing.wait(300)
        export(result, path)

    monkeypatch.setattr(delivery, "export", in_turns)
    with dask.config.set(scheduler="sync"), ThreadPoolExecutor(1) as pool:
        first = pool.submit(mfdask.label, FIELD, 2, ndim=2, output=tmp_path / "a.nc")
        assert first_is_writing.wait(300)
        mfdask.label(FIELD, 2, ndim=2, output=tmp_path / "b.nc")
        assert dask.config.get("scheduler") == "sync"


def test_chunks_of_unknown_size_are_refused_with_advice():
    field = da.from_array(FIELD, 4)
    with pytest.raises(mfdask.InputError, match="call compute_chunk_sizes"):
        mfdask.label(field[field[:, 0] == 0], 2)
