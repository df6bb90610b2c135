"""Stochastic descent on the neighbour loss for an encoder with hidden layers."""

from collections.abc import Sequence

import numpy as np

from hashing.codec import Affine, Encoder, NetworkEncoder
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map
from hashing.training.refinement.adam import Adam
from hashing.training.refinement.backprop import Architecture, Batch, loss_and_gradient, moments
from hashing.training.refinement.neighbor_loss import along, beta_and_tau
from hashing.training.refinement.pool import Pool
from hashing.training.refinement.tuner import Effort

_WHITENING = 0.1
_RATE_SHARE = 0.1  # of the learning rate, for each weight
_WEIGHT_DECAY = 0.1
_OUTPUT_START = 0.1  # of the usual size, so that the network starts close to linear
_FEWEST_LEADING = 128  # features that the hidden layers see; more gained nothing at 32 bits
_LAST_BATCH = 20  # times the square root of the pool
_LARGEST_BATCH = 4096
_BATCH_GROWTH = 4
_MOMENT_ROWS = 20_000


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
        self._scales, self._n_bits = pool.scales(_WHITENING), scores.shape[1]
        self._features, width = pool.features * self._scales, len(self._scales)
        self._slots = np.full(len(pool.features), -1, np.int32)
        leading = min(width, max(_FEWEST_LEADING, 2 * self._n_bits))
        self._architecture = Architecture(width, leading, sizes, self._n_bits)
        self._adam = Adam(self._architecture.size)
        self._parameters = np.zeros(self._architecture.size, np.float32)
        layers = self._architecture.layers(self._parameters)
        layers.direct[:], layers.offsets[:] = pool.imitation(scores, self._scales)
        for layer in layers.hidden:
            for values in layer:
                values[:] = rng.uniform(-1, 1, values.shape) / len(layer.weights) ** 0.5
        layers.output[:] = (
            rng.uniform(-1, 1, layers.output.shape) * _OUTPUT_START / sizes[-1] ** 0.5
        )

    def encoder(self, basis: np.ndarray) -> Encoder:
        layers, basis = self._architecture.layers(self._parameters.copy()), basis * self._scales
        sample = self._pool.order[self._pool.n_queries :][:_MOMENT_ROWS]
        outputs = thread_map(
            lambda part: layers.forward(self._features[sample[part]])[0],
            spans(len(sample), 1024),
            self._n_jobs,
        )
        mean, deviation = moments(np.vstack(outputs))
        first, *deeper = layers.hidden
        return NetworkEncoder(
            Affine.of(basis @ layers.direct / deviation, layers.offsets - mean / deviation),
            [Affine.of(basis[:, : len(first.weights)] @ first.weights, first.bias), *deeper],
            Affine.of(layers.output / deviation),
        )

    def step(self, phase: float, rate: float) -> float:
        pool, rate = self._pool, rate * _RATE_SHARE
        last = min(_LARGEST_BATCH, _LAST_BATCH * pool.n_documents**0.5)
        size = round(along((last / _BATCH_GROWTH, last), phase))
        anchor_share = max(0.5, pool.n_anchors / pool.n_documents)
        places, n_queries = pool.draw_anchors(round(anchor_share * size), self._rng)
        rows = np.append(pool.order[places], pool.draw_others(size - len(places), self._rng))
        self._slots[rows] = np.arange(len(rows))
        batch = Batch(self._features[rows], pool.neighbors[places], self._slots, n_queries)
        beta, tau = beta_and_tau(phase, self._n_bits)
        loss, gradient = loss_and_gradient(
            self._architecture, self._parameters, batch, beta, tau, self._n_jobs
        )
        self._slots[rows] = -1
        self._parameters *= np.float32(max(0, 1 - _WEIGHT_DECAY * rate))
        self._parameters -= self._adam.step(gradient, rate)
        return loss
