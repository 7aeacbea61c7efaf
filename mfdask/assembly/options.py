"""The options of `assemble`."""

import os
from dataclasses import dataclass, replace
from typing import Self

from mfdask.errors import InputError
from mfdask.jobs.options import OUTPUT_SECTION
from mfdask.options import Options, number, one_of, option
from mfdask.storage import Location

_SECTION = "Registering the maps"
USUAL_OVERLAP = 0.1


@dataclass(frozen=True)
class AssembleOptions(Options):
    layout: str | None = option(
        None,
        metavar="KIND",
        help="What the maps are: tiles of one map, or slices of a volume. It must be given.",
        check=one_of(("tiles", "slices")),
        section=_SECTION,
    )
    overlap: float | None = option(
        None,
        metavar="SHARE",
        flag_type=float,
        help="About how much of its width a tile shares with the next. It is for tiles that do "
        "not state their position.",
        default_text=f"{USUAL_OVERLAP}",
        check=number(zero=True, most=0.9),
        section=_SECTION,
    )
    straighten: bool = option(
        False,
        help="Also take out a shift that is the same between all slices. That corrects a steady "
        "drift, but makes slanted grains upright.",
        section=_SECTION,
    )
    offsets: str | os.PathLike[str] | None = option(
        None,
        metavar="FILE",
        help="A .csv file for the place of each map in the field, in pixels.",
        is_path=True,
        in_identity=False,
        section=OUTPUT_SECTION,
    )

    def checked(self) -> Self:
        options = replace(super().checked(), offsets=self.offsets and os.fspath(self.offsets))
        if (path := options.offsets) and (
            not Location.of(path).is_local or not str(path).lower().endswith(".csv")
        ):
            raise InputError(f"{path}: the offsets need a local file whose name ends in .csv")
        if options.layout == "slices" and options.overlap is not None:
            raise InputError("overlap is for tiles, and not for slices; leave it out")
        if options.layout == "tiles" and options.straighten:
            raise InputError("straighten is for slices, and not for tiles; leave it out")
        return options
