"""Downloading a file with a checksum, and unpacking files from an archive."""

import gzip
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from hashing.io.errors import ContentError, FormatError, library_errors, listing
from hashing.io.source import BLOCK_BYTES, opened
from hashing.io.storage.atomic import atomic_write
from hashing.runtime.optional import require
from hashing.runtime.progress import Progress

_TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class Remote:
    """A file on a server, and its checksum as "algorithm:digest"."""

    url: str
    checksum: str

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]


def download(remote: Remote, folder: Path, progress: Progress) -> Path:
    """Download into `folder`. The file gets its name only once its checksum has matched."""
    import http.client
    import urllib.request

    pooch = require("pooch", "datasets", f"Downloading {remote.name}")
    folder.mkdir(parents=True, exist_ok=True)

    # The FTP downloader of pooch can report progress only to tqdm.
    def transfer(url: str, output: str, _: object) -> None:
        with (
            urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
            open(output, "wb") as file,
        ):
            done, total = 0, int(response.headers.get("Content-Length") or 0)
            while block := response.read(1 << 18):
                done += file.write(block)
                progress(f"Downloading {remote.name}", done, max(done, total))
        if done < total:
            raise OSError(f"the connection closed after {done} of {total} bytes")

    try:
        pooch.retrieve(remote.url, remote.checksum, remote.name, folder, downloader=transfer)
    except (OSError, http.client.HTTPException) as error:
        raise OSError(
            f"Could not download {remote.url} ({error}). Try again, or put a copy in {folder}"
        ) from error
    except ValueError as error:
        raise FormatError(
            f"{remote.url}: the download does not match the checksum {remote.checksum} "
            "and was discarded"
        ) from error
    return folder / remote.name


def unpack(archive: Path, names: Collection[str], folder: Path) -> None:
    """Copy the named regular files of a .tar.gz into `folder`, each of them atomically.

    Paths in the archive are only compared with `names`, so none can lead outside `folder`.
    """
    import tarfile

    with opened(archive) as source:
        # Listing reads through the gzip checksum, so damage is found before anything is written.
        with library_errors("tar"), gzip.open(archive) as stream:
            with tarfile.open(fileobj=stream, mode="r|") as tar:
                members = {PurePosixPath(m.name).name: m for m in tar if m.isreg() and not m.sparse}
            while stream.read(BLOCK_BYTES):
                pass
        if missing := [name for name in names if name not in members]:
            raise ContentError(f"the archive lacks {listing(missing)}")
        folder.mkdir(parents=True, exist_ok=True)
        with source.open() as file, tarfile.open(fileobj=file, mode="r:") as tar:
            for name in sorted(names, key=lambda name: members[name].offset):
                content = tar.extractfile(members[name])
                if content is not None:
                    with atomic_write(folder / name) as output:
                        shutil.copyfileobj(content, output, BLOCK_BYTES)
