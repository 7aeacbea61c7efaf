"""Oxford Instruments' Channel Text File, in 2-D and 3-D."""

import re
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.lines import Body, number, numbered_lines
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.qualities import DIMENSIONLESS
from mfdask.io.ebsd.scan import Scan, quality_names
from mfdask.io.ebsd.vendors import channel_attrs
from mfdask.io.options import ReadOptions

# EMsoft says so in the header, where it has put its dot product into the column MAD.
MAD_IS_CI = "MAD=CI"
_PLACING = {"phase": "phase", "x": "x", "y": "y", "z": "z"}
_PLACING |= {"euler1": "phi1", "euler2": "Phi", "euler3": "phi2"}
_PHASE = re.compile(r'[\s"]*([^\s;]+;[^\s;]+;[^\s;"]+)[\s"]+([^\s;]+;[^\s;]+;[^\s;"]+)"?(.*)')


def scan(path: Path, options: ReadOptions) -> Scan:
    keys: dict[str, str] = {}
    declared: list[Phase] = []
    mad_is_ci = False
    for count, line in numbered_lines(path):
        mad_is_ci |= MAD_IS_CI in line
        words = line.replace('"', " ").split()
        lower = [word.lower() for word in words]
        if "euler1" in lower and "phase" in lower:
            break
        if not words or words[0].startswith("#"):
            continue
        if "phases" not in keys:
            keys[lower[0]] = "".join(words[1:2])
        elif number(words[0]) is not None:
            raise InputError(f"line {count} holds a point, but no line of column names precedes it")
        else:
            declared.append(_phase(len(declared) + 1, count, line))
    else:
        raise InputError(
            "the line of column names (Phase, X, Y, ... Euler1, ...) is missing, so this is not "
            "a Channel Text File, or it is cut off in its header"
        )
    if keys.get("jobmode", "").lower() == "interactive":
        raise InputError(
            "it holds single points picked by hand (JobMode Interactive), which lie on no grid"
        )
    if not declared or number(keys["phases"]) != len(declared):
        raise InputError(
            f"the header announces {keys.get('phases') or 'no'} phases and lists {len(declared)}"
        )
    titles = [t.strip(' "') for t in line.strip().split("\t")] if "\t" in line.strip() else words
    return Scan(
        "Oxford .ctf",
        declared,
        Body.at(path, count + 1, "\t").batches(_names(titles, count)),
        "degrees",
        X_ALONG_A_STAR,
        step={axis: number(keys.get(f"{axis}step")) for axis in "xyz"},
        size={axis: number(keys.get(f"{axis}cells")) for axis in "xyz"},
        units={"mad": DIMENSIONLESS} if mad_is_ci else {},
        notes=["From EMsoft: mad is the dot product, and no angle."] * mad_is_ci,
        attrs=channel_attrs([number(keys.get(f"acqe{i}")) for i in "123"]),
    )


def _names(titles: list[str], count: int) -> list[str | None]:
    lower = [title.lower() for title in titles]
    for title in _PLACING:
        if lower.count(title) != 1 and (title != "z" or title in lower):
            raise InputError(f"line {count} must name one column {title.capitalize()}")
    qualities = quality_names(titles)
    return [_PLACING.get(title, name) for title, name in zip(lower, qualities, strict=True)]


def _phase(position: int, count: int, line: str) -> Phase:
    match = _PHASE.match(line)
    if not match:
        raise InputError(
            f"line {count} should describe a phase (a;b;c, angles, name, Laue group), "
            f"but is {line[:80]!r}"
        )
    if "\t" in match[3].strip():
        fields = [*match[3].partition("\t")[2].split("\t"), "", ""]
    else:
        # An editor has turned the tabs into blanks, which a name may hold too.
        spaced = re.match(r"\s*(.*?)\s+([0-9]+)\s+([0-9]+)(\s|$)", match[3])
        fields = list(spaced.groups()) if spaced else [match[3], "", ""]
    return Phase(
        position,
        phases.tidy(fields[0].strip('"')),
        phases.oxford_class(number(fields[1])),
        unit_cell(map(number, f"{match[1]};{match[2]}".split(";"))),
        phases.space_group(number(fields[2])),
    )
