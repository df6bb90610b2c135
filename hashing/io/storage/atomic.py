"""Safe use of the file system: atomic writes, and temporary storage.

The module has two independent parts, in this order:

- `atomic_write` makes an output file appear whole or not at all. It writes a temporary file in the
  same folder, syncs it to disk, and renames it over the target. `check_output` finds most reasons
  for failure before any work is done. An index's folder uses the same steps for its commits.
- `Spool` collects an unknown number of rows: in memory, or beyond a budget in a temporary file.

`keeping_interrupts` stops an error during clean-up from hiding the Ctrl-C that caused it.
"""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import IO, BinaryIO, TypeVar

import numpy as np

from hashing.io.errors import PathLike
from hashing.runtime.process import keeping_interrupts

Result = TypeVar("Result")

# Paths that stand for an open descriptor. After a shell's `> file` they look like plain files, but
# must still be written to and not replaced.
_DESCRIPTOR_PATHS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
# The errors by which a sync says that data has not reached the disk.
_DATA_LOSS_ERRNOS = (errno.EIO, errno.ENOSPC, errno.EDQUOT)
# How long `retry_while_shared` tries, and its pause between tries. These are round figures. A
# rename takes an instant, whereas a reader or a virus scanner may keep a file open for seconds.
_OPEN_PATIENCE_SECONDS = 1.0
_REPLACE_PATIENCE_SECONDS = 10.0
_RETRY_SECONDS = 0.005
# The most that a Spool keeps in memory. A round figure, which spares small inputs the disk and is
# affordable on any machine.
MEMORY_BYTES = 2**28
# Each matrix of a Spool starts at a multiple of this: a cache line, and enough for any dtype.
_ALIGNMENT = 64


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise OSError if `path` cannot be written, and ValueError if it is one of `inputs`."""
    name = os.fspath(path)
    if not name or os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "The output must be a file, not a folder", name)
    if os.path.isfile(name):
        for source in inputs:
            if source is not None and _is_part_of(name, source):
                raise ValueError(
                    f"{name}: the output would overwrite the input {os.fspath(source)}; "
                    "choose another path"
                )
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise PermissionError(errno.EACCES, "The output file is write-protected", name)
    if is_stream(name):
        return
    target = Path(os.path.realpath(name))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "The output's folder does not exist", name)
    with errors_naming(name, always=True):
        # These two calls find what permission bits cannot: overlong names, loops of links,
        # and folders that take no files even from root.
        with suppress(FileNotFoundError):
            target.stat()
        probe = _scratch_name(target)
        probe.touch(exist_ok=False)
        probe.unlink()


def _is_part_of(file: str, source: PathLike) -> bool:
    """Tell whether `file` is the input `source` itself, or lies below it if that is a folder."""
    if os.path.isdir(source):
        return Path(source).resolve() in Path(file).resolve().parents
    return os.path.exists(source) and os.path.samefile(file, source)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once the block has ended without an error.

    A symbolic link is followed. A device or a pipe is written to directly.
    """
    name = os.fspath(path)
    check_output(name)
    if is_stream(name):
        with keeping_interrupts(), errors_naming(name), open(name, "ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(name))
    scratch = _scratch_name(target)
    try:
        with errors_naming(name, always=True):
            # An unnamed file gets the scratch name only when complete, so a kill leaves no litter.
            unnamed = _open_unnamed(target.parent)
            file = unnamed or scratch.open("xb")
        with keeping_interrupts(), errors_naming(name), file:
            _copy_permissions(target, scratch if unnamed is None else file.fileno())
            yield file
            with errors_naming(name, always=True):
                sync_file(file)
                if unnamed is not None:
                    _give_name(unnamed, scratch, target)
        with errors_naming(name, always=True):
            replace_durably(scratch, target)
    finally:
        with suppress(OSError):  # after a successful rename there is nothing to delete
            scratch.unlink()


def is_stream(path: PathLike) -> bool:
    """Tell whether `path` is a device, a pipe or an open descriptor, which is never replaced."""
    name = os.fspath(path)
    return os.path.exists(name) and (
        not (os.path.isfile(name) or os.path.isdir(name)) or name.startswith(_DESCRIPTOR_PATHS)
    )


def _scratch_name(target: Path) -> Path:
    """Return a random hidden name beside `target`. A rename is atomic only within a file system."""
    return target.with_name(f".hashing-{secrets.token_hex(8)}.tmp")


def _open_unnamed(folder: Path) -> BinaryIO | None:
    """Open a file without a name in `folder`, or return None where that is not supported.

    The system discards such a file even if the process is killed.
    """
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):  # only Linux has the flag, and not on every disk
        return None


def _give_name(unnamed: BinaryIO, scratch: Path, target: Path) -> None:
    """Make the content of an unnamed file appear at `scratch`, by a hard link or else by a copy.

    A copy gets the permissions of `target`.
    """
    descriptor = unnamed.fileno()
    try:
        # The absolute source makes src_dir_fd moot, but passing it selects linkat(), the
        # only call that follows the link in /proc.
        os.link(f"/proc/self/fd/{descriptor}", scratch, src_dir_fd=descriptor)
    except OSError:
        unnamed.seek(0)
        with scratch.open("xb") as copy:
            _copy_permissions(target, scratch)
            shutil.copyfileobj(unnamed, copy)
            sync_file(copy)


def _copy_permissions(target: Path, replacement: Path | int) -> None:
    """Give `replacement`, a path or a descriptor, the permissions of the file that it replaces."""
    # The target may be new, and some file systems have no modes.
    with suppress(OSError):
        os.chmod(replacement, stat.S_IMODE(target.stat().st_mode))


def replace_durably(source: Path, target: Path) -> None:
    """Rename `source` over `target`, in the same folder, and wait until that is on disk."""
    try:
        retry_while_shared(partial(os.replace, source, target), _REPLACE_PATIENCE_SECONDS)
    except PermissionError as error:
        advice = "Windows cannot replace a file while a process has it open or mapped"
        cause = f"{error.strerror} ({advice})" if os.name == "nt" else error.strerror
        raise PermissionError(error.errno, cause, str(target)) from error
    sync_folder(target.parent)
    if os.name == "nt":  # it cannot sync a folder, so flush the file under its new name
        with suppress(PermissionError), target.open("r+b") as file:
            sync_file(file)


def retry_while_shared(
    action: Callable[[], Result], patience: float = _OPEN_PATIENCE_SECONDS
) -> Result:
    """Return `action()`, trying again for `patience` seconds while it raises a PermissionError.

    Windows refuses to replace or delete a file that another process has open, and to open one that
    is being replaced or deleted. So do its shared drives, also when they are mounted on other
    systems. Both states pass, but the error is the same as for a lasting lack of permission.
    """
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(_RETRY_SECONDS)
    return action()


def optional_fcntl() -> ModuleType | None:
    """Return the module `fcntl`, or None on a system that lacks it, such as Windows."""
    try:
        return import_module("fcntl")
    except ImportError:
        return None


def _sync(descriptor: int) -> None:
    """Wait until a file or a folder is on disk, and not merely in the drive's own cache."""
    fcntl = optional_fcntl()
    if fcntl is not None and hasattr(fcntl, "F_FULLFSYNC"):  # macOS, whose fsync does less
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:  # file systems that lack it say so by various errors
            if error.errno in _DATA_LOSS_ERRNOS:
                raise
    os.fsync(descriptor)


def sync_file(file: IO[bytes]) -> None:
    """Flush a file's buffers, and wait until its content is on disk."""
    file.flush()
    _sync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make the new names in a folder outlast a power cut, on the systems that can sync a folder.

    Only errors that mean a loss of data are raised. Any other is taken for a lack of support.
    """
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in _DATA_LOSS_ERRNOS:
            raise OSError(error.errno, error.strerror, str(folder)) from None


@contextmanager
def errors_naming(name: str, *, always: bool = False) -> Iterator[None]:
    """Put the user's path, `name`, into an OSError from the block that names no file.

    With `always`, it also replaces any other name, such as that of a temporary file.
    """
    try:
        yield
    except OSError as error:
        if error.filename == name or (error.filename is not None and not always):
            raise
        # NumPy reports a full disk without an error number.
        raise OSError(error.errno or errno.EIO, error.strerror or str(error), name) from error


class Spool:
    """Storage for matrices of unknown length, which arrive a block of rows at a time.

    Call `add` for each matrix, and then `matrices` once. The bytes stay in memory up to
    `MEMORY_BYTES`. Beyond that they all move to one temporary file, which is then memory-mapped.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._file: IO[bytes] | None = None
        self._size = 0  # the bytes stored, in the buffer or in the file
        # The range of bytes, the dtype and the width of each matrix.
        self._matrices: list[tuple[slice, np.dtype, int]] = []

    def add(self, blocks: Iterable[np.ndarray]) -> None:
        """Append one matrix, given as one or more blocks of rows with the same dtype and width."""
        self._write(bytes(-self._size % _ALIGNMENT))
        start = self._size
        for block in blocks:
            self._write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
        self._matrices.append((slice(start, self._size), block.dtype, block.shape[1]))

    def matrices(self) -> list[np.ndarray]:
        """Return all the matrices, as views of the storage. Nothing can be added afterwards."""
        if self._file is None:
            whole = np.frombuffer(self._buffer, np.uint8)
        else:
            with self._file:
                whole = np.memmap(self._file, np.uint8, "r+")
        return [whole[span].view(dtype).reshape(-1, width) for span, dtype, width in self._matrices]

    def _write(self, data: bytes | memoryview) -> None:
        """Append bytes to the buffer or, once the budget is exceeded, to the temporary file."""
        self._size += len(data)
        if self._size <= MEMORY_BYTES:
            self._buffer += data
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.writelines((self._buffer, data))
            self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot keep {self._size / 1e9:.1f} GB of vectors in a temporary file "
                f"({error.strerror}); point TMPDIR at a larger disk",
            ) from None
        self._buffer = bytearray()


def stacked(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Stack blocks of rows into one matrix. A large one is mapped from a temporary file.

    There must be at least one block, and all must have the same dtype and width.
    """
    spool = Spool()
    spool.add(blocks)
    return spool.matrices()[0]
