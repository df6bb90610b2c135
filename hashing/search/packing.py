"""Packing bits into bytes, unpacking them, and exchanging codes with other libraries.

Packed codes are an (n, n_bytes) uint8 array. The first bit of a code is the most significant bit of
its first byte, as in `np.packbits`, and zeros pad the last byte. faiss has the opposite order
within each byte, which `export_codes` and `import_codes` at the end of the file take care of.

These functions accept codes in many forms, such as bits, hex strings and 64-bit integers.
`hashing.search.code_detection` recognises the form, and returns the packed bytes as a
`PackedCodes`, whose `n_bits` is None unless the form showed the exact length. The first argument of
its `pack_codes` is only what errors call the codes. `hashing.search.hamming_search` takes all these
forms. A *hash* is a code that is written as one integer or one string.
"""

import numpy as np
from numpy.typing import ArrayLike

from hashing.runtime.arguments import check_choice, check_integer
from hashing.runtime.jit import frozen
from hashing.runtime.threads import ceil_div
from hashing.search.code_detection import have_one_length, pack_codes, pack_together
from hashing.search.code_formats import CODE_FORMATS, PackedCodes, as_exact_array

# The conventions that `export_codes` can write. "binary" and "ubinary" are sentence-transformers'.
TARGETS = ("faiss", "usearch", "pgvector", "binary", "ubinary", "sqlite-vec", "postgresql")
# The databases that take a code as a string of 0s and 1s.
BIT_STRING_TARGETS = ("pgvector", "postgresql")
# The libraries that keep a code's first bit in the least significant bit of its first byte.
_FIRST_BIT_LOWEST = ("faiss", "sqlite-vec")


def code_bytes(n_bits: int) -> int:
    """Return the number of bytes in a packed code of `n_bits` bits."""
    return ceil_div(n_bits, 8)


def check_bits(bits: ArrayLike, n_bits: int) -> np.ndarray:
    """Return a matrix of bits or signs, or a list of hashes, as (n, n_bits) uint8 of 0 and 1.

    `n_bits` is the length of a model's codes. Codes of another length raise a ValueError.
    """
    values = as_exact_array("bits", bits)  # unlike np.asarray, it never rounds hashes to floats
    # A flat array of n_bits zeros and ones, or signs, is one code, and must not pass for hashes.
    # Strings and Python's big integers have the dtype object, and are always hashes.
    # np.isin would fail on uint64 beside −1 in NumPy 1.
    is_lone_code = (
        values.dtype != object and values.shape == (n_bits,) and set(values.tolist()) <= {-1, 0, 1}
    )
    if values.ndim == 1 and not is_lone_code:
        codes = pack_codes("bits", values)
        # An empty set of codes stands for the model's length in the comparison, which is by bits
        # where both lengths are known, and otherwise by bytes.
        expected = PackedCodes(np.zeros((0, code_bytes(n_bits)), np.uint8), n_bits)
        if not have_one_length(codes, expected):
            n_given_bits = codes.n_bits or 8 * codes.packed.shape[1]
            raise ValueError(f"the codes have {n_given_bits} bits, but the model has {n_bits}")
    elif values.shape[1:] == (n_bits,):
        codes = pack_codes("bits", values, code_format="bits")
    else:
        raise ValueError(
            f"bits must have shape (n, {n_bits}), not {values.shape}; "
            "unpack packed codes with hashing.search.unpack_bits"
        )
    return unpack_codes(codes, n_bits)


def pack_bits(bits: ArrayLike) -> np.ndarray:
    """Pack (n, n_bits) bits into (n, ceil(n_bits / 8)) uint8, padded with zeros.

    The bits may be 0 and 1, -1 and 1, booleans, or one string of 0 and 1 for each row.
    """
    return pack_codes("bits", bits, code_format="bits").packed


def unpack_bits(codes: ArrayLike, n_bits: int | None = None) -> np.ndarray:
    """Unpack codes into (n, n_bits) uint8 of 0 and 1, which is the inverse of `pack_bits`.

    The codes may be in any form that `hamming_search` takes. Without `n_bits`, packed bytes keep
    their padding.
    """
    return unpack_codes(pack_codes("codes", codes), n_bits)


def unpack_codes(codes: PackedCodes, n_bits: int | None) -> np.ndarray:
    """Return the first `n_bits` bits of each code, as (n, n_bits) uint8 of 0 and 1.

    `n_bits` must end within the last byte. It defaults to `codes.n_bits`, or else to all the bits.
    """
    n_bytes = codes.packed.shape[1]
    if n_bits is not None:
        check_integer("n_bits", n_bits, 8 * n_bytes - 7, 8 * n_bytes)
    return np.unpackbits(codes.packed, axis=1, count=n_bits or codes.n_bits)


def as_words(codes: np.ndarray) -> np.ndarray:
    """Copy (n, n_bytes) uint8 codes into (n, n_words) uint64 for popcounts, padding with zeros."""
    padded = np.zeros((len(codes), 8 * ceil_div(codes.shape[1], 8)), np.uint8)
    padded[:, : codes.shape[1]] = codes
    return padded.view(np.uint64)


def check_code_pair(
    database_codes: ArrayLike, query_codes: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return database and query codes, given in any forms, as packed bytes of the same length.

    The database is made contiguous and read-only, as the compiled scans expect.
    """
    named = [("database codes", database_codes), ("query codes", query_codes)]
    database, queries = pack_together(named)
    return frozen(database.packed), queries.packed


def _reverse_bits(codes: np.ndarray) -> np.ndarray:
    """Return a copy of packed codes with the order of the bits reversed within each byte."""
    return np.packbits(np.unpackbits(codes, axis=1), axis=1, bitorder="little")


def export_codes(codes: ArrayLike, target: str, n_bits: int | None = None) -> np.ndarray:
    """Convert codes, in any form that `hamming_search` takes, for another library.

    "usearch" and "ubinary" (sentence-transformers) are the same bytes. "binary" is each byte
    minus 128, as int8. "faiss" and "sqlite-vec" have the first bit lowest.

    "pgvector" and "postgresql" are one string of `n_bits` 0s and 1s for each row, the text form of
    a ``bit(n)`` column. Without `n_bits`, packed codes keep their padding: 13 bits become 16, which
    PostgreSQL rejects for ``bit(13)``.

    Examples
    --------
    >>> from hashing.search import export_codes, pack_bits
    >>> codes = pack_bits([[1, 1, 0, 0, 0, 0, 0, 0]])
    >>> codes.tolist(), export_codes(codes, "faiss").tolist()
    ([[192]], [[3]])
    >>> print(*export_codes(codes, "pgvector", n_bits=4))
    1100
    """
    parsed = pack_codes("codes", codes)
    check_choice("target", target, TARGETS)
    if target in _FIRST_BIT_LOWEST:
        return _reverse_bits(parsed.packed)
    if target == "binary":
        return (parsed.packed ^ 128).view(np.int8)  # flipping the top bit subtracts 128
    if target in BIT_STRING_TARGETS:
        digits = np.ascontiguousarray(unpack_codes(parsed, n_bits) + ord("0"))
        # Each row of ASCII digits is viewed as one byte string.
        return digits.view(f"S{digits.shape[1]}")[:, 0].astype(str)
    return parsed.packed.copy()


def import_codes(values: ArrayLike, source: str) -> np.ndarray:
    """Convert codes from another library, or in a format that you name, to (n, n_bytes) uint8.

    For a target of `export_codes`, this is its inverse. The other sources settle what the values
    alone leave in doubt:

    - "bytes" is a matrix of packed bytes, or one byte string for each code.
    - "bits" is a matrix of 0 and 1, of -1 and 1 or of booleans, or strings of 0 and 1.
    - "hex" is strings of hex digits, with or without their leading zeros.
    - "integers" is one integer for each code, or a row of them, also as decimal strings. Each is as
      wide as its dtype, and its most significant bit comes first.

    Examples
    --------
    >>> from hashing.search import import_codes
    >>> import_codes(["0110"], "hex").tolist(), import_codes(["0110"], "bits").tolist()
    ([[1, 16]], [[96]])
    """
    check_choice("source", source, tuple(dict.fromkeys(TARGETS + CODE_FORMATS)))
    code_format: str | None
    if source in CODE_FORMATS:  # the four above, and "binary", whose conversion adds the 128 back
        code_format = source
    elif source in BIT_STRING_TARGETS:
        code_format = "bits"
    else:
        code_format = None  # it is guessed from the values
    codes = pack_codes("codes", values, code_format)
    # Only packed bytes have a library's bit order. They are the form whose `n_bits` is unknown,
    # since the last byte may be padded.
    is_reversed = source in _FIRST_BIT_LOWEST and codes.n_bits is None
    return _reverse_bits(codes.packed) if is_reversed else codes.packed.copy()
