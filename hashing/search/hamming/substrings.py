"""Choosing the substrings of multi-index hashing from the codes, whose bits may be correlated."""

import numpy as np

_MOST_BITS = 1024  # that are dealt out; any others are in no substring, which is still exact
_ENOUGH_BITS = 48  # for one substring


def choose_substrings(differences: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Disjoint masks, (count, n_words), on which few pairs agree, and the share that do on each.

    `differences` is the XOR of each pair of a sample, (n, n_words) uint64.
    """
    bits = np.unpackbits(differences.view(np.uint8), axis=1)
    shares = bits.mean(axis=0)
    used = np.argsort(-shares, kind="stable")[: min(_MOST_BITS, _ENOUGH_BITS * count)]
    used = used[shares[used] > 0]
    centred = (bits[:, used] - shares[used]).astype(np.float32)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-6)
    novelty = 1 - (centred.T @ centred).clip(0, 1)
    # The chance that a pair agrees on each substring, and how much each bit would still tell it.
    agreeing, worth = np.ones(count), np.tile(np.minimum(shares[used], 0.5), (count, 1))
    chosen = np.zeros((count, bits.shape[1]), bool)
    for _ in used:
        substring = agreeing.argmax()
        bit = worth[substring].argmax()
        chosen[substring, used[bit]] = True
        agreeing[substring] *= 1 - max(worth[substring, bit], 1e-3)
        worth[substring] *= novelty[bit] + 1e-3
        worth[:, bit] = -1e30
    masks = np.packbits(chosen, axis=1).view(np.uint64)
    return masks, np.array([1 - (differences & mask).any(axis=1).mean() for mask in masks])
