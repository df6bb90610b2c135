"""Matching the rows of a user's table to those of an index, by id."""

from collections import Counter

import numpy as np

from hashing.cli.inputs import VectorFiles, as_integer
from hashing.cli.terminal import note
from hashing.index import BinaryIndex
from hashing.io.errors import listing
from hashing.io.text.numbers import counts_up


def rows_by_id(index: BinaryIndex, table: VectorFiles) -> np.ndarray | None:
    """The table's row for each that the index has left, or None if rows go by their position."""
    if table.ids is None or index.ids is None or len(index) == 0:
        return None
    name, wanted, texts = table.rows.names[0], index.ids.tolist(), table.ids.tolist()
    offered = texts if index.id_kind == "text" else list(map(as_integer, texts))
    is_whole = len(offered) == index.n_added
    if is_whole and [offered[number] for number in index.row_numbers] == wanted:
        return None
    held, needed = Counter(offered), Counter(wanted)
    if missing := [each for each in needed if each not in held]:
        if is_whole and (len(missing) == len(needed) or counts_up(texts)):
            note(f"{name}: its ids are not the index's, so its rows are taken in the order added")
            return None
        raise ValueError(f"{name} lacks ids that the index has: {listing(map(repr, missing), 5)}")
    for each, count in needed.items():
        if held[each] != count:
            raise ValueError(
                f"the id {each!r} is on {held[each]} rows of {name} and on {count} of the index, "
                "so they cannot be matched"
            )
    places = {each: place for place, each in enumerate(needed)}
    ours, theirs = (
        np.argsort([places.get(each, len(places)) for each in ids], kind="stable")
        for ids in (wanted, offered)
    )
    rows = np.empty(len(wanted), np.int64)
    rows[ours] = theirs[: len(ours)]  # rows that share an id keep their order
    return rows


def in_order_added(index: BinaryIndex, rows: np.ndarray) -> np.ndarray:
    """From `rows_by_id` to one for each row number. Those of removed rows are never read."""
    order = np.zeros(index.n_added, np.int64)
    order[index.row_numbers] = rows
    return order
