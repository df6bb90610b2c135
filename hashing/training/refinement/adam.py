"""Adam's running moments of a gradient."""

import numpy as np

from hashing.runtime.jit import kernel

_MEAN_RATE, _SQUARE_RATE = 0.1, 0.01


@kernel
def _update(gradient: np.ndarray, mean: np.ndarray, square: np.ndarray, factor: float) -> None:
    for i in range(len(gradient)):
        mean[i] += np.float32(_MEAN_RATE) * (gradient[i] - mean[i])
        # The floor keeps the moments of an idle unit from turning subnormal, and slow.
        mean[i] = mean[i] if abs(mean[i]) > np.float32(1e-20) else np.float32(0)
        square[i] += np.float32(_SQUARE_RATE) * (
            gradient[i] * gradient[i] + np.float32(1e-24) - square[i]
        )
        gradient[i] = np.float32(factor) * mean[i] / np.sqrt(square[i])


class Adam:
    def __init__(self, size: int) -> None:
        self._mean, self._square = np.zeros((2, size), np.float32)
        self._count = 0

    def step(self, gradient: np.ndarray, rate: float) -> np.ndarray:
        """What to subtract from the parameters. It overwrites `gradient`."""
        self._count += 1
        mean_share, square_share = (1 - (1 - r) ** self._count for r in (_MEAN_RATE, _SQUARE_RATE))
        _update(
            gradient.reshape(-1), self._mean, self._square, rate * square_share**0.5 / mean_share
        )
        return gradient
