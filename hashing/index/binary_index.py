"""The index that users hold."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hashing.codec import CellCodec
from hashing.index.columns.column import Codes
from hashing.index.contents.contents import Contents
from hashing.index.contents.segment import coded
from hashing.index.given_ids import GivenIds, check_ids
from hashing.index.matching import RerankCheck
from hashing.index.rankers.ranker import Wish
from hashing.index.searching import Search, plain_nearest, wrong_count
from hashing.index.storage import coders
from hashing.index.storage.pickles import from_attributes
from hashing.index.storage.rows import MAPPED, describe_rows, restore_rows
from hashing.io.storage import archive
from hashing.rows import Vectors
from hashing.rows.on_demand import read_on_demand
from hashing.rows.selection import selected_rows
from hashing.runtime.arguments import check_integer
from hashing.runtime.forks import Lock, cached_property
from hashing.runtime.jit import frozen
from hashing.runtime.pickling import PickledByName
from hashing.runtime.progress import Progress, silent
from hashing.runtime.threads import thread_count
from hashing.search.topk import Neighbors

if TYPE_CHECKING:
    from typing_extensions import Self

    from hashing.models import HashingModel

_SHORTLIST_FACTOR = 10


class BinaryIndex(PickledByName):
    """Search over binary codes. Threads may search, add and remove at the same time.

    `build_index` makes one with cells (an IVF index) from vectors. This constructor takes a model.

    Parameters
    ----------
    model : HashingModel
        A fitted model. The index keeps its own copy, so refitting it later does no harm. The
        `origin` of another index also serves; a CellCodec brings its own ranking.
    ranking : {"hamming", "decoder"}, default "hamming"
        "hamming" compares codes. "decoder" stores the codes that reconstruct each vector best,
        and ranks by the distance from the real query to each decoded vector.
    residual_weight : float, default 0
        With "decoder", add this multiple of each row's own ‖x − f(z)‖² to its distance, since a
        badly reconstructed row is usually further than it seems. It costs no memory or search
        time, and 0.5 suits most data.
    n_jobs : int or None
        Threads; None uses every core.

    Attributes
    ----------
    ranker : Ranker
        Codes and ranks the rows.
    origin : HashingModel, SavedModel or CellCodec
        What the ranker was made from; `model` is always an estimator, or None.
    """

    def __init__(
        self,
        model: coders.Coder,
        ranking: str = "hamming",
        *,
        residual_weight: float = 0.0,
        n_jobs: int | None = None,
    ) -> None:
        thread_count(n_jobs, worthwhile=False)
        self.n_jobs = n_jobs
        self.origin = model if isinstance(model, CellCodec) else coders.check_model(model)
        self.ranker = coders.ranker_of(self.origin, ranking, residual_weight)
        self._contents = Contents.empty(self.ranker)
        self._lock, self._rerank_check = Lock(), RerankCheck()
        self._mapped: list[np.ndarray] = []  # rows may since have been copied out of them

    def __len__(self) -> int:
        """The rows that are left."""
        return len(self._contents)

    @cached_property
    def model(self) -> "HashingModel | None":
        """A copy of the model, which can change without harm; None for an index with cells."""
        return None if isinstance(self.origin, CellCodec) else coders.as_estimator(self.origin)

    @property
    def metric(self) -> str:
        return self.ranker.standardiser.metric.name

    @property
    def n_cells(self) -> int | None:
        """None for an index without cells."""
        return self.ranker.n_cells

    @property
    def n_bytes(self) -> int:
        """The bytes of one row's code, which is the width of `codes`. `nbytes` is for all rows."""
        return self.ranker.n_bytes

    @property
    def ranking(self) -> str:
        return self.ranker.name

    @property
    def residual_weight(self) -> float:
        return self.ranker.residual_weight

    @property
    def codes(self) -> np.ndarray:
        """(n, n_bytes) uint8 for the rows that are left, in the order added; read-only."""
        return frozen(self._tidied().codes())

    @property
    def ids(self) -> np.ndarray | None:
        """The user's id of each of those rows, or None if rows go by their numbers."""
        return None if (ids := self._contents.ids) is None else frozen(ids)

    @property
    def id_kind(self) -> str:
        """Whether the index has "integer", "text" or "no" ids."""
        return self._contents.id_kind

    @property
    def row_numbers(self) -> np.ndarray:
        """The number of each of those rows. It counts all rows added before it, removed or not."""
        segments = self._contents.segments
        return np.concatenate([each.numbers.at(each.live_positions()) for each in segments])

    @property
    def n_added(self) -> int:
        """All rows ever added, and so the number of the next."""
        return self._contents.n_added

    @property
    def nbytes(self) -> int:
        """The memory of all rows together, without the model or id strings. See also `n_bytes`."""
        return sum(segment.nbytes for segment in self._contents.segments)

    def segment(self) -> Codes:
        """The rows that are left, as the ranker keeps them."""
        return self._tidied().compacted().segments[0].codes

    def without_ids(self) -> "BinaryIndex":
        """An index of the present rows that goes by row numbers. It shares their memory."""
        index = BinaryIndex.__new__(BinaryIndex)
        vars(index).update(vars(self), _lock=Lock())
        index._contents = self._tidied().changed(lambda segment: replace(segment, ids=None))
        return index

    def add(
        self, X: Vectors, ids: GivenIds | None = None, *, progress: Progress = silent
    ) -> "Self":
        """Encode and append (n, d) vectors, or one of shape (d,).

        `ids` are n integers or strings in the rows' order, or one for one vector. Give them for
        every batch or for none.
        """
        rows = self.ranker.schema.rows(self.ranker.schema.as_matrix(X, "X"))
        if len(rows) == 0:
            return self
        checked = None if ids is None else check_ids(ids, len(rows))
        self._contents.check_ids_match(checked)  # before the work, and again under the lock
        segment = coded(self.ranker, rows, self.n_jobs, progress)
        with self._lock:
            self._contents = self._contents.extended(segment, checked)
        return self

    def remove(self, ids: GivenIds) -> "Self":
        """Remove all rows with these ids, or these row numbers if the index has no ids.

        Other rows keep their numbers. An unknown id is a ValueError, and nothing is removed.
        """
        listed = list(ids) if isinstance(ids, Iterator) else ids  # it may itself use this index
        with self._lock:
            self._contents = self._contents.without(listed)
        return self

    def search(
        self,
        Q: Vectors,
        k: int = 10,
        *,
        n_probe: int | None = None,
        allow: GivenIds | None = None,
        rerank: Vectors | None = None,
        shortlist: int | None = None,
    ) -> Neighbors:
        """The k best rows for each query, best first; ties go to the earlier row.

        Parameters
        ----------
        Q : array-like of shape (m, d), or (d,) for m = 1
        k : int, default 10
        n_probe : int, optional
            For an index with cells, scan only this many of the most promising, and more if they
            hold too few rows for k or for `rerank`'s shortlist. None scans them all.
        allow : integers or strings, optional
            Search only the rows with these ids, or row numbers. Unknown ones match nothing.
        rerank : array-like of shape (n_added, d), optional
            The vectors in the order added, removed ones too, by whose exact distance a shortlist
            is ordered. Only the shortlisted rows are read, so a memory map, an h5py data set or a
            dask.array will do. A few are tested against their codes, with a warning if they are
            plainly not the indexed ones.
        shortlist : int, optional
            The length of that list; ten times k by default. Without `rerank`, how many rows the
            first layer of long codes passes to the later ones; by default enough to lose almost
            nothing. Short codes have one layer, and are the same with any.

        Returns
        -------
        distances : ndarray of shape (m, min(k, n))
            For n allowed rows. Hamming distances are int32. Others are float64: squared
            Euclidean, 1 − cosine or −q·x, and estimates of those unless re-ranked.
        ids : ndarray of shape (m, min(k, n))
            The user's ids, or row numbers. There is no padding.
        """
        k = check_integer("k", k, 1)
        if n_probe is not None:
            n_probe = check_integer("n_probe", n_probe, 1)
            if self.ranker.n_cells is None:
                raise ValueError("n_probe needs an index with cells, which build_index makes")
        if shortlist is not None:
            shortlist = check_integer("shortlist", shortlist, k)
            if rerank is None and self.ranker.n_cells is None:
                raise ValueError(
                    "shortlist needs rerank, the original vectors, or an index with cells"
                )
        contents, wish = self._contents, Wish(k, n_probe, self.n_jobs, shortlist)
        if rerank is None and allow is None and (found := plain_nearest(contents, Q, wish)):
            return found
        search = self._search(contents, Q, allow)
        if rerank is None:
            return search.nearest(wish)
        vectors = read_on_demand(rerank, "rerank", self.ranker.schema.width)
        self.ranker.schema.check_names(vectors, "rerank")
        if not contents.n_added <= len(vectors) <= self.n_added:  # another thread may be adding
            raise wrong_count(vectors.names[0], len(vectors), self.n_added, len(self))
        length = _SHORTLIST_FACTOR * k if shortlist is None else shortlist
        return search.reranked(wish._replace(shortlist=None), vectors, length, self._rerank_check)

    def radius_search(
        self, Q: Vectors, radius: int, *, allow: GivenIds | None = None
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Distances and ids of all rows within a Hamming radius: one array of each per query."""
        return self._search(self._contents, Q, allow).within(radius, self.n_jobs)

    def reconstruct(self, rows: ArrayLike | slice) -> np.ndarray:
        """The decoded vectors of these row numbers, (n, d) float64 in the units of the data.

        A slice skips removed rows. To name one is an IndexError.
        """
        numbers = selected_rows(rows, self.n_added)
        vectors, is_live = self._contents.decoded(numbers)
        if not (isinstance(rows, slice) or is_live.all()):
            raise IndexError(f"row {numbers[~is_live][0]} has been removed")
        return vectors if is_live.all() else vectors[is_live]

    def verify(self) -> "Self":
        """Test the checksums of a mapped file, which reads it all. Damage raises a FormatError."""
        for array in self._mapped:
            archive.verify_mapped(array)
        return self

    def save(self, path: str | Path) -> None:
        """Write the model, codes and ids to one .npz file, atomically."""
        header, arrays = describe_rows(self.verify()._tidied().compacted())
        own_header, own_arrays = coders.describe_coder(self.origin)
        archive.write_archive(path, "index", header | own_header, arrays | own_arrays)

    @classmethod
    def load(cls, path: archive.Location, *, mmap: bool = False) -> "Self":
        """Read a file written by `save`. A damaged or newer one raises a FormatError.

        With `mmap`, codes and ids stay in the file until a search reads them, and processes share
        their pages. Only `verify`, saving and pickling then test their checksums.
        """
        with archive.read_archive(path, "index", mapped=MAPPED if mmap else ()) as (header, arrays):
            return cls.restore(header, arrays)

    @classmethod
    def restore(cls, header: archive.Header, arrays: archive.Arrays) -> "Self":
        """From the content of such a file."""
        index = cls.__new__(cls)
        index._restore(coders.restore_coder(header, arrays), header, arrays)
        return index

    def _search(self, contents: Contents, Q: Vectors, allow: GivenIds | None) -> Search:
        allowed = None if allow is None else contents.selection(allow, "allow")
        return Search(contents, self.ranker.schema.queries(Q), allowed)

    def _tidied(self) -> Contents:
        """The contents, compacted for good unless that would bring a mapped file into memory."""
        with self._lock:
            if not any(segment.is_mapped for segment in self._contents.segments):
                self._contents = self._contents.compacted()
            return self._contents

    def _restore(self, coder: coders.Coder, header: archive.Header, arrays: archive.Arrays) -> None:
        weight = header["residual_weight"]
        BinaryIndex.__init__(self, coder, header["ranking"], residual_weight=weight)
        self._contents = restore_rows(self.ranker, header, arrays)
        self._mapped = list(filter(archive.is_mapped, arrays.values()))

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("ranker", "model", "_contents", "_lock", "_rerank_check", "_mapped")
        attributes = {name: value for name, value in vars(self).items() if name not in rebuilt}
        header, arrays = describe_rows(self.verify()._tidied().compacted())
        return {**archive.pickle_state(header, arrays), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "format_version" in state else from_attributes(state)
        self._restore(state["attributes"]["origin"], *archive.unpickle_state(state))
        vars(self).update(state["attributes"])
