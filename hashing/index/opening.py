"""Opening what may be a model or an index."""

from typing import Any

from hashing.codec import SavedModel
from hashing.index.binary_index import BinaryIndex
from hashing.index.storage.coders import as_estimator
from hashing.index.storage.parts import MAPPED
from hashing.io.storage.archive import Location, name_of, read_archive
from hashing.io.storage.folder import is_folder


def read_saved(path: Location, mmap: bool = False) -> SavedModel | BinaryIndex:
    """`load` without scikit-learn: a model stays as its file holds it."""
    if is_folder(path):
        return BinaryIndex.load(path, mmap=mmap)
    with read_archive(path, "model", "index", mapped=MAPPED if mmap else ()) as (header, arrays):
        if header["kind"] == "index":
            return BinaryIndex.restore(header, arrays)
        return SavedModel(header["model"], arrays)


def load(path: Location, *, mmap: bool = False) -> Any:
    """Read a model written by ``model.save``, or an index from ``save`` or ``commit``.

    Nothing is unpickled. A damaged file, or one of a newer format, raises a FormatError.
    `mmap` is as in `BinaryIndex.load`; a model is small, and is always read.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from hashing import ITQ, load
    >>> ITQ(16).fit(load_digits().data).save("model.npz")
    >>> load("model.npz")
    ITQ(n_bits=16)
    """
    saved = read_saved(path, mmap)
    return as_estimator(saved, name_of(path)) if isinstance(saved, SavedModel) else saved
