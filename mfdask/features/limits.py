"""Values beyond the range in which a feature can be computed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import warn

# Features raise the values to a power of up to 2.4, which float32 must hold.
_LARGEST = 1e16


def warn_if_too_large(values: NDArray[Any], feature: str) -> None:
    """Say why pixels are about to be missing, although the field has numbers there."""
    sizes = np.abs(values)
    if values.dtype == np.float32 and np.isfinite(sizes[sizes > _LARGEST]).any():
        warn(
            f"values beyond {_LARGEST:g} are too large for {feature}, and pixels where they "
            "overflow count as missing; mask them, or bring the image into the range 0 to 1"
        )
