"""Telling the output of a stopped job from a path that does not exist."""

from mfdask.errors import InputError
from mfdask.jobs.workspace import JOB_RECORD, SUFFIX, workspace_of
from mfdask.storage import Location
from mfdask.storage.checksummed import read_json


def refuse_unfinished(path: str, *, remote: bool = False) -> None:
    """Refuse a checkpoint, a path inside one, or an output of which only the checkpoint exists.

    A path in an object store is checked only with `remote`.
    """
    place = Location.of(path)
    if not (place.is_local or remote):
        return
    roots = [] if place.exists() else [workspace_of(place)]
    while place.parent != place:
        roots.append(place)
        place = place.parent
    for root in roots:
        if root.url.endswith(SUFFIX) and (root / JOB_RECORD).exists():
            # If the record is damaged, its own error is more useful than the advice to resume.
            read_json(root / JOB_RECORD)
            raise InputError(f"{path}: the job is unfinished; run it again with --resume")
