"""An index's rows as the members of a file."""

from dataclasses import replace
from typing import Any

import numpy as np

from hashing.codec import CellCodec
from hashing.index.columns.ids import restore_ids
from hashing.index.columns.marks import Marks
from hashing.index.columns.numbers import Numbers
from hashing.index.contents.contents import Contents
from hashing.index.contents.generation import Generation
from hashing.index.contents.segment import BLANKS, REMOVED, Segment
from hashing.index.growth.recipe import MOST_DIMENSIONS
from hashing.index.rankers.cells import cell_ranker
from hashing.index.rankers.ranker import Ranker
from hashing.index.rankers.waiting import ExactRanker
from hashing.io.storage.archive import Arrays, Header, expect, is_mapped
from hashing.rows import Schema
from hashing.rows.names import check_names
from hashing.runtime.arguments import check_integer

MAPPED = ("codes", "code_blocks", "later_codes", "norms", "rows", "ids", "id_text", "id_ends")
"""The members that grow with the rows, and can stay in the file."""


def describe_rows(contents: Contents) -> tuple[Header, Arrays]:
    """Of compacted contents. The first generation's codec is left to the caller."""
    first, *later = contents.generations
    header, arrays = _describe(first, range(0 if later else contents.n_added))
    for number, generation in enumerate(later, 1):
        own_header, own_arrays = _describe(generation, range(0))
        if generation is not contents.waiting:
            own_header["cell_codec"], codec_arrays = generation.codec.describe()
            own_arrays |= codec_arrays
        header.setdefault("generations", []).append(own_header)
        arrays |= {f"{number}/{name}": array for name, array in own_arrays.items()}
    ranking = {"ranking": first.ranker.name, "residual_weight": first.ranker.residual_weight}
    return header | ranking | {"n_added": contents.n_added}, arrays


def _describe(generation: Generation[Any], span: range) -> tuple[Header, Arrays]:
    """Its numbers are held as part of the `span`, if that is not empty."""
    [segment], ranker = generation.segments, generation.ranker
    if len(segment) < len(span):
        segment = replace(segment, numbers=Numbers.of(segment.numbers.values, span))
    header: Header = {"ids": "no" if segment.ids is None else segment.ids.kind}
    if segment.numbers.first:
        header["first_row"] = segment.numbers.first
    if isinstance(ranker, ExactRanker):
        header["waiting"] = {
            "width": ranker.schema.width,
            "feature_names": ranker.schema.names,
            "metric": ranker.standardiser.metric.name,
            "n_bytes": ranker.n_bytes,
        }
    return header, segment.arrays()


def waiting_ranker(header: Header) -> ExactRanker:
    """From the part of a header that has the key "waiting"."""
    own = header["waiting"]
    width = check_integer("width", own["width"], 0, MOST_DIMENSIONS)
    schema = Schema(width, check_names(own["feature_names"], width))
    return ExactRanker(schema, own["metric"], check_integer("n_bytes", own["n_bytes"], 0))


def restore_rows(ranker: Ranker[Any], header: Header, arrays: Arrays) -> Contents:
    """The inverse of `describe_rows`, given the first generation's ranker."""
    generations = [_restore(ranker, header, {n: a for n, a in arrays.items() if "/" not in n})]
    for number, own in enumerate(header.get("generations", ()), 1):
        prefix = f"{number}/"
        members = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
        later = (
            waiting_ranker(own)
            if "waiting" in own
            else cell_ranker(CellCodec.restore(own["cell_codec"], members))
        )
        if (later.schema, later.n_bytes) != (ranker.schema, ranker.n_bytes):
            raise ValueError(f"generation {number} is for other vectors than the first")
        generations.append(_restore(later, own, members))
    stop = max(each.segments[0].numbers.stop for each in generations)
    n_added = check_integer("n_added", header.get("n_added", stop), 0)
    if n_added < stop or (n_added > stop and len(generations) == 1):
        raise ValueError("stored_rows do not match the number of rows")
    return Contents(tuple(generations), n_added)


def _restore(ranker: Ranker[Any], header: Header, arrays: Arrays) -> Generation[Any]:
    size, first = len(codes := ranker.restore(arrays)), header.get("first_row", 0)
    numbers = Numbers(check_integer("first_row", first, 0), size)
    if "stored_rows" in arrays:
        numbers = Numbers(first, size, expect(arrays, "stored_rows", (None,), np.uint64))
    segment = Segment(
        codes=codes,
        blanks=Marks.restore(BLANKS, size, arrays),
        numbers=numbers,
        removed=Marks(REMOVED, size),
        ids=restore_ids(header["ids"], arrays, size),
        is_mapped=any(map(is_mapped, arrays.values())),
    )
    return Generation(ranker, (segment,))
