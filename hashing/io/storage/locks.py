"""Locks by which writers take turns to read a file or a folder, change it and write it back.

Readers take no lock, since files are replaced atomically. There are two mechanisms:

- The system's advisory `flock`, wherever it exists. It ends with its process.
- A *marker*, on Windows and on disks without locks. That is a file beside the locked one, with
  ".lock" added to the name, which only one process at a time can create. It tells whether its owner
  is still running, so a marker that a killed process has left bars nobody.

Release 0.3 locks the same files and uses the same names for markers, so the writers of the two
releases exclude each other. Its markers are empty, and say nothing about their owners.

A lock belongs to the process that took it. A forked child neither holds it nor releases it.
"""

import errno
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import IO
from weakref import WeakSet

from hashing.io.errors import PathLike
from hashing.io.storage.atomic import optional_fcntl, retry_while_shared

OnWait = Callable[[], object]
"""A function that is called before waiting for another holder, usually to tell the user."""

# The errors by which a file system says that it has no locks.
_NO_LOCKS_ERRNOS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# The time between tries to create a marker. A round figure, about that of a small commit.
_POLL_SECONDS = 0.01
# How long to wait for a marker whose owner cannot be checked, and so may never remove it. This
# round figure outlasts most changes.
_UNKNOWN_OWNER_SECONDS = 30
# A flag of `os.open` that only Windows has.
_DELETE_ON_CLOSE = getattr(os, "O_TEMPORARY", 0)

# The files on which this process holds or awaits an `flock`.
_FLOCKED_FILES: WeakSet[IO[bytes]] = WeakSet()


@contextmanager
def locked_for_update(path: PathLike, on_wait: OnWait) -> Iterator[PathLike | IO[bytes]]:
    """Lock an existing file against other callers of this function until the block ends.

    Yield the open file if it has an `flock`, and otherwise the path. Read the file through what is
    yielded: on SMB an `flock` bars every other descriptor.
    """
    with _locked(path, "r+b", on_wait) as file:
        yield file or path


@contextmanager
def holding_lock_file(path: Path, on_wait: OnWait) -> Iterator[None]:
    """Create and lock a file that serves only as a lock, and remove it when the block ends."""

    def remove() -> None:
        with suppress(OSError):
            path.unlink()

    with _locked(path, "ab", on_wait), cleaning_up_unless_forked(remove):
        yield


@contextmanager
def cleaning_up_unless_forked(clean_up: Callable[[], object]) -> Iterator[None]:
    """Call `clean_up` when the block ends, except in a child that was forked inside the block.

    The parent is still in the block then, and still needs what `clean_up` would take away.
    """
    process = os.getpid()
    try:
        yield
    finally:
        if os.getpid() == process:
            clean_up()


@contextmanager
def _locked(path: PathLike, mode: str, on_wait: OnWait) -> Iterator[IO[bytes] | None]:
    """Open `path` in `mode`, lock it exclusively, and yield the open file.

    Where there is no `flock`, hold a marker instead, and yield None.
    """
    fcntl = optional_fcntl()

    def unlock() -> None:
        """End the lock, as closing would not while a map or a child shares the descriptor."""
        if fcntl is not None and not file.closed:
            fcntl.flock(file.fileno(), fcntl.LOCK_UN)

    while fcntl is not None:
        with open(path, mode) as file:  # NFS locks only what is open for writing
            _FLOCKED_FILES.add(file)
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                on_wait()
                fcntl.flock(file.fileno(), fcntl.LOCK_EX)
            except OSError as error:
                if error.errno in _NO_LOCKS_ERRNOS:
                    break
                raise
            with cleaning_up_unless_forked(unlock):
                # The previous holder may have replaced or removed the file. If so, start again.
                if _is_still_at(file, path):
                    yield file
                    return
    with _holding_marker(Path(os.path.realpath(path) + ".lock"), on_wait):
        yield None


def _is_still_at(file: IO[bytes], path: PathLike) -> bool:
    """Tell whether `path` still leads to this open file."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _drop_inherited_flocks() -> None:
    """In a forked child, let go of the parent's locked files, so that their locks end with it.

    The descriptors are pointed at the null device and not closed, since their files still own them.
    """
    for file in _FLOCKED_FILES:
        if not file.closed:
            null = os.open(os.devnull, os.O_RDWR)
            os.dup2(null, file.fileno(), inheritable=False)
            os.close(null)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_flocks)


class _Owner(Enum):
    """What a marker shows about the process that created it."""

    RUNNING = auto()
    DEAD = auto()
    UNKNOWN = auto()  # it is of release 0.3, or on another machine
    NONE = auto()  # there is no marker any more


@contextmanager
def _holding_marker(marker: Path, on_wait: OnWait) -> Iterator[None]:
    """Create a marker as soon as no other process has it, and remove it when the block ends."""
    remove = _wait_for_marker(marker, on_wait)
    with cleaning_up_unless_forked(remove):
        yield


def _wait_for_marker(marker: Path, on_wait: OnWait) -> Callable[[], object]:
    """Create a marker, after waiting for any other owner, and return a function that removes it.

    Raise a FileExistsError after a long wait for an owner who cannot be checked.
    """
    has_waited = False
    unknown_since = time.monotonic()
    while True:
        with suppress(FileExistsError):
            return _create_marker(marker)
        owner = _owner_of(marker)
        if owner is _Owner.DEAD:
            # Those who clear a marker take turns too, or one might remove another's new marker.
            with _holding_marker(Path(f"{marker}.clearing"), on_wait):
                if _owner_of(marker) is _Owner.DEAD:
                    retry_while_shared(partial(marker.unlink, missing_ok=True))
            continue
        if owner is not _Owner.UNKNOWN:
            unknown_since = time.monotonic()
        elif time.monotonic() - unknown_since > _UNKNOWN_OWNER_SECONDS:
            advice = "Another command is changing the file; if none is, delete this one"
            raise FileExistsError(errno.EEXIST, advice, str(marker))
        if not has_waited:
            on_wait()
            has_waited = True
        time.sleep(_POLL_SECONDS)


if _DELETE_ON_CLOSE:

    def _create_marker(marker: Path) -> Callable[[], object]:
        """Create a marker or raise a FileExistsError, and return a function that removes it.

        Windows itself deletes the file when it is closed, even if the process is killed.
        """
        flags = os.O_CREAT | os.O_EXCL | os.O_WRONLY | _DELETE_ON_CLOSE
        descriptor = retry_while_shared(partial(os.open, marker, flags))
        # The content only tells a marker that has outlived a power cut from one of release 0.3.
        with suppress(OSError):
            os.write(descriptor, b"This file is in use only while it is open.")
        return partial(os.close, descriptor)

    def _owner_of(marker: Path) -> _Owner:
        """Return the state of a marker's owner, who keeps anyone else from opening it."""
        try:
            if marker.stat().st_size == 0:  # opening it would keep release 0.3 from removing it
                return _Owner.UNKNOWN
            marker.open("rb").close()
        except FileNotFoundError:
            return _Owner.NONE
        except PermissionError:
            return _Owner.RUNNING
        return _Owner.DEAD

else:

    def _create_marker(marker: Path) -> Callable[[], object]:
        """Create a marker or raise a FileExistsError, and return a function that removes it.

        It is a symbolic link to "PID@MACHINE", since a link gets its content in the same step as
        its name. On a disk without links it is an empty file.
        """
        try:
            os.symlink(f"{os.getpid()}@{_machine_name()}", marker)
        except FileExistsError:
            raise
        except OSError:
            marker.touch(exist_ok=False)
        return partial(marker.unlink, missing_ok=True)

    def _owner_of(marker: Path) -> _Owner:
        """Return the state of the process that a marker names."""
        try:
            process, _, machine = os.readlink(marker).partition("@")
        except FileNotFoundError:
            return _Owner.NONE
        except OSError:  # it is no link
            return _Owner.UNKNOWN
        if machine != _machine_name() or not process.isdecimal():
            return _Owner.UNKNOWN
        try:
            os.kill(int(process), 0)  # this sends no signal, and only looks for the process
        except ProcessLookupError:
            return _Owner.DEAD
        except PermissionError:  # it runs as another user
            pass
        return _Owner.RUNNING

    def _machine_name() -> str:
        """Return a name that is equal for all processes that know each other by the same PIDs."""
        try:
            namespace = os.readlink("/proc/self/ns/pid")  # containers may share a host's name
        except OSError:
            namespace = ""
        return f"{socket.gethostname()} {namespace}".strip()
