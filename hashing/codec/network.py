"""The encoder with hidden layers."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from hashing.codec.affine import Affine
from hashing.codec.encoder import DOUBTFUL
from hashing.io.storage.archive import Arrays
from hashing.runtime.jit import exact_kernel, frozen, kernel


@kernel
def rectify(products: np.ndarray, bias: np.ndarray) -> None:
    """relu(products + bias), in place."""
    for n in range(products.shape[0]):
        for unit in range(products.shape[1]):
            products[n, unit] = max(products[n, unit] + bias[unit], np.float32(0))


def layer_inputs(rows: np.ndarray, hidden: Sequence[Affine]) -> list[np.ndarray]:
    """`rows`, and then the activations of each hidden layer."""
    inputs = [rows]
    for layer in hidden:
        inputs.append(inputs[-1] @ layer.weights)
        rectify(inputs[-1], frozen(layer.bias))
    return inputs


@exact_kernel
def _in_order(rows: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """An affine map in float64, whose sums never change their order."""
    out = np.empty((len(rows), len(bias)))
    for n in range(len(rows)):
        total = bias.astype(np.float64)
        for i in range(rows.shape[1]):
            value = rows[n, i]
            for unit in range(len(total)):
                total[unit] += value * weights[i, unit]
        out[n] = total
    return out


class NetworkEncoder:
    """Scores x by direct(x) + output(relu(hidden(x))), for one or more hidden layers.

    Parameters
    ----------
    direct : Affine
        From (n, d) to (n, n_bits).
    hidden : sequence of Affine
        The first takes (n, d), and each later one the activations before it.
    output : Affine
        From the last activations to (n, n_bits).
    """

    def __init__(self, direct: Affine, hidden: Sequence[Affine], output: Affine) -> None:
        self.direct, self.hidden, self.output = direct, tuple(hidden), output
        # The most that rounding can move each score, in shares of DOUBTFUL·(‖x‖ + 1).
        reach = _lengths(hidden[0])
        for layer in (*hidden[1:], output):
            reach = reach @ np.abs(layer.weights) + np.abs(layer.bias)
        self._doubt = (DOUBTFUL * (reach + _lengths(direct))).astype(np.float32)

    @property
    def n_bits(self) -> int:
        return len(self.direct.bias)

    @property
    def hidden_layer_sizes(self) -> tuple[int, ...]:
        return tuple(len(layer.bias) for layer in self.hidden)

    def scores(self, rows: np.ndarray) -> np.ndarray:
        return self.direct(rows) + self.output(layer_inputs(rows, self.hidden)[-1])

    def bits(self, rows: np.ndarray) -> np.ndarray:
        """BLAS rounds a row differently from batch to batch, so close calls are scored again."""
        with np.errstate(over="ignore", invalid="ignore"):
            scores, sizes = self.scores(rows), np.sqrt(np.einsum("ij,ij->i", rows, rows)) + 1
            is_sure = (np.abs(scores) >= sizes[:, None] * self._doubt).all(axis=1)
        bits = (scores > 0).view(np.uint8)
        if not is_sure.all():
            bits[~is_sure] = self._exact_scores(rows[~is_sure].astype(np.float64)) > 0
        return bits

    def _exact_scores(self, rows: np.ndarray) -> np.ndarray:
        def applied(layer: Affine, inputs: np.ndarray) -> np.ndarray:
            return _in_order(inputs, *map(frozen, layer))

        activations = rows
        for layer in self.hidden:
            activations = np.maximum(applied(layer, activations), 0)
        return applied(self.direct, rows) + applied(self.output, activations)

    def arrays(self) -> Arrays:
        arrays = self.direct.arrays("encoder") | self.output.arrays("output")
        for number, layer in enumerate(self.hidden):
            arrays |= layer.arrays(f"hidden_{number}")
        return arrays

    @classmethod
    def restore(cls, direct: Affine, arrays: Arrays, prefix: str) -> "NetworkEncoder":
        """The inverse of `arrays`, once `direct` has been read."""
        (width, n_bits), hidden = direct.weights.shape, list[Affine]()
        for number in count():
            if hidden and f"{prefix}hidden_{number}_bias" not in arrays:
                break
            hidden.append(Affine.restore(arrays, f"{prefix}hidden_{number}", width, None))
            width = len(hidden[-1].bias)
        return cls(direct, hidden, Affine.restore(arrays, prefix + "output", width, n_bits))


def _lengths(layer: Affine) -> np.ndarray:
    return np.linalg.norm(layer.weights.astype(np.float64), axis=0) + np.abs(layer.bias)
