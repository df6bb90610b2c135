"""A row's two scales, held in one or two bytes.

A row at the distance s from its centre, whose unit residual decodes to h, has the `length` s and
the `stretch` that turns h into the residual that searches should see. The two vary together, so
each byte picks a pair of logarithms from a table, and a second byte corrects the first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hashing.codec.cells.centres import NearestCentre
from hashing.runtime.forks import cached_property

AT_CENTRE, OUTSIDE = 254, 255
"""Values of the first byte: the row has no residual; its scales are beyond the table."""
N_LEVELS = 254

USUAL_TOLERANCE = 0.12


class Scales(NamedTuple):
    """Each is (n,) float32, in standardised units."""

    length: np.ndarray
    stretch: np.ndarray


@dataclass(frozen=True, eq=False)
class ScaleTables:
    """`levels` is (n_bytes, 254, 2): the logarithms of length and stretch over the cell's radius.

    `weights` (2, 2) turn an error in those into its effect on a score. A row keeps its exact
    scales if that effect would be over the `tolerance`.
    """

    levels: np.ndarray
    weights: np.ndarray
    tolerance: float = USUAL_TOLERANCE

    @property
    def n_bytes(self) -> int:
        return len(self.levels)

    @cached_property
    def _nearest(self) -> list[NearestCentre]:
        return [NearestCentre(self._weighted(table)) for table in self.levels]

    def _weighted(self, logs: np.ndarray) -> np.ndarray:
        return logs[:, :1] * self.weights[0] + logs[:, 1:] * self.weights[1]  # BLAS varies by batch

    def encode(self, scales: Scales, radii: np.ndarray) -> np.ndarray:
        """(n, n_bytes) uint8. The caller must keep the scales of rows that are OUTSIDE."""
        sides = np.empty((len(radii), self.n_bytes), np.uint8)
        if self.n_bytes == 0:
            return sides
        errors = relative_logs(scales, radii)
        for byte, nearest in enumerate(self._nearest):
            sides[:, byte] = nearest(self._weighted(errors))
            errors -= self.levels[byte, sides[:, byte]]
        sides[np.abs(self._weighted(errors)).max(axis=1) > self.tolerance, 0] = OUTSIDE
        sides[scales.length == 0] = AT_CENTRE
        return sides

    @cached_property
    def factors(self) -> np.ndarray:
        """(n_bytes, 256, 2): what each value of each byte multiplies the radius by."""
        return np.pad(np.exp(self.levels), ((0, 0), (0, 256 - N_LEVELS), (0, 0)))

    def decode(self, sides: np.ndarray, radii: np.ndarray, outside: np.ndarray) -> Scales:
        """The inverse of `encode`, given the (m, 2) scales of the m rows that are OUTSIDE."""
        pairs = np.repeat(radii[:, None], 2, axis=1)
        for byte in range(self.n_bytes):
            pairs *= self.factors[byte].take(sides[:, byte], axis=0)
        if len(outside):
            pairs[sides[:, 0] == OUTSIDE] = outside
        return Scales(length=pairs[:, 0], stretch=pairs[:, 1])


def relative_logs(scales: Scales, radii: np.ndarray) -> np.ndarray:
    """(n, 2) float32; 0 for a row at its centre."""
    ratios = np.column_stack(scales) / radii[:, None]
    return np.log(ratios, out=np.zeros_like(ratios), where=ratios > 0)
