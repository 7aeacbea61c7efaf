"""Readers of NIfTI and NRRD volumes: diffusion tensors, and the masks and maps that go with them.

World coordinates are RAS: x points to the subject's right, y to the front (anterior) and z upwards
(superior). In LPS, x and y point the other way.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.options import ReadOptions, warn_if_variable_named

if TYPE_CHECKING:
    import xarray as xr

_NIFTI_ENDINGS = (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz")
_NRRD_ENDINGS = (".nrrd", ".nhdr")


def recognises(path: Path) -> bool:
    return path.name.lower().endswith(_NIFTI_ENDINGS + _NRRD_ENDINGS) and not path.is_dir()


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    from mfdask.io.tensors.order import parse_order

    warn_if_variable_named(options.variable)
    order = parse_order(options.tensor_order)
    if path.name.lower().endswith(_NRRD_ENDINGS):
        from mfdask.io.tensors import nrrd

        return nrrd.read(path.absolute(), order)
    from mfdask.io.tensors import nifti

    return nifti.read(path.absolute(), order)


def from_components(array: "xr.DataArray", order: str | None = None) -> "xr.DataArray":
    """Return a field of tensors from an array whose last axis holds their six components.

    Without `order`, the order is found from the values. If several fit, that of DIPY is preferred.
    """
    from mfdask.io.tensors import components

    return components.from_components(array, order)
