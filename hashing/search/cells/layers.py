"""A query's slopes under a layered decoder, and ordering a shortlist by whole codes."""

from typing import NamedTuple

import numpy as np

from hashing.runtime.byte_products import byte_products
from hashing.runtime.jit import exact_kernel, lean_helper, lean_kernel
from hashing.runtime.simd import prefetch
from hashing.search.cells.scores import Cells, Plan, Slots, first_at_least, score_slot
from hashing.search.topk import replace_worst

_LINE_BYTES = 64


class Projection(NamedTuple):
    """A layered decoder as queries need it. Coordinates are the axes' lanes, then the tail."""

    axis_tiles: np.ndarray
    tail_tiles: np.ndarray  # the axes transposed; empty without a tail
    squared_scales: np.ndarray  # (the axes' lanes,) float32
    components: np.ndarray  # (n_blocks × 128,) uint32
    gains: np.ndarray  # (n_blocks × 128,) float32, which include the axes' scales
    rotation_tiles: np.ndarray
    n_bits: int
    centres: np.ndarray  # (n_cells, d) float32; empty for an inner product


@exact_kernel
def layered_slopes(
    model: Projection, cell_slopes: np.ndarray, queries: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """(m, n_blocks × 128) float32.

    Only a query's offset from its nearest centre goes through the integer products, so their
    rounding stays small beside its distances, however far that cell lies from the others.
    """
    n_queries, width = queries.shape
    offsets, nearest = np.empty((n_queries, width), np.float32), np.empty(n_queries, np.int64)
    for query in range(n_queries):
        cell = nearest[query] = _least(terms[query], len(model.centres))
        for i in range(width):
            centre = model.centres[cell, i] if len(model.centres) else np.float32(0)
            offsets[query, i] = queries[query, i] - centre
    along = byte_products(offsets, model.axis_tiles)
    n_lanes, tail = along.shape[1], offsets
    if len(model.tail_tiles):
        scaled = np.empty((n_queries, 2 * model.tail_tiles.shape[1]), np.float32)
        for query in range(n_queries):
            for i in range(scaled.shape[1]):
                scaled[query, i] = along[query, i] * model.squared_scales[i]
        spanned = byte_products(scaled, model.tail_tiles)
        for query in range(n_queries):
            for i in range(width):
                tail[query, i] -= spanned[query, i]
    dealt, own = np.empty(len(model.gains), np.float32), np.empty(n_lanes + width, np.float32)
    slopes = np.empty((n_queries, len(dealt)), np.float32)
    for query in range(n_queries):
        for i in range(n_lanes):
            own[i] = along[query, i]
        for i in range(width):
            own[np.uint64(n_lanes + i)] = tail[query, i]
        for i in range(len(dealt)):
            dealt[i] = own[model.components[i]] * model.gains[i]
        blocks = dealt.reshape(-1, 2 * model.rotation_tiles.shape[1])
        turned = byte_products(blocks, model.rotation_tiles).reshape(-1)
        for i in range(len(dealt)):
            slope = turned[i] + cell_slopes[nearest[query], i]
            slopes[query, i] = slope if i < model.n_bits else np.float32(0)
    return slopes


@lean_helper
def _least(values: np.ndarray, count: int) -> int:
    place, least = 0, np.float32(np.inf)
    for i in range(count):
        if values[i] < least:
            place, least = i, values[i]
    return place


@lean_kernel
def order_shortlists(
    slots: Slots,
    cells: Cells,
    plan: Plan,
    first_row: int,
    shortlists: tuple[np.ndarray, np.ndarray],
    heaps: tuple[np.ndarray, np.ndarray],
) -> None:
    """Offer the heaps those of the listed slots that are this segment's, by their whole codes."""
    (estimates, listed), (best, ids), width = shortlists, heaps, slots.later_codes.shape[1]
    for query in range(len(listed)):
        for place in range(listed.shape[1]):  # each is a miss of the cache, best waited for at once
            slot = listed[query, place] - first_row
            prefetch(slots.rows, slot)
            for at in range(0, width + _LINE_BYTES - 1, _LINE_BYTES):
                prefetch(slots.later_codes, slot * width + at)
        for place in range(listed.shape[1]):
            slot = listed[query, place] - first_row
            if 0 <= slot < len(slots.rows) and estimates[query, place] < np.inf:
                cell = first_at_least(slots.cell_edges, slot + 1) - 1
                score = score_slot(slots, cells, plan, query, cell, slot)
                row = first_row + slots.rows[np.uint64(slot)]
                if score < best[query, 0] or (score == best[query, 0] and row < ids[query, 0]):
                    replace_worst(best, ids, query, score, row)
