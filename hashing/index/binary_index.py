"""The index that users hold."""

import threading
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hashing.codec import CellCodec
from hashing.index import origin
from hashing.index.cell_ranker import cell_ranker
from hashing.index.contents import Contents
from hashing.index.ids import check_ids, describe_ids, restore_ids
from hashing.index.model_rankers import HammingRanker, model_ranker
from hashing.index.ranker import Ranker
from hashing.index.segment import Segment
from hashing.io.archive import (
    Arrays,
    Header,
    pickle_state,
    read_archive,
    unpickle_state,
    write_archive,
)
from hashing.rows import Collection, Vectors, as_collection
from hashing.rows.chunked import for_each_part
from hashing.runtime.arguments import check_integer
from hashing.runtime.jit import frozen
from hashing.runtime.pickling import PickledByName
from hashing.runtime.progress import Progress, silent
from hashing.runtime.threads import spans
from hashing.search.hamming import hamming_radius_search
from hashing.search.rerank import rerank as rerank_exactly
from hashing.search.topk import Neighbors, stack

if TYPE_CHECKING:
    from typing_extensions import Self

    from hashing.models import HashingModel

_SHORTLIST_FACTOR = 10
_QUERY_VALUES = 2**24  # held at once


class BinaryIndex(PickledByName):
    """Exhaustive search over binary codes. Threads may search, and add, at the same time.

    `build_index` makes one with cells, straight from vectors. This constructor takes a model.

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
        model: origin.Origin,
        ranking: str = "hamming",
        *,
        residual_weight: float = 0.0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_jobs = n_jobs
        self.origin: origin.Origin
        self.ranker: Ranker[Any]
        if isinstance(model, CellCodec):
            self.origin, self.ranker = model, cell_ranker(model)
        else:
            self.origin = origin.check_model(model)
            self.ranker = model_ranker(model.codec_, ranking, residual_weight)
        self._contents = Contents.of(self.ranker.empty())
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._contents)

    @cached_property
    def model(self) -> "HashingModel | None":
        """A copy of the model, which can change without harm; None for an index with cells."""
        return None if isinstance(self.origin, CellCodec) else origin.as_estimator(self.origin)

    @property
    def metric(self) -> str:
        return self.ranker.standardiser.metric.name

    @property
    def n_cells(self) -> int | None:
        """None for an index without cells."""
        return len(self.origin.centres) if isinstance(self.origin, CellCodec) else None

    @property
    def n_bytes(self) -> int:
        """The width of `codes`."""
        return self.ranker.empty().codes.shape[1]

    @property
    def ranking(self) -> str:
        return self.ranker.name

    @property
    def residual_weight(self) -> float:
        return self.ranker.residual_weight

    @property
    def codes(self) -> np.ndarray:
        """(n, n_bytes) uint8 in the order added, read-only."""
        return frozen(self.segment().codes)

    @property
    def ids(self) -> np.ndarray | None:
        """The user's id of each row, or None if rows go by their position."""
        return self._contents.ids

    @property
    def nbytes(self) -> int:
        """Size of all that is held for the rows; not of the model or of id strings."""
        return self._contents.nbytes

    def segment(self) -> Segment:
        """All rows as the ranker keeps them."""
        return self._compacted().segments[0]

    def add(
        self, X: Vectors, ids: Iterable[int | str] | None = None, *, progress: Progress = silent
    ) -> "Self":
        """Encode and append (n, d) vectors. `ids` are n integers or strings: give all or none."""
        rows = self.ranker.schema.rows(X)
        if len(rows) == 0:
            return self
        checked = None if ids is None else check_ids(ids, len(rows))
        self._contents.check_ids_match(checked)  # before the work, and again under the lock
        parts = for_each_part(rows, self.ranker.encode, self.n_jobs, progress)
        segment = self.ranker.empty().join([part for _, part in parts])
        with self._lock:
            self._contents = self._contents.extended(segment, checked)
        return self

    def search(
        self,
        Q: Vectors,
        k: int = 10,
        *,
        rerank: Vectors | None = None,
        shortlist: int | None = None,
    ) -> Neighbors:
        """The k best rows for each query, best first; ties go to the earlier row.

        Parameters
        ----------
        Q : array-like of shape (m, d)
        k : int, default 10
        rerank : array-like of shape (n, d), optional
            The vectors in the order added, by whose exact distance a shortlist is ordered. Only
            the shortlisted rows are read, so a memory map will do.
        shortlist : int, optional
            The length of that list; 10 × k by default.

        Returns
        -------
        distances : ndarray of shape (m, min(k, n))
            Hamming distances are int32. Others are float64: squared Euclidean, 1 − cosine or
            −q·x, and estimates of those unless re-ranked.
        ids : ndarray of shape (m, min(k, n))
            The user's ids, or row numbers. There is no padding.
        """
        k = check_integer("k", k, 1)
        contents, queries = self._contents, self.ranker.schema.collection(Q, "Q")
        if rerank is None:
            if shortlist is not None:
                raise ValueError("shortlist needs rerank, the original vectors")
            scores, rows = self._rank(contents, queries, k)
            return self.ranker.distances(scores), contents.ids_of(rows)
        vectors = as_collection(rerank, "rerank", queries.shape[1])
        if not len(contents) <= len(vectors) <= len(self):
            raise ValueError(
                f"{vectors.names[0]} has {len(vectors)} rows, but the index has {len(self)}"
            )
        length = _SHORTLIST_FACTOR * k if shortlist is None else shortlist
        _, rows = self._rank(contents, queries, check_integer("shortlist", length, k))
        frame = self.ranker.standardiser
        distances, rows = rerank_exactly(
            vectors, queries.read(slice(None)), rows, k, frame.metric, frame.scale, self.n_jobs
        )
        return distances, contents.ids_of(rows)

    def radius_search(self, Q: Vectors, radius: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Distances and ids of all rows within a Hamming radius: one array of each per query."""
        if not isinstance(self.ranker, HammingRanker):
            raise ValueError("radius search needs an index with ranking='hamming'")
        contents = self._compacted()
        asked = self.ranker.prepare(self.ranker.schema.collection(Q, "Q"), self.n_jobs)
        distances, rows = hamming_radius_search(
            contents.segments[0].codes, asked, radius, n_jobs=self.n_jobs
        )
        return distances, [contents.ids_of(found) for found in rows]

    def reconstruct(self, rows: ArrayLike | slice) -> np.ndarray:
        """The decoded vectors at the given positions, (n, d) float64 in the units of the data."""
        segment = self.segment()
        chosen = segment.take(_positions(rows, len(segment)))
        return self.ranker.standardiser.undo(self.ranker.decode(chosen))

    def save(self, path: str | Path) -> None:
        """Write the model, codes and ids to one .npz file, atomically."""
        header, arrays = self._describe_rows()
        own_header, own_arrays = origin.describe(self.origin)
        write_archive(path, "index", header | own_header, arrays | own_arrays)

    @classmethod
    def load(cls, path: str | Path) -> "Self":
        """Read a file written by `save`. A damaged or newer one raises a FormatError."""
        with read_archive(path, "index") as (header, arrays):
            return cls.restore(header, arrays)

    @classmethod
    def restore(cls, header: Header, arrays: Arrays) -> "Self":
        """From the content of such a file."""
        index = cls.__new__(cls)
        index._restore(origin.restore(header, arrays), header, arrays)
        return index

    def _compacted(self) -> Contents[Any]:
        with self._lock:
            self._contents = self._contents.compacted()
            return self._contents

    def _rank(self, contents: Contents[Any], queries: Collection, k: int) -> Neighbors:
        batches = spans(len(queries), _QUERY_VALUES // queries.shape[1])
        parts = [queries.window(batch) for batch in batches] if len(batches) > 1 else [queries]
        prepared = (self.ranker.prepare(part, self.n_jobs) for part in parts)
        return stack([contents.best(self.ranker, each, k, self.n_jobs) for each in prepared])

    def _describe_rows(self) -> tuple[Header, Arrays]:
        contents = self._compacted()
        kind, id_arrays = describe_ids(contents.ids)
        header = {"ranking": self.ranking, "residual_weight": self.residual_weight, "ids": kind}
        return header, contents.segments[0].arrays() | id_arrays

    def _restore(self, model: origin.Origin, header: Header, arrays: Arrays) -> None:
        BinaryIndex.__init__(
            self, model, header["ranking"], residual_weight=header["residual_weight"]
        )
        segment = self.ranker.restore(arrays)
        self._contents = Contents.of(segment, restore_ids(header["ids"], arrays, len(segment)))

    def __getstate__(self) -> dict[str, object]:
        rebuilt = ("ranker", "model", "_contents", "_lock")
        attributes = {name: value for name, value in vars(self).items() if name not in rebuilt}
        return {**pickle_state(*self._describe_rows()), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "format_version" in state else _from_attributes(state)
        self._restore(state["attributes"]["origin"], *unpickle_state(state))
        vars(self).update(state["attributes"])


def _positions(rows: ArrayLike | slice, n_rows: int) -> np.ndarray:
    """What NumPy would select, without an array as long as the index."""
    if isinstance(rows, slice):
        return np.arange(*rows.indices(n_rows))
    np.broadcast_to(0, n_rows)[rows]  # type: ignore[index]  # raises NumPy's own IndexError
    chosen = np.atleast_1d(rows)
    return np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.int64) % n_rows


def _from_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 pickled the attributes themselves."""
    attributes = {n: v for n, v in state.items() if n not in ("_coder", "_scan", "_lock")}
    codes, norms, ids = (column.rows for column in attributes.pop("_contents"))
    header = {name: attributes.pop(name) for name in ("ranking", "residual_weight")}
    header["ids"], id_arrays = describe_ids(ids if len(ids) else None)
    attributes["origin"] = attributes.pop("model")
    arrays = {"codes": codes, "norms": norms, **id_arrays}
    return {"format_version": 1, "header": header, "arrays": arrays, "attributes": attributes}
