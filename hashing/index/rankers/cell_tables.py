"""A cell codec, laid out as the kernels of a search read it."""

import numpy as np

from hashing.codec.cells.codec import CellCodec
from hashing.codec.cells.layered_decoder import LayeredDecoder
from hashing.codec.cells.sign_decoder import SignDecoder
from hashing.runtime.jit import aligned, frozen
from hashing.runtime.products import as_tiles, products
from hashing.runtime.simd import WIDE_LANES
from hashing.runtime.spans import ceil_div
from hashing.search.cells.layers import Projection
from hashing.search.cells.plan import Tables
from hashing.search.cells.probing import Centres
from hashing.search.cells.scores import Cells
from hashing.search.cells.signed_sums import SLOPE_PADDING

_PLAIN_REACH = np.float32(
    0.3
)  # of a radius, under an inner product in files that have no fitted one


def tables_of(codec: CellCodec) -> Tables:
    first, is_product = codec.decoders[0], codec.standardiser.metric.is_inner_product
    n_scanned = SLOPE_PADDING * ceil_div(first.first_bits, SLOPE_PADDING)
    firsts = np.repeat(n_scanned * np.arange(len(codec.decoders)), np.diff(codec.decoder_edges))
    padding = ((0, n_scanned - first.first_bits), (0, 0))
    dense = [np.pad(d.weights, padding) for d in codec.decoders if isinstance(d, SignDecoder)]
    tiles = as_tiles(np.vstack([codec.centres[:0], *dense]))
    n_slopes, later_bits = n_scanned, 0
    if isinstance(first, LayeredDecoder):
        n_slopes, later_bits = first.gains.size, first.used_bits - first.first_bits
    slopes = aligned((len(firsts), n_slopes))
    slopes[:] = 0  # as they stay for an inner product
    if isinstance(first, LayeredDecoder) and not is_product:
        slopes[:, : first.used_bits] = first.slopes(codec.centres)
    elif not is_product:
        every, own = products(frozen(codec.centres), tiles), firsts[:, None] + np.arange(n_scanned)
        slopes[:] = np.take_along_axis(every, own, axis=1)
    squared, cross = (0.0, -1.0) if is_product else (1.0, -2.0)
    scanned = whole = Cells(
        slopes=frozen(slopes),
        first_slopes=frozen(firsts),
        radii=frozen(codec.radii),
        scale_factors=frozen(codec.scale_tables.factors),
        sign_bytes=codec.sign_bytes,
        scanned_bytes=codec.scanned_bytes,
        later_bytes=later_bits // 8,
        own=np.float32(squared * codec.calibration.own),
        cross=np.float32(cross * codec.calibration.cross),
    )
    if not dense:
        scanned = whole._replace(
            scale_factors=whole.scale_factors[:1],
            own=np.float32(squared * codec.first_layer.own),
            cross=np.float32(cross * codec.first_layer.cross),
        )
    return Tables(centres=_centres(codec), dense_tiles=tiles, scanned=scanned, whole=whole)


def _centres(codec: CellCodec) -> Centres:
    standardiser, reach = codec.standardiser, codec.reach
    is_product = standardiser.metric.is_inner_product
    if reach is None:
        reach = np.column_stack(
            [np.ones_like(codec.radii), _PLAIN_REACH * codec.radii * is_product]
        )
    return Centres(
        is_inner_product=is_product,
        tiles=as_tiles(codec.centres),
        weight=np.float32(-1 if is_product else codec.calibration.centre),
        reach=frozen(reach),
        mean=frozen(standardiser.mean / standardiser.scale, np.float64),
    )


def projection_of(codec: CellCodec) -> Projection | None:
    """None for dense decoders."""
    if not isinstance(decoder := codec.decoders[0], LayeredDecoder):
        return None
    basis, components = decoder.basis, decoder.components.ravel()
    n_axes = len(basis.axes)
    scales, is_tail = np.pad(basis.scales, (0, -n_axes % WIDE_LANES)), components >= n_axes
    gains = decoder.gains.ravel() * np.where(is_tail, 1, scales.take(components, mode="clip"))
    is_product = codec.standardiser.metric.is_inner_product
    return Projection(
        axis_tiles=basis.tiles,
        tail_tiles=basis.transposed_tiles if basis.has_tail else basis.tiles[:0],
        squared_scales=frozen(np.square(scales)),
        components=frozen(components + is_tail * (len(scales) - n_axes), np.uint32),
        gains=frozen(gains, np.float32),
        n_bits=decoder.n_bits,
        centres=frozen(codec.centres[:0] if is_product else codec.centres),
    )
