"""Medical volumes, NIfTI and NRRD: diffusion tensors, and the masks and maps that go with them."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.options import ReadOptions, no_choice

if TYPE_CHECKING:
    import xarray as xr

_NIFTI = (".nii", ".nii.gz", ".nii.bz2", ".hdr", ".img", ".hdr.gz", ".img.gz")
_NRRD = (".nrrd", ".nhdr")


def recognises(path: Path) -> bool:
    return path.name.lower().endswith(_NIFTI + _NRRD) and not path.is_dir()


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    from mfdask.io.tensors.order import parse_order

    no_choice(options.variable)
    order = parse_order(options.tensor_order)
    if path.name.lower().endswith(_NRRD):
        from mfdask.io.tensors import nrrd

        return nrrd.read(path.absolute(), order)
    from mfdask.io.tensors import nifti

    return nifti.read(path.absolute(), order)


def from_components(array: "xr.DataArray", order: str | None = None) -> "xr.DataArray":
    """A field of tensors from an array whose last axis holds their six components.

    Without `order` it is worked out from the values, with DIPY's where several fit.
    """
    from mfdask.io.tensors import components

    return components.from_components(array, order)
