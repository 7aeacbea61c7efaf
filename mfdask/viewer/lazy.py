"""The array that a layer holds. It reads or writes only the pixels that napari asks for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.viewer.blocks import Indices

_MOST_VALUES = 1 << 28


@dataclass(frozen=True, eq=False)
class LazyArray:
    """Some pixels of a grid. Indexing it with integers and slices reads nothing."""

    read: Callable[[Indices], NDArray[Any]]
    dtype: np.dtype[Any]
    indices: tuple[Any, ...]  # for each axis of `read` an array, or one number if it is dropped
    write: Callable[[Indices, NDArray[Any]], None] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) for each in self.indices if each.ndim)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> "LazyArray":
        keys = iter(key if isinstance(key, tuple) else (key,))
        indices = (each[next(keys, slice(None))] if each.ndim else each for each in self.indices)
        return replace(self, indices=tuple(indices))

    def __setitem__(self, key: Any, values: Any) -> None:
        assert self.write is not None
        part = self[key]
        indices = part._along_each_axis
        self.write(indices, np.broadcast_to(values, part.shape).reshape(list(map(len, indices))))

    def __deepcopy__(self, memo: Any) -> Any:
        """Painting on a duplicate of a layer must not change the original."""
        return np.asarray(self) if self.write else self

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        if self.size > _MOST_VALUES:
            raise InputError(
                f"{format_shape(self.shape)} values are too many to read at once; work on slices"
            )
        return np.asarray(self.read(self._along_each_axis), dtype).reshape(self.shape)

    @property
    def _along_each_axis(self) -> Indices:
        return [np.atleast_1d(each) for each in self.indices]
