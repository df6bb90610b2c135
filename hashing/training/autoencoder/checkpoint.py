"""A record of the outer iterations so far, from which an interrupted fit resumes.

It holds each iteration's encoder, not the per-row codes and warm starts. The Z-step is
deterministic, so replaying it with those encoders rebuilds them exactly, wherever the rows are.
"""

import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from hashing.codec import Affine
from hashing.io import FormatError, check_output
from hashing.io.storage.archive import Header, read_archive, write_archive
from hashing.training.autoencoder.history import Record
from hashing.training.data.blocks import POSITIONS, ROWS
from hashing.training.data.sampling import RandomState, draw_seed
from hashing.training.data.training_set import TrainingSet

Settings = dict[str, Any]
"""A model's parameters by name."""


def _row_checksums(given: np.ndarray, positions: np.ndarray) -> int:
    """Their sum depends on the rows and their order, but not on their dtype or their blocks."""
    rows = np.ascontiguousarray(given, np.float64)
    return sum(zlib.crc32(row, int(at) % 2**32) for row, at in zip(rows, positions, strict=True))


class Checkpoint:
    """With `path` None it remembers nothing."""

    def __init__(self, path: str | Path | None) -> None:
        self.path = path
        self.encoders: list[Affine] = []
        self.records: list[Record] = []
        self._seed: int | None = None
        self._fingerprint: str | None = None
        self.is_claimed = False
        self.is_from_first_release = False
        """Such a run trained on wild rows too, and validated within the principal components."""
        if path is None:
            return
        check_output(path)
        if Path(path).exists():
            with read_archive(path, "checkpoint") as (header, arrays):
                self._seed, self._fingerprint = header["seed"], header["fingerprint"]
                self.is_from_first_release = not header.get("screened")
                saved = zip(arrays["weights"], arrays["biases"], header["history"], strict=True)
                for weights, bias, record in saved:
                    self.encoders.append(Affine(weights, bias))
                    self.records.append(record)

    def seed_for(self, random_state: RandomState) -> int:
        """A fit without a seed of its own takes that of the fit that it resumes."""
        return draw_seed(self._seed if random_state is None else random_state)

    def claim(
        self, model: str, readings: Sequence[Settings], seed: int, data: TrainingSet
    ) -> Settings:
        """Tie the checkpoint to all that the iterations depend on, or refuse another fit's.

        `readings` are the settings that the same call has meant, today's first. The result is
        the one that the checkpoint was begun with.
        """
        self.is_claimed = True
        if self.path is None:
            return readings[0]
        rows = (data.n_given, data.width, data.blocks.sum(_row_checksums, ROWS, POSITIONS))
        for settings in readings:
            fingerprint = joblib.hash((model, settings, seed, rows))
            if self._fingerprint in (None, fingerprint):
                self._seed, self._fingerprint = seed, fingerprint
                return settings
        raise FormatError(
            f"{self.path} is the checkpoint of a run with other data, settings or seed; "
            "delete it or choose another path"
        )

    def warn_if_unused(self, model: str) -> None:
        if self.path is not None and not self.is_claimed:
            warnings.warn(
                f"checkpoint is ignored: {model} has no outer iterations to save", stacklevel=3
            )

    def append(self, encoder: Affine, record: Record) -> None:
        if self.path is None:
            return
        self.encoders.append(encoder)
        self.records.append(record)
        weights, biases = map(np.stack, zip(*self.encoders, strict=True))
        header: Header = {
            "seed": self._seed,
            "fingerprint": self._fingerprint,
            "history": self.records,
        }
        header["screened"] = not self.is_from_first_release
        write_archive(self.path, "checkpoint", header, {"weights": weights, "biases": biases})
