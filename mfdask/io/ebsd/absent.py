"""How a field says that its mask comes from cells that the file does not list."""

import xarray as xr

_MEANING = "false where the file lists no point"
# In these formats, a missing point is one that the user has deselected.
_WITH_SELECTIONS = ("orix CrystalMap", "orix or kikuchipy HDF5")


def mask_attrs(format_name: str) -> dict[str, str]:
    """Return the attributes for the mask of a field that is read from this format."""
    return {} if format_name in _WITH_SELECTIONS else {"comment": _MEANING}


def marks_absent_cells(field: xr.DataArray) -> bool:
    return "mask" in field.coords and field["mask"].attrs.get("comment") == _MEANING
