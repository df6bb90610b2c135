"""The layout that the cell scan reads: codes transposed in blocks of 16.

A block holds the first byte of its 16 codes, then their second byte, and so on. Blocks follow each
other in one flat array, which ends in zeros so that a vector load never leaves it.
"""

import numpy as np

from hashing.runtime.byte_vectors import GROUP
from hashing.runtime.jit import exact_inlined, frozen, kernel
from hashing.runtime.spans import ceil_div

_SPARE = 64  # bytes in the widest vector of any CPU


def blocks_size(n_codes: int, n_bytes: int) -> int:
    return ceil_div(n_codes, GROUP) * GROUP * n_bytes + _SPARE


@exact_inlined
def first_byte(slot: int, n_bytes: int) -> int:
    """Where a code begins. Its bytes are GROUP apart."""
    place = slot & (GROUP - 1)
    return (slot - place) * n_bytes + place


@kernel
def _transpose(flat: np.ndarray, n_bytes: int) -> None:
    size = GROUP * n_bytes
    rows = np.empty(size, np.uint8)
    for start in range(0, len(flat) - _SPARE, size):
        for i in range(size):
            rows[i] = flat[start + i]
        for byte in range(n_bytes):
            for place in range(GROUP):
                flat[start + byte * GROUP + place] = rows[place * n_bytes + byte]


def into_blocks(codes: np.ndarray) -> np.ndarray:
    """It takes over (n, n_bytes) codes, of which no view may exist, so as to hold no copy."""
    flat, n_bytes = np.require(codes, requirements=["C", "O", "W"]), codes.shape[1]
    flat.resize(blocks_size(*codes.shape), refcheck=False)
    _transpose(flat, n_bytes)
    return flat


@kernel
def _gather(blocks: np.ndarray, slots: np.ndarray, codes: np.ndarray) -> None:
    for n in range(len(codes)):
        at = first_byte(np.int64(slots[n]), codes.shape[1])
        for byte in range(codes.shape[1]):
            codes[n, byte] = blocks[at + byte * GROUP]


def codes_at(blocks: np.ndarray, n_bytes: int, slots: np.ndarray) -> np.ndarray:
    """(len(slots), n_bytes) uint8."""
    codes = np.empty((len(slots), n_bytes), np.uint8)
    _gather(frozen(blocks), frozen(slots, np.uint32), codes)
    return codes


def column_of(blocks: np.ndarray, n_bytes: int, byte: int) -> np.ndarray:
    """One byte of every code and of the padding; empty if codes have no such byte."""
    return blocks[:-_SPARE].reshape(-1, n_bytes, GROUP)[:, byte : byte + 1].ravel()
