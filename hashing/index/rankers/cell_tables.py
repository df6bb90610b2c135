"""A cell codec, laid out as the kernels of a search read it."""

from functools import cached_property

import numpy as np

from hashing.codec.cells.codec import CellCodec
from hashing.codec.cells.layered_decoder import LayeredDecoder
from hashing.codec.cells.sign_decoder import SignDecoder
from hashing.runtime.byte_products import as_byte_tiles
from hashing.runtime.jit import aligned, direct, frozen
from hashing.runtime.products import as_tiles, products
from hashing.runtime.simd import WIDE_LANES
from hashing.runtime.spans import ceil_div
from hashing.search.cells.layers import Projection, layered_slopes
from hashing.search.cells.probing import Centres, plan_search
from hashing.search.cells.scores import Cells, Plan
from hashing.search.cells.signed_sums import SLOPE_PADDING

_plan_search, _layered_slopes = direct(plan_search), direct(layered_slopes)
_PLAIN_REACH = np.float32(0.3)  # of a radius, for files that have no fitted one


class CellTables:
    """`scanned` scores rows by their first layer, and `whole` by all that they have."""

    def __init__(self, codec: CellCodec) -> None:
        self._codec, self._is_product = codec, codec.standardiser.metric.is_inner_product
        first, n_cells = codec.decoders[0], len(codec.centres)
        self._layered = first if isinstance(first, LayeredDecoder) else None
        n_scanned = SLOPE_PADDING * ceil_div(first.first_bits, SLOPE_PADDING)
        self._n_slopes = self._layered.gains.size if self._layered else n_scanned
        firsts = np.repeat(n_scanned * np.arange(len(codec.decoders)), np.diff(codec.decoder_edges))
        slopes = aligned((n_cells, self._n_slopes))
        slopes[:] = 0
        if self._layered and not self._is_product:
            slopes[:, : self._layered.used_bits] = self._layered.slopes(codec.centres)
        elif not self._is_product:
            every = products(frozen(codec.centres), self._dense_tiles)
            slopes[:] = np.take_along_axis(every, firsts[:, None] + np.arange(n_scanned), axis=1)
        own, cross = (0.0, -1.0) if self._is_product else (1.0, -2.0)
        self.whole = self.scanned = Cells(
            slopes=frozen(slopes),
            first_slopes=frozen(firsts),
            radii=frozen(codec.radii),
            scale_factors=frozen(codec.scale_tables.factors),
            sign_bytes=codec.sign_bytes,
            scanned_bytes=codec.scanned_bytes,
            later_bytes=(self._layered.used_bits - first.first_bits) // 8 if self._layered else 0,
            own=np.float32(own * codec.calibration.own),
            cross=np.float32(cross * codec.calibration.cross),
        )
        if self.whole.later_bytes:
            self.scanned = self.whole._replace(
                scale_factors=self.whole.scale_factors[:1],
                own=np.float32(own * codec.first_layer.own),
                cross=np.float32(cross * codec.first_layer.cross),
            )

    def plan(self, queries: np.ndarray, counts: np.ndarray, n_probe: int, k: int) -> Plan:
        """For C-contiguous float32 queries, and the rows that each cell has, as uint32."""
        terms, visited, askers = _plan_search(self._centres, queries, counts, n_probe, k)
        if self._layered:
            slopes = _layered_slopes(self._projection, self.whole.slopes, queries, terms)
        else:
            slopes = products(queries, self._dense_tiles)
        return Plan(slopes, terms, visited, askers)

    @cached_property
    def _centres(self) -> Centres:
        codec, reach = self._codec, self._codec.reach
        if reach is None:
            reach = np.column_stack([np.ones_like(codec.radii), _PLAIN_REACH * codec.radii])
        mean = codec.standardiser.mean / codec.standardiser.scale
        return Centres(
            is_inner_product=self._is_product,
            tiles=as_tiles(codec.centres),
            weight=np.float32(-1 if self._is_product else codec.calibration.centre),
            reach=frozen(reach),
            mean=frozen(mean, np.float64),
        )

    @cached_property
    def _dense_tiles(self) -> np.ndarray:
        """They give a query's slopes under each decoder, end to end."""
        weights = [each.weights for each in self._codec.decoders if isinstance(each, SignDecoder)]
        padding = ((0, self._n_slopes - len(weights[0])), (0, 0))
        return as_tiles(np.vstack([np.pad(each, padding) for each in weights]))

    @cached_property
    def _projection(self) -> Projection:
        assert self._layered is not None
        decoder, basis, centres = self._layered, self._layered.basis, self._codec.centres
        n_axes, components = len(basis.axes), decoder.components.ravel()
        scales = np.pad(basis.scales, (0, -n_axes % WIDE_LANES))
        is_tail = components >= n_axes
        gains = decoder.gains.ravel() * np.where(is_tail, 1, scales.take(components, mode="clip"))
        return Projection(
            axis_tiles=basis.tiles,
            tail_tiles=basis.transposed_tiles if basis.has_tail else basis.tiles[:0],
            squared_scales=frozen(np.square(scales)),
            components=frozen(components + is_tail * (len(scales) - n_axes), np.uint32),
            gains=frozen(gains, np.float32),
            rotation_tiles=as_byte_tiles(decoder.rotation),
            n_bits=decoder.n_bits,
            centres=frozen(centres[:0] if self._is_product else centres),
        )
