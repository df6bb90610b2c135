"""The scores of codes that are grouped by cell and scaled row by row.

A row's score is its cell's term + own × length² + cross × stretch × Σ sᵢzᵢ, where z is its signs,
and the slopes s are the query's less the cell's. The middle term is the row's bias, and what
multiplies the sum is its factor.
"""

from typing import NamedTuple

import numpy as np

from hashing.runtime.byte_vectors import GROUP, load_group, look_up_pairs, splat_group
from hashing.runtime.jit import exact_kernel, frozen, lean_helper
from hashing.runtime.products import products, squared_distances
from hashing.runtime.simd import WIDE_LANES, load_wide, store
from hashing.search.cells.code_blocks import first_byte
from hashing.search.cells.probing import plan_visits
from hashing.search.cells.signed_sums import signed_sum

RUN_SLOTS = 512  # their codes and terms stay in cache while the queries take turns
_REACH = np.float32(0.3)  # of a radius: how far along a query the best rows lie beyond their centre
_MARGINS = frozen(np.repeat([np.nan, 0, np.nan], GROUP), np.float32)


class Slots(NamedTuple):
    """A segment's rows, grouped by cell."""

    code_blocks: np.ndarray
    rows: np.ndarray  # (n,) uint32: what results call each slot
    cell_edges: np.ndarray  # (n_cells + 1,) int64
    outside_slots: np.ndarray  # (m,) uint32, ascending: those with exact scales
    outside_scales: np.ndarray  # (m, 2) float32: length and stretch


class Cells(NamedTuple):
    """What scores take from the codec."""

    is_inner_product: bool
    centre_tiles: np.ndarray
    decoder_tiles: np.ndarray  # they give a query's slopes under each decoder, end to end
    slopes: np.ndarray  # (n_cells, padded bits) float32
    first_slopes: np.ndarray  # (n_cells,) int64: where a query's slopes for each cell begin
    radii: np.ndarray  # (n_cells,) float32
    scale_factors: np.ndarray  # (scale bytes, 256, 2) float32: of the radius
    sign_bytes: int
    centre: np.float32  # times a squared distance or an inner product, it is a cell's term
    own: np.float32
    cross: np.float32  # negative


class Plan(NamedTuple):
    """All that a scan of any segment takes from some queries."""

    slopes: np.ndarray  # (m, the decoders' padded bits) float32
    terms: np.ndarray  # (m, at least n_cells) float32
    visited: np.ndarray  # (n_visits,) int32: cells
    askers: np.ndarray  # (n_visits,) int32: queries


@exact_kernel
def plan_search(
    cells: Cells, queries: np.ndarray, counts: np.ndarray, n_probe: int, k: int
) -> Plan:
    """A query probes its cheapest cells: the nearest, or those that reach furthest along it."""
    if cells.is_inner_product:
        terms = products(queries, cells.centre_tiles)
    else:
        terms = squared_distances(queries, cells.centre_tiles)
    costs = np.empty_like(terms)
    for query in range(len(queries)):
        squares = np.float32(0)
        for i in range(queries.shape[1] if cells.is_inner_product else 0):
            squares += queries[query, i] * queries[query, i]
        reach = _REACH * np.sqrt(squares)
        for cell in range(len(cells.radii)):
            terms[query, cell] *= cells.centre
            costs[query, cell] = terms[query, cell] - reach * cells.radii[cell]
    visited, askers = plan_visits(costs, counts, n_probe, k)
    slopes = products(queries, cells.decoder_tiles)
    return Plan(slopes=slopes, terms=terms, visited=visited, askers=askers)


@lean_helper
def subtract_cell(cells: Cells, cell: int, slopes: np.ndarray, query: int, out: np.ndarray) -> None:
    asked, own = query * slopes.shape[1] + cells.first_slopes[cell], cell * len(out)
    for i in range(0, len(out), WIDE_LANES):
        store(out, i, load_wide(slopes, asked + i) - load_wide(cells.slopes, own + i))


@lean_helper
def _first_at_least(ascending: np.ndarray, value: int) -> int:
    low, count = 0, len(ascending)
    while count > 0:
        half = count >> 1
        low += (count - half) * (ascending[np.uint64(low + half)] < value)
        count = half
    return low


@lean_helper
def weigh_rows(
    slots: Slots,
    cells: Cells,
    cell: int,
    start: int,
    stop: int,
    biases: np.ndarray,
    factors: np.ndarray,
) -> None:
    """The biases and factors of slots `start` to `stop`, counting from the first one's block.

    Other slots of those blocks get a bias of NaN, which no comparison passes.
    """
    blocks, tables, radius = slots.code_blocks, cells.scale_factors, cells.radii[cell]
    n_bytes, base = cells.sign_bytes + len(tables), start & -GROUP
    count = (stop - base + GROUP - 1) & -GROUP
    for first in range(0, count, GROUP):
        at = (base + first) * n_bytes + cells.sign_bytes * GROUP
        lengths = stretches = splat_group(radius)
        for byte in range(len(tables)):
            more = look_up_pairs(tables, 512 * byte, blocks, at + byte * GROUP)
            lengths, stretches = lengths * more[0], stretches * more[1]
        store(biases, first, splat_group(cells.own) * lengths * lengths)
        store(factors, first, splat_group(cells.cross) * stretches)
    outside = _first_at_least(slots.outside_slots, start)
    while outside < len(slots.outside_slots) and slots.outside_slots[outside] < stop:
        i, length = slots.outside_slots[outside] - base, slots.outside_scales[outside, 0]
        biases[i] = cells.own * length * length
        factors[i] = cells.cross * slots.outside_scales[outside, 1]
        outside += 1
    last = count - GROUP
    store(biases, 0, load_group(biases, 0) + load_group(_MARGINS, GROUP - (start - base)))
    store(
        biases, last, load_group(biases, last) + load_group(_MARGINS, GROUP + base + count - stop)
    )


@exact_kernel
def score_all(slots: Slots, cells: Cells, plan: Plan) -> np.ndarray:
    """The first query's score for each slot."""
    scores, n_bytes = np.empty(len(slots.rows), np.float32), cells.sign_bytes
    width = n_bytes + len(cells.scale_factors)
    own, weights = (
        np.empty(cells.slopes.shape[1], np.float32),
        np.empty((2, RUN_SLOTS), np.float32),
    )
    for cell in range(len(cells.radii)):
        subtract_cell(cells, cell, plan.slopes, 0, own)
        stop = slots.cell_edges[cell]
        while stop < slots.cell_edges[cell + 1]:
            start, base = stop, stop & -GROUP
            stop = min(base + RUN_SLOTS, slots.cell_edges[cell + 1])
            weigh_rows(slots, cells, cell, start, stop, weights[0], weights[1])
            for slot in range(start, stop):
                total = signed_sum(own, n_bytes, slots.code_blocks, first_byte(slot, width))
                bias, factor = weights[0, slot - base], weights[1, slot - base]
                scores[slot] = plan.terms[0, cell] + bias + factor * total
    return scores
