"""Probing the cells of several generations as if they were those of one."""

from collections.abc import Sequence

import numpy as np

from hashing.index.columns.inverted_lists import InvertedLists
from hashing.index.rankers.candidates import Candidates
from hashing.index.rankers.cells import CellRanker, query_groups
from hashing.index.rankers.ranker import Wish
from hashing.rows import Collection
from hashing.runtime.jit import frozen
from hashing.search.cells.probing import plan_visits
from hashing.search.topk import Neighbors, stack

LARGEST_COST = 1e37


def probe_together(
    searched: Sequence[tuple[CellRanker, Candidates[InvertedLists]]],
    queries: Collection,
    wish: Wish,
) -> list[Neighbors]:
    """`best` for each, with infinite scores where its probed cells have too few rows."""
    rankers, n_probe = [ranker for ranker, _ in searched], wish.n_probe or 1
    prepared = [ranker.prepare(queries, wish.n_jobs) for ranker in rankers]
    counts = frozen(np.concatenate([candidates.cell_counts for _, candidates in searched]))
    firsts, unit = np.cumsum([0, *(r.n_cells for r in rankers)]), rankers[0].standardiser.scale
    work = int(counts.sum()) * n_probe // len(counts) * rankers[0].codec.scanned_bytes

    def of_group(group: slice, n_threads: int) -> list[Neighbors]:
        terms, costs = zip(
            *(r.costs(own[group], unit) for r, own in zip(rankers, prepared, strict=True)),
            strict=True,
        )
        joined = np.hstack(costs).clip(-LARGEST_COST, LARGEST_COST).astype(np.float32)
        cells, askers = plan_visits(joined, counts, n_probe, wish.k)
        found = []
        for n, (ranker, candidates) in enumerate(searched):
            is_own = (firsts[n] <= cells) & (cells < firsts[n + 1])
            visits = cells[is_own] - np.int32(firsts[n]), askers[is_own]
            found.append(
                ranker.visit(candidates, prepared[n][group], terms[n], visits, wish, n_threads)
            )
        return found

    work += sum(ranker.codec.centres.nbytes for ranker in rankers)
    groups = query_groups(of_group, len(queries), work, wish.shortlist or wish.k, wish.n_jobs)
    return [stack(parts) for parts in zip(*groups, strict=True)]
