"""Scanning codes that are grouped by cell and scaled row by row.

A row's score is its cell's term + its own bias + its own factor × a sum over its set bits. That
sum is read from tables for eight queries at once, as in `decoder_scan`. A lone query takes the
same path, so that its scores do not depend on its batch.
"""

from typing import NamedTuple

import numpy as np

from hashing.runtime.jit import exact_kernel
from hashing.runtime.simd import FLOAT_LANES, lanes_below, load, splat, store
from hashing.search.decoder_scan import add_table_entries, aligned, fill_tables
from hashing.search.topk import Neighbors, replace_worst

_EVERY_LANE = 2**FLOAT_LANES - 1


class ScaledCodes(NamedTuple):
    """Consecutive slots of a segment, in cells that share one decoder."""

    codes: np.ndarray  # (n, width) uint8, of which the tables cover the first bytes
    rows: np.ndarray  # (n,) uint32: what results call each slot
    edges: np.ndarray  # (n_cells + 1,) int64
    factors: np.ndarray  # (n,) float32
    biases: np.ndarray  # (n,) float32


@exact_kernel
def _signed_sums(
    codes: np.ndarray, edges: np.ndarray, slopes: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    n_bytes, flat = len(table), table.reshape(-1)
    for cell in range(len(edges) - 1):
        if edges[cell] == edges[cell + 1]:
            continue
        fill_tables(slopes[cell : cell + 1], table)
        half = np.float32(0)
        for byte in range(n_bytes):
            half += table[byte, 255, 0] / np.float32(2)
        for n in range(np.uint64(edges[cell]), np.uint64(edges[cell + 1])):
            total = -half
            for byte in range(np.uint64(n_bytes)):
                total += flat[np.uint64(256) * byte + codes[n, byte]]
            out[n] = np.float32(2) * total


def signed_sums(codes: np.ndarray, edges: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each code, its cell's row of `slopes` times its bits as signs."""
    out, table = np.empty(len(codes), np.float32), aligned((slopes.shape[1] // 8, 256, 1))
    _signed_sums(codes, edges, slopes, table, out)
    return out


@exact_kernel
def _scan(
    run: ScaledCodes,
    tables: np.ndarray,
    cell_terms: np.ndarray,
    best: np.ndarray,
    ids: np.ndarray,
    everything: np.ndarray,
) -> None:
    """Offer each row to the heaps of eight queries; `everything` may take the first's scores."""
    codes, rows, edges, factors, biases = run
    scores = np.empty(FLOAT_LANES, np.float32)
    to_beat = np.full(FLOAT_LANES, -np.inf, np.float32)
    for query in range(len(best)):
        to_beat[query] = best[query, 0]
    start, n_bytes, keeps_all = splat(np.float32(0)), len(tables), len(everything) > 0
    for byte in range(n_bytes):  # a sum over set bits, less this, is half the sum over signs
        start = start - load(tables, (256 * byte + 255) * FLOAT_LANES) * splat(np.float32(0.5))
    for cell in range(len(edges) - 1):
        terms = load(cell_terms, cell * FLOAT_LANES)
        for n in range(edges[cell], edges[cell + 1]):
            half_sum = add_table_entries(start, codes, n, n_bytes, tables)
            total = terms + (splat(factors[n] + factors[n]) * half_sum + splat(biases[n]))
            if lanes_below(load(to_beat, 0), total) == _EVERY_LANE and not keeps_all:
                continue
            store(scores, 0, total)
            row = np.int64(rows[n])
            if keeps_all:
                everything[row] = scores[0]
            for query in range(len(best)):
                score = scores[query]
                if score < to_beat[query] or (score == to_beat[query] and row < ids[query, 0]):
                    replace_worst(best, ids, query, score, row)
                    to_beat[query] = best[query, 0]


def scan_cells(
    run: ScaledCodes,
    slopes: np.ndarray,
    cell_terms: np.ndarray,
    heaps: Neighbors,
    everything: np.ndarray | None = None,
) -> None:
    """Offer the rows to the float32 heaps of m queries.

    `slopes` (m, n_bits) multiply the signs, and `cell_terms` is (m, n_cells). For one query,
    `everything` gets each row's score, and the heaps may have no rows.
    """
    everything = np.empty(0, np.float32) if everything is None else everything
    tables = aligned((slopes.shape[1] // 8, 256, FLOAT_LANES))
    for first in range(0, len(slopes), FLOAT_LANES):
        few, count = slice(first, first + FLOAT_LANES), min(FLOAT_LANES, len(slopes) - first)
        padded = np.zeros((FLOAT_LANES, slopes.shape[1]), np.float32)
        terms = np.zeros((cell_terms.shape[1], FLOAT_LANES), np.float32)
        padded[:count], terms[:, :count] = slopes[few], cell_terms[few].T
        fill_tables(padded, tables)
        _scan(run, tables, terms, heaps[0][few], heaps[1][few], everything)


@exact_kernel
def squared_distances(queries: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(m, n_cells) float32, from differences, which stay accurate near a centre."""
    width = centres.shape[1]
    out, whole = np.empty((len(queries), len(centres)), np.float32), width - width % FLOAT_LANES
    lanes = np.empty(FLOAT_LANES, np.float32)
    for cell in range(len(centres)):
        for query in range(len(queries)):
            squares = splat(np.float32(0))
            for i in range(0, whole, FLOAT_LANES):
                gaps = load(queries, query * width + i) - load(centres, cell * width + i)
                squares = squares + gaps * gaps
            store(lanes, 0, squares)
            total = np.float32(0)
            for lane in range(FLOAT_LANES):
                total += lanes[lane]
            for i in range(whole, width):
                total += (queries[query, i] - centres[cell, i]) ** 2
            out[query, cell] = total
    return out
