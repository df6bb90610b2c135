"""Taking turns to read a file or a folder, change its content and write it back."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hashing.io.errors import PathLike

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def changing(path: PathLike, on_wait: Callable[[], object]) -> Iterator[PathLike | IO[bytes]]:
    """Hold off others who ask for the same file until the block ends. Readers need not ask.

    The lock is on the file itself, so it leaves nothing behind, even if the process is killed.
    Read the file through what this yields: on SMB a lock bars every other descriptor.
    """
    with _locked(path, "r+b", on_wait) as file:
        yield file or path


@contextmanager
def holding(path: Path, on_wait: Callable[[], object]) -> Iterator[None]:
    """The same on a file that is there only for this. One that a kill leaves bars nobody."""
    with _locked(path, "ab", on_wait):
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def _locked(path: PathLike, mode: str, on_wait: Callable[[], object]) -> Iterator[IO[bytes] | None]:
    while True:
        with open(path, mode) as file:  # NFS locks only what is open for writing
            if not _lock(file.fileno(), on_wait):
                break
            # Whoever went before may have replaced or removed the file that this process waited on.
            if _is_at(file, path):
                yield file
                return
    with _marked(Path(os.path.realpath(path) + ".lock")):
        yield None


def _is_at(file: IO[bytes], path: PathLike) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _lock(descriptor: int, on_wait: Callable[[], object]) -> bool:
    """False where the system or the disk has no locks."""
    try:
        import fcntl
    except ImportError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        on_wait()
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


@contextmanager
def _marked(marker: Path) -> Iterator[None]:
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        advice = "Another command is changing the file; if none is, delete this one"
        raise FileExistsError(errno.EEXIST, advice, str(marker)) from None
    try:
        yield
    finally:
        marker.unlink()
