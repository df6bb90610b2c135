"""An encoder while it is trained by Adam, with any number of hidden layers and on any loss."""

from collections.abc import Iterable, Sequence

import numpy as np

from hashing.codec import Affine, AffineEncoder, Encoder, NetworkEncoder
from hashing.runtime.arguments import check_integer
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map
from hashing.training.refinement.adam import Adam
from hashing.training.refinement.backprop import Architecture, Objective, loss_and_gradient, moments
from hashing.training.refinement.pool import Pool

WHITENING = 0.1
_RATE_SHARE = 0.1  # of the learning rate, for each weight
_WEIGHT_DECAY = 0.1
_OUTPUT_START = 0.1  # of the usual size, so that the network starts close to linear
_FEWEST_LEADING = 128  # features that the hidden layers see; more gained nothing at 32 bits
_MOST_UNITS = 16_384


def check_layer_sizes(sizes: object) -> tuple[int, ...]:
    """As in scikit-learn, one number is one layer."""
    listed = sizes if isinstance(sizes, Iterable) and not isinstance(sizes, str) else [sizes]
    return tuple(
        check_integer("each of hidden_layer_sizes", size, 1, _MOST_UNITS)
        for size in (() if sizes is None else listed)
    )


class Network:
    """Its `features` are the pool's times `scales`, and it starts close to their `scores`."""

    def __init__(
        self,
        pool: Pool,
        scales: np.ndarray,
        scores: np.ndarray,
        sizes: Sequence[int],
        rng: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self.features, self._scales, self._n_jobs = pool.features * scales, scales, n_jobs
        width, n_bits = len(scales), scores.shape[1]
        leading = min(width, max(_FEWEST_LEADING, 2 * n_bits))
        self._architecture = Architecture(width, leading, sizes, n_bits)
        self._adam = Adam(self._architecture.size)
        self._parameters = np.zeros(self._architecture.size, np.float32)
        layers = self._architecture.layers(self._parameters)
        layers.direct[:], layers.offsets[:] = pool.imitation(scores, scales)
        for layer in layers.hidden:
            for values in layer:
                values[:] = rng.uniform(-1, 1, values.shape) / len(layer.weights) ** 0.5
        start = rng.uniform(-1, 1, layers.output.shape) * _OUTPUT_START
        layers.output[:] = start / max(1, len(start)) ** 0.5

    def encoder(self, basis: np.ndarray, sample: np.ndarray) -> Encoder:
        """See `Tuner`. Its outputs are standardised on a `sample` of features."""
        layers, basis = self._architecture.layers(self._parameters.copy()), basis * self._scales
        parts = spans(len(sample), 1024)
        outputs = thread_map(lambda part: layers.forward(sample[part])[0], parts, self._n_jobs)
        mean, deviation = moments(np.vstack(outputs))
        direct = Affine.of(basis @ layers.direct / deviation, layers.offsets - mean / deviation)
        if not layers.hidden:
            return AffineEncoder.of(direct)
        first, *deeper = layers.hidden
        return NetworkEncoder(
            direct,
            [Affine.of(basis[:, : len(first.weights)] @ first.weights, first.bias), *deeper],
            Affine.of(layers.output / deviation),
        )

    def descend(
        self, rows: np.ndarray, n_queries: int, beta: float, objective: Objective, rate: float
    ) -> float:
        """One step on a batch of features; returns the loss."""
        loss, gradient = loss_and_gradient(
            self._architecture, self._parameters, rows, n_queries, beta, objective, self._n_jobs
        )
        rate *= _RATE_SHARE
        self._parameters *= np.float32(max(0, 1 - _WEIGHT_DECAY * rate))
        self._parameters -= self._adam.step(gradient, rate)
        return loss
