"""The files of ``--each file``: which they are, and the mask and the result of each."""

import fnmatch
import glob
import os
import re
import string
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import PurePosixPath
from typing import Any

from mfdask.errors import InputError
from mfdask.io import arrays
from mfdask.io.formats import STUDY_RECORD
from mfdask.io.numbered_files import by_numbers
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import are_paths, as_array, is_path
from mfdask.jobs.axes import words
from mfdask.storage import Location, is_url

FILE = "file"
# No result may take these names in the output folder.
MODEL, TABLE, RECORD = "model.zarr", "table.csv", STUDY_RECORD
_EXTENSION = re.compile(r"(?<=[^/])(\.ome)?\.[A-Za-z]\w*(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class ListedFile:
    """One input of a study."""

    path: str
    name: str  # its path from the folder that holds all inputs
    result: str  # the path of its result from the output folder
    mask: Any

    @property
    def size(self) -> int:
        """The bytes that it takes in storage, or 0 if they cannot be listed."""
        with suppress(OSError, InputError):
            versions: Any = Location.of(self.path).versions()
            return sum(version[0] or 0 for version in versions.values())
        return 0


def is_study(field: Any, each: Any, options: ReadOptions) -> bool:
    """Return whether `each` names the files, and not a dimension that is called "file"."""
    if FILE not in words(each) or not (is_path(field) or are_paths(field)):
        return False
    first = field if is_path(field) else field[0]
    with suppress(InputError, OSError):
        # Only these formats name their dimensions.
        if is_url(first) or arrays.recognises(Location.of(first).path):
            array = as_array(first, options)
            return FILE not in (*array.dims, *array.coords)
    return True


def list_files(field: Any, mask: Any) -> list[ListedFile]:
    """Return the inputs in the user's order. A pattern such as ``sub-*/dti.nii`` is expanded."""
    paths = _expanded(field)
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]} is given twice")
    names = _relative_names(paths)
    rows = zip(paths, names, _result_names(names), _masks_of(paths, mask), strict=True)
    return [ListedFile(*row) for row in rows]


def _masks_of(paths: list[str], mask: Any) -> list[Any]:
    """Return the mask of each input."""
    is_list = isinstance(mask, list | tuple) and all(
        each is None or is_path(each) or hasattr(each, "shape") for each in mask
    )
    given = list(mask) if is_list else [mask]
    masks = [each for one in given for each in (_expanded(one) if is_path(one) else [one])]
    is_pattern = len(given) == 1 and is_path(given[0]) and masks != [Location.of(given[0]).url]
    if len(masks) == 1 and not is_pattern:
        return masks * len(paths)
    if len(masks) != len(paths):
        count = f"{len(masks)} mask{'s' * (len(masks) != 1)}"
        raise InputError(
            f"there are {len(paths)} inputs, but {count}{f' for {given[0]}' * is_pattern}; give "
            "one mask for all, or one for each input, in the same order"
        )
    if not is_pattern:
        return masks
    # A shell may have sorted the inputs in another way than a pattern of masks is sorted here.
    order = sorted(paths, key=by_numbers)
    _check_pairs(order, masks)
    return list(map(dict(zip(order, masks, strict=True)).__getitem__, paths))


def _check_pairs(paths: list[str], masks: list[str]) -> None:
    """Refuse sub-2 with the mask of sub-3, if inputs and masks are named after the same things."""
    ours, theirs = _words_in(paths), _words_in(masks)
    common, of_all_masks = set.intersection(*ours), set.intersection(*theirs)
    if (set().union(*ours) - common).isdisjoint(set().union(*theirs) - of_all_masks):
        return
    for path, mask, of_path, of_mask in zip(paths, masks, ours, theirs, strict=True):
        if not (of_path - common <= of_mask or of_mask - of_all_masks <= of_path):
            raise InputError(
                f"the pattern would give {path} the mask {mask}, whose name does not fit; see "
                "whether a file is missing, or give --mask once for each input"
            )


def _words_in(paths: list[str]) -> list[set[str]]:
    """Return the words and numbers in the name of each file, without leading zeros."""
    found = (re.findall(r"[0-9]+|[^\W0-9_]+", name.casefold()) for name in _relative_names(paths))
    return [{word.lstrip("0") for word in each} for each in found]


def _expanded(given: Any) -> list[str]:
    places = map(Location.of, [given] if is_path(given) else given)
    return [path for place in places for path in files_matching(place) or [place.url]]


def files_matching(place: Location) -> list[str]:
    """Return the files that a pattern stands for, and none for a plain path."""
    if place.scheme == "s3" and "*" in place.url:
        pattern, found = place.url, [each.url for each in _objects_matching(place)]
    elif not place.is_local or not glob.has_magic(place.url) or place.exists():
        return []
    else:
        # A folder that exists is no pattern, even if it is called "scans [2024]".
        root = next((each for each in place.path.parents if each.exists()), place.path.parent)
        pattern = _with_any_case(str(place.path.relative_to(root)))
        names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        found = [str(root / name) for name in names]
    if not found and "*" in pattern:
        raise InputError(f"no file matches {place}")
    return sorted(found, key=by_numbers)


def _objects_matching(place: Location) -> list[Location]:
    """Expand a pattern in a bucket folder by folder, so that no store's chunks are listed."""
    if place.parent == place:
        return []
    folders = _objects_matching(place.parent) if "*" in place.parent.url else [place.parent]
    pattern = _with_any_case(place.name)
    return [each / name for each in folders for name in fnmatch.filter(each.names(), pattern)]


def _with_any_case(pattern: str) -> str:
    """Let a pattern match its extension in any letter case, as the readers of a folder do."""
    either = {ord(letter): f"[{letter}{letter.swapcase()}]" for letter in string.ascii_letters}
    return _EXTENSION.sub(lambda ending: ending[0].translate(either), pattern)


def _relative_names(paths: Sequence[str]) -> list[str]:
    parts = [re.split(f"[/{re.escape(os.sep)}]+", path) for path in paths]
    levels = zip(*(each[:-1] for each in parts), strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    # What is left of a drive, a protocol or a URL's dots must not lead out of the output folder.
    kept = [[part for part in each[shared:] if part.strip(".")] for each in parts]
    if [] in kept:
        raise InputError(
            f"{paths[kept.index([])]} has no name to give to its result; name the files in it"
        )
    return ["/".join([each[0].rstrip(":"), *each[1:]]) for each in kept]


def _result_names(names: Sequence[str]) -> list[str]:
    """Replace each extension by .zarr. Files that differ only in their extension keep it."""
    stems = [_EXTENSION.sub("", name) for name in names]
    counts = Counter(map(str.casefold, stems))
    # Some file systems do not tell upper from lower case. No result may lie in another.
    folders = {str(each).casefold() for name in names for each in PurePosixPath(name).parents}
    taken, results = {MODEL, *folders}, []
    for name, stem in zip(names, stems, strict=True):
        stem = stem if counts[stem.casefold()] == 1 else name
        while (key := f"{stem}.zarr".casefold()) in taken or key.endswith(".ome.zarr"):
            stem += "_"
        taken.add(key)
        results.append(f"{stem}.zarr")
    return results
