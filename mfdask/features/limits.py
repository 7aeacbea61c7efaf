"""The warning for values that are too large to compute features from."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import warn

# Features raise the values to a power of up to 2.4, and the result must fit in float32.
_LARGEST = 1e16


def warn_if_too_large(values: NDArray[Any], feature: str) -> None:
    """Warn if finite values may overflow in the computation of `feature`.

    Such pixels become missing, which would otherwise surprise the user.
    """
    sizes = np.abs(values)
    if values.dtype == np.float32 and np.isfinite(sizes[sizes > _LARGEST]).any():
        warn(
            f"values beyond {_LARGEST:g} are too large for {feature}, and pixels where they "
            "overflow count as missing; mask them, or bring the image into the range 0 to 1"
        )
