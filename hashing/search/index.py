"""An index: a model, the codes of a collection, and search with real vectors."""

import threading
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from hashing.io.archive import expect, read_archive, write_archive
from hashing.models import HashingModel
from hashing.models.saving import describe, restore
from hashing.rows import Collection, as_collection, is_dask
from hashing.rows.chunked import for_each_chunk
from hashing.runtime.arguments import check_choice, check_integer
from hashing.runtime.progress import Progress, silent
from hashing.search.decoder_scan import DecoderScan, check_ranking
from hashing.search.hamming import hamming_radius_search, hamming_search
from hashing.search.rerank import rerank as rerank_exactly
from hashing.search.storage import Column, check_ids, ids_as_arrays, ids_from_arrays
from hashing.search.topk import Neighbors
from hashing.training.coder import Coder

_SHORTLIST_FACTOR = 10


class _Contents(NamedTuple):
    """Replaced whole by `add`, so that a search always sees one consistent state."""

    codes: Column
    norms: Column  # empty unless the ranking is "decoder"
    ids: Column  # empty unless the user gave ids


def _encode(
    coder: Coder,
    ranking: str,
    residual_weight: float,
    rows: Collection,
    n_jobs: int | None,
    progress: Progress = silent,
) -> tuple[np.ndarray, np.ndarray]:
    """The codes to store, and their cached norms if the ranking needs any."""
    if ranking == "hamming":
        return coder.encode(rows, n_jobs, progress), np.empty(0, np.float32)
    codes = coder.fit_codes(rows, n_jobs, progress)
    norms = DecoderScan(*coder.free_decoder).norms(codes)
    if residual_weight:
        norms += residual_weight * coder.misfits(rows, codes, True, n_jobs)
    return codes, norms


class BinaryIndex:
    """Exhaustive search over binary codes. Threads may search, and add, at the same time.

    Parameters
    ----------
    model : a fitted model. The index keeps its own copy, so refitting it later does no harm.
    ranking : "hamming" compares codes. "decoder" stores the codes that reconstruct each vector
        best, and ranks by the distance from the real query to each decoded vector.
    residual_weight : with "decoder", add this multiple of each row's own ‖x − f(z)‖² to its
        distance, since a badly reconstructed row is usually further than it seems. It costs no
        memory or search time, and 0.5 suits most data.
    n_jobs : threads; None uses every core.
    """

    def __init__(
        self,
        model: HashingModel,
        ranking: str = "hamming",
        *,
        residual_weight: float = 0.0,
        n_jobs: int | None = None,
    ) -> None:
        if not isinstance(model, HashingModel):
            raise TypeError(f"model must be a fitted hashing model, not {type(model).__name__}")
        check_is_fitted(model)
        self.model, self.n_jobs = copy(model), n_jobs
        self.ranking, self.residual_weight = ranking, check_ranking(ranking, residual_weight)
        self._coder = model.coder_
        self._scan = DecoderScan(*self._coder.free_decoder)
        self._lock = threading.Lock()
        self._contents = _Contents(
            Column.of(np.empty((0, -(-model.n_bits_ // 8)), np.uint8)),
            Column.of(np.empty(0, np.float32)),
            Column.of(np.empty(0, np.int64)),
        )

    def __len__(self) -> int:
        return self._contents.codes.size

    def __getstate__(self) -> dict[str, Any]:
        contents = _Contents(*(Column.of(column.rows) for column in self._contents))
        return {**vars(self), "_contents": contents, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def codes(self) -> np.ndarray:
        """(n, n_bytes) uint8, read-only."""
        return self._contents.codes.rows

    @property
    def ids(self) -> np.ndarray | None:
        """The user's id of each row, or None if rows go by their position."""
        ids = self._contents.ids
        return ids.rows if ids.size else None

    @property
    def nbytes(self) -> int:
        """Size of the codes, cached norms and id array; not of the model or of id strings."""
        return sum(column.rows.nbytes for column in self._contents)

    def add(self, X: Any, ids: Any = None, *, progress: Progress = silent) -> "BinaryIndex":
        """Encode and append (n, d) vectors. `ids` are n integers or strings: give all or none."""
        rows = self.model._rows(X)
        if rows.shape[0] == 0:
            return self
        ids = None if ids is None else check_ids(ids, rows.shape[0])
        self._check_kind_of(ids)
        encode = partial(_encode, self._coder, self.ranking, self.residual_weight)
        if is_dask(rows):
            parts = zip(*(part for _, part in for_each_chunk(rows, encode)), strict=True)
            codes, norms = map(np.concatenate, parts)
        else:
            codes, norms = encode(rows, self.n_jobs, progress)
        self._append(codes, norms, ids)
        return self

    def _check_kind_of(self, ids: np.ndarray | None) -> None:
        held, given = _kind_of(self.ids), _kind_of(ids)
        if len(self) and held != given:
            raise ValueError(f"the index has {held} ids, but this batch has {given} ids")

    def _append(self, codes: np.ndarray, norms: np.ndarray, ids: np.ndarray | None) -> None:
        with self._lock:
            self._check_kind_of(ids)
            pairs = zip(self._contents, (codes, norms, ids), strict=True)
            self._contents = _Contents(*(c if new is None else c.extended(new) for c, new in pairs))

    def search(
        self, Q: Any, k: int = 10, *, rerank: Any = None, shortlist: int | None = None
    ) -> Neighbors:
        """The k best rows for each of the (m, d) queries, best first; ties go to the earlier row.

        With `rerank`, the (n, d) vectors in the order added, the best `shortlist` rows (10k by
        default) are ordered by their exact distance. Only those rows are read, so a memory map
        will do.

        Returns
        -------
        distances : (m, min(k, n)). Hamming distances are int32. Decoded and exact ones are
            float64: squared Euclidean, or 1 − cosine.
        ids : (m, min(k, n)) the user's ids, or row numbers. There is no padding.
        """
        k = check_integer("k", k, 1)
        contents, queries, scale = self._contents, self._queries(Q), self._coder.standardiser.scale
        if rerank is None:
            if shortlist is not None:
                raise ValueError("shortlist needs rerank, the original vectors")
            distances, rows = self._rank(contents, queries, k)
        else:
            vectors = as_collection(rerank, "rerank", queries.shape[1])
            if len(vectors) < contents.codes.size or len(vectors) > len(self):
                raise ValueError(
                    f"{vectors.names[0]} has {len(vectors)} rows, but the index has {len(self)}"
                )
            length = _SHORTLIST_FACTOR * k if shortlist is None else shortlist
            rows = self._rank(contents, queries, check_integer("shortlist", length, k))[1]
            scale = float(np.ldexp(1.0, np.frexp(scale)[1]))  # a power of two keeps ties exact
            metric, dense = self._coder.standardiser.metric, queries.read(slice(None))
            distances, rows = rerank_exactly(vectors, dense, rows, k, metric, scale, self.n_jobs)
        if distances.dtype.kind == "f":
            with np.errstate(over="ignore"):
                distances = distances * scale * scale
            distances /= 2 if self._coder.standardiser.metric == "cosine" else 1
        return distances, contents.ids.rows[rows] if contents.ids.size else rows

    def radius_search(self, Q: Any, radius: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Distances and ids of all rows within a Hamming radius: one array of each per query."""
        if self.ranking != "hamming":
            raise ValueError("radius search needs an index with ranking='hamming'")
        contents, codes = self._contents, self._coder.encode(self._queries(Q), self.n_jobs)
        distances, rows = hamming_radius_search(
            contents.codes.rows, codes, radius, n_jobs=self.n_jobs
        )
        return distances, [contents.ids.rows[r] for r in rows] if contents.ids.size else rows

    def reconstruct(self, rows: Any) -> np.ndarray:
        """The decoded vectors at the given positions, in the units of the data."""
        coder = self._coder
        bits = np.unpackbits(np.atleast_2d(self.codes[rows]), axis=1, count=coder.n_bits)
        decoder = coder.free_decoder if self.ranking == "decoder" else coder.decoder
        return coder.standardiser.undo(decoder(bits))

    def _queries(self, Q: Any) -> Collection:
        return as_collection(self.model._rows(Q, name="Q"), "Q")

    def _rank(self, contents: _Contents, queries: Collection, k: int) -> Neighbors:
        if self.ranking == "hamming":
            codes = self._coder.encode(queries, self.n_jobs)
            return hamming_search(contents.codes.rows, codes, k, n_jobs=self.n_jobs)
        codes, norms = contents.codes.rows, contents.norms.rows
        found = [
            self._scan.search(codes, norms, self._coder.standardise(queries, block), k, self.n_jobs)
            for block in queries.blocks() or [slice(0, 0)]
        ]
        return np.vstack([part[0] for part in found]), np.vstack([part[1] for part in found])

    def save(self, path: str | Path) -> None:
        """Write the model, codes and ids to one .npz file, atomically."""
        contents = self._contents
        ids = contents.ids.rows if contents.ids.size else None
        arrays = {"codes": contents.codes.rows, "norms": contents.norms.rows}
        arrays.update({} if ids is None else ids_as_arrays(ids))
        header = {
            "model": describe(self.model, arrays),
            "ranking": self.ranking,
            "residual_weight": self.residual_weight,
            "ids": _kind_of(ids),
        }
        write_archive(path, "index", header, arrays)

    @classmethod
    def load(cls, path: str | Path) -> "BinaryIndex":
        """Read a file written by `save`. A damaged or newer one raises a FormatError."""
        with read_archive(path, "index") as (header, arrays):
            return cls._restore(header, arrays)

    @classmethod
    def _restore(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "BinaryIndex":
        model = restore(header["model"], arrays)
        index = cls(model, header["ranking"], residual_weight=header["residual_weight"])
        codes = expect(arrays, "codes", (None, index.codes.shape[1]), np.uint8)
        norms = expect(arrays, "norms", (len(codes) * (index.ranking == "decoder"),), np.float32)
        kind = check_choice("ids", header["ids"], ("no", "integer", "text"))
        ids = None if kind == "no" else ids_from_arrays(arrays, kind, len(codes))
        index._append(codes, norms, ids)
        return index


def _kind_of(ids: np.ndarray | None) -> str:
    return "no" if ids is None else "text" if ids.dtype == object else "integer"
