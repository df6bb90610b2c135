"""The container of saved models, indexes and checkpoints: an .npz file with no pickle in it.

An archive is a zip file whose *members* are .npy arrays: `format_version`, `header` (JSON as UTF-8
bytes, with the `kind` of file), and the arrays of whatever was saved. Members are not compressed,
and their data is aligned, so that large ones can be memory-mapped. docs/saved-formats.md lists
them.

`write_archive` and `read_archive` are the entry points, and writing comes first in this file. The
helpers at the end serve the code that rebuilds an object from a header and arrays, whether those
come from a file or from a pickle.

`keeping_interrupts` stops an error during clean-up, such as closing a half-written zip file, from
hiding the Ctrl-C that caused it.
"""

import io
import json
import math
import mmap
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, cast

import numpy as np
from numpy.typing import DTypeLike

from hashing.io.errors import FormatError, PathLike
from hashing.io.readers.arrays import zip_member_start
from hashing.io.storage.atomic import atomic_write, retry_while_shared
from hashing.runtime.process import keeping_interrupts
from hashing.runtime.version import __version__

# The version that this release writes. It reads all earlier versions too.
FORMAT_VERSION = 5

Header = dict[str, Any]
"""The part of an archive that is stored as JSON."""
Arrays = dict[str, np.ndarray]
"""The arrays of an archive, by name."""
Location = PathLike | IO[bytes]
"""A path, or a binary file that is open."""

# The most that a compressed member is believed to expand: deflate's 1032 to 1, with a margin.
_MAX_DEFLATE_RATIO = 1040
# Members start at multiples of this many bytes, so that they can be mapped. The .npy format pads
# its header to the same multiple, which keeps the data aligned too.
_ALIGNMENT = 64
# Sizes that the zip format fixes. Before a member's data come the local header, the member's name,
# and extra fields: here the padding field and the zip64 field.
_LOCAL_HEADER_BYTES = 30
_ZIP64_FIELD_BYTES = 20
_MIN_PADDING_FIELD_BYTES = 6  # three uint16: the field's id, its size, and the alignment
_PADDING_FIELD_ID = 0xD935  # the extra field that zip tools know as alignment
# What zipfile, NumPy, json and the package's own loaders raise when they meet damaged content.
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    IndexError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    AttributeError,
    ValueError,
)


def _opened(
    location: Location, method: str, opener: Callable[[PathLike], AbstractContextManager[IO[bytes]]]
) -> AbstractContextManager[IO[bytes]]:
    """Return a context manager that gives a binary file for a path or an open file.

    A path is opened with `opener`, and closed afterwards. An object that has `method`, "read" or
    "write", is the user's open file, and stays open.
    """
    if isinstance(location, io.TextIOBase):
        raise ValueError(f"{name_of(location)} is open for text; open it in binary mode")
    is_open = hasattr(location, method) and not isinstance(location, os.PathLike)
    return nullcontext(cast(IO[bytes], location)) if is_open else opener(cast(PathLike, location))


def _is_on_disk(file: IO[bytes]) -> bool:
    """Tell whether a file object's content is exactly the bytes of an operating-system file.

    Having `fileno` does not prove it: a gzip stream gives the descriptor of the compressed file.
    """
    return isinstance(getattr(file, "raw", file), io.FileIO)


def _can_rewrite(file: IO[bytes]) -> bool:
    """Tell whether it is safe to seek back in a file and overwrite earlier bytes.

    Some files offer `seek`, and then refuse it, or write at their end wherever they are.
    """
    return isinstance(file, io.BytesIO) or (_is_on_disk(file) and "a" not in file.mode)


class _ForwardOnlyWriter:
    """A wrapper that hides a file's `seek`.

    zipfile then writes each member's size after its data, instead of going back to its header.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.write = file.write
        self.flush = getattr(file, "flush", lambda: None)


class _ZipWithoutFinalizer(zipfile.ZipFile):
    """A ZipFile that does not try to finish the archive when it is garbage-collected."""

    def __del__(self) -> None:
        """Do nothing. After Ctrl-C there is nothing to finish, and trying would print an error."""


def write_archive(
    location: Location, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a header and arrays to an open binary file, or atomically to a path.

    The path is used exactly as given, with no ".npz" added. `kind` says what is being saved, and
    `read_archive` checks it.
    """
    text = json.dumps({"kind": kind, "written_by": __version__, **header})
    members = {
        "format_version": np.array(FORMAT_VERSION),
        "header": np.frombuffer(text.encode(), np.uint8),
        **arrays,
    }
    with (
        keeping_interrupts(),
        _opened(location, "write", atomic_write) as file,
        _ZipWithoutFinalizer(
            file if _can_rewrite(file) else cast(IO[bytes], _ForwardOnlyWriter(file)), "w"
        ) as archive,
    ):
        for name, array in members.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            # `start_dir` is the current end of the archive, where this member will start.
            entry.extra = _padding(archive.start_dir + len(entry.filename))
            # zip64 allows members over 2 GiB, and `_padding` counts on its field being there.
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _padding(offset: int) -> bytes:
    """Return a zip extra field of just the length that aligns a member's data.

    `offset` is the position of the member's local header plus the length of the member's name.
    """
    unpadded_start = offset + _LOCAL_HEADER_BYTES + _ZIP64_FIELD_BYTES + _MIN_PADDING_FIELD_BYTES
    n_zeros = -unpadded_start % _ALIGNMENT
    payload_bytes = 2 + n_zeros  # the alignment as a uint16, and then the zeros
    return struct.pack("<HHH", _PADDING_FIELD_ID, payload_bytes, _ALIGNMENT) + bytes(n_zeros)


class _MappedMember(np.memmap):
    """A member's memory-mapped data, with what `verify_mapped` needs to test its checksum later."""

    entry: zipfile.ZipInfo
    """The member's zip entry, which has its name and its CRC-32."""
    source: str
    """The archive's name, for messages."""
    header_checksum: int
    """The CRC-32 of the member's .npy header, from which that of the data continues."""


def verify_mapped(array: np.ndarray) -> None:
    """Raise a FormatError if a mapped array differs from what was written to its archive.

    This reads the whole array. Any other array is ignored, since zipfile tested it on loading.
    """
    mapping = array.base
    if (
        isinstance(mapping, _MappedMember)
        and zlib.crc32(array.data, mapping.header_checksum) != mapping.entry.CRC
    ):
        name = mapping.entry.filename
        raise FormatError(f"{mapping.source} is damaged: the checksum of {name} is wrong")


def is_mapped(array: np.ndarray) -> bool:
    """Tell whether an array is memory-mapped. Routine checks skip these, to leave them unread."""
    return isinstance(array.base, np.memmap)


def _read_member(
    archive: zipfile.ZipFile,
    entry: zipfile.ZipInfo,
    file_size: int,
    map_from: tuple[IO[bytes], Callable[[], mmap.mmap]] | None = None,
) -> np.ndarray:
    """Return one member's array. Raise ValueError if it holds objects or its size is wrong.

    `file_size` is the size of the whole archive. With `map_from`, the array is memory-mapped where
    its layout allows, and its checksum is left for `verify_mapped`. `map_from` is the archive's
    open file, and a function that returns a memory map of all of that file.
    """
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
        promised = member.tell() + math.prod(shape) * dtype.itemsize
        max_bytes = file_size * (_MAX_DEFLATE_RATIO if entry.compress_type else 1)
        if dtype.hasobject:
            raise ValueError(f"{entry.filename} holds pickled objects, which are never loaded")
        # A damaged header must not make NumPy allocate more than the file could hold.
        if promised != entry.file_size or promised > max_bytes:
            raise ValueError(f"{entry.filename} promises {promised} bytes, not what it holds")
        if (
            map_from is not None
            and not (entry.compress_type or is_fortran_order)
            and 0 not in shape
        ):
            file, map_whole_file = map_from
            header_bytes = member.tell()
            offset = zip_member_start(file, entry) + header_bytes
            if offset % dtype.alignment == 0:  # always so from format version 3 on
                # np.memmap's own constructor would map the file anew for every member.
                mapping = np.ndarray.__new__(_MappedMember, shape, dtype, map_whole_file(), offset)
                member.seek(0)
                mapping.entry = entry
                mapping.source = name_of(file)
                mapping.header_checksum = zlib.crc32(member.read(header_bytes))
                return np.asarray(mapping)  # a plain array, whose `base` is the mapping
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def check_version(version: int, source: str | Path) -> None:
    """Raise a FormatError for a format version newer than this release, or ValueError below 1."""
    if version > FORMAT_VERSION:
        raise FormatError(
            f"{source} has format version {version}, newer than the version {FORMAT_VERSION} "
            f"that hashing {__version__} reads; upgrade hashing"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")


def _map_file(file: IO[bytes]) -> mmap.mmap:
    """Map a whole file for reading, and leave its position as it is."""
    descriptor = file.fileno()
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    try:
        return mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    finally:
        # On Windows, mapping rewinds the descriptor, behind the back of the file's buffer.
        os.lseek(descriptor, position, os.SEEK_SET)


def _read_members(
    file: IO[bytes], path: str | Path, expected_kind: str, mapped: Collection[str]
) -> Arrays:
    """Check that a file is an archive of a known version, and return all its members by name.

    `path` and `expected_kind` are for messages. A member is memory-mapped, where possible, if
    `mapped` has its name without any prefix. An index with several trained quantizers puts "1/",
    "2/" and so on before the arrays of the later ones.
    """
    if not (hasattr(file, "seekable") and file.seekable()):
        file = io.BytesIO(file.read())  # zipfile must seek, since the directory is at the end
    if not _is_on_disk(file):
        mapped = ()
    position = file.tell()
    size = file.seek(0, os.SEEK_END)
    # A file that is at its end has probably just been written, so read it from the start.
    file.seek(position if position < size else 0)
    head = file.read(64)
    if not head.startswith(b"PK"):  # the signature of a zip file
        if head.startswith(b"version https://git-lfs"):
            what = "a Git LFS pointer"
        else:
            what = "not an .npz file" if head else "empty"
        raise FormatError(f"{path} is not a saved {expected_kind}: it is {what}")
    if not zipfile.is_zipfile(file):
        raise FormatError(f"{path} is damaged: it is truncated, at {size} bytes")
    with zipfile.ZipFile(file) as archive:
        entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.infolist()}
        if "format_version" not in entries:
            raise FormatError(f"{path} is not a saved {expected_kind}: it has no format version")
        version = _read_member(archive, entries["format_version"], size)
        check_version(int(version.item()), path)
        # One mapping serves all members, since each mapping keeps a descriptor open.
        map_from = file, cache(partial(_map_file, file))
        return {
            name: _read_member(
                archive, entry, size, map_from if name.rpartition("/")[2] in mapped else None
            )
            for name, entry in entries.items()
        }


@contextmanager
def read_archive(
    location: Location, *kinds: str, mapped: Collection[str] = ()
) -> Iterator[tuple[Header, Arrays]]:
    """Yield the header and the arrays of an archive, whose kind must be one of `kinds`.

    Rebuild the saved object inside the `with` block: a KeyError, ValueError or the like that is
    raised there becomes a FormatError, which reports this file as damaged.

    The arrays named in `mapped` are memory-mapped where possible. Their checksums are not tested
    until `verify_mapped` is called.
    """
    expected_kind = " or ".join(kinds)
    path = name_of(location)
    with _opened(location, "read", _open_to_read) as file, reporting_damage(path):
        arrays = _read_members(file, path, expected_kind, mapped)
        header = json.loads(arrays["header"].tobytes())
        if header["kind"] not in kinds:
            raise FormatError(f"{path} is a saved {header['kind']}, not a saved {expected_kind}")
        yield header, arrays


def _open_to_read(path: PathLike) -> IO[bytes]:
    """Open a file, even if on Windows a writer is just replacing it."""
    return retry_while_shared(lambda: open(path, "rb"))


def name_of(location: Location) -> str:
    """Return the name of a path or an open file for messages, or "the file" if it has none."""
    name = location if isinstance(location, str | os.PathLike) else getattr(location, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else "the file"


@contextmanager
def reporting_damage(source: str | Path) -> Iterator[None]:
    """Turn the errors that missing or inconsistent content causes into a FormatError."""
    try:
        with keeping_interrupts():
            yield
    except FormatError:
        raise
    except KeyError as error:
        raise FormatError(f"{source} is damaged: {error} is missing") from None
    except _DAMAGE_ERRORS as error:
        raise FormatError(f"{source} is damaged: {error}") from None


def pickle_state(header: Header, arrays: Arrays) -> dict[str, object]:
    """Return the state to pickle: the same header, arrays and version as a file would hold."""
    return {"format_version": FORMAT_VERSION, "header": header, "arrays": arrays}


def unpickle_state(state: Mapping[str, Any]) -> tuple[Header, Arrays]:
    """Return the header and arrays in a state from `pickle_state`, after checking its version."""
    check_version(state["format_version"], "this pickle")
    return state["header"], state["arrays"]


def expect(
    arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int | None, ...], dtype: DTypeLike
) -> np.ndarray:
    """Return `arrays[name]`, or raise ValueError unless it is finite, of this shape and dtype.

    None in `shape` matches any size. The values of a memory-mapped array are not checked.
    """
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        expected in (None, size) for expected, size in zip(shape, array.shape, strict=True)
    )
    if not fits or array.dtype != dtype:
        raise ValueError(
            f"{name} is {array.dtype} of shape {array.shape}, not {np.dtype(dtype)} of {shape}"
        )
    if array.dtype.kind == "f" and not is_mapped(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array
