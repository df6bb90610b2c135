"""Tools for state that the whole process shares: locks, global settings, malloc and Ctrl-C.

- `cached_property` and `Lock` stay usable in a forked child, whatever other threads were doing at
  the moment of the fork.
- `ForkBarrier` makes a fork wait for code that must not be copied halfway.
- `SharedSetting` applies a process-wide setting only while some caller needs it.
- `reusing_memory` is such a setting. It makes glibc's allocator keep freed memory on Dask workers.
- `keeping_interrupts` stops an error in clean-up code from hiding a Ctrl-C.
"""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

Undo = Callable[[], object]
"""A function that restores a setting to what it was before."""

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """A version of `functools.cached_property` that takes no lock.

        Before Python 3.12, the standard version has one lock for all instances, which a forked
        child may inherit while it is held. Here two threads may both compute the value, and both
        get the result that was stored first.
        """

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute = compute
            self.__doc__ = compute.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            """Compute the value and store it on the instance, where later look-ups find it."""
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class Lock:
    """A lock, for use in a `with` statement, that is always unlocked in a forked child.

    The child has no thread to finish a change that was under way at the fork. So the state that
    the lock guards must be changed in a single step, such as one assignment. Like `threading.Lock`,
    it is not re-entrant.
    """

    def __init__(self) -> None:
        self._inner = threading.Lock()
        _LOCKS.add(self)

    def __enter__(self) -> None:
        self._inner.acquire()

    def __exit__(self, *error: object) -> None:
        if self._inner.locked():  # it is unlocked in a child that the holder itself forked
            self._inner.release()


def _renew_locks() -> None:
    """Give every `Lock` a new, unlocked inner lock. This runs in the child after a fork."""
    for lock in _LOCKS:
        lock._inner = threading.Lock()


_LOCKS: WeakSet[Lock] = WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


class ForkBarrier:
    """Makes `os.fork` wait until no other thread is inside a `guarding` block.

    While a fork waits, threads wait to enter. Blocks may be nested, and many threads may be inside
    at once. A barrier can never be removed, so make one for a whole module.

    Attributes
    ----------
    was_breached : bool
        Whether this process comes from a fork that gave up waiting. It does so after
        `patience` seconds, since the thread inside may in turn be waiting for the one that forks.
    """

    def __init__(self, patience: float) -> None:
        self.was_breached = False
        self._patience = patience
        self._changed = threading.Condition()
        self._depths: dict[int, int] = {}  # how many blocks each thread is inside, if any
        self._n_waiting_forks = 0
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._before_fork,
                after_in_parent=self._after_fork_in_parent,
                after_in_child=self._after_fork_in_child,
            )

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """Keep other threads from forking during a `with` block."""
        depth = self._depths.get(threading.get_ident(), 0)
        try:
            with self._changed:
                if depth == 0:
                    self._changed.wait_for(lambda: self._n_waiting_forks == 0)
                self._depths[threading.get_ident()] = depth + 1
            yield
        finally:
            self._set_depth(depth)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Allow forks during a part of this thread's innermost `guarding` block."""
        depth = self._depths[threading.get_ident()]
        try:
            self._set_depth(depth - 1)
            yield
        finally:
            # This does not wait for a fork, which may be waiting for a thread that waits for us.
            self._set_depth(depth)

    def _set_depth(self, depth: int) -> None:
        """Record how many blocks this thread is inside, and wake any fork that waits."""
        with self._changed:
            if depth:
                self._depths[threading.get_ident()] = depth
            else:
                self._depths.pop(threading.get_ident(), None)
                self._changed.notify_all()

    def _is_clear(self) -> bool:
        """Tell whether no thread but this one is inside a block."""
        return self._depths.keys() <= {threading.get_ident()}

    def _before_fork(self) -> None:
        """Wait for the other threads to leave, and keep the lock so that none can enter."""
        self._changed.acquire()
        self._n_waiting_forks += 1
        self._changed.wait_for(self._is_clear, self._patience)

    def _after_fork_in_parent(self) -> None:
        """Let threads enter again."""
        self._n_waiting_forks -= 1
        self._changed.notify_all()
        self._changed.release()

    def _after_fork_in_child(self) -> None:
        """Forget the other threads, which a child does not have."""
        self.was_breached |= not self._is_clear()
        this_thread = threading.get_ident()
        self._depths = {each: n for each, n in self._depths.items() if each == this_thread}
        self._changed = threading.Condition()
        self._n_waiting_forks = 0


class SharedSetting:
    """A process-wide setting that is in force while at least one caller holds it.

    `apply` makes the setting and returns a function that undoes it. When holders overlap, the first
    to enter applies the setting, and the last to leave undoes it.
    """

    def __init__(self, apply: Callable[[], Undo]) -> None:
        self._apply = apply
        self._n_holders = 0
        self._lock = Lock()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the setting in force for the duration of a `with` block."""
        with self._lock:
            if self._n_holders == 0:
                self._undo = self._apply()
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if self._n_holders == 0:
                    self._undo()


# The numbers of two parameters of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1  # free memory beyond this many bytes is returned to the system
_M_MMAP_THRESHOLD = -3  # an allocation of this many bytes or more gets a mapping of its own
# glibc's initial mmap threshold, in bytes.
_DEFAULT_MMAP_THRESHOLD = 128 * 2**10
# The trim and mmap thresholds that we set: the highest to which glibc would raise them by itself.
_RAISED_THRESHOLDS = (64 * 2**20, 32 * 2**20)
# `mallopt` takes a C int.
_MAX_C_INT = 2**31 - 1


def _set_thresholds(mallopt: Callable[[int, int], int], trim: int, mmap: int) -> None:
    """Set glibc's trim and mmap thresholds, in bytes."""
    mallopt(_M_TRIM_THRESHOLD, min(trim, _MAX_C_INT))
    mallopt(_M_MMAP_THRESHOLD, min(mmap, _MAX_C_INT))


def _starting_environment() -> dict[bytes, bytes]:
    """Return the environment with which the process started, or nothing if it cannot be read.

    This is what glibc saw. `os.environ` would mislead, since Dask also sets MALLOC_TRIM_THRESHOLD_
    in its client process, too late to have an effect there.
    """
    try:
        entries = Path("/proc/self/environ").read_bytes().split(b"\0")
    except OSError:
        return {}
    return dict(entry.partition(b"=")[::2] for entry in entries)  # (name, value), without the "="


@cache
def _raised_thresholds() -> SharedSetting | None:
    """Return the setting that raises glibc's thresholds, or None if they should be left alone.

    They are left alone unless the environment fixed them at known values. Otherwise the allocator
    needs no help, or its settings could not be restored.
    """
    variables = _starting_environment()
    trim = variables.get(b"MALLOC_TRIM_THRESHOLD_", b"")
    mmap = variables.get(b"MALLOC_MMAP_THRESHOLD_", b"%d" % _DEFAULT_MMAP_THRESHOLD)
    if not (trim.isdigit() and mmap.isdigit()) or platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)  # None opens the symbols that the process has already loaded
    set_thresholds = partial(_set_thresholds, libc.mallopt)
    original = (int(trim), int(mmap))

    def apply() -> Undo:
        set_thresholds(*map(max, original, _RAISED_THRESHOLDS))
        return partial(set_thresholds, *original)

    return SharedSetting(apply)


def reusing_memory() -> AbstractContextManager[None]:
    """Return a context in which each step of a loop can reuse the memory that the last one freed.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, which stops glibc from adapting its
    thresholds. glibc then maps every array over 128 KB afresh, and the page faults, which also slow
    each other, can take as long as the work. In a process without that variable, the context does
    nothing.
    """
    setting = _raised_thresholds()
    return nullcontext() if setting is None else setting.held()


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise KeyboardInterrupt in place of any error that arose while a Ctrl-C was being handled.

    Clean-up code that a Ctrl-C catches halfway may fail with an error of its own, which would hide
    the interrupt from the caller.
    """
    # The block may itself run in answer to a Ctrl-C, as a last save does. That one does not count.
    already_handling = sys.exc_info()[1]
    try:
        yield
    except Exception as error:
        # Look for an interrupt in the chain of exceptions that were being handled when this arose.
        cause = error.__context__
        while cause and cause is not already_handling and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is None or cause is already_handling:
            raise
        raise KeyboardInterrupt from None
