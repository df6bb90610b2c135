"""The ids that users give to rows: checking them, storing them and looking them up.

A *row* is one vector. A *segment* is an immutable batch of rows, and a row's *position* is its
place in its segment. Ids are optional and need not be unique. The *kind* of an index's ids is
"integer", "text" or "no".

*Checked ids* are a 1-D array of int64, of uint64 if some id needs that, or of objects that are all
`str`. The first half of this module turns whatever a user passes into such an array. The second
half is `Ids`, the *column* (an immutable sequence with a value for each row) in which a segment
stores its ids. It finds an id by bisection among sorted int64 *keys*: the bits of an integer id, or
the hash of a string.

In an index without ids, a row goes by its *row number*, its count among all rows ever added.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from hashing.io.storage.archive import Arrays, expect, is_mapped
from hashing.rows.collection import is_dask
from hashing.runtime.arguments import check_choice, check_ordered
from hashing.runtime.process import cached_property
from hashing.runtime.threads import spans
from hashing.search.columns import Column

GivenIds: TypeAlias = Iterable[int | str] | int | str
"""Ids as a user passes them: any iterable of ids, or a single one."""

# A larger id makes the whole array uint64.
_MAX_INT64 = 2**63 - 1
# The ids whose keys are computed at once. This round figure bounds the strings that exist at one
# time when text ids are decoded from a mapped file.
_KEY_BLOCK_IDS = 2**16
# The pairs of strings that are compared at once. This round figure is small enough that the strings
# stay in the CPU's cache from being fetched until they are released.
_COMPARISON_BLOCK_IDS = 1024

_RANGE_MESSAGE = "integer ids must all fit in int64, or all in uint64; pass others as strings"


class UnknownIdError(KeyError, ValueError):
    """The error for ids that an index does not have."""

    __str__ = ValueError.__str__  # KeyError would put the message in quotes


def _is_collection(value: object) -> bool:
    """Return whether a value is an iterable of ids, as opposed to a single id such as a string."""
    is_scalar = isinstance(value, str | bytes | bytearray) or getattr(value, "ndim", None) == 0
    return isinstance(value, Iterable) and not is_scalar


def _as_flat_array(ids: GivenIds, name: str) -> np.ndarray:
    """Return one id, or a flat collection of ids, as a 1-D array of any dtype.

    Here and below, `name` is what error messages call the argument.
    """
    if hasattr(ids, "__array__"):
        array = np.atleast_1d(np.asarray(ids))
    else:
        array = np.fromiter(ids if _is_collection(ids) else [ids], object)  # type: ignore[arg-type]
    if array.ndim > 1:
        raise _nested_list_error(name)
    return array


def _nested_list_error(name: str) -> ValueError:
    """Return the error for a list of lists of ids, such as one filter for each query."""
    return ValueError(
        f"{name} must be one flat list of ids, but is nested. One list serves a whole call, so "
        "make a call for each, or flatten them if you mean them all"
    )


def _as_checked_ids(array: np.ndarray, name: str) -> np.ndarray:
    """Return a copy of a 1-D array as int64, as uint64 if it needs that, or as objects of str."""
    if len(array) == 0:
        return np.empty(0, np.int64)
    types = set(map(type, array.tolist())) if array.dtype == object else {array.dtype.type}
    if all(issubclass(id_type, str) for id_type in types):
        if types == {str} or array.dtype != object:
            return array.astype(object)
        # Subclasses, such as NumPy's, would show in results and messages.
        return np.frompyfunc(str.__str__, 1, 1)(array)
    if not all(issubclass(id_type, int | np.integer) for id_type in types):
        if any(map(_is_collection, array)):
            raise _nested_list_error(name)
        raise ValueError(f"{name} must be all integers or all strings")
    # Python's integers compare and convert exactly, which a mix of NumPy's scalars may not.
    has_other_scalars = types - {int} and array.dtype == object
    integers = np.frompyfunc(int, 1, 1)(array) if has_other_scalars else array
    lowest, highest = int(integers.min()), int(integers.max())
    is_unsigned = highest > _MAX_INT64
    lowest_allowed = 0 if is_unsigned else -_MAX_INT64 - 1
    if lowest < lowest_allowed or highest >= 2**64:
        raise ValueError(_RANGE_MESSAGE)
    return integers.astype(np.uint64 if is_unsigned else np.int64)


def check_ids(ids: GivenIds, n_rows: int) -> np.ndarray:
    """Return the checked ids of a batch of new rows, or raise an error unless each row has one."""
    # `check_ordered` refuses a set, which has no order to match the rows', and a string. Here a
    # string is the id of a single row.
    ordered = ids if isinstance(ids, str) else check_ordered("ids", ids)
    array = _as_checked_ids(_as_flat_array(ordered, "ids"), "ids")
    if array.shape != (n_rows,):
        problem = f"is the one id {ids!r}" if isinstance(ids, str) else f"has shape {array.shape}"
        raise ValueError(f"there are {n_rows} rows, but ids {problem}")
    return array


def check_id_blocks(ids: GivenIds, sizes: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield checked ids in blocks of these sizes, so that an iterator is never held whole.

    The rules of `check_ids` apply to all the blocks together. Some blocks may be int64 and others
    uint64, but then none has a negative id, so `check_unsigned` can convert them all. Sizes must be
    positive. Surplus ids raise an error only after the last block, so exhaust the iterator.
    """
    n_rows = sum(sizes)
    n_read = 0
    seen_types = set()  # the blocks' dtypes, with "negative" for int64 that has a negative id
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        ids = check_ids(ids, n_rows)
    if is_dask(ids):
        ids = (id for chunk in ids.to_delayed().ravel() for id in chunk.compute().tolist())
    elif hasattr(check_ordered("ids", ids), "__array__"):
        ids = np.asarray(ids)
    unread = iter(ids)
    for size in sizes:
        part = ids[n_read : n_read + size] if isinstance(ids, np.ndarray) else islice(unread, size)
        block = _as_flat_array(part, "ids")
        if len(block) < size:
            raise ValueError(f"there are {n_rows} rows, but {n_read + len(block)} ids")
        block = check_ids(block, size)
        n_read = n_read + size
        has_negative = block.dtype == np.int64 and block.min() < 0
        seen_types.add("negative" if has_negative else block.dtype.name)
        if "object" in seen_types and len(seen_types) > 1:
            raise ValueError("ids must be all integers or all strings")
        if {"negative", "uint64"} <= seen_types:
            raise ValueError(_RANGE_MESSAGE)
        yield block
    n_surplus = len(ids) - n_rows if isinstance(ids, Sized) else sum(1 for _ in unread)
    if n_surplus:
        raise ValueError(f"there are {n_rows} rows, but {n_rows + n_surplus} ids")


def check_selection(ids: GivenIds, name: str, index_kind: str | None) -> np.ndarray:
    """Return checked ids that choose existing rows, as for a filter or a removal.

    `index_kind` is the kind of the index's ids, or None if that is not known yet.
    """
    array = _as_flat_array(ids, name)
    # A bool is an int to Python, so a mask could otherwise pass as the ids 0 and 1.
    if len(array) and isinstance(array[0], bool | np.bool_):
        raise ValueError(f"{name} takes ids, not a mask; np.flatnonzero gives a mask's row numbers")
    return check_kind(_as_checked_ids(array, name), name, index_kind)


def check_kind(ids: np.ndarray, name: str, index_kind: str | None) -> np.ndarray:
    """Return the checked ids, or raise a ValueError for text in place of integers or vice versa.

    An index of the kind "no" takes integers, as row numbers. None accepts any ids.
    """
    if index_kind and len(ids) and (kind_of(ids) == "text") != (index_kind == "text"):
        has = "no ids, so rows go by their numbers" if index_kind == "no" else f"{index_kind} ids"
        raise ValueError(f"the index has {has}, but {name} holds {kind_of(ids)} ids")
    return ids


def unique_ids(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct checked ids and the inverse indices, like `np.unique` but in any order.

    Callers remove repeats before `Ids.find`, since an id that n rows share and that is looked up
    n times would give n² matches.
    """
    if len(ids) < 2:
        return ids, np.zeros(len(ids), np.int64)
    if ids.dtype != object:
        return np.unique(ids, return_inverse=True)
    index_of: dict[str, int] = {}  # hashing text is several times as quick as sorting it
    inverse = np.fromiter(
        (index_of.setdefault(id, len(index_of)) for id in ids), np.int64, len(ids)
    )
    return np.fromiter(index_of, object, len(index_of)), inverse


def check_unsigned(ids: np.ndarray) -> np.ndarray:
    """Return a uint64 view of integer ids, or raise a ValueError if any is negative."""
    if len(ids) and ids.min() < 0:
        raise ValueError(_RANGE_MESSAGE)
    return ids.view(np.uint64)


def kind_of(ids: np.ndarray | None) -> str:
    """Return "text" or "integer" for checked ids, and "no" for None."""
    if ids is None:
        return "no"
    return "text" if ids.dtype == object else "integer"


def _sort_keys(ids: np.ndarray) -> np.ndarray:
    """Return an int64 key for each id. Equal ids have equal keys, but so may different ones.

    The keys of uint64 ids from 2⁶³ on are negative. Python's hash of a string differs between
    processes, so keys must never be saved or sent.
    """
    if ids.dtype == object:
        return np.fromiter(map(hash, ids.tolist()), np.int64, len(ids))
    return ids.view(np.int64)


class KeyOrder(NamedTuple):
    """An array of ids sorted by key, without repeats, to speed up `Ids.find`.

    Bisections for ascending keys visit nearby memory, and so stay in the CPU's cache.
    """

    indices: np.ndarray
    """The index in the original array of each distinct id, in the order of the keys."""
    keys: np.ndarray
    """The ascending keys of those ids."""

    @classmethod
    def of(cls, ids: np.ndarray) -> "KeyOrder":
        """Sort checked ids by key, and drop the repeats."""
        keys = _sort_keys(ids)
        indices = np.argsort(keys)
        keys = keys[indices]
        repeats = np.flatnonzero(keys[1:] == keys[:-1]) + 1
        repeats = repeats[ids[indices[repeats]] == ids[indices[repeats - 1]]]  # hashes can collide
        if len(repeats):
            indices, keys = np.delete(indices, repeats), np.delete(keys, repeats)
        return cls(indices, keys)


class Ids(Column):
    """The checked ids of one segment's rows, by position. `kind` is "integer" or "text"."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self.dtype = values.dtype
        self.kind = kind_of(values)

    def __len__(self) -> int:
        return len(self._values)

    @property
    def nbytes(self) -> int:
        """The memory of the integers or the pointers to strings, without the strings themselves."""
        return 8 * len(self)

    @property
    def values(self) -> np.ndarray:
        """All the ids, as a 1-D array."""
        return self._values

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Return the ids at these positions, in an array of the same shape."""
        return self._values[positions]

    def take(self, positions: np.ndarray) -> "Ids":
        """Return a column of the ids at these positions."""
        return Ids(self.at(positions))

    @classmethod
    def join(cls, columns: Sequence["Ids"]) -> "Ids":
        """Return the concatenation of several columns."""
        return Ids(np.concatenate([column.values for column in columns]))

    def find(
        self, wanted: np.ndarray, order: KeyOrder | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return all matches of the wanted ids, as `(positions, indices)`.

        The id at `positions[i]` equals `wanted[indices[i]]`. Passing `KeyOrder.of(wanted)` as
        `order` is quicker for many ids, and makes an id that is wanted twice count once. `wanted`
        must be checked ids, of the same kind as this column. Removed rows match too.
        """
        keys, positions_by_key = self._key_table
        wanted_keys = _sort_keys(wanted) if order is None else order.keys
        firsts = keys.searchsorted(wanted_keys)
        if self._has_repeated_keys or len(keys) == 0:
            counts = keys.searchsorted(wanted_keys, "right") - firsts
        else:  # a key matches at most once, which spares the second bisection
            counts = (keys.take(firsts, mode="clip") == wanted_keys).astype(np.int64)
        if not counts.any():  # as in all segments but one, when a single id is wanted
            return counts[:0], counts[:0]
        # Expand each run of `count` equal keys, which starts at `first`, into single matches.
        indices = np.repeat(np.arange(len(wanted_keys)), counts)
        run_offsets = firsts + counts - counts.cumsum()
        positions = positions_by_key[np.arange(len(indices)) + run_offsets[indices]]
        indices = indices if order is None else order.indices[indices]
        if wanted.dtype == object:  # hashes can collide
            is_match = self._text_equals(positions, wanted, indices)
        else:  # a negative int64 has the same bits as a large uint64
            is_match = (_sort_keys(wanted)[indices] >= 0) | (wanted.dtype == self.dtype)
        return positions[is_match], indices[is_match]

    def _text_equals(
        self, positions: np.ndarray, wanted: np.ndarray, indices: np.ndarray
    ) -> np.ndarray:
        """Return the mask ``self.at(positions) == wanted[indices]``, in cache-sized blocks."""
        is_equal = np.ones(len(positions), bool)
        in_memory_order = np.argsort(positions)
        for block in spans(len(positions), _COMPARISON_BLOCK_IDS):
            pairs = in_memory_order[block]
            stored, sought = self.at(positions[pairs]), wanted[indices[pairs]]
            if stored.tolist() != sought.tolist():  # lists compare several times as fast as arrays
                is_equal[pairs] = stored == sought
        return is_equal

    @cached_property
    def _key_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending keys of all rows, and the position of the row that has each key."""
        keys = np.empty(len(self), np.int64)
        for block in spans(len(self), _KEY_BLOCK_IDS):
            keys[block] = _sort_keys(self.at(np.arange(block.start, block.stop)))
        order = np.argsort(keys)
        return keys[order], order

    @cached_property
    def _has_repeated_keys(self) -> bool:
        """Whether any two rows have the same key."""
        keys = self._key_table[0]
        return bool((keys[1:] == keys[:-1]).any())

    def arrays(self) -> Arrays:
        """Return the arrays to save. Text is UTF-8 with end offsets, so it needs no pickle."""
        if self.kind == "integer":
            return {"ids": self.values}
        # "surrogatepass" lets any Python string be saved, even one that is not valid Unicode.
        encoded = [text.encode(errors="surrogatepass") for text in self.values]
        ends = np.cumsum([len(text) for text in encoded], dtype=np.int64)
        return {"id_text": np.frombuffer(b"".join(encoded), np.uint8), "id_ends": ends}


class _EncodedTextIds(Ids):
    """Text ids in their saved form, so that they can stay in a memory-mapped file.

    `text` holds the UTF-8 bytes of all ids end to end, and `ends` the offset at which each id ends.
    A search decodes only the ids that it returns.
    """

    def __init__(self, text: np.ndarray, ends: np.ndarray) -> None:
        self._text = text
        self._ends = ends
        self.dtype = np.dtype(object)
        self.kind = "text"

    def __len__(self) -> int:
        return len(self._ends)

    @property
    def values(self) -> np.ndarray:
        """All the ids, which are decoded again on each use."""
        return self.at(np.arange(len(self)))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Decode the ids at these positions, into an object array of the same shape."""
        flat = positions.ravel()
        text = self._text.data
        starts = np.where(flat > 0, self._ends[flat - 1], 0)
        bounds = zip(starts.tolist(), self._ends[flat].tolist(), strict=True)
        decoded = [str(text[start:end], "utf-8", "surrogatepass") for start, end in bounds]
        return np.array(decoded, object).reshape(positions.shape)

    def arrays(self) -> Arrays:
        """Return the arrays to save, which are those that were loaded."""
        return {"id_text": self._text, "id_ends": self._ends}


def restore_ids(kind: str, arrays: Arrays, n_rows: int) -> Ids | None:
    """Return the column that was saved as `Ids.kind` and `Ids.arrays`, or None for the kind "no".

    Text ids in a memory-mapped file stay encoded, and others are decoded at once. `expect` raises a
    ValueError for an array of the wrong shape or dtype.
    """
    if check_choice("ids", kind, ("no", "integer", "text")) == "no":
        return None
    if kind == "integer":
        dtype = np.uint64 if arrays["ids"].dtype == np.uint64 else np.int64
        return Ids(expect(arrays, "ids", (n_rows,), dtype))
    ends = expect(arrays, "id_ends", (n_rows,), np.int64)
    text = expect(arrays, "id_text", (ends[-1] if n_rows else 0,), np.uint8)
    encoded = _EncodedTextIds(text, ends)
    return encoded if is_mapped(ends) else Ids(encoded.values)
