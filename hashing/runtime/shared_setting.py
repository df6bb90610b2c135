"""Process-wide settings that hold only while some caller needs them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hashing.runtime.forks import Lock

Undo = Callable[[], object]


class SharedSetting:
    """The first of overlapping holders calls `apply`, and the last calls what that returned."""

    def __init__(self, apply: Callable[[], Undo]) -> None:
        self._apply, self._holders, self._lock = apply, 0, Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._undo = self._apply()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._undo()
