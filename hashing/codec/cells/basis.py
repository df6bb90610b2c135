"""Principal axes held in bytes, and the coordinates that layered codes work in."""

from dataclasses import dataclass

import numpy as np

from hashing.runtime.byte_products import LARGEST_BYTE, as_byte_tiles, byte_products
from hashing.runtime.forks import cached_property
from hashing.runtime.jit import frozen


@dataclass(frozen=True, eq=False)
class Basis:
    """A vector's coordinates are those along the axes B, and then perhaps a tail.

    The tail is the d numbers that the axes leave. It lets a few axes serve wide vectors, and rows
    that come after the few that were trained on.

    Parameters
    ----------
    axes : ndarray of shape (r, d), int8
    scales : ndarray of shape (r,), float32
        They give the axes a length of 1.
    has_tail : bool
    is_corrected : bool
        Whether a second pass mends the error of 1% that comes from axes not quite at right angles.
    """

    axes: np.ndarray
    scales: np.ndarray
    has_tail: bool
    is_corrected: bool

    @classmethod
    def rounded(cls, axes: np.ndarray) -> "Basis":
        """From (r, d) orthonormal rows, with all that makes it exact."""
        whole = np.rint(axes * (LARGEST_BYTE / np.abs(axes).max(axis=1, keepdims=True)))
        scales = (1 / np.linalg.norm(whole, axis=1)).astype(np.float32)
        return cls(np.ascontiguousarray(whole, np.int8), scales, len(axes) < axes.shape[1], True)

    @property
    def n_coordinates(self) -> int:
        return len(self.axes) + self.has_tail * self.axes.shape[1]

    @cached_property
    def tiles(self) -> np.ndarray:
        return as_byte_tiles(self.axes)

    @cached_property
    def transposed_tiles(self) -> np.ndarray:
        return as_byte_tiles(self.axes.T)

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """Of (n, d) float32. A row's do not depend on its batch."""
        along = self._along(rows)
        if not (self.has_tail or self.is_corrected):
            return along
        spanned = byte_products(frozen(along * self.scales), self.transposed_tiles)
        tail = rows - spanned[:, : rows.shape[1]]
        if self.is_corrected:
            along += self._along(tail)
        return np.hstack([along, tail]) if self.has_tail else along

    def vectors(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse. What a coded tail has along the axes is only error, and is dropped."""
        axes, (along, tail) = self.axes * self.scales[:, None], self._split(coordinates)
        return (along - tail @ axes.T) @ axes + tail if self.has_tail else along @ axes

    def products(self, points: np.ndarray) -> np.ndarray:
        """In float64, the products of (n, d) points with the vector of each coordinate."""
        axes = self.axes * self.scales[:, None].astype(np.float64)
        along = points @ axes.T
        return np.hstack([along, points - along @ axes]) if self.has_tail else along

    def _along(self, rows: np.ndarray) -> np.ndarray:
        return byte_products(frozen(rows), self.tiles)[:, : len(self.axes)] * self.scales

    def _split(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return coordinates[:, : len(self.axes)], coordinates[:, len(self.axes) :]
