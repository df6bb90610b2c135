"""Stochastic descent on the neighbour loss for an encoder with hidden layers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hashing.codec import Encoder
from hashing.runtime.spans import even_spans
from hashing.runtime.threads import thread_map
from hashing.training.refinement.backprop import part_count
from hashing.training.refinement.neighbor_loss import along, beta_and_tau, code_slopes
from hashing.training.refinement.network import WHITENING, Network
from hashing.training.refinement.pool import Pool
from hashing.training.refinement.tuner import Effort

_LAST_BATCH = 20  # times the square root of the pool
_LARGEST_BATCH = 4096
_BATCH_GROWTH = 4
_MOMENT_ROWS = 20_000


def neighbor_objective(
    neighbors: np.ndarray,
    slots: np.ndarray,
    n_queries: int,
    tau: float,
    n_jobs: int | None,
    codes: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The mean loss of the anchors, and the derivatives of its sum. See `code_slopes`."""
    results = thread_map(
        lambda part: code_slopes(codes, part.start, neighbors[part], slots, n_queries, tau),
        even_spans(len(neighbors), part_count(len(codes))),
        n_jobs,
    )
    losses, (first, *others) = zip(*results, strict=True)
    return sum(losses) / len(neighbors), sum(others, first)


class NetworkTuner:
    """A batch is a uniform sample. Its pairs grow with its square, so a large one pays."""

    usual = Effort(steps=1000, anchors=100_000, checks=4)

    def __init__(
        self,
        pool: Pool,
        scores: np.ndarray,
        sizes: Sequence[int],
        rng: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self._pool, self._rng, self._n_jobs = pool, rng, n_jobs
        self._network = Network(pool, pool.scales(WHITENING), scores, sizes, rng, n_jobs)
        self._n_bits, self._slots = scores.shape[1], np.full(len(pool.features), -1, np.int32)

    def encoder(self, basis: np.ndarray) -> Encoder:
        sample = self._pool.order[self._pool.n_queries :][:_MOMENT_ROWS]
        return self._network.encoder(basis, self._network.features[sample])

    def step(self, phase: float, rate: float) -> float:
        pool = self._pool
        last = min(_LARGEST_BATCH, _LAST_BATCH * pool.n_documents**0.5)
        size = round(along((last / _BATCH_GROWTH, last), phase))
        anchor_share = max(0.5, pool.n_anchors / pool.n_documents)
        places, n_queries = pool.draw_anchors(round(anchor_share * size), self._rng)
        rows = np.append(pool.order[places], pool.draw_others(size - len(places), self._rng))
        self._slots[rows] = np.arange(len(rows))
        beta, tau = beta_and_tau(phase, self._n_bits)
        objective = partial(
            neighbor_objective, pool.neighbors[places], self._slots, n_queries, tau, self._n_jobs
        )
        loss = self._network.descend(self._network.features[rows], n_queries, beta, objective, rate)
        self._slots[rows] = -1
        return loss
