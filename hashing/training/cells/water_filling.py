"""Reverse water-filling: how a code's bits are best shared among components."""

import numpy as np

EVEN_ROWS = 1 / 8
"""For each dimension: the rows of even variance that a sample is taken to include."""


def carried_variances(variances: np.ndarray, n_bits: int, efficiency: float = 1.0) -> np.ndarray:
    """Of descending variances λ, the λ − D that a code carries of those above its level D.

    `efficiency` is the share of its bits that the code is worth, by the rate-distortion bound.
    """
    logs = np.log2(variances[:n_bits])
    levels = (logs.cumsum() - 2 * efficiency * n_bits) / np.arange(1, len(logs) + 1)
    count = int(np.count_nonzero(logs > levels))
    return variances[:count] - np.exp2(levels[count - 1])
