"""An index's rows as the members of a file."""

from dataclasses import replace
from typing import Any

import numpy as np

from hashing.index.columns.ids import restore_ids
from hashing.index.columns.marks import Marks
from hashing.index.columns.numbers import Numbers
from hashing.index.contents.contents import Contents
from hashing.index.contents.generation import Generation
from hashing.index.contents.segment import BLANKS, REMOVED, Segment
from hashing.index.rankers.ranker import Ranker
from hashing.io.storage.archive import Arrays, Header, expect, is_mapped

MAPPED = ("codes", "code_blocks", "later_codes", "norms", "rows", "ids", "id_text", "id_ends")
"""The members that grow with the rows, and can stay in the file."""


def describe_rows(contents: Contents) -> tuple[Header, Arrays]:
    """Of compacted contents."""
    [generation], [segment] = contents.generations, contents.segments
    if len(segment) < contents.n_added:
        segment = replace(
            segment, numbers=Numbers.of(segment.numbers.values, range(contents.n_added))
        )
    header = {
        "ranking": generation.ranker.name,
        "residual_weight": generation.ranker.residual_weight,
    }
    return header | {"ids": contents.id_kind, "n_added": contents.n_added}, segment.arrays()


def restore_rows(ranker: Ranker[Any], header: Header, arrays: Arrays) -> Contents:
    """The inverse of `describe_rows`."""
    size = len(codes := ranker.restore(arrays))
    numbers = Numbers(0, size)
    if "stored_rows" in arrays:
        numbers = Numbers(0, size, expect(arrays, "stored_rows", (None,), np.uint64))
    if header.get("n_added", size) != numbers.stop:
        raise ValueError("stored_rows do not match the number of rows")
    segment = Segment(
        codes=codes,
        blanks=Marks.restore(BLANKS, size, arrays),
        numbers=numbers,
        removed=Marks(REMOVED, size),
        ids=restore_ids(header["ids"], arrays, size),
        is_mapped=any(map(is_mapped, arrays.values())),
    )
    return Contents((Generation(ranker, (segment,)),), numbers.stop)
