"""The neighbour loss of a network with hidden layers, and its gradient, on one batch."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hashing.codec import Affine
from hashing.codec.network import layer_inputs
from hashing.runtime.jit import kernel
from hashing.runtime.spans import even_spans
from hashing.runtime.threads import thread_map
from hashing.training.refinement.neighbor_loss import code_slopes, soften, through_tanh

_PARTS = 4  # fixed, so that the result does not depend on the thread count
_FEWEST_SHARED_ROWS = 512
_LEAST_VARIANCE = 1e-6


class Layers(NamedTuple):
    """Outputs are direct(x) + output(relu(hidden(x))), standardised, plus `offsets`.

    The first hidden layer takes only the leading features.
    """

    direct: np.ndarray
    hidden: list[Affine]
    output: np.ndarray
    offsets: np.ndarray

    def forward(self, rows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The outputs before they are standardised, and what each layer took in."""
        inputs = layer_inputs(rows[:, : len(self.hidden[0].weights)], self.hidden)
        return rows @ self.direct + inputs[-1] @ self.output, inputs


class Architecture:
    """Where each layer lies in one flat vector, of parameters or of their gradient."""

    def __init__(self, n_features: int, n_leading: int, sizes: Sequence[int], n_bits: int) -> None:
        hidden = [shape for n, m in pairwise([n_leading, *sizes]) for shape in ((n, m), (m,))]
        self._shapes = [(n_features, n_bits), *hidden, (sizes[-1], n_bits), (n_bits,)]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
        self.size: int = self._ends[-1]

    def layers(self, flat: np.ndarray) -> Layers:
        """Views of it."""
        parts = zip(pairwise([0, *self._ends]), self._shapes, strict=True)
        direct, *hidden, output, offsets = (flat[a:b].reshape(shape) for (a, b), shape in parts)
        return Layers(direct, list(map(Affine, hidden[::2], hidden[1::2])), output, offsets)


class Batch(NamedTuple):
    features: np.ndarray
    """Of queries, then other anchors, then rows that are only results."""
    neighbors: np.ndarray
    """A row for each anchor."""
    slots: np.ndarray
    """The place in the batch of each row that `neighbors` can name, or −1."""
    n_queries: int


def moments(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation that standardise each column."""
    shares = np.full(len(outputs), 1 / len(outputs), np.float32)
    mean = shares @ outputs
    return mean, np.sqrt(shares @ np.square(outputs - mean) + np.float32(_LEAST_VARIANCE))


@kernel
def _through_relu(slopes: np.ndarray, activations: np.ndarray, bias_slopes: np.ndarray) -> None:
    for n in range(slopes.shape[0]):
        for unit in range(slopes.shape[1]):
            slope = slopes[n, unit] * np.float32(activations[n, unit] > 0)
            slopes[n, unit] = slope
            bias_slopes[unit] += slope


def _backward(
    layers: Layers, rows: np.ndarray, inputs: list[np.ndarray], slopes: np.ndarray, into: Layers
) -> None:
    np.matmul(rows.T, slopes, out=into.direct)
    np.matmul(inputs[-1].T, slopes, out=into.output)
    above = layers.output
    for number in reversed(range(len(layers.hidden))):
        slopes = slopes @ above.T
        _through_relu(slopes, inputs[number + 1], into.hidden[number].bias)
        np.matmul(inputs[number].T, slopes, out=into.hidden[number].weights)
        above = layers.hidden[number].weights


def loss_and_gradient(
    architecture: Architecture,
    parameters: np.ndarray,
    batch: Batch,
    beta: float,
    tau: float,
    n_jobs: int | None,
) -> tuple[float, np.ndarray]:
    """The mean loss of the anchors, and the gradient of its sum."""
    layers, (rows, neighbors, slots, n_queries) = architecture.layers(parameters), batch
    n_parts = _PARTS if len(rows) >= _FEWEST_SHARED_ROWS else 1
    parts = even_spans(len(rows), n_parts)
    passes = thread_map(lambda part: layers.forward(rows[part]), parts, n_jobs)
    outputs = np.vstack([each for each, _ in passes])
    mean, deviation = moments(outputs[n_queries:])
    outputs = (outputs - mean) / deviation
    codes = outputs.copy()
    soften(codes, layers.offsets, beta)

    def anchor_slopes(part: slice) -> tuple[float, np.ndarray]:
        return code_slopes(codes, part.start, neighbors[part], slots, n_queries, tau)

    results = thread_map(anchor_slopes, even_spans(len(neighbors), n_parts), n_jobs)
    slopes = sum((each for _, each in results[1:]), results[0][1])
    shift, stretch = through_tanh(slopes, codes, beta), np.einsum("ij,ij->j", slopes, outputs)
    slopes[n_queries:] -= (shift + stretch * outputs[n_queries:]) / (len(rows) - n_queries)
    slopes /= deviation

    def backward(number: int) -> np.ndarray:
        part, gradient = parts[number], np.zeros(architecture.size, np.float32)
        _backward(
            layers, rows[part], passes[number][1], slopes[part], architecture.layers(gradient)
        )
        return gradient

    first, *others = thread_map(backward, range(len(parts)), n_jobs)
    gradient = sum(others, first)
    architecture.layers(gradient).offsets[:] = shift
    return sum(loss for loss, _ in results) / len(neighbors), gradient
