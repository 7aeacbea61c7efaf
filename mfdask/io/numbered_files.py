"""The order of files whose names count the slices of a volume."""

import glob
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from mfdask.errors import InputError

# A point may be a decimal point, as in z0.05 and z0.1, or part two counters, as in s1.9 and s1.10.
_WHOLE, _DECIMAL = "[0-9]+", r"[0-9]+(?:\.[0-9]+)?"
_MOST_NAMED_GAPS = 3


def check_alike(files: Sequence[Path]) -> None:
    """Refuse names that differ in more than their numbers, and say how to select the slices."""
    names = sorted(file.name for file in files)
    forms = [re.sub(f"-?{_DECIMAL}", "*", name.lower()) for name in names]
    commonest = max(sorted(set(forms)), key=forms.count)
    usual = [name for name, form in zip(names, forms, strict=True) if form == commonest]
    if odd := sorted(set(names) - set(usual)):
        texts = re.split(f"({_WHOLE})", usual[0])
        advice = "name one file, or move the slices into a folder of their own"
        for digits in ("*", "[0-9]*", None) if len(texts) > 1 else ():
            pattern = "".join(
                (digits or "[0-9]" * len(text)) if n % 2 else glob.escape(text)
                for n, text in enumerate(texts)
            )
            if [name for name in names if fnmatchcase(name, pattern)] == usual:
                advice = f"give a pattern in quotes, such as '{pattern}' in that folder"
                break
        raise InputError(
            f"the names {usual[0]} and {odd[0]} differ in more than their numbers, so they are not "
            f"slices of one volume; {advice}"
        )


def by_numbers(path: str) -> str:
    """Return a key that sorts by the characters, except that sub-2 comes before sub-10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(32), path)


def lack_a_number(files: Sequence[Path]) -> bool:
    """Return whether some names lack the number that counts the others."""
    counts = {len(re.findall(_DECIMAL, file.stem)) for file in files}
    # A name may have more numbers than the others, if the shared ones tell all files apart.
    shared = set(zip(*_changing_numbers(files, _WHOLE), strict=True))
    return len(counts) > 1 and len(shared) < len(files)


def in_order(files: Sequence[Path]) -> tuple[list[Path], str]:
    """Return files in the order of the numbers in their names, and any doubt about them."""
    if lack_a_number(files):
        files = sorted(files, key=lambda file: by_numbers(file.name))
        return files, (
            f"not every name has the number of its slice, so the files are read from "
            f"{files[0].name} to {files[-1].name}; if one is no slice, give a pattern without it"
        )
    readings = [_changing_numbers(files, pattern) for pattern in (_WHOLE, _DECIMAL)]
    whole = list(zip(*readings[0], strict=True))
    by_whole = sorted(range(len(files)), key=lambda n: (whole[n] if whole else (), files[n].name))
    counters = [each for each in readings[0] if by_whole == sorted(by_whole, key=each.__getitem__)]
    counters += readings[1] if len(readings[1]) == 1 else []
    counters = [each for each in counters if len(set(each)) == len(files)]
    if not counters:
        files = [files[n] for n in by_whole]
        for pair in pairwise(range(len(files))):
            if len(readings[0]) == 1 and len({whole[by_whole[n]] for n in pair}) == 1:
                first, second = (files[n].name for n in pair)
                raise InputError(f"{first} and {second} have the same number; keep one of them")
        if len(readings[0]) < 2:
            return files, ""
        return files, (
            f"more than one number changes between {files[0].name} and {files[-1].name}, and all "
            "files are read as slices along z; check that none counts channels, times or tiles"
        )
    # Of the numbers that can count the files, the most evenly spaced one does.
    numbers = min(counters, key=lambda each: sum(_lost_slices(sorted(each))))
    files = [file for _, file in sorted(zip(numbers, files, strict=True))]
    pairs = zip(pairwise(files), _lost_slices(sorted(numbers)), strict=True)
    gaps = [f"{lost:,} between {a.name} and {b.name}" for (a, b), lost in pairs if lost]
    if not gaps:
        return files, ""
    more = ", and more" if len(gaps) > _MOST_NAMED_GAPS else ""
    return files, (
        f"slices seem to be missing ({', '.join(gaps[:_MOST_NAMED_GAPS])}{more}), but the others "
        "are equally spaced, so the volume is too short; add the missing slices, or keep only "
        "those on one side of a gap"
    )


def counters_in(files: Sequence[Path]) -> list[list[float]]:
    """Return the values of each number that changes among the names."""
    return _changing_numbers(files, _DECIMAL)


def _changing_numbers(files: Sequence[Path], pattern: str) -> list[list[float]]:
    """Return the values of each number in the names that is not the same in all of them."""
    rows = [re.findall(f"-?{pattern}", file.stem) for file in files]
    columns = []
    for texts in zip(*rows, strict=False):
        # A hyphen that all names have is no minus sign.
        is_hyphen = all(text.startswith("-") for text in texts)
        columns.append([float(text[is_hyphen:]) for text in texts])
    return [column for column in columns if len(set(column)) > 1]


def _lost_slices(numbers: list[float]) -> list[int]:
    """Return how many slices would fit between each two of these rising numbers."""
    steps = [after - before for before, after in pairwise(numbers)]
    least = min(steps, default=1)
    return [round(step / least) - 1 for step in steps]
