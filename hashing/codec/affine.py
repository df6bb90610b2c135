"""The affine map that both the encoder and the decoder are."""

from typing import NamedTuple

import numpy as np

from hashing.io.storage.archive import Arrays, expect


class Affine(NamedTuple):
    """rows ↦ rows @ weights + bias, in float32."""

    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, bias: np.ndarray | None = None) -> "Affine":
        bias = np.zeros(weights.shape[1]) if bias is None else bias
        return cls(
            np.ascontiguousarray(weights, np.float32), np.ascontiguousarray(bias, np.float32)
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        result = rows.astype(np.float32, copy=False) @ self.weights
        result += self.bias
        return result

    def bits(self, rows: np.ndarray) -> np.ndarray:
        """step(rows @ weights + bias) as uint8."""
        return (self(rows) > 0).view(np.uint8)

    def arrays(self, name: str) -> Arrays:
        """As a file holds it."""
        return {f"{name}_weights": self.weights, f"{name}_bias": self.bias}

    @classmethod
    def restore(cls, arrays: Arrays, name: str, n_inputs: int, n_outputs: int | None) -> "Affine":
        """The inverse of `arrays`, checked against the sizes that are known."""
        bias = expect(arrays, f"{name}_bias", (n_outputs,), np.float32)
        return cls.of(expect(arrays, f"{name}_weights", (n_inputs, len(bias)), np.float32), bias)
