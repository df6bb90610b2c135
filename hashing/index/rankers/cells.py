"""The ranking of `build_index` (IVF): estimated distances from the real query to rows in cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hashing.codec.blockwise import map_blocks
from hashing.codec.cells.codec import CellCodec, CellCodes, check_size
from hashing.index.columns.inverted_lists import InvertedLists
from hashing.index.rankers.candidates import Candidates
from hashing.index.rankers.ranker import Ranker, Wish
from hashing.io.errors import FormatError
from hashing.io.storage.archive import Arrays
from hashing.rows import Collection
from hashing.runtime.jit import aligned, frozen
from hashing.runtime.products import as_tiles, products
from hashing.runtime.progress import Progress
from hashing.runtime.spans import ceil_div, even_spans
from hashing.runtime.threads import thread_count, thread_map
from hashing.search.cells.scan import scan_cells
from hashing.search.cells.scores import Cells, plan_search, score_all
from hashing.search.cells.signed_sums import SLOPE_PADDING
from hashing.search.topk import Neighbors, merge, new_heaps, sort_heaps, stack

_GROUP_QUERIES = 512  # their slopes and heaps stay in cache while the cells take turns
_INLINE_BYTES = 2**23  # of codes read; a scan this small gains nothing from starting a thread


class CellRanker(Ranker[InvertedLists]):
    """For the metrics that are distances; see `Calibration` for its estimate."""

    name = "cells"
    block_rows = 2048
    n_cells: int

    def __init__(self, codec: CellCodec) -> None:
        super().__init__(codec.standardiser, codec.schema)
        self.codec, self.n_bytes, self.n_cells = codec, codec.n_bytes, len(codec.centres)

    def empty(self) -> InvertedLists:
        return InvertedLists.empty(self.n_bytes, self.n_cells)

    def restore(self, arrays: Arrays) -> InvertedLists:
        return InvertedLists.restore(arrays, self.codec)

    def code(self, standardised: np.ndarray) -> InvertedLists:
        return self._lists(self.codec.encode(standardised))

    def encode(self, rows: Collection, n_jobs: int | None, progress: Progress) -> InvertedLists:
        whole = self._unfilled(len(rows))  # filled in place, so that the codes are held once

        def fill(block: slice, standardised: np.ndarray) -> np.ndarray:
            whole.cells[block], whole.codes[block], outside = self.codec.encode(standardised)
            return outside

        outside = map_blocks(fill, rows, self.standardiser, self.block_rows, n_jobs, progress)
        return self._lists(whole._replace(outside=np.concatenate([whole.outside, *outside])))

    def decode(self, stored: InvertedLists) -> np.ndarray:
        decoded = np.empty((len(stored), self.schema.width), np.float32)
        decoded[stored.positions] = self.codec.decode(stored.in_slots())
        return decoded

    def prepare(self, queries: Collection, n_jobs: int | None) -> np.ndarray:
        return check_size(self.standardiser.read(queries, slice(0, len(queries))))

    def best(
        self, candidates: Candidates[InvertedLists], queries: np.ndarray, wish: Wish
    ) -> Neighbors:
        k, n_probe = min(wish.k, candidates.count), min(wish.n_probe or self.n_cells, self.n_cells)
        if k == 0 or len(queries) == 0:
            return new_heaps(len(queries), k, np.float64)
        scanned = candidates.n_stored * n_probe // self.n_cells * self.n_bytes
        work = len(queries) * (scanned + self.codec.centres.nbytes)
        n_threads = thread_count(wish.n_jobs, work > _INLINE_BYTES)
        if len(queries) < n_threads or (n_threads == 1 and len(queries) <= _GROUP_QUERIES):
            scores, positions = self._search(candidates, queries, k, n_probe, n_threads)
        else:
            groups = even_spans(
                len(queries), n_threads * ceil_div(len(queries), n_threads * _GROUP_QUERIES)
            )
            scores, positions = stack(
                thread_map(
                    lambda g: self._search(candidates, queries[g], k, n_probe, 1), groups, n_threads
                )
            )
        if positions.max() >= candidates.n_stored:  # a mapped file's rows are unchecked until now
            raise FormatError("the index file is damaged: it names a row that it does not have")
        return scores.astype(np.float64), positions

    def scorer(self, stored: InvertedLists) -> Callable[[np.ndarray], np.ndarray]:
        counts = frozen(np.diff(stored.cell_edges), np.uint32)

        def scores_of(query: np.ndarray) -> np.ndarray:
            scores = np.empty(len(stored), np.float32)
            plan = plan_search(self._cells, self._vectors(query[None]), counts, 1, 1)
            scores[stored.positions] = score_all(stored.slots, self._cells, plan)
            return scores

        return scores_of

    def _search(
        self,
        candidates: Candidates[InvertedLists],
        queries: np.ndarray,
        k: int,
        n_probe: int,
        n_threads: int,
    ) -> Neighbors:
        """One group of queries, whose threads share out the rows."""
        plan = plan_search(self._cells, self._vectors(queries), candidates.cell_counts, n_probe, k)

        def scan(thread: int) -> Neighbors:
            heaps, share = new_heaps(len(queries), k, np.float32), (thread, n_threads)
            for stored, first, allowed in candidates.parts:
                scan_cells(stored.slots, self._cells, plan, allowed, first, share, heaps)
            sort_heaps(*heaps)
            return heaps

        return (
            scan(0) if n_threads == 1 else merge(thread_map(scan, range(n_threads), n_threads), k)
        )

    def _unfilled(self, n_rows: int) -> CellCodes:
        codes = np.empty((n_rows, self.codec.n_bytes), np.uint8)
        return CellCodes(np.empty(n_rows, np.uint32), codes, np.empty((0, 2), np.float32))

    def _lists(self, coded: CellCodes) -> InvertedLists:
        return InvertedLists.of(coded, self.codec.is_outside(coded.codes), len(self.codec.centres))

    @cached_property
    def _cells(self) -> Cells:
        return _as_cells(self.codec)

    def _vectors(self, queries: np.ndarray) -> np.ndarray:
        """The part of prepared queries that the scan takes."""
        return frozen(queries)


class InnerProductRanker(CellRanker):
    """Scores −(q·c + stretch·q·h), and puts back what standardising took from the rows.

    A prepared query is its direction, then its length and its product with the mean.
    """

    def prepare(self, queries: Collection, n_jobs: int | None) -> np.ndarray:
        standardiser = self.standardiser
        given = standardiser.metric.prepare_queries(queries.read(slice(None))) / standardiser.scale
        units = np.ldexp(1.0, np.frexp(np.abs(given).max(axis=1))[1])
        offsets = np.einsum("ij,j->i", given, standardiser.mean / standardiser.scale)
        return np.column_stack([given / units[:, None], units, offsets])

    def best(
        self, candidates: Candidates[InvertedLists], queries: np.ndarray, wish: Wish
    ) -> Neighbors:
        scores, positions = super().best(candidates, queries, wish)
        return scores * queries[:, -2:-1] - queries[:, -1:], positions

    def _vectors(self, queries: np.ndarray) -> np.ndarray:
        return frozen(queries[:, :-2], np.float32)


def _as_cells(codec: CellCodec) -> Cells:
    n_slopes = SLOPE_PADDING * ceil_div(8 * codec.sign_bytes, SLOPE_PADDING)
    padding = ((0, n_slopes - 8 * codec.sign_bytes), (0, 0))
    tiles = as_tiles(np.vstack([np.pad(each.weights, padding) for each in codec.decoders]))
    firsts = np.repeat(n_slopes * np.arange(len(codec.decoders)), np.diff(codec.decoder_edges))
    slopes, is_inner_product = (
        aligned((len(firsts), n_slopes)),
        codec.standardiser.metric.is_inner_product,
    )
    if is_inner_product:
        slopes[:], (centre, own, cross) = 0, (-1.0, 0.0, -1.0)
    else:
        columns = firsts[:, None] + np.arange(n_slopes)
        slopes[:] = np.take_along_axis(products(frozen(codec.centres), tiles), columns, axis=1)
        centre, own, cross = (
            codec.calibration.centre,
            codec.calibration.own,
            -2 * codec.calibration.cross,
        )
    return Cells(
        is_inner_product=is_inner_product,
        centre_tiles=as_tiles(codec.centres),
        decoder_tiles=tiles,
        slopes=frozen(slopes),
        first_slopes=frozen(firsts),
        radii=frozen(codec.radii),
        scale_factors=frozen(codec.scale_tables.factors),
        sign_bytes=codec.sign_bytes,
        centre=np.float32(centre),
        own=np.float32(own),
        cross=np.float32(cross),
    )


def cell_ranker(codec: CellCodec) -> CellRanker:
    """The one for the codec's metric."""
    return (InnerProductRanker if codec.standardiser.metric.is_inner_product else CellRanker)(codec)
