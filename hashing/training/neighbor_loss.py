"""The loss that refinement minimises, and its gradient, on one batch.

A batch holds some anchors and one true neighbour of each. With soft codes u = tanh(β(Wx + w)),
an anchor a scores each row j by s = τ·uₐ·uⱼ. Each of its true neighbours p in the batch costs
−log(exp(sₚ) / (exp(sₚ) + Σ exp(sₙ))), where n runs over the rows that are not its neighbours.
"""

from typing import Any

import numpy as np

from hashing.runtime.jit import inlined, kernel

_ANCHOR_TILE = 64  # their scores stay in cache


@inlined
def _exp(x: Any) -> Any:
    """exp to about 1e-4 where it matters. Unlike a call to libm, it vectorises."""
    t = min(max(x, np.float32(-30)), np.float32(30)) * np.float32(1 / 64)
    y = np.float32(1) + t * (np.float32(1) + t * (np.float32(0.5) + t * np.float32(1 / 6)))
    for _ in range(6):
        y *= y
    return y


@kernel
def _draw_rows(anchors: np.ndarray, positives: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The distinct rows of the batch, anchors first; `slots` gets the place of each."""
    rows, count = np.empty(2 * len(anchors), np.int64), 0
    for group in (anchors, positives):
        for row in group:
            if slots[row] < 0:
                slots[row], rows[count] = count, row
                count += 1
    return rows[:count]


@kernel
def _soft_codes(scores: np.ndarray, bias: np.ndarray, beta: float) -> None:
    one, twice_beta = np.float32(1), np.float32(2 * beta)
    for n in range(scores.shape[0]):
        for bit in range(scores.shape[1]):
            falling = _exp(-twice_beta * (scores[n, bit] + bias[bit]))
            scores[n, bit] = (one - falling) / (one + falling)


@kernel
def _softmax_slopes(
    scores: np.ndarray,
    own: int,
    neighbors: np.ndarray,
    slots: np.ndarray,
    reference: int,
    tau: float,
) -> float:
    """Turn one anchor's inner products into the loss's derivatives by them; return the loss."""
    scale, shift = np.float32(tau), scores[reference]
    for j in range(len(scores)):
        scores[j] = _exp(scale * (scores[j] - shift))
    scores[own] = 0
    places, weights, count = np.empty(len(neighbors), np.int64), np.empty(len(neighbors)), 0
    for row in neighbors:
        if slots[row] >= 0:
            places[count], weights[count] = slots[row], scores[slots[row]]
            scores[slots[row]] = 0
            count += 1
    rivals = np.float32(1e-20)
    for j in range(len(scores)):
        rivals += scores[j]
    loss = pull = 0.0
    for p in range(count):
        share = weights[p] / (weights[p] + rivals)
        loss -= np.log(share) / count
        weights[p] = tau * (1 - share) / count
        pull += weights[p]
    push = np.float32(pull / rivals)
    for j in range(len(scores)):
        scores[j] *= push
    for p in range(count):
        scores[places[p]] = -weights[p]
    return loss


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
) -> tuple[float, np.ndarray]:
    """The mean loss of the distinct `anchors`, and the gradient of its sum.

    `parameters` is W with w as its last row. `neighbors` has a row for each anchor, from which
    its entry of `positives` comes. `slots` is scratch space of −1 for each row of `features`.
    """
    rows = _draw_rows(anchors, positives, slots)
    batch = np.empty((len(rows), features.shape[1]), np.float32)
    for n, row in enumerate(rows):
        for i in range(features.shape[1]):
            batch[n, i] = features[row, i]
    codes = np.dot(batch, parameters[:-1])
    _soft_codes(codes, parameters[-1], beta)

    n_bits, loss = codes.shape[1], 0.0
    slopes = np.zeros((len(rows), n_bits), np.float32)
    for first in range(0, len(anchors), _ANCHOR_TILE):
        tile = codes[first : min(first + _ANCHOR_TILE, len(anchors))]
        scores = np.dot(tile, codes.T)
        for a in range(len(tile)):
            own = first + a
            loss += _softmax_slopes(
                scores[a], own, neighbors[own], slots, slots[positives[own]], tau
            )
        _add(slopes, 0, np.dot(scores.T, tile))
        _add(slopes, first, np.dot(scores, codes))

    gradient = np.zeros(parameters.shape, np.float32)
    for n, row in enumerate(rows):
        slots[row] = -1
        for bit in range(n_bits):
            slopes[n, bit] *= np.float32(beta) * (np.float32(1) - codes[n, bit] * codes[n, bit])
            gradient[-1, bit] += slopes[n, bit]
    np.dot(batch.T, slopes, gradient[:-1])
    return loss / len(anchors), gradient


@kernel
def _add(total: np.ndarray, first: int, part: np.ndarray) -> None:
    into, values = total[first:].reshape(-1), part.reshape(-1)
    for i in range(len(values)):
        into[i] += values[i]
