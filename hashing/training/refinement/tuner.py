"""A way to tune an encoder, and the schedule that all go through."""

from collections.abc import Callable, Iterator
from math import cos, pi
from typing import NamedTuple, Protocol

import numpy as np

from hashing.codec import Encoder
from hashing.runtime.spans import even_spans

_WARM_UP_STEPS = 30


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


def stretches(
    tuner: Tuner, n_steps: int, n_stretches: int, peak: float, report: Callable[[int, int], None]
) -> Iterator[list[float]]:
    """Go through one schedule, and pause after each stretch of it with that one's losses."""
    for stretch in even_spans(n_steps, n_stretches):
        losses = []
        for step in range(stretch.start, stretch.stop):
            rate = min(1, (step + 1) / _WARM_UP_STEPS) * (1 + cos(pi * step / n_steps)) / 2
            losses.append(tuner.step(step / n_steps, peak * rate))
            report(step + 1, n_steps)
        yield losses
