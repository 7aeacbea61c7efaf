"""Settings of the whole process, which several jobs may need at once."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

_Setting = Callable[[], AbstractContextManager[object]]


def while_any_thread_is_inside(setting: _Setting) -> _Setting:
    """Let the first thread enter a setting, and the last one leave it.

    If each thread restored what it had found, the original setting could be lost.
    """
    lock, entered = threading.Lock(), ExitStack()
    inside: set[object] = set()

    @contextmanager
    def shared() -> Iterator[None]:
        with lock:
            if not inside:
                entered.enter_context(setting())
            inside.add(token := object())
        try:
            yield
        finally:
            with lock:
                inside.discard(token)
                if not inside:
                    entered.close()

    return shared
