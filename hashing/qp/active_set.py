"""An exact finish for the small problems on which ADMM crawls.

ADMM needs about √κ iterations per digit, where κ is the condition number of A + μI. A primal
active-set method started from ADMM's iterate does not depend on κ.
"""

import numpy as np

from hashing.runtime.jit import kernel

_RIDGE = 1e-13  # keeps a singular block solvable; repeated steps remove its bias
_ROUNDING = 2e-16


@kernel
def _newton_step(H: np.ndarray, gradient: np.ndarray, free: np.ndarray, ridge: float) -> np.ndarray:
    """Solve H[free, free] step = −gradient[free] by a Cholesky factorisation that cannot fail."""
    size = len(free)
    factor, step = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            total = H[free[i], free[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total / factor[j, j] if j < i else np.sqrt(max(total + ridge, _RIDGE))
        total = -gradient[free[i]]
        for k in range(i):
            total -= factor[i, k] * step[k]
        step[i] = total / factor[i, i]
    for i in range(size - 1, -1, -1):
        step[i] /= factor[i, i]
        for k in range(i):
            step[k] -= factor[i, k] * step[i]
    return step


@kernel
def _gradient(
    H: np.ndarray, c: np.ndarray, z: np.ndarray, held: np.ndarray, out: np.ndarray
) -> float:
    """Write Hz − c, and return the size of the terms that were summed.

    A held variable's c is left out of that, since it can be of any size and moves nothing.
    """
    largest = 0.0
    for i in range(len(z)):
        total, terms = -c[i], 0.0 if held[i] else abs(c[i])
        for j in range(len(z)):
            total += H[i, j] * z[j]
            terms += abs(H[i, j] * z[j])
        out[i] = total
        largest = max(largest, terms)
    return largest


def ridge_for(H: np.ndarray) -> float:
    """What makes every block of H positive definite, though rounding left H itself short of it."""
    return _RIDGE + 2 * max(0.0, -float(np.linalg.eigvalsh(H)[0]))


@kernel
def minimise(
    H: np.ndarray, c: np.ndarray, lower: np.ndarray, upper: np.ndarray, z: np.ndarray, ridge: float
) -> bool:
    """Move the feasible `z` to the minimum of ½zᵀHz − cᵀz in the box, where ‖H‖ ≤ 1.

    `z` is the best point found, unless the problem seems to have no minimum and this is False.
    """
    size = len(z)
    held, gradient, indices = np.empty(size, np.bool_), np.empty(size), np.empty(size, np.int64)
    for i in range(size):
        held[i] = z[i] <= lower[i] or z[i] >= upper[i]
    # Far along an unbounded ray any gradient looks like rounding, hence this cap.
    most_noise = 1e-6 * _gradient(H, c, z, np.zeros_like(held), gradient)
    noise = 0.0
    for _ in range(20 * size + 50):
        n_free = 0
        for i in range(size):
            if not held[i]:
                indices[n_free] = i
                n_free += 1
        free = indices[:n_free]
        step = _newton_step(H, gradient, free, ridge)
        length, blocker = 1.0, -1
        for k, i in enumerate(free):
            room = (upper[i] if step[k] > 0 else lower[i]) - z[i]
            if step[k] != 0 and room / step[k] < length:
                length, blocker = room / step[k], k
        for k, i in enumerate(free):
            z[i] = min(max(z[i] + length * step[k], lower[i]), upper[i])
            if k == blocker:
                z[i], held[i] = (upper[i] if step[k] > 0 else lower[i]), True
        noise = min(most_noise, 8 * _ROUNDING * _gradient(H, c, z, held, gradient))
        if blocker >= 0:
            continue
        settled, strongest, release = True, noise, -1
        for i in range(size):
            if not held[i]:
                settled = settled and abs(gradient[i]) <= noise
            elif lower[i] < upper[i]:
                inward = -gradient[i] if z[i] <= lower[i] else gradient[i]
                if inward > strongest:
                    strongest, release = inward, i
        if settled and release < 0:
            return True
        if settled:
            held[release] = False
    return noise < most_noise
