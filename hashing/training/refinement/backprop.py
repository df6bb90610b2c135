"""A network's loss on one batch, and its gradient."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hashing.codec import Affine
from hashing.codec.network import layer_inputs
from hashing.runtime.jit import kernel
from hashing.runtime.spans import even_spans
from hashing.runtime.threads import thread_map
from hashing.training.refinement.neighbor_loss import soften, through_tanh

_PARTS = 4  # fixed, so that the result does not depend on the thread count
_FEWEST_SHARED_ROWS = 512
_LEAST_VARIANCE = 1e-6

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a batch's soft codes to the loss to report, and the derivatives by them to follow."""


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
        if not self.hidden:
            return rows @ self.direct, []
        inputs = layer_inputs(rows[:, : len(self.hidden[0].weights)], self.hidden)
        return rows @ self.direct + inputs[-1] @ self.output, inputs


class Architecture:
    """Where each layer lies in one flat vector, of parameters or of their gradient."""

    def __init__(self, n_features: int, n_leading: int, sizes: Sequence[int], n_bits: int) -> None:
        hidden = [shape for n, m in pairwise([n_leading, *sizes]) for shape in ((n, m), (m,))]
        self._shapes = [(n_features, n_bits), *hidden, ([0, *sizes][-1], n_bits), (n_bits,)]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
        self.size: int = self._ends[-1]

    def layers(self, flat: np.ndarray) -> Layers:
        """Views of it."""
        parts = zip(pairwise([0, *self._ends]), self._shapes, strict=True)
        direct, *hidden, output, offsets = (flat[a:b].reshape(shape) for (a, b), shape in parts)
        return Layers(direct, list(map(Affine, hidden[::2], hidden[1::2])), output, offsets)


def part_count(n_rows: int) -> int:
    """Into how many a batch is cut for the threads."""
    return _PARTS if n_rows >= _FEWEST_SHARED_ROWS else 1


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
    if layers.hidden:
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
    rows: np.ndarray,
    n_queries: int,
    beta: float,
    objective: Objective,
    n_jobs: int | None,
) -> tuple[float, np.ndarray]:
    """The first `n_queries` rows have no say in how the outputs are standardised."""
    layers, parts = architecture.layers(parameters), even_spans(len(rows), part_count(len(rows)))
    passes = thread_map(lambda part: layers.forward(rows[part]), parts, n_jobs)
    outputs = np.vstack([each for each, _ in passes])
    mean, deviation = moments(outputs[n_queries:])
    outputs = (outputs - mean) / deviation
    codes = outputs.copy()
    soften(codes, layers.offsets, beta)
    loss, slopes = objective(codes)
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
    return loss, gradient
