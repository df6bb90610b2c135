"""Public data sets by name: finding a local copy, or else downloading and unpacking one.

`fetch_dataset` is the entry point. Each data set has a `_Recipe`, which says where its files are
published, how to load them, and which shapes to expect. Every download is verified by a checksum.

The module starts with downloading and unpacking. The loaders and the table of recipes follow, and
`fetch_dataset` and its helpers come last.

`opened` gives a file whose content reads the same whether it is gzipped or not. Inside it, a
`ContentError` becomes a `FormatError` that names the file. `progress` is called as
`progress(stage, done, total)`, here with counts of bytes.
"""

import gzip
import os
import shutil
import tempfile
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from hashing.io.companions import read_ground_truth, read_labels
from hashing.io.errors import ContentError, FormatError, PathLike, library_errors, listing
from hashing.io.formats import BLOCK_BYTES, opened
from hashing.io.storage.atomic import atomic_write
from hashing.io.vectors import read_vectors
from hashing.runtime.imports import require
from hashing.runtime.progress import Progress, silent

# How long a server may stay silent before a download fails. A round figure, generous to slow sites.
_TIMEOUT_SECONDS = 60
# Bytes downloaded between two reports of progress. A round figure that keeps a bar moving.
_DOWNLOAD_BLOCK_BYTES = 1 << 18
# A record of CIFAR-10 is one byte of label, and then a 32 x 32 image in three colours.
_CIFAR_RECORD_BYTES = 1 + 3 * 32 * 32
# The files of MNIST and of Fashion-MNIST, in the order that `_load_idx` expects.
_IDX_FILES = (
    "train-labels-idx1-ubyte",
    "t10k-labels-idx1-ubyte",
    "train-images-idx3-ubyte",
    "t10k-images-idx3-ubyte",
)


@dataclass(frozen=True)
class Remote:
    """A file on a server, and its checksum as "algorithm:digest"."""

    url: str
    checksum: str

    @property
    def name(self) -> str:
        """The name of the file, which is the last part of its URL."""
        return self.url.rpartition("/")[2]


def download(remote: Remote, folder: Path, progress: Progress) -> Path:
    """Download a file into `folder`, and return its path.

    The file gets its name only once its checksum has matched. Raise OSError if the transfer fails,
    and FormatError if the checksum is wrong.
    """
    import http.client
    import urllib.error
    import urllib.request

    pooch = require("pooch", extra="datasets", purpose=f"Downloading {remote.name}")
    folder.mkdir(parents=True, exist_ok=True)

    def transfer(url: str, output: str, _: object) -> None:
        """Copy `url` to `output`. Pooch's own FTP downloader can report progress only to tqdm."""
        with (
            urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
            open(output, "wb") as file,
        ):
            done = 0
            total = int(response.headers.get("Content-Length") or 0)
            while block := response.read(_DOWNLOAD_BLOCK_BYTES):
                done += file.write(block)
                progress(f"Downloading {remote.name}", done, max(done, total))
        if done < total:
            raise OSError(f"the connection closed after {done} of {total} bytes")

    try:
        pooch.retrieve(remote.url, remote.checksum, remote.name, folder, downloader=transfer)
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()  # it is also the server's open response
        raise OSError(
            f"Could not download {remote.url} ({error}). Try again, or put a copy in {folder}"
        ) from error
    except ValueError as error:  # how pooch reports a wrong checksum
        raise FormatError(
            f"{remote.url}: the download does not match the checksum {remote.checksum} "
            "and was discarded"
        ) from error
    return folder / remote.name


def unpack(archive: Path, names: Collection[str], folder: Path) -> None:
    """Copy the named regular files of a .tar.gz into `folder`, each of them atomically.

    A member is found by the last part of its path. Paths in the archive are only compared with
    `names`, so none can lead outside `folder`.
    """
    import tarfile

    with opened(archive) as source:
        # Listing reads through the gzip checksum, so damage is found before anything is written.
        with library_errors("tar"), gzip.open(archive) as stream:
            with tarfile.open(fileobj=stream, mode="r|") as tar:
                members = {
                    PurePosixPath(member.name).name: member
                    for member in tar
                    if member.isreg() and not member.sparse
                }
            while stream.read(BLOCK_BYTES):
                pass
        if missing := [name for name in names if name not in members]:
            raise ContentError(f"the archive lacks {listing(missing)}")
        folder.mkdir(parents=True, exist_ok=True)
        with source.open() as file, tarfile.open(fileobj=file, mode="r:") as tar:
            # Go in the archive's order, since seeking backwards would decompress it from the start.
            for name in sorted(names, key=lambda name: members[name].offset):
                content = tar.extractfile(members[name])
                if content is not None:
                    with atomic_write(folder / name) as output:
                        shutil.copyfileobj(content, output, BLOCK_BYTES)


@dataclass(frozen=True)
class Dataset:
    """A database and its queries, one vector a row, with whatever else the source provides.

    Attributes
    ----------
    base : ndarray of shape (n, d)
    queries : ndarray of shape (m, d)
    ground_truth : ndarray of shape (m, k), or None
        Each query's nearest rows of `base`.
    base_labels, query_labels : ndarray of shape (n,) and (m,), or None
    """

    base: np.ndarray
    queries: np.ndarray
    ground_truth: np.ndarray | None = None
    base_labels: np.ndarray | None = None
    query_labels: np.ndarray | None = None


@dataclass(frozen=True)
class _Recipe:
    """Where one data set is published, and how to load and check it."""

    remotes: tuple[Remote, ...]
    """The downloads: either one archive of all the files, or a gzipped copy of each file."""
    files: tuple[str, ...]
    """The names of the unpacked files."""
    load: Callable[[list[Path]], Dataset]
    """Reads the data set from the paths of `files`, given in the same order."""
    sizes: tuple[int, int, int]
    """The numbers of base rows, queries and features."""
    archive_folder: str | None = None
    """The folder inside the archive that holds the files, or None if there is no archive."""
    first_labels: tuple[int, ...] = ()
    """The first labels in `files[0]`, if they are needed to identify the data set.

    They tell MNIST from Fashion-MNIST, whose files have the same names and sizes.
    """


def _load_texmex(paths: list[Path]) -> Dataset:
    """Load a SIFT data set of the TEXMEX corpus from its base, query and ground-truth files."""
    base = read_vectors(paths[0])
    return Dataset(base, read_vectors(paths[1]), read_ground_truth(paths[2], len(base)))


def _load_idx(paths: list[Path]) -> Dataset:
    """Load MNIST or Fashion-MNIST from four IDX files, in the order of `_IDX_FILES`."""
    base_labels, query_labels = map(read_labels, paths[:2])
    base, queries = map(read_vectors, paths[2:])
    return Dataset(base, queries, base_labels=base_labels, query_labels=query_labels)


def _load_cifar(paths: list[Path]) -> Dataset:
    """Load CIFAR-10. The training batches are the database, and the last file holds the queries."""
    batches = []
    for path in paths:
        with opened(path) as source:
            # Rounding up makes `source.array` report a file that is cut short as truncated.
            n_rows = max(1, -(-source.size() // _CIFAR_RECORD_BYTES))
            shape = (n_rows, _CIFAR_RECORD_BYTES)
            batches.append(source.array(offset=0, dtype=np.dtype(np.uint8), shape=shape))
    parts = (batches[:-1], batches[-1:])
    base, queries = (np.concatenate([batch[:, 1:] for batch in part]) for part in parts)
    base_labels, query_labels = (np.concatenate([batch[:, 0] for batch in part]) for part in parts)
    return Dataset(base, queries, base_labels=base_labels, query_labels=query_labels)


def _texmex_recipe(stem: str, md5: str, n_base: int, n_queries: int) -> _Recipe:
    """Return the recipe of the 128-dimensional SIFT descriptors in TEXMEX's `stem`.tar.gz."""
    remote = Remote(f"ftp://ftp.irisa.fr/local/texmex/corpus/{stem}.tar.gz", f"md5:{md5}")
    files = (f"{stem}_base.fvecs", f"{stem}_query.fvecs", f"{stem}_groundtruth.ivecs")
    return _Recipe((remote,), files, _load_texmex, (n_base, n_queries, 128), archive_folder=stem)


def _mnist_like_recipe(
    site: str, digests: tuple[str, ...], first_labels: tuple[int, ...]
) -> _Recipe:
    """Return the recipe of a data set laid out as MNIST. `digests` are its files' SHA-256 sums."""
    remotes = tuple(
        Remote(f"{site}/{name}.gz", f"sha256:{digest}")
        for name, digest in zip(_IDX_FILES, digests, strict=True)
    )
    return _Recipe(remotes, _IDX_FILES, _load_idx, (60_000, 10_000, 784), first_labels=first_labels)


_RECIPES = {
    "siftsmall": _texmex_recipe("siftsmall", "0b8324a7a82d7f2663d7dcbd57642df7", 10_000, 100),
    "sift1m": _texmex_recipe("sift", "b23d1b3b2ee8469d819b61ca900ef0ed", 1_000_000, 10_000),
    "mnist": _mnist_like_recipe(
        "https://storage.googleapis.com/cvdf-datasets/mnist",
        (
            "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
            "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
            "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
            "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
        ),
        first_labels=(5, 0, 4, 1, 9),
    ),
    "fashion-mnist": _mnist_like_recipe(
        "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com",
        (
            "a04f17134ac03560a47e3764e11b92fc97de4d1bfaf8ba1a3aa29af54cc90845",
            "67da17c76eaffca5446c3361aaab5c3cd6d1c2608764d35dfb1850b086bf8dd5",
            "3aede38d61863908ad78613f6a32ed271626dd12800ba2636569512369268a84",
            "346e55b948d973a97e58d2351dde16a484bd415d4595297633bb08f03db6a073",
        ),
        first_labels=(9, 0, 0, 3, 0),
    ),
    "cifar10": _Recipe(
        (
            Remote(
                "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
                "sha256:c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
            ),
        ),
        (*(f"data_batch_{number}.bin" for number in range(1, 6)), "test_batch.bin"),
        _load_cifar,
        sizes=(50_000, 10_000, 3072),
        archive_folder="cifar-10-batches-bin",
    ),
}
DATASET_NAMES = tuple(_RECIPES)


def fetch_dataset(
    name: str, folder: PathLike = "data", *, progress: Progress | None = None
) -> Dataset:
    """Load one of `DATASET_NAMES`, downloading it into `folder`/`name` unless it is there.

    A copy in `folder` or `folder`/`name`, packed or not, is used without the network.
    """
    if name not in _RECIPES:
        raise ValueError(f"there is no data set {name!r}; choose from {listing(DATASET_NAMES)}")
    recipe = _RECIPES[name]
    root = Path(folder).expanduser()
    dataset_folder = root / name
    progress = progress or silent
    if paths := _find_files(recipe, [dataset_folder, root]):
        return _load(recipe, paths)
    if recipe.archive_folder is None:
        # The files are published one by one, so download only those that are missing.
        local_paths = [_find_file(dataset_folder, file) for file in recipe.files]
        pairs = zip(local_paths, recipe.remotes, strict=True)
        return _load(
            recipe, [path or download(remote, dataset_folder, progress) for path, remote in pairs]
        )

    (remote,) = recipe.remotes
    copies = [
        place / remote.name for place in (dataset_folder, root) if (place / remote.name).is_file()
    ]
    archive = copies[0] if copies else download(remote, dataset_folder, progress)
    if os.access(dataset_folder if dataset_folder.exists() else root, os.W_OK):
        unpack(archive, recipe.files, dataset_folder)
        return _load(recipe, [dataset_folder / file for file in recipe.files])
    # The archive is in a read-only folder. Unpack it elsewhere, for the time of this call only.
    with tempfile.TemporaryDirectory() as scratch:
        unpack(archive, recipe.files, Path(scratch))
        return _in_memory(_load(recipe, [Path(scratch, file) for file in recipe.files]))


def _find_file(folder: Path, file: str) -> Path | None:
    """Return the path of `file` or of its gzipped copy in a folder, or None if neither is there."""
    return next(filter(Path.is_file, (folder / file, folder / f"{file}.gz")), None)


def _find_files(recipe: _Recipe, folders: list[Path]) -> list[Path] | None:
    """Return the data set's files from the first of `folders` that has them all, or else None.

    The subfolder that unpacking the archive by hand would create is searched too.
    """
    if recipe.archive_folder:
        folders = folders + [folder / recipe.archive_folder for folder in folders]
    for folder in folders:
        paths = [path for file in recipe.files if (path := _find_file(folder, file))]
        if len(paths) == len(recipe.files) and _has_expected_labels(recipe, paths):
            return paths
    return None


def _has_expected_labels(recipe: _Recipe, paths: list[Path]) -> bool:
    """Tell whether the first file starts with the recipe's `first_labels`, if it has any."""
    expected = recipe.first_labels
    return not expected or tuple(read_labels(paths[0])[: len(expected)]) == expected


def _load(recipe: _Recipe, paths: list[Path]) -> Dataset:
    """Load a data set from its files, and raise a FormatError if its labels or shapes are wrong."""
    if not _has_expected_labels(recipe, paths):
        raise FormatError(f"{paths[0]}: these labels belong to another data set; move the files")
    dataset = recipe.load(paths)
    n_base, n_queries, width = recipe.sizes
    # Only the leading axes are compared, so the ground truth may list any number of neighbours.
    expected = {
        "base": (n_base, width),
        "queries": (n_queries, width),
        "ground_truth": (n_queries,),
        "base_labels": (n_base,),
        "query_labels": (n_queries,),
    }
    for part, shape in expected.items():
        array = getattr(dataset, part)
        if array is not None and array.shape[: len(shape)] != shape:
            raise FormatError(
                f"{paths[0].parent}: expected {part} of shape {shape}, found {array.shape}; "
                f"delete the copy to download it again ({listing(path.name for path in paths)})"
            )
    return dataset


def _in_memory(dataset: Dataset) -> Dataset:
    """Return a copy of a data set that maps no file, so that its files can be deleted."""
    arrays = {part: array for part, array in vars(dataset).items() if array is not None}
    return Dataset(**{part: np.array(array) for part, array in arrays.items()})
