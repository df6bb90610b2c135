"""What stays usable in a child, whatever other threads were doing when it was forked."""

import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from weakref import WeakSet


class Lock:
    """A child gets a fresh one. What it guards must be changed in a single step."""

    def __init__(self) -> None:
        self._inner = threading.Lock()
        _LOCKS.add(self)

    def __enter__(self) -> None:
        self._inner.acquire()

    def __exit__(self, *error: object) -> None:
        if self._inner.locked():  # it is not, if the holder itself forked
            self._inner.release()


def _renew_locks() -> None:
    for lock in _LOCKS:
        lock._inner = threading.Lock()


_LOCKS: WeakSet[Lock] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """That of functools, without the lock that all instances share before Python 3.12."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
