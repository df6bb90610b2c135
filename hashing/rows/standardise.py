"""From the user's numbers to the centred, scaled float32 that all kernels work in."""

from dataclasses import dataclass

import numpy as np

from hashing.runtime.jit import exact_kernel, frozen

METRICS = ("euclidean", "cosine")


@exact_kernel
def _shift_and_scale(rows: np.ndarray, mean: np.ndarray, factor: float, out: np.ndarray) -> None:
    # Subtracting in float64 first is what keeps a large common offset harmless.
    for n in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            out[n, i] = (np.float64(rows[n, i]) - mean[i]) * factor


def as_float64(rows: np.ndarray, metric: str) -> np.ndarray:
    """Rows whose Euclidean neighbours are those of `metric`; a zero row stays zero."""
    rows = np.ascontiguousarray(rows, dtype=np.float64)
    if metric != "cosine":
        return rows
    with np.errstate(invalid="ignore"):
        largest = np.abs(rows).max(axis=1, keepdims=True)
        rows = rows / np.where(largest > 0, largest, 1)  # so that squares cannot overflow
        return rows / np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), 1)[:, None]


@dataclass(frozen=True)
class Standardiser:
    """x ↦ (x − mean) / scale, after scaling x to unit length if the metric is cosine."""

    mean: np.ndarray
    scale: float
    metric: str

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) of any real dtype to (n, d) float32."""
        if self.metric == "cosine" or rows.dtype not in (np.uint8, np.float32):
            rows = as_float64(rows, self.metric)
        out = np.empty(rows.shape, np.float32)
        _shift_and_scale(frozen(rows), frozen(self.mean), 1 / self.scale, out)
        return out

    def undo(self, rows: np.ndarray) -> np.ndarray:
        """Back to the user's units, as float64."""
        return rows.astype(np.float64) * self.scale + self.mean
