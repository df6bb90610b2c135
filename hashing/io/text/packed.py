"""Vectors as base64, which embedding APIs define as little-endian float32."""

import re
from base64 import b64decode
from collections.abc import Sequence

import numpy as np

_BASE64 = re.compile(r"[A-Za-z0-9+/]+={0,2}")
_SEEN = 4096  # characters of a cell
_FEWEST_BYTES = 15
_SERIALISED = re.compile(rb"(?i)numpy|torch|data\.pkl")
_MOST = 0.9  # of the values; some models have dimensions that are all but zero


def is_base64(cell: str) -> bool:
    return len(cell) % 4 == 0 and bool(_BASE64.fullmatch(cell, 0, _SEEN))


def unpacked(cell: str) -> np.ndarray:
    """A ValueError unless it is whole floats."""
    try:
        return np.frombuffer(b64decode(cell, validate=True), "<f4")
    except ValueError:
        raise ValueError("the text is not base64 of float32 values") from None


def _values(cells: Sequence[str], dtype: str) -> np.ndarray:
    size, parts = np.dtype(dtype).itemsize, [b64decode(cell[:_SEEN]) for cell in cells]
    return np.frombuffer(b"".join(part[: len(part) // size * size] for part in parts), dtype)


def _are_ordinary(values: np.ndarray, share: float = _MOST) -> bool:
    """As the bytes of hashes, images and other types are not."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[values != 0].astype(float))
    return len(sizes) > 0 and ((sizes > 1e-9) & (sizes < 1e4)).mean() >= share


def float32_lengths(cells: Sequence[str]) -> list[int]:
    """Those of the cells' vectors, or none unless their bytes are plainly float32."""
    n_cells, cells = len(cells), list(filter(is_base64, cells))
    if 2 * len(cells) <= n_cells:
        return []
    sizes, values = [len(cell.rstrip("=")) * 3 // 4 for cell in cells], _values(cells, "<f4")
    lower_halves = (values.view("<u4") << 16).view(np.float32)
    is_narrower = _are_ordinary(lower_halves, 0.7)  # two 16-bit floats pass for one
    doubles = _values(cells, "<f8")  # round ones are half zeros
    is_wider = _are_ordinary(doubles) and not doubles.view("<u4")[::2].any()
    is_plain = _are_ordinary(values) and sizes[0] % 4 == 0 and not (is_narrower or is_wider)
    return [size // 4 for size in sizes] if is_plain else []


def may_pack_vectors(cells: Sequence[str], is_named_so: bool) -> bool:
    """Whether they hold floats of any width, saved arrays, or else vectors by their name."""
    if not all(is_base64(cell) and len(cell) * 3 // 4 >= _FEWEST_BYTES for cell in cells):
        return False
    is_even = len(set(map(len, cells))) == 1 and not re.fullmatch("[0-9a-fA-F]+", cells[0])
    if (is_named_so and is_even) or _SERIALISED.search(b64decode(cells[0][:_SEEN])):
        return True
    if any(_are_ordinary(_values(cells, dtype)) for dtype in ("<f4", "<f8", ">f4")):
        return True
    halves = _values(cells, "<f2")  # most bytes make an ordinary one, so all of many must
    return len(halves) >= 64 and bool((np.abs(halves) < 1e3).all())
