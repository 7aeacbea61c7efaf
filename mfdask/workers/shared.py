"""An object that goes to many workers, and is pickled only once."""

import pickle
from functools import cached_property
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Shared(Generic[Value]):
    """Holds a `value` that must not change any more."""

    def __init__(self, value: Value) -> None:
        self.value = value

    @cached_property
    def _pickled(self) -> bytes:
        # Unlike pickle, this also handles what a script or a notebook has defined.
        import cloudpickle

        return bytes(cloudpickle.dumps(self.value))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._pickled,)


def _unpickle(content: bytes) -> Shared[Any]:
    return Shared(pickle.loads(content))
