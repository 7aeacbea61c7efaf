"""Files on a disk or in an object store. Every path that a user gives goes through `Location`."""

from mfdask.storage.location import Location, is_clutter
from mfdask.storage.paths import is_url

__all__ = ["Location", "is_clutter", "is_url"]
