"""Bits to bytes and back. The first bit is the most significant bit of the first byte."""

import numpy as np
from numpy.typing import ArrayLike

from hashing.runtime.arguments import check_integer
from hashing.runtime.jit import frozen
from hashing.runtime.spans import ceil_div


def code_bytes(n_bits: int) -> int:
    """The length of a packed code."""
    return ceil_div(n_bits, 8)


def check_bits(bits: ArrayLike, n_bits: int | None = None) -> np.ndarray:
    """`bits` as an (n, n_bits) uint8 array of 0 and 1."""
    bits = np.asarray(bits)
    if bits.ndim != 2 or n_bits not in (None, bits.shape[1]):
        raise ValueError(
            f"bits must have shape (n, {n_bits or 'n_bits'}), not {bits.shape}; "
            "unpack packed codes with hashing.search.unpack_bits"
        )
    wrong = (bits != 0) & (bits != 1)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise ValueError(f"bits must be 0 or 1, but row {row} holds {bits[row, column]}")
    return bits.astype(np.uint8, copy=False)


def check_codes(name: str, codes: ArrayLike) -> np.ndarray:
    """`codes` as an (n, n_bytes) uint8 array."""
    codes = np.asarray(codes)
    if codes.ndim != 2 or codes.shape[1] == 0:
        raise ValueError(f"{name} must be packed codes of shape (n, n_bytes), not {codes.shape}")
    if codes.dtype == np.uint8:
        return codes
    if codes.dtype == np.int8:
        raise ValueError(f"{name} are int8; convert them with import_codes(codes, 'binary')")
    if codes.dtype.kind not in "iu" or ((codes < 0) | (codes > 255)).any():
        raise ValueError(
            f"{name} must be bytes (uint8) as model.encode returns them, not {codes.dtype} values"
        )
    return codes.astype(np.uint8)


def pack_bits(bits: ArrayLike) -> np.ndarray:
    """(n, n_bits) of 0 and 1 to (n, ceil(n_bits / 8)) uint8, padded with zeros."""
    return np.packbits(check_bits(bits), axis=1)


def unpack_bits(codes: ArrayLike, n_bits: int | None = None) -> np.ndarray:
    """The inverse of `pack_bits`; without `n_bits` the padding is kept."""
    codes = check_codes("codes", codes)
    if n_bits is not None:
        check_integer("n_bits", n_bits, 8 * codes.shape[1] - 7, 8 * codes.shape[1])
    return np.unpackbits(codes, axis=1, count=n_bits)


def as_words(codes: np.ndarray) -> np.ndarray:
    """(n, n_bytes) uint8 as (n, n_words) uint64, padded with zeros."""
    padded = np.zeros((len(codes), 8 * ceil_div(codes.shape[1], 8)), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded.view(np.uint64)


def check_code_pair(
    database_codes: ArrayLike, query_codes: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The database as contiguous bytes, and queries of the same length as words."""
    database = check_codes("database_codes", database_codes)
    queries = check_codes("query_codes", query_codes)
    if database.shape[1] != queries.shape[1]:
        raise ValueError(
            f"database codes have {database.shape[1]} bytes, but query codes have "
            f"{queries.shape[1]}"
        )
    return frozen(database), as_words(queries)
