"""An index's folder: archives that never change, and one manifest that names the current ones.

The archives are .npz files (see `archive`) of codecs (trained quantizers), of coded rows, and of
the numbers of removed rows. A *commit* writes any new archives under random names and then
atomically replaces the manifest, so the folder is whole at every moment, even after a crash.

Writers hold a lock, which is called their *turn*. At its end they delete the archives that the
manifest does not name. Readers take no lock: if a commit deletes a file that one needs, that reader
starts again from the new manifest.

This module handles only files, checksums and locks. `hashing.index.commits` decides what the
archives and the manifest hold, and docs/saved-formats.md describes it. A `Header` is a dict that is
stored as JSON. Inside `archive.reporting_damage`, a ValueError, a KeyError or the like becomes a
FormatError that says "FILE is damaged: ...".
"""

import errno
import json
import os
import re
import secrets
import stat
import threading
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, TypeGuard, TypeVar

from hashing.io.errors import FormatError, PathLike, listing
from hashing.io.storage import archive
from hashing.io.storage.archive import Arrays, Header
from hashing.io.storage.atomic import (
    errors_naming,
    replace_durably,
    retry_while_shared,
    sync_file,
    sync_folder,
)
from hashing.io.storage.locks import OnWait, cleaning_up_unless_forked, holding_lock_file
from hashing.runtime.version import __version__

Result = TypeVar("Result")

MANIFEST = "manifest.json"
_LOCK_NAME = "hashing.lock"
# The "kind" in a manifest, and the bytes with which every manifest therefore starts.
_KIND = "index folder"
_MANIFEST_START = b'{"kind":"index folder"'
# The names of archives, and of manifests that are still being written. Only these are ever cleared
# up.
_ARCHIVE_NAME = re.compile(r"(codec|rows|removed)-[0-9a-f]{16}\.npz")
_DRAFT_NAME = re.compile(r"manifest-[0-9a-f]{16}\.tmp")
# An archive up to this size has its checksum tested even if it is to be memory-mapped. A round
# figure, at which reading it whole costs next to nothing.
_MAX_ALWAYS_VERIFIED_BYTES = 2**20
# Bytes read at a time for a checksum. A round figure: few calls, and little memory.
_BLOCK_BYTES = 2**18
# The (process, thread, folder) of each turn that is being held, which makes turns re-entrant.
_ACTIVE_TURNS: set[tuple[int, int, str]] = set()


class Entry(NamedTuple):
    """The manifest's record of one archive: its file name, its size in bytes and its CRC-32."""

    name: str
    size: int
    checksum: int


class MissingFileError(FormatError):
    """The manifest names a file that is not there, perhaps since a later commit removed it."""


def is_folder(location: archive.Location) -> TypeGuard[PathLike]:
    """Tell whether a location is the path of an existing folder, and not a file, open or not."""
    return isinstance(location, str | os.PathLike) and os.path.isdir(location)


def holds_index(path: PathLike) -> bool:
    """Tell whether a folder contains any archive of an index, even if its manifest is missing."""
    with suppress(OSError):
        return any(map(_ARCHIVE_NAME.fullmatch, os.listdir(path)))
    return False


def _compact_json(content: Header) -> bytes:
    """Return JSON without spaces, which is the form that a manifest's checksum covers."""
    return json.dumps(content, separators=(",", ":")).encode()


def _checksum(file: IO[bytes]) -> int:
    """Return the CRC-32 of a whole file, which is left positioned at its end."""
    file.seek(0)
    checksum = 0
    for block in iter(partial(file.read, _BLOCK_BYTES), b""):
        checksum = zlib.crc32(block, checksum)
    return checksum


def _new_draft_name() -> str:
    """Return a random file name for a manifest that is still being written."""
    return f"manifest-{secrets.token_hex(8)}.tmp"


def _is_ours(name: str) -> bool:
    """Tell whether a file name is that of an archive, or of a draft of the manifest."""
    return bool(_ARCHIVE_NAME.fullmatch(name) or _DRAFT_NAME.fullmatch(name))


class Folder:
    """The folder of an index at `path`, which need not exist yet.

    To read it, pass `read_consistently` a function that calls `opened` and `read`. To commit, take
    a `write_lock`, `write` the new archives, and `publish` a manifest.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not os.fspath(path):
            raise FileNotFoundError(errno.ENOENT, "The folder needs a name", "")

    def manifest(self) -> Header:
        """Return the manifest of the last commit, or raise a FormatError if there is none.

        Its "files" maps the name of each archive to an `Entry`.
        """
        if (content := self.manifest_if_any()) is None:
            os.listdir(self.path)  # raises if there is no folder at all
            raise FormatError(f"{self.path} is not a saved index: it has no {MANIFEST}")
        return content

    def manifest_if_any(self) -> Header | None:
        """Return the manifest as `manifest` does, or None if there is none.

        Raise a FormatError if it is damaged, of a newer format, or another program's file.
        """
        path = self.path / MANIFEST
        try:
            text = retry_while_shared(path.read_bytes)
        except FileNotFoundError:
            return None
        if not (text.startswith(_MANIFEST_START) or holds_index(self.path)):
            raise FormatError(f"{path} is someone else's file, and not an index's manifest")
        with archive.reporting_damage(path):
            content: Header = json.loads(text)
            checksum = content.pop("checksum", None)
            is_sound = checksum == zlib.crc32(_compact_json(content))
            # The version is reported first, since a newer format may have another checksum.
            archive.check_version(content["format_version"], path)
            for name in content["files"]:
                if not _ARCHIVE_NAME.fullmatch(name):
                    raise ValueError(f"it names {name!r}, which is no file of an index's folder")
            if not is_sound:
                raise ValueError("its checksum is wrong")
            entries = {name: Entry(name, *fields) for name, fields in content["files"].items()}
            return content | {"files": entries}

    def read_consistently(
        self, read: Callable[[Header], Result], first: Header | None = None
    ) -> Result:
        """Return `read(manifest)`, trying again if a commit deletes its files in the meantime.

        `first` is the manifest to try first, by default the current one. If a file is missing
        although the manifest has not changed, the folder is damaged, and the error is raised.
        """
        manifest = first or self.manifest()
        while True:
            try:
                return read(manifest)
            except MissingFileError:
                earlier, manifest = manifest, self.manifest()
                if manifest == earlier:
                    raise

    @contextmanager
    def opened(self, entries: Iterable[Entry]) -> Iterator[dict[str, IO[bytes]]]:
        """Open several archives, and yield the files by name.

        Opening all before reading any leaves a commit little time to delete one.
        """
        with ExitStack() as stack:
            yield {entry.name: stack.enter_context(self._open(entry.name)) for entry in entries}

    def _open(self, name: str) -> IO[bytes]:
        """Open an archive for reading. Raise a FormatError if it is missing or no plain file."""
        path = self.path / name

        def open_plain_file() -> IO[bytes]:
            if not stat.S_ISREG(path.lstat().st_mode):
                raise FormatError(f"{path} is a link or no plain file, as an index's files must be")
            return open(path, "rb")

        with suppress(FileNotFoundError):
            return retry_while_shared(open_plain_file)
        raise MissingFileError(f"{path} is missing, though {MANIFEST} names it")

    @contextmanager
    def read(
        self,
        entry: Entry,
        file: IO[bytes] | None = None,
        mapped: Collection[str] = (),
        is_checked: bool = False,
    ) -> Iterator[tuple[Header, Arrays]]:
        """Check an archive against its entry, and yield its header and its arrays by name.

        `file` is the archive if it is open already, and is closed afterwards. `mapped` names the
        arrays to memory-map. The checksum of a large file with mapped arrays is skipped, since
        testing it would read the whole file, unless `is_checked` is set.
        """
        with file or self._open(entry.name) as file, archive.reporting_damage(file.name):
            size = os.fstat(file.fileno()).st_size
            if size != entry.size:
                raise ValueError(f"it has {size} bytes, not {entry.size}")
            tests_checksum = is_checked or not mapped or size <= _MAX_ALWAYS_VERIFIED_BYTES
            if tests_checksum and _checksum(file) != entry.checksum:
                raise ValueError("its checksum is wrong")
            file.seek(0)
            with archive.read_archive(file, "part of an index", mapped=mapped) as (header, arrays):
                if header["name"] != entry.name:
                    raise ValueError(f"it is a copy of {header['name']}")
                yield header, arrays

    def write(self, kind: str, header: Header, arrays: Arrays) -> Entry:
        """Write a new archive, and return its entry. It has no effect until a manifest names it.

        `kind` starts the file's name, and is "codec", "rows" or "removed". The caller must hold a
        `write_lock`, or have another process hold one for it, until the manifest is published:
        the end of any turn deletes the archives that are not named.
        """
        name = f"{kind}-{secrets.token_hex(8)}.npz"
        with self._new_file(name) as file:
            archive.write_archive(file, "part of an index", header | {"name": name}, arrays)
            return Entry(name, file.seek(0, os.SEEK_END), _checksum(file))

    @contextmanager
    def _new_file(self, name: str) -> Iterator[IO[bytes]]:
        """Create and yield a file with the manifest's permissions, and then sync it to disk."""
        with errors_naming(str(self.path)), open(self.path / name, "x+b") as file:
            with suppress(OSError):  # a private index stays private
                os.chmod(self.path / name, (self.path / MANIFEST).stat().st_mode & 0o777)
            yield file
            sync_file(file)

    def publish(self, content: Header, entries: Iterable[Entry]) -> None:
        """Commit, by replacing the manifest with one that holds `content` and names `entries`.

        The caller must hold a `write_lock`. Everything is on disk when this returns.
        """
        start = {"kind": _KIND, "format_version": archive.FORMAT_VERSION, "written_by": __version__}
        files = {entry.name: entry[1:] for entry in entries}  # the size and the checksum of each
        content = start | content | {"files": files}
        draft = _new_draft_name()
        with self._new_file(draft) as file:
            checksum = zlib.crc32(_compact_json(content))
            file.write(_compact_json(content | {"checksum": checksum}))
        sync_folder(self.path)  # or the manifest might reach the disk before the names in it
        replace_durably(self.path / draft, self.path / MANIFEST)

    def check_writable(self) -> None:
        """Raise OSError if the path is a file, or a folder with other files and no index."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise NotADirectoryError(errno.ENOTDIR, "This is a file, not a folder", str(self.path))
        names = sorted(os.listdir(self.path)) if self.path.is_dir() else []
        # Hidden files and lost+found, which a mounted disk has, do not make a folder another's.
        foreign = [
            name
            for name in names
            if not (_is_ours(name) or name.startswith((".", _LOCK_NAME)) or name == "lost+found")
        ]
        if foreign and self.manifest_if_any() is None:
            advice = f"The folder holds no index but other files, such as {listing(foreign, 3)}"
            raise FileExistsError(errno.EEXIST, f"{advice}; choose an empty one", str(self.path))

    def check_manifest_is_not_lost(self) -> None:
        """Raise a FormatError if the folder has the archives of a commit, but no manifest.

        A first commit that is under way, or was killed, does not count. It is known by the empty
        draft that `write_lock` puts in a folder without a manifest.
        """
        names = os.listdir(self.path) if self.path.is_dir() else []
        is_unfinished = any(map(_DRAFT_NAME.fullmatch, names))
        if any(map(_ARCHIVE_NAME.fullmatch, names)) and not (MANIFEST in names or is_unfinished):
            raise FormatError(
                f"{self.path} has the files of an index, but no {MANIFEST}; restore that, or "
                "delete the folder to start again"
            )

    @contextmanager
    def write_lock(self, on_wait: OnWait = lambda: None) -> Iterator[None]:
        """Hold the folder's write lock during the block, and delete unused files at its end.

        The folder is created if necessary. `on_wait` is called before waiting for another writer. A
        thread that already has the turn may ask for it again.
        """
        key = os.getpid(), threading.get_ident(), os.path.realpath(self.path)
        if key in _ACTIVE_TURNS:
            yield
            return
        self.check_writable()
        missing_folders = [path for path in (self.path, *self.path.parents) if not path.exists()]
        for folder in reversed(missing_folders):
            folder.mkdir(exist_ok=True)
            sync_folder(folder.parent)
        with (
            holding_lock_file(self.path / _LOCK_NAME, on_wait),
            cleaning_up_unless_forked(self._delete_unused_files),
        ):
            if not os.path.lexists(self.path / MANIFEST):
                (self.path / _new_draft_name()).touch()  # for `check_manifest_is_not_lost`
            try:
                _ACTIVE_TURNS.add(key)
                yield
            finally:
                _ACTIVE_TURNS.discard(key)

    def _delete_unused_files(self) -> None:
        """Delete the drafts and archives that the manifest does not name.

        A file that cannot be deleted yet, as on Windows while it is mapped, is left for the next
        turn.
        """
        with suppress(OSError, FormatError):
            in_use = (self.manifest_if_any() or {}).get("files", ())
            for name in os.listdir(self.path):
                if _is_ours(name) and name not in in_use:
                    with suppress(OSError):
                        os.unlink(self.path / name)
