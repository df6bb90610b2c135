"""Codes in the conventions of other libraries."""

from typing import Any

import numpy as np

from hashing.runtime.arguments import check_choice
from hashing.search.packing import check_codes, pack_bits, unpack_bits

TARGETS = ("faiss", "usearch", "pgvector", "binary", "ubinary", "sqlite-vec")
_FIRST_BIT_LOWEST = ("faiss", "sqlite-vec")


def _reverse_bits(codes: np.ndarray) -> np.ndarray:
    return np.packbits(np.unpackbits(codes, axis=1), axis=1, bitorder="little")


def export_codes(codes: Any, target: str, n_bits: int | None = None) -> np.ndarray:
    """Convert (n, n_bytes) uint8 codes for another library.

    "usearch" and "ubinary" (sentence-transformers) are the same bytes. "binary" is each byte
    minus 128, as int8. "faiss" and "sqlite-vec" have the first bit lowest.

    "pgvector" is one string of `n_bits` 0s and 1s for each row, the text form of a ``bit(n)``
    column. Without `n_bits` it is padded to whole bytes: 13 bits become 16, which PostgreSQL
    rejects for ``bit(13)``.

    Examples
    --------
    >>> from hashing.search import export_codes, pack_bits
    >>> codes = pack_bits([[1, 1, 0, 0, 0, 0, 0, 0]])
    >>> codes.tolist(), export_codes(codes, "faiss").tolist()
    ([[192]], [[3]])
    >>> print(*export_codes(codes, "pgvector", n_bits=4))
    1100
    """
    codes = check_codes("codes", codes)
    check_choice("target", target, TARGETS)
    if target in _FIRST_BIT_LOWEST:
        return _reverse_bits(codes)
    if target == "binary":
        return (codes ^ 128).view(np.int8)
    if target == "pgvector":
        digits = np.ascontiguousarray(unpack_bits(codes, n_bits) + ord("0"))
        return digits.view(f"S{digits.shape[1]}")[:, 0].astype(str)
    return codes.copy()


def import_codes(values: Any, source: str) -> np.ndarray:
    """The inverse of `export_codes`."""
    check_choice("source", source, TARGETS)
    values = np.asarray(values)
    if source == "pgvector":
        texts = [str(text) for text in values]
        for row, text in enumerate(texts):
            if len(text) != len(texts[0]) or text.strip("01"):
                raise ValueError(f"row {row} is not a string of {len(texts[0])} 0s and 1s")
        digits = np.frombuffer("".join(texts).encode(), np.uint8)
        return pack_bits(digits.reshape(len(texts), len(texts[0]) if texts else 0) - ord("0"))
    if source == "binary":
        if values.dtype.kind != "i" or ((values < -128) | (values > 127)).any():
            raise ValueError(f"'binary' codes must be int8 values, not {values.dtype}")
        values = values.astype(np.int8).view(np.uint8) ^ 128
    codes = check_codes("codes", values)
    return _reverse_bits(codes) if source in _FIRST_BIT_LOWEST else codes.copy()
