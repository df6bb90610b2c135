"""The record that each outer iteration leaves."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, TypedDict

import numpy as np

from hashing.codec import Affine
from hashing.training.autoencoder.decoder import CodeMoments
from hashing.training.autoencoder.mac import Iterate, Steps
from hashing.training.autoencoder.zstep import RowCodes
from hashing.training.data.features import Features
from hashing.training.data.validation import Validation


class Record(TypedDict):
    """An entry of `history_`."""

    iteration: int
    n_rows: int
    mu: float
    objective: float
    reconstruction_error: float
    bits_changed: int
    bits_mismatched: int
    admm_iterations: float
    admm_unconverged: int
    validation_precision: float | None
    time_decoder: float
    time_z_step: float
    time_encoder: float
    time_validation: float


def _compare(features: np.ndarray, codes: RowCodes, encoder: Affine) -> tuple[CodeMoments, int]:
    hashed = encoder.bits(features)
    return CodeMoments.of(hashed, features), int(np.count_nonzero(codes.bits != hashed))


class Recorder:
    """Times the steps, and measures the iterates that they yield."""

    def __init__(self, features: Features, validation: Validation | None) -> None:
        self._features, self._validation = features, validation
        self._seconds = dict.fromkeys(Steps._fields, 0.0)  # of each step's last call

    def timed(self, steps: Steps) -> Steps:
        return Steps(**{name: partial(self._time, name, s) for name, s in steps._asdict().items()})

    def _time(self, name: str, step: Callable[..., object], *args: object) -> Any:
        began = perf_counter()
        result = step(*args)
        self._seconds[name] = perf_counter() - began
        return result

    def precision(self, encoder: Affine) -> float | None:
        return float(self._validation.precisions(encoder).mean()) if self._validation else None

    def record(self, iteration: int, iterate: Iterate) -> Record:
        began = perf_counter()
        data, codes, encoder = self._features.data, iterate.codes, iterate.encoder
        hashed, mismatches = data.blocks.sum(
            _compare, self._features.values, codes.per_row, encoder
        )
        penalty = codes.penalty * mismatches / data.n_rows
        precision = self.precision(encoder)
        return Record(
            iteration=iteration,
            n_rows=data.n_rows,
            mu=iterate.mu,
            objective=(codes.moments.error(iterate.decoder) + penalty) / 2,
            reconstruction_error=hashed.error(hashed.fit_decoder()),
            bits_changed=codes.counts.bits_changed,
            bits_mismatched=mismatches,
            admm_iterations=codes.counts.admm_iterations / data.n_rows,
            admm_unconverged=codes.counts.admm_unconverged,
            validation_precision=precision,
            time_decoder=self._seconds["fit_decoder"],
            time_z_step=self._seconds["z_step"],
            time_encoder=self._seconds["fit_encoder"],
            time_validation=perf_counter() - began,
        )
