"""Finding the address of a running Dask scheduler."""

import json
from typing import Any

from mfdask.errors import InputError, about, unknown_choice
from mfdask.specs import is_scheduler_file
from mfdask.storage import Location


def address_of(scheduler: Any) -> str:
    """Return the address in an address, a scheduler file, a client, a cluster or a runner."""
    if is_scheduler_file(scheduler):
        with about(scheduler):
            return _address_in_file(Location.of(scheduler))
    if isinstance(scheduler, str) and ":" in scheduler:
        return scheduler
    if hasattr(scheduler, "gather"):
        return str(scheduler.scheduler.address)
    if address := getattr(scheduler, "scheduler_address", None):
        return str(address)
    choices = ["threads", "processes", "tcp://HOST:PORT", "FILE.json"]
    raise unknown_choice("scheduler", scheduler, choices)


def _address_in_file(file: Location) -> str:
    # Dask's own client would wait for ever for a file whose name is misspelt.
    try:
        address = json.loads(file.read())["address"]
    except OSError as error:
        raise InputError(
            f"the scheduler file cannot be read ({error.strerror}); start the scheduler first, "
            "with dask scheduler --scheduler-file FILE.json"
        ) from error
    except (ValueError, KeyError, TypeError):
        address = None
    if not isinstance(address, str):
        raise InputError("this is not a Dask scheduler file, because it holds no address")
    return address
