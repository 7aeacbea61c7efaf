"""Readers of NIfTI, NRRD, MRtrix and MRC volumes: diffusion tensors, masks, maps and tomograms.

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
_MRTRIX_ENDINGS = (".mif", ".mif.gz", ".mih")
_MRC_ENDINGS = tuple(
    suffix + compression
    for suffix in (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali")
    for compression in ("", ".gz", ".bz2")
)


def recognises(path: Path) -> bool:
    """Return whether a path is a volume, or the folder or base name of FSL's eigen files."""
    if path.is_file():
        endings = _NIFTI_ENDINGS + _NRRD_ENDINGS + _MRTRIX_ENDINGS + _MRC_ENDINGS
        return path.name.lower().endswith(endings)
    from mfdask.io.tensors import fsl_eigen

    return bool(fsl_eigen.files_for(path))


def read(path: Path, options: ReadOptions, *, indices: bool = False) -> "xr.DataArray":
    from mfdask.io.tensors import fsl_eigen
    from mfdask.io.tensors.order import parse_order

    warn_if_variable_named(options.variable)
    order = parse_order(options.tensor_order)
    if not path.is_file():
        return fsl_eigen.read(path)
    if path.name.lower().endswith(_MRC_ENDINGS):
        from mfdask.io.tensors import mrc

        return mrc.read(path.absolute())
    if path.name.lower().endswith(_MRTRIX_ENDINGS):
        from mfdask.io.tensors import mif

        return mif.read(path.absolute(), order)
    if path.name.lower().endswith(_NRRD_ENDINGS):
        from mfdask.io.tensors import nrrd

        return nrrd.read(path.absolute(), order, indices=indices)
    from mfdask.io.tensors import nifti

    field = nifti.read(path.absolute(), order)
    field.attrs["notes"] += fsl_eigen.note_on(path)
    return field


def from_components(
    array: "xr.DataArray", order: str | None = None, stack_ndim: int = 0
) -> "xr.DataArray":
    """Return a field of tensors from an array whose last axis holds their six components.

    Without `order`, the order is found from the values. If several fit, that of DIPY is preferred.
    The first `stack_ndim` axes count separate volumes.
    """
    from mfdask.io.tensors import components

    return components.from_components(array, order, stack_ndim)
