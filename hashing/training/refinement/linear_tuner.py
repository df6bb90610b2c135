"""Stochastic descent on the neighbour loss for a linear encoder."""

import numpy as np

from hashing.codec import Affine, AffineEncoder, Encoder
from hashing.runtime.jit import kernel
from hashing.runtime.threads import thread_map
from hashing.training.refinement.adam import Adam
from hashing.training.refinement.neighbor_loss import (
    beta_and_tau,
    code_slopes,
    soften,
    through_tanh,
)
from hashing.training.refinement.pool import Pool
from hashing.training.refinement.tuner import Effort

_BATCH_ANCHORS = 384
_BATCHES_PER_STEP = 2  # fixed, so that the result does not depend on the thread count
_WHITENING = 0.25  # halfway: weak components can be learnt, but are not favoured


@kernel
def _distinct_rows(anchors: np.ndarray, positives: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Anchors first; `slots` gets the place of each."""
    rows, count = np.empty(2 * len(anchors), np.int64), 0
    for group in (anchors, positives):
        for row in group:
            if slots[row] < 0:
                slots[row], rows[count] = count, row
                count += 1
    return rows[:count]


@kernel
def loss_and_gradient(
    features: np.ndarray,
    parameters: np.ndarray,
    anchors: np.ndarray,
    neighbors: np.ndarray,
    positives: np.ndarray,
    beta: float,
    tau: float,
    slots: np.ndarray,
    n_queries: int,
) -> tuple[float, np.ndarray]:
    """The mean loss of the distinct `anchors`, and the gradient of its sum.

    `parameters` is W with w as its last row. `neighbors` has a row for each anchor, from which
    its entry of `positives` comes. `slots` is scratch space of −1 for each row of `features`.
    """
    rows = _distinct_rows(anchors, positives, slots)
    batch = np.empty((len(rows), features.shape[1]), np.float32)
    for n, row in enumerate(rows):
        for i in range(features.shape[1]):
            batch[n, i] = features[row, i]
    codes = np.empty((len(rows), parameters.shape[1]), np.float32)
    np.dot(batch, parameters[:-1], codes)
    soften(codes, parameters[-1], beta)
    loss, slopes = code_slopes(codes, np.int64(0), neighbors, slots, n_queries, tau)
    for row in rows:
        slots[row] = -1
    gradient = np.empty(parameters.shape, np.float32)
    for bit, slope in enumerate(through_tanh(slopes, codes, beta)):
        gradient[-1, bit] = slope
    np.dot(batch.T, slopes, gradient[:-1])
    return loss / len(anchors), gradient


class LinearTuner:
    """Keeps each projection at unit variance. A batch is some anchors and a neighbour of each."""

    usual = Effort(steps=1500, anchors=20_000, checks=8)

    def __init__(
        self, pool: Pool, scores: np.ndarray, rng: np.random.Generator, n_jobs: int | None
    ) -> None:
        self._pool, self._rng, self._n_jobs = pool, rng, n_jobs
        self._scales = scales = pool.scales(_WHITENING)
        self._features = pool.features * scales
        self._variances = (pool.variances * scales**2).astype(np.float32)[:, None]
        self._slots = np.full((_BATCHES_PER_STEP, len(pool.features)), -1, np.int32)
        self._parameters = np.vstack(pool.imitation(scores, scales))
        self._rates = np.append(np.full(len(scales), len(scales) ** -0.5), 1).astype(np.float32)
        self._adam = Adam(self._parameters.size)

    def encoder(self, basis: np.ndarray) -> Encoder:
        weights, bias = self._parameters[:-1], self._parameters[-1]
        return AffineEncoder.of(Affine.of(basis * self._scales @ weights, bias))

    def step(self, phase: float, rate: float) -> float:
        pool, weights = self._pool, self._parameters[:-1]
        beta, tau = beta_and_tau(phase, weights.shape[1])
        batches = [pool.draw_anchors(_BATCH_ANCHORS, self._rng) for _ in self._slots]
        size = len(batches[0][0])
        picks = self._rng.integers(pool.neighbors.shape[1], size=(len(batches), size))

        def evaluate(number: int) -> tuple[float, np.ndarray]:
            places, n_queries = batches[number]
            positives = pool.neighbors[places, picks[number]].astype(np.int64)
            batch = (pool.order[places], pool.neighbors[places], positives)
            return loss_and_gradient(
                self._features, self._parameters, *batch, beta, tau, self._slots[number], n_queries
            )

        threads = self._n_jobs if size == _BATCH_ANCHORS else 1
        losses, gradients = zip(*thread_map(evaluate, range(len(batches)), threads), strict=True)
        gradient = sum(gradients[1:], gradients[0])
        gradient[:-1] -= self._variances * weights * (gradient[:-1] * weights).sum(axis=0)
        self._parameters -= self._rates[:, None] * self._adam.step(gradient, rate)
        deviations = np.sqrt((self._variances * weights * weights).sum(axis=0))
        weights /= np.where(deviations > 0, deviations, 1)
        return float(np.mean(losses))
