"""What refinement needs of the way that one kind of encoder is tuned."""

from typing import NamedTuple, Protocol

import numpy as np

from hashing.codec import Encoder


class Effort(NamedTuple):
    steps: int
    anchors: int
    checks: int


class Tuner(Protocol):
    usual: Effort

    def step(self, phase: float, rate: float) -> float:
        """One update, `phase` of the way through the schedule; returns the loss."""

    def encoder(self, basis: np.ndarray) -> Encoder:
        """Of standardised rows, whose products with `basis` are the features."""
