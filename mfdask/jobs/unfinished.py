"""Telling the output of a stopped job from a path that does not exist."""

from mfdask.errors import InputError
from mfdask.jobs.workspace import RECORD, SUFFIX, workspace_of
from mfdask.storage import Location
from mfdask.storage.checksummed import read_json


def refuse_unfinished(path: str, *, remote: bool = False) -> None:
    """Refuse a checkpoint, or an output that has only that. `remote` asks object stores too."""
    place = Location.of(path)
    if not (place.is_local or remote):
        return
    for root in (place, workspace_of(place)):
        if (
            root.url.endswith(SUFFIX)
            and (root == place or not place.exists())
            and (root / RECORD).exists()
        ):
            read_json(root / RECORD)
            raise InputError(f"{path}: the job is unfinished; run it again with --resume")
