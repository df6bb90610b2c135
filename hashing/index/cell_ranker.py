"""The ranking of `build_index`: estimated distances from the real query to rows in cells."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hashing.codec.blockwise import map_blocks
from hashing.codec.cells import CellCodec, CellCodes, check_edges, check_size
from hashing.index.cell_segment import CellSegment
from hashing.index.ranker import Ranker
from hashing.io.archive import Arrays, expect
from hashing.qp.panels import PackedMatrix
from hashing.rows import Collection
from hashing.runtime.jit import frozen
from hashing.runtime.progress import Progress
from hashing.runtime.threads import spans
from hashing.search.cell_scan import ScaledCodes, scan_cells, signed_sums, squared_distances
from hashing.search.topk import Neighbors, merge, new_heaps, scan_in_parallel

_RUN_BYTES = 2**22  # of codes and their terms, which stay in cache while the queries take turns


class _Run(NamedTuple):
    """Slots ready to scan, and the decoder and cells that they belong to."""

    rows: ScaledCodes
    decoder: int
    cells: slice


class CellRanker(Ranker[CellSegment]):
    """For the metrics that are distances; see `Calibration` for its estimate."""

    name = "cells"
    block_rows = 2048

    def __init__(self, codec: CellCodec) -> None:
        super().__init__(codec.standardiser, codec.schema)
        self.codec = codec

    def empty(self) -> CellSegment:
        return self._segment(self._unfilled(0))

    def restore(self, arrays: Arrays) -> CellSegment:
        codes = expect(arrays, "codes", (None, self.codec.n_bytes), np.uint8)
        rows = expect(arrays, "rows", (len(codes),), np.uint32)
        edges = expect(arrays, "cell_edges", (len(self.codec.centres) + 1,), np.int64)
        slots = expect(arrays, "outside_slots", (None,), np.uint32)
        scales = expect(arrays, "outside_scales", (len(slots), 2), np.float32)
        check_edges("cell_edges", edges, len(codes))
        seen = np.zeros(len(rows), bool)
        seen[rows] = True
        if not seen.all():
            raise ValueError("rows must hold each row number once")
        if not np.array_equal(slots, np.flatnonzero(self.codec.is_outside(codes))):
            raise ValueError("outside_slots do not match the codes")
        return CellSegment(np.ascontiguousarray(codes), rows, edges, slots, scales)

    def code(self, standardised: np.ndarray) -> CellSegment:
        return self._segment(self.codec.encode(standardised))

    def encode(self, rows: Collection, n_jobs: int | None, progress: Progress) -> CellSegment:
        whole = self._unfilled(len(rows))  # filled in place, so that the codes are held once

        def fill(block: slice, standardised: np.ndarray) -> np.ndarray:
            whole.cells[block], whole.codes[block], outside = self.codec.encode(standardised)
            return outside

        outside = map_blocks(fill, rows, self.standardiser, self.block_rows, n_jobs, progress)
        return self._segment(whole._replace(outside=np.concatenate([whole.outside, *outside])))

    def decode(self, segment: CellSegment) -> np.ndarray:
        decoded = np.empty((len(segment), self.schema.width), np.float32)
        decoded[segment.slot_rows] = self.codec.decode(segment.in_slots(slice(0, len(segment))))
        return decoded

    def prepare(self, queries: Collection, n_jobs: int | None) -> np.ndarray:
        return check_size(self.standardiser.read(queries, slice(0, len(queries))))

    def scan(
        self, segment: CellSegment, queries: np.ndarray, k: int, n_jobs: int | None
    ) -> Neighbors:
        def scan_part(group: slice, slots: slice, k: int) -> Neighbors:
            heaps = new_heaps(group.stop - group.start, k, np.float32)
            self._offer(self._runs(segment, slots), queries[group], heaps)
            scores, rows = merge([heaps], k)
            return scores.astype(np.float64), rows - slots.start  # which is added back

        return scan_in_parallel(scan_part, len(queries), len(segment), k, np.float64, n_jobs)

    def scorer(self, segment: CellSegment) -> Callable[[np.ndarray], np.ndarray]:
        runs = list(self._runs(segment, slice(0, len(segment))))

        def scores_of(query: np.ndarray) -> np.ndarray:
            scores = np.empty(len(segment), np.float32)
            self._offer(iter(runs), query[None], new_heaps(0, 1, np.float32), scores)
            return scores

        return scores_of

    def _unfilled(self, n_rows: int) -> CellCodes:
        codes = np.empty((n_rows, self.codec.n_bytes), np.uint8)
        return CellCodes(np.empty(n_rows, np.uint32), codes, np.empty((0, 2), np.float32))

    def _segment(self, coded: CellCodes) -> CellSegment:
        return CellSegment.of(coded, self.codec.is_outside(coded.codes), len(self.codec.centres))

    def _offer(
        self,
        runs: Iterator[_Run],
        queries: np.ndarray,
        heaps: Neighbors,
        everything: np.ndarray | None = None,
    ) -> None:
        queries = frozen(queries[:, : self.schema.width], np.float32)
        cell_terms, slopes, decoder = self._cell_terms(queries), queries, None
        for run in runs:
            if run.decoder != decoder:
                decoder, slopes = run.decoder, self.codec.decoders[run.decoder].project(queries)
            scan_cells(run.rows, slopes, cell_terms[:, run.cells], heaps, everything)

    def _runs(self, segment: CellSegment, slots: slice) -> Iterator[_Run]:
        for decoder, (first, stop) in enumerate(pairwise(self.codec.decoder_edges)):
            edges = np.clip(segment.cell_edges[first : stop + 1], slots.start, slots.stop)
            for part in spans(int(edges[-1] - edges[0]), _RUN_BYTES // (self.codec.n_bytes + 12)):
                span = slice(edges[0] + part.start, edges[0] + part.stop)
                coded, cells = segment.in_slots(span), slice(first, stop)
                own_edges = np.clip(edges, span.start, span.stop) - span.start
                terms = self._row_terms(coded, own_edges, cells)
                codes, rows = frozen(coded.codes), frozen(segment.slot_rows[span])
                yield _Run(ScaledCodes(codes, rows, own_edges, *terms), decoder, cells)

    @cached_property
    def _projected_centres(self) -> np.ndarray:
        codec = self.codec
        runs = zip(codec.decoders, pairwise(codec.decoder_edges), strict=True)
        return np.vstack([each.project(codec.centres[start:stop]) for each, (start, stop) in runs])

    def _cell_terms(self, queries: np.ndarray) -> np.ndarray:
        squares = squared_distances(queries, frozen(self.codec.centres))
        return np.float32(self.codec.calibration.centre) * squares

    def _row_terms(
        self, coded: CellCodes, edges: np.ndarray, cells: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's factor of q·h and its bias. c·h is summed here, as storing it costs bytes."""
        (lengths, stretches), weights = self.codec.scales(coded), self.codec.calibration
        factors = np.float32(-2 * weights.cross) * stretches
        along_centre = signed_sums(frozen(coded.codes), edges, self._projected_centres[cells])
        return factors, np.float32(weights.own) * lengths * lengths - factors * along_centre


class InnerProductRanker(CellRanker):
    """Scores −(q·c + stretch·q·h), and puts back what standardising took from the rows.

    A prepared query is its direction, then its length and its product with the mean.
    """

    def prepare(self, queries: Collection, n_jobs: int | None) -> np.ndarray:
        frame = self.standardiser
        given = frame.metric.prepare_queries(queries.read(slice(None))) / frame.scale
        units = np.ldexp(1.0, np.frexp(np.abs(given).max(axis=1))[1])
        offsets = np.einsum("ij,j->i", given, frame.mean / frame.scale)
        return np.column_stack([given / units[:, None], units, offsets])

    def scan(
        self, segment: CellSegment, queries: np.ndarray, k: int, n_jobs: int | None
    ) -> Neighbors:
        scores, rows = super().scan(segment, queries, k, n_jobs)
        return scores * queries[:, -2:-1] - queries[:, -1:], rows

    @cached_property
    def _centre_products(self) -> PackedMatrix:
        return PackedMatrix(self.codec.centres)

    def _cell_terms(self, queries: np.ndarray) -> np.ndarray:
        return -self._centre_products(queries)

    def _row_terms(
        self, coded: CellCodes, edges: np.ndarray, cells: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        stretches = self.codec.scales(coded).stretch
        return -stretches, np.zeros(len(stretches), np.float32)


def cell_ranker(codec: CellCodec) -> CellRanker:
    """The one for the codec's metric."""
    return (InnerProductRanker if codec.standardiser.metric.is_inner_product else CellRanker)(codec)
