"""A vector index and a database of documents, kept consistent across crashes and processes.

`Corpus` is the storage behind `HashingVectorStore`. Its terms are:

- A *key* is the integer that names one version of a document in the database, and is also the id of
  its vector in the index.
- The *stamp* is a random integer in the database, which every change replaces.
- A *snapshot* is an index that has exactly the vectors of the documents of one stamp. Its vectors
  never change, although its attrs may.
- An index's *attrs* are a small dict of free-form metadata, which is saved with it.
- A *fork* is a cheap copy of an index, which shares the stored codes but changes separately.
  `index._fork()` has the index's present vectors. `index._fork(folder)` instead loads the last
  commit in that folder, and reads only the files that the index does not have in memory already.
- A *stray* is a vector in the saved index that belongs to no document.

The database decides what is in the store. A change commits its new vectors to the index, then
changes the database in one transaction, and only then removes the old vectors from the saved index.
So whenever a writer is killed, the index has every document's vector, and the next reader drops the
strays.

A search uses the snapshot that has the stamp of its transaction. A change works on a fork of the
index, and offers that as a snapshot before the database gets the new stamp. So a search never waits
for coding or training, and sees all of a change or none of it. The index trains itself, within
`BinaryIndex.add`: it keeps vectors as floats until it has enough of them to train a quantizer.

A read transaction blocks a writer's commit to the database, by SQLite's shared lock (the file does
not use WAL) or, in memory, by a mutex. So while a reader has an older stamp, the writer cannot get
as far as removing that stamp's vectors from the saved index. In turn, a slow reader delays writers.
"""

import errno
import os
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hashing.index import BinaryIndex
from hashing.index.recipe import MAX_BYTES, MIN_BYTES
from hashing.index.selection import Selection
from hashing.integrations.langchain.documents import (
    FORMAT,
    Database,
    Documents,
    Record,
    check_format,
)
from hashing.integrations.langchain.filters import Condition
from hashing.io.errors import FormatError, PathLike
from hashing.io.storage.folder import MANIFEST, Folder, holds_index
from hashing.runtime.process import Lock

# The recent filters whose matches a snapshot caches. This round figure bounds the cache's memory.
_MAX_SELECTIONS = 16
# The default size of a code, an eighth of a float32 vector. On scifact it ranks as well as exact
# search, with an nDCG@10 of 0.645 for both (docs/benchmarks.md).
_BITS_PER_DIMENSION = 4
# A change to at least this share of the documents is long: writing so many takes about as long as
# copying them all. A database in memory makes a long change on a copy, so that searches go on.
_LONG_CHANGE_SHARE = 1 / 32
# The database's file in a store's folder. The index is beside it, in the folder "index".
_DATABASE = "documents.sqlite"
_NO_VECTORS = np.empty((0, 0))


class StoreSnapshot:
    """An index of just the documents with this `stamp`, and a cache of filters' matches.

    Every change makes a new snapshot, so a cached selection cannot go stale. A stamp of None means
    that the index has not been compared with the documents yet. `has_strays` tells whether the
    saved index also has vectors that belong to no document.
    """

    def __init__(self, stamp: int | None, index: BinaryIndex, has_strays: bool = False) -> None:
        self.stamp = stamp
        self.index = index
        self.has_strays = has_strays
        self._selections: OrderedDict[Hashable, Selection] = OrderedDict()
        self._lock = Lock()

    def allowed(self, documents: Documents, condition: Condition) -> Selection | np.ndarray:
        """Return the documents that match a filter, as the `allow` argument of the index's search.

        A cacheable filter gives a `Selection`, a set of ids that is prepared for repeated searches,
        and is kept in an LRU cache. A filter that calls a user's function gives an array of keys.
        """
        cache_key = condition.cache_key
        if cache_key is None:
            return condition.keys(documents)
        with self._lock:
            if cache_key in self._selections:
                self._selections.move_to_end(cache_key)
                return self._selections[cache_key]
        # The lock is not held here, so that a slow filter does not hold up other searches.
        selection = self.index.select(condition.keys(documents))
        with self._lock:
            self._selections[cache_key] = selection
            if len(self._selections) > _MAX_SELECTIONS:
                self._selections.popitem(last=False)
        return selection


class Corpus:
    """The documents and the vectors of a store, in a folder or, if `folder` is None, in memory.

    A store that is in the folder already is opened. If `n_bytes` or `metric` is None, that store's
    setting is used, or else the default. A setting that contradicts the store's raises a
    ValueError.

    `n_bytes` is the size of each vector's code. Its default depends on the width of the first
    vectors. Until they come, the index reports an `n_bytes` of 0, which this class turns into None.
    """

    def __init__(self, folder: PathLike | None, n_bytes: int | None, metric: str | None) -> None:
        # These locks are not re-entrant. Unlike threading's, they are released in a child process.
        self._change_lock = Lock()
        self._catch_up_lock = Lock()
        self._thread = threading.local()
        empty = BinaryIndex.empty(n_bytes, "cosine" if metric is None else metric)
        self._current = StoreSnapshot(stamp=None, index=empty)
        # The snapshot of the latest change, whose transaction may be pending or may have failed.
        self._offered: StoreSnapshot | None = None
        root = None if folder is None else Folder(folder).path.expanduser().absolute()
        if root and holds_index(root):
            raise FormatError(f"{root} holds a plain index, which has no texts; choose another")
        self._folder = Folder(root / "index") if root else None
        self._database = Database(root / _DATABASE if root else None)
        if not self._database.is_set_up():
            self._set_up(empty)
        with self.reading() as (_, snapshot):
            saved = {"n_bytes": snapshot.index.n_bytes or None, "metric": snapshot.index.metric}
        for name, requested in (("n_bytes", n_bytes), ("metric", metric)):
            if requested not in (None, saved[name]):
                raise ValueError(
                    f"the store in {root} has {name}={saved[name]!r}, not {requested!r}"
                )
        if snapshot.has_strays:
            # An empty change saves the index without its strays.
            with suppress(OSError):  # the folder may be read-only
                self.change(lambda _: np.empty(0, np.int64))

    @property
    def metric(self) -> str:
        """The name of the store's metric."""
        return self._current.index.metric

    def ask_for(self, recall: float) -> None:
        """Have searches deliver this recall from now on, unless they already do."""
        with self.reading() as (_, snapshot):
            tuning = snapshot.index.tuning
        if tuning is not None and tuning.target == recall:
            return
        self.check_writable()
        with self._not_nested(), self._change_lock, self._writer_turn():
            with self._database.transaction() as documents:
                index = self._snapshot_of(documents).index._fork().tune(recall)
            # A new stamp makes other processes load the index again, and so see the tuning.
            stamp = _new_stamp()
            self._commit(index, stamp)
            self._offered = after = StoreSnapshot(stamp, index)
            with self._database.transaction(writes=True) as documents:
                no_keys = np.empty(0, np.int64)
                documents.replace(no_keys, no_keys, [], stamp)
            self._current = after

    def describe(self) -> dict[str, object]:
        """Return what a pickle holds: the path of the folder, or all that is in memory."""
        if self._folder:
            return {"format_version": FORMAT, "folder": str(self._folder.path.parent)}
        with self.reading() as (documents, snapshot):
            keys = documents.keys()
            return {
                "format_version": FORMAT,
                "settings": documents.settings,
                "keys": keys,
                "records": list(map(tuple, documents.records(keys))),
                "index": snapshot.index._fork(),
            }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Corpus":
        """Make a corpus from what `describe` returned."""
        check_format(state["format_version"], "this pickle")
        if "folder" in state:
            if not Path(state["folder"], _DATABASE).exists():
                raise FileNotFoundError(
                    f"there is no store in {state['folder']}; the pickle of a store in a folder "
                    "holds only the folder's path"
                )
            return cls(state["folder"], n_bytes=None, metric=None)
        n_bytes, metric = state["settings"]
        corpus = cls(folder=None, n_bytes=n_bytes, metric=metric)
        records = [Record(*row) for row in state["records"]]
        with corpus._database.transaction(writes=True) as documents:
            documents.replace(np.empty(0, np.int64), state["keys"], records, _new_stamp())
        corpus._current = StoreSnapshot(stamp=None, index=state["index"])
        return corpus

    def check_writable(self) -> None:
        """Raise an OSError if the store's folder cannot be changed."""
        if not self._folder:
            return
        index_path = self._folder.path
        for path in (index_path.parent, index_path, index_path.with_name(_DATABASE)):
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, "The store is read-only", str(path))

    def _saved_index(self) -> Path | None:
        """Return the path of the index's folder, or None if no index has been committed there."""
        folder = self._folder
        return folder.path if folder and (folder.path / MANIFEST).exists() else None

    @contextmanager
    def _not_nested(self) -> Iterator[None]:
        """Guard a block against re-entry by the same thread, which could deadlock.

        That happens if a user's filter function calls the store. It raises a RuntimeError.
        """
        if getattr(self._thread, "is_inside", False):
            raise RuntimeError("a filter may not use the store that it filters")
        try:
            self._thread.is_inside = True
            yield
        finally:
            self._thread.is_inside = False

    def _writer_turn(self) -> AbstractContextManager[None]:
        """Return a context that holds the folder's lock against other writers, if there is one."""
        return self._folder.write_lock() if self._folder else nullcontext()

    def _set_up(self, empty: BinaryIndex) -> None:
        """Create the database with the settings of the index `empty`, unless it exists by now.

        Raise a FormatError if the folder has an index, whose documents must then have been lost.
        """
        with self._writer_turn():
            if self._database.is_set_up():  # by another process
                return
            saved = self._saved_index()
            if saved:
                raise FormatError(f"{self._database.path} is missing or empty, but {saved} is not")
            self._database.set_up(empty.n_bytes or None, empty.metric)

    @contextmanager
    def reading(self) -> Iterator[tuple[Documents, StoreSnapshot]]:
        """Yield the documents, and a snapshot whose index holds just their vectors."""
        with self._not_nested(), self._database.transaction() as documents:
            yield documents, self._snapshot_of(documents)

    def _snapshot_of(self, documents: Documents) -> StoreSnapshot:
        """Return the snapshot that has this transaction's stamp, making it if there is none yet."""
        stamp = documents.stamp
        # `_offered` is read first. A writer makes a snapshot current before it offers the next, so
        # in this order a reader cannot miss a snapshot that moves from one to the other.
        for snapshot in (self._offered, self._current):
            if snapshot is not None and snapshot.stamp == stamp:
                self._current = snapshot
                return snapshot
        with self._catch_up_lock:
            if self._current.stamp != stamp:
                self._current, self._offered = self._caught_up(documents), None
            return self._current

    def _caught_up(self, documents: Documents) -> StoreSnapshot:
        """Make the snapshot of a store that was just opened, or that was changed elsewhere.

        Only the index's new files are read, and strays are dropped. Raise a FormatError if the
        index lacks the vector of any document.
        """
        earlier = self._current
        stamp = documents.stamp
        if self._folder and not self._saved_index():  # no index has been saved there
            index = BinaryIndex.empty(*documents.settings)
        else:
            index = earlier.index._fork(self._folder)  # with a folder, this loads its last commit
        # Matching attrs spare a comparison of all keys. On opening, when there is no earlier stamp,
        # the keys are compared in any case, so that damage is found.
        if earlier.stamp is not None and index.attrs == _agreement_attrs(index, stamp):
            return StoreSnapshot(stamp, index)
        keys = documents.keys()
        indexed = keys[:0] if index.ids is None else index.ids
        n_lacking = len(np.setdiff1d(keys, indexed))
        if n_lacking:
            raise FormatError(
                f"{n_lacking} documents of {self._database.path} are not in the index beside it; "
                "restore both from one backup"
            )
        strays = np.setdiff1d(indexed, keys)
        return StoreSnapshot(stamp, index.remove(strays), has_strays=len(strays) > 0)

    def change(
        self,
        outdated: Callable[[Documents], np.ndarray],
        new: list[Record] | None = None,
        vectors: np.ndarray = _NO_VECTORS,
    ) -> None:
        """Delete some documents and add others, as one atomic change.

        ``outdated(documents)`` returns the keys to delete, and is called while other writers are
        held off. `new` has the records to add, and `vectors` has one row for each of them.
        """
        # Random keys tell this index from any other store's, and from an older copy of itself.
        # Starting below 2⁶² leaves room for the consecutive keys in an int64.
        keys = secrets.randbits(62) + np.arange(len(vectors), dtype=np.int64)
        with self._not_nested(), self._change_lock, self._writer_turn():
            with self._database.transaction() as documents:
                before = self._snapshot_of(documents)
                old_keys = np.unique(outdated(documents))
            if not (len(keys) or len(old_keys) or before.has_strays):
                return
            index = before.index._fork()
            stamp = _new_stamp()
            if len(keys):
                index = _with_added(index, vectors, keys)
                # The old vectors must stay on disk until the database has dropped their documents.
                self._commit(index, None if len(old_keys) else stamp)
            # `remove` changes `index` in place, so the last commit below saves the removals.
            self._offered = after = StoreSnapshot(stamp, index.remove(old_keys))
            is_long = len(keys) + len(old_keys) >= _LONG_CHANGE_SHARE * len(before.index)
            with self._database.transaction(writes=True, is_long=is_long) as documents:
                documents.replace(old_keys, keys, new or [], stamp)
            self._current = after
            with suppress(OSError):  # the change is made, and strays do no harm
                self._commit(index, stamp)

    def _commit(self, index: BinaryIndex, stamp: int | None) -> None:
        """Save an index in the store's folder, if there is one.

        `stamp` names the state whose documents the index holds exactly. It is None if the index
        also has vectors that are about to be removed.
        """
        if self._folder:
            index.attrs = {} if stamp is None else _agreement_attrs(index, stamp)
            # This index has every document's vector, so overwriting can lose only strays.
            index.commit(self._folder.path, overwrite=True)


def _new_stamp() -> int:
    """Return a random stamp that fits SQLite's signed 64-bit integers."""
    return secrets.randbits(63)


def _agreement_attrs(index: BinaryIndex, stamp: int) -> dict[str, int]:
    """Return the attrs that mark a saved index as agreeing with the documents of this stamp.

    Other processes then need not compare every key. The counts expose a change that was made to the
    index alone: `n_added` counts all vectors ever added, so any addition raises it, and a removal
    without one lowers `n_rows`.
    """
    return {"stamp": stamp, "n_added": index.n_added, "n_rows": len(index)}


def _with_added(index: BinaryIndex, vectors: np.ndarray, keys: np.ndarray) -> BinaryIndex:
    """Add vectors under these keys, and return the index that has them.

    If neither a size of code nor a recall has been chosen, that is a new index, with a size to
    suit the vectors.
    """
    # An `n_bytes` of 0 means that no size was given, and that these are the first vectors.
    if index.n_bytes == 0 and index.tuning is None:
        default_bytes = vectors.shape[1] * _BITS_PER_DIMENSION // 8
        n_bytes = min(max(MIN_BYTES, default_bytes), MAX_BYTES)
        index = BinaryIndex.empty(n_bytes, index.metric)
    return index.add(vectors, keys)  # this codes the vectors, and may train a quantizer
