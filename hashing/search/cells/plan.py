"""What a search works out from its queries alone, once for all segments and threads."""

from typing import NamedTuple

import numpy as np

from hashing.runtime.jit import exact_inlined
from hashing.runtime.products import products, squared_distances
from hashing.search.cells.layers import Projection, layered_slopes
from hashing.search.cells.probing import Centres, probe
from hashing.search.cells.scores import Cells, Plan


class Tables(NamedTuple):
    """A codec as searches read it."""

    centres: Centres
    dense_tiles: np.ndarray  # they give a query's slopes under each dense decoder, end to end
    scanned: Cells  # scores rows by their first layer
    whole: Cells


def plan_search(
    tables: Tables,
    projection: Projection | None,
    queries: np.ndarray,
    counts: np.ndarray,
    n_probe: int,
    k: int,
) -> Plan:
    """For float32 queries, and the rows that each cell has, as uint32.

    Dense decoders have no `projection`.
    """
    centres = tables.centres
    if centres.is_inner_product:
        terms = products(queries, centres.tiles)
    else:
        terms = squared_distances(queries, centres.tiles)
    visited, askers = probe(centres, queries, terms, counts, n_probe, k)
    if projection is None:
        slopes = products(queries, tables.dense_tiles)
    else:
        slopes = layered_slopes(projection, tables.whole.slopes, queries, terms)
    return Plan(slopes=slopes, terms=terms, visited=visited, askers=askers)


plan_in_kernel = exact_inlined(plan_search)
"""Python runs the other, whose kernels a build has mostly compiled already."""
