"""Making Dask compute in this process, for the exports and pictures that libraries write."""

from contextlib import AbstractContextManager

import dask

from mfdask.engine.process_settings import while_any_thread_is_inside


@while_any_thread_is_inside
def computing_here() -> AbstractContextManager[object]:
    """Make threads Dask's scheduler."""
    return dask.config.set(scheduler=dask.threaded.get)
