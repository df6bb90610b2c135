"""The codec of `build_index`: a row is a cell, a direction from its centre, and two scales."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hashing.codec.cells.centres import NearestCentre
from hashing.codec.cells.scales import N_LEVELS, OUTSIDE, Scales, ScaleTables
from hashing.codec.cells.sign_decoder import SignDecoder
from hashing.codec.codec import describe_input, restore_input
from hashing.io.storage.archive import Arrays, Header, expect, pickle_state, unpickle_state
from hashing.rows import Metric, Schema, Standardiser
from hashing.runtime.arguments import check_integer, check_number
from hashing.runtime.jit import frozen, lean_kernel
from hashing.runtime.pickling import PickledByName

_NO_RESIDUAL = 1e-6  # of the centre's norm: float32 cannot tell such a row from its centre
_LARGEST = 1e15  # so that sums of squares stay far within float32
_LEAST_COSINE = 0.2  # of a row and its decoded direction; dividing by less would only add noise


class CellCodes(NamedTuple):
    """Rows in the order given."""

    cells: np.ndarray  # (n,) uint32
    codes: np.ndarray  # (n, n_bytes) uint8: the signs, then the bytes of the scales
    outside: np.ndarray  # (m, 2) float32: the scales of the m rows whose byte says OUTSIDE

    @classmethod
    def joined(cls, parts: Sequence["CellCodes"]) -> "CellCodes":
        return cls(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in cls._fields})


class Calibration(NamedTuple):
    """‖q − x‖² is estimated as centre·‖q − c‖² − 2·cross·stretch·(q − c)·h + own·length²."""

    centre: float = 1.0
    cross: float = 1.0
    own: float = 1.0


@lean_kernel
def _exceeds(values: np.ndarray, limit: float) -> bool:
    some = False
    for i in range(len(values)):
        some |= abs(values[i]) > np.float32(limit)
    return some


def check_size(standardised: np.ndarray) -> np.ndarray:
    """The rows, unless they are too large to score."""
    if _exceeds(frozen(standardised, np.float32).ravel(), _LARGEST):
        raise ValueError("a vector holds values over 1e15 times the spread of the training data")
    return standardised


def unit_residuals(
    rows: np.ndarray, centres: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's direction from its cell's centre, and its distance; both 0 if it is there."""
    own = centres[cells]
    least = _NO_RESIDUAL * np.maximum(_norms(own), 1e-6)
    residuals = np.subtract(rows, own, out=own)
    lengths = _norms(residuals)
    lengths[lengths <= least] = 0
    residuals *= np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, None]
    return residuals, lengths


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def exact_scales(
    units: np.ndarray, lengths: np.ndarray, decoded: np.ndarray, metric: Metric
) -> Scales:
    """For a distance, the stretch restores the residual's length.

    For an inner product it also undoes the shrinkage along the residual, so that scores are
    unbiased.
    """
    size = np.maximum(_norms(decoded), 1e-6)
    if metric.is_inner_product:
        size = np.maximum(np.einsum("ij,ij->i", units, decoded), _LEAST_COSINE * size)
    return Scales(lengths, lengths / size)


@dataclass(frozen=True, eq=False, repr=False)
class CellCodec(PickledByName):
    """Vectors to cells and codes, and back.

    Parameters
    ----------
    standardiser : Standardiser
        Holds the metric. All the rest works on its output.
    schema : Schema
    centres : ndarray of shape (n_cells, d), float32
    radii : ndarray of shape (n_cells,), float32
        The typical distance of a cell's rows from its centre.
    decoders : list of SignDecoder
        Of unit residuals. Each serves a run of cells that lie near each other.
    decoder_edges : ndarray of shape (n_decoders + 1,), int64
        Those runs.
    scale_tables : ScaleTables
    calibration : Calibration
    """

    standardiser: Standardiser
    schema: Schema
    centres: np.ndarray
    radii: np.ndarray
    decoders: list[SignDecoder]
    decoder_edges: np.ndarray
    scale_tables: ScaleTables
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def sign_bytes(self) -> int:
        return len(self.decoders[0].weights) // 8

    @property
    def n_bytes(self) -> int:
        return self.sign_bytes + self.scale_tables.n_bytes

    @cached_property
    def _nearest(self) -> NearestCentre:
        return NearestCentre(self.centres)

    def by_decoder(self, cells: np.ndarray) -> Iterator[tuple[SignDecoder, np.ndarray]]:
        """Each decoder, with the places in `cells` that it serves."""
        owners = np.searchsorted(self.decoder_edges, cells, side="right") - 1
        for number in np.unique(owners):
            yield self.decoders[number], np.flatnonzero(owners == number)

    def encode(self, standardised: np.ndarray) -> CellCodes:
        """One block of rows, (n, d) float32. A row's result does not depend on the others."""
        cells = self._nearest(check_size(standardised))
        units, lengths = unit_residuals(standardised, self.centres, cells)
        codes, decoded = np.empty((len(cells), self.n_bytes), np.uint8), np.empty_like(units)
        for decoder, own in self.by_decoder(cells):
            bits, decoded[own] = decoder.encode(units[own])
            codes[own, : self.sign_bytes] = np.packbits(bits, axis=1)
        scales = exact_scales(units, lengths, decoded, self.standardiser.metric)
        codes[:, self.sign_bytes :] = self.scale_tables.encode(scales, self.radii[cells])
        return CellCodes(cells, codes, np.column_stack(scales)[self.is_outside(codes)])

    def is_outside(self, codes: np.ndarray) -> np.ndarray:
        """Which rows have scales that their bytes cannot hold."""
        return (codes[:, self.sign_bytes : self.sign_bytes + 1] == OUTSIDE).any(axis=1)

    def scales(self, coded: CellCodes) -> Scales:
        sides, radii = coded.codes[:, self.sign_bytes :], self.radii[coded.cells]
        return self.scale_tables.decode(sides, radii, coded.outside)

    def directions(self, coded: CellCodes) -> np.ndarray:
        """The decoded unit residuals h, (n, d) float32."""
        decoded = np.empty((len(coded.cells), self.schema.width), np.float32)
        for decoder, own in self.by_decoder(coded.cells):
            decoded[own] = decoder.decode(
                np.unpackbits(coded.codes[own, : self.sign_bytes], axis=1)
            )
        return decoded

    def decode(self, coded: CellCodes) -> np.ndarray:
        """The standardised vectors, with the least squared error."""
        lengths = self.scales(coded).length[:, None]
        return self.centres[coded.cells] + lengths * self.directions(coded)

    def describe(self) -> tuple[Header, Arrays]:
        """As a file holds it."""
        header, arrays = describe_input(self.standardiser, self.schema)
        first = self.decoders[0]
        header.update(layers=first.layers, annealed=first.annealed)
        header["calibration"] = self.calibration._asdict()
        arrays.update(centres=self.centres, radii=self.radii, decoder_edges=self.decoder_edges)
        arrays.update(
            scale_levels=self.scale_tables.levels, scale_weights=self.scale_tables.weights
        )
        arrays.update({f"decoder_{i}": each.weights for i, each in enumerate(self.decoders)})
        return header, arrays

    @classmethod
    def restore(cls, header: Header, arrays: Arrays) -> "CellCodec":
        """The inverse of `describe`. The scans check no bounds, so this checks every size."""
        standardiser, schema = restore_input(header, arrays)
        centres = expect(arrays, "centres", (None, schema.width), np.float32)
        radii = expect(arrays, "radii", (len(centres),), np.float32)
        edges = expect(arrays, "decoder_edges", (None,), np.int64)
        check_edges("decoder_edges", edges, len(centres))
        n_bits, layers = len(arrays["decoder_0"]), header["layers"]
        _check_layers(layers, n_bits)
        if centres.size == 0 or not (radii > 0).all():
            raise ValueError("the cells are empty")
        decoders = [
            SignDecoder(weights, layers, bool(header["annealed"]))
            for i in range(len(edges) - 1)
            for weights in [expect(arrays, f"decoder_{i}", (n_bits, schema.width), np.float32)]
        ]
        tables = ScaleTables(
            expect(arrays, "scale_levels", (None, N_LEVELS, 2), np.float32),
            expect(arrays, "scale_weights", (2, 2), np.float32),
        )
        terms = {n: check_number(n, header["calibration"][n]) for n in Calibration._fields}
        return cls(
            standardiser, schema, centres, radii, decoders, edges, tables, Calibration(**terms)
        )

    def __getstate__(self) -> dict[str, object]:
        return pickle_state(*self.describe())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.restore(*unpickle_state(state))))


def check_edges(name: str, edges: np.ndarray, total: int) -> None:
    """Refuse `edges` unless they split `range(total)` into runs."""
    if len(edges) < 2 or edges[0] != 0 or edges[-1] != total or (edges[1:] < edges[:-1]).any():
        raise ValueError(f"{name} must rise from 0 to {total}")


def _check_layers(layers: list[list[int]], n_bits: int) -> None:
    if n_bits % 8 or not layers:
        raise ValueError(f"a decoder has {n_bits} bits in {len(layers)} layers")
    done = 0
    for first, *edges in layers:
        if check_integer("the first bit of a layer", first, done, done) % 8 or not edges:
            raise ValueError("a layer must hold whole bytes")
        for edge in edges:
            done = check_integer("the edge of a block", edge, done + 1, n_bits)
