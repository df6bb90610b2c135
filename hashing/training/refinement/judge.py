"""Choosing between the base model and the encoders that refinement comes by."""

from collections.abc import Sequence
from time import perf_counter
from typing import TypedDict

import numpy as np

from hashing.codec import Codec, Encoder
from hashing.training.data.survey import Survey

_STANDARD_ERRORS = 1.5


class Check(TypedDict):
    """An entry of `history_`."""

    step: int
    loss: float | None
    validation_precision: float
    time: float


class Judge:
    """`best` is None until an encoder has clearly beaten the base.

    Long codes, and real queries, can win a wide neighbourhood at the cost of the first results.
    `guards_nearest` refuses that trade.
    """

    def __init__(self, survey: Survey, base: Codec, guards_nearest: bool) -> None:
        self._guards_nearest = guards_nearest
        self._survey, self._baseline = survey, survey.precisions(base.standardiser, base.encoder)
        precision = float(self._baseline.at_k.mean())
        self.history = [Check(step=0, loss=None, validation_precision=precision, time=0.0)]
        self.best: Encoder | None = None
        self.best_iteration, self._last_time = 0, perf_counter()

    def check(self, encoder: Encoder, losses: Sequence[float]) -> None:
        """`losses` are those of the steps since the last check."""
        precisions = self._survey.precisions(self._survey.collection.standardiser, encoder)
        began, self._last_time = self._last_time, perf_counter()
        record = Check(
            step=self.history[-1]["step"] + len(losses),
            loss=float(np.mean(losses)),
            validation_precision=float(precisions.at_k.mean()),
            time=self._last_time - began,
        )
        gains = precisions.at_k - self._baseline.at_k
        is_clear = len(gains) > 1 and gains.mean() > _STANDARD_ERRORS * _standard_error(gains)
        keeps_nearest = precisions.of_nearest.mean() >= self._baseline.of_nearest.mean()
        leads = precisions.at_k.mean() > self._precision(self.best_iteration)
        if is_clear and leads and (keeps_nearest or not self._guards_nearest):
            self.best, self.best_iteration = encoder, len(self.history)
        self.history.append(record)

    def has_gained(self, share: float) -> bool:
        """Whether the last check beat the base by that share of its precision."""
        return self._precision(-1) > (1 + share) * self._precision(0)

    def _precision(self, iteration: int) -> float:
        return self.history[iteration]["validation_precision"]


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
