"""Complex Hermitian matrices, such as those of polarimetric radar, as real points."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mfdask.manifolds.spd import real_form


@dataclass(frozen=True)
class RealForm:
    """The transform from complex matrices with `order` rows to real ones of twice that size."""

    order: int
    radius = 0

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (2 * self.order, 2 * self.order)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        return real_form(values)
