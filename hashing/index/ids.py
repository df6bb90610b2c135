"""The user's ids: checked, held in a column that grows at the end, and saved."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hashing.io.archive import Arrays, expect
from hashing.runtime.arguments import check_choice


@dataclass(frozen=True)
class Column:
    """The first `size` rows of a buffer. Appending never changes rows that a reader can see."""

    buffer: np.ndarray
    size: int

    @classmethod
    def of(cls, rows: np.ndarray) -> "Column":
        return cls(rows, len(rows))

    @property
    def rows(self) -> np.ndarray:
        view = self.buffer[: self.size]
        view.flags.writeable = False
        return view

    def extended(self, rows: np.ndarray) -> "Column":
        if self.size == 0:
            return Column.of(rows)
        buffer, size = self.buffer, self.size + len(rows)
        if size > len(buffer):
            buffer = np.empty((max(size, self.size * 3 // 2), *rows.shape[1:]), rows.dtype)
            buffer[: self.size] = self.rows
        buffer[self.size : size] = rows
        return Column(buffer, size)


def check_ids(ids: Iterable[int | str], n_rows: int) -> np.ndarray:
    """A copy of the user's ids, as int64 or as an object array of str."""
    array = np.asarray(ids) if hasattr(ids, "dtype") else np.array(list(ids), dtype=object)
    if array.shape != (n_rows,):
        raise ValueError(f"there are {n_rows} rows, but ids has shape {array.shape}")
    if array.dtype.kind in "OUT" and all(isinstance(each, str) for each in array):
        return array.astype(object)
    if array.dtype.kind in "iu" or all(isinstance(each, int | np.integer) for each in array):
        if n_rows and not -(2**63) <= int(array.min()) <= int(array.max()) < 2**63:
            raise ValueError("integer ids must fit in int64; pass larger ones as strings")
        return array.astype(np.int64)
    raise ValueError("ids must be all integers or all strings")


def kind_of(ids: np.ndarray | None) -> str:
    return "no" if ids is None else "text" if ids.dtype == object else "integer"


def describe_ids(ids: np.ndarray | None) -> tuple[str, Arrays]:
    """Their kind and arrays. Text becomes UTF-8 and end offsets, with no pickle and no padding."""
    if ids is None or ids.dtype != object:
        return kind_of(ids), {} if ids is None else {"ids": ids}
    encoded = [text.encode(errors="surrogatepass") for text in ids]
    ends = np.cumsum([len(text) for text in encoded], dtype=np.int64)
    return "text", {"id_text": np.frombuffer(b"".join(encoded), np.uint8), "id_ends": ends}


def restore_ids(kind: str, arrays: Arrays, n_rows: int) -> np.ndarray | None:
    """The inverse of `describe_ids`."""
    if check_choice("ids", kind, ("no", "integer", "text")) == "no":
        return None
    if kind == "integer":
        return expect(arrays, "ids", (n_rows,), np.int64)
    ends = expect(arrays, "id_ends", (n_rows,), np.int64).tolist()
    text = expect(arrays, "id_text", (ends[-1] if ends else 0,), np.uint8).tobytes()
    pieces = (text[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return np.array([piece.decode(errors="surrogatepass") for piece in pieces], dtype=object)
