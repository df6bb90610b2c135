"""A record of the outer iterations so far, from which an interrupted fit resumes.

It holds each iteration's encoder, not the per-row codes and warm starts. The Z-step is
deterministic, so replaying it with those encoders rebuilds them exactly, wherever the rows are.
"""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hashing.io import FormatError, check_output
from hashing.io.archive import read_archive, write_archive
from hashing.training.affine import Affine
from hashing.training.passes import Block, Passes


def _row_checksums(block: Block) -> int:
    rows = np.ascontiguousarray(block.rows(), np.float64)
    return sum(
        zlib.crc32(row, int(at) % 2**32) for row, at in zip(rows, block.positions(), strict=True)
    )


def checksum(passes: Passes) -> int:
    """Of the training rows and their order, whatever their dtype and however they are split."""
    return passes.sum(_row_checksums)


class Checkpoint:
    """With `path` None it remembers nothing."""

    def __init__(self, path: str | Path | None) -> None:
        self.path = path
        self.seed: int | None = None
        self.iterations: list[tuple[Affine, dict[str, Any]]] = []
        self._fingerprint: str | None = None
        if path is None:
            return
        check_output(path)
        if Path(path).exists():
            with read_archive(path, "checkpoint") as (header, arrays):
                self.seed, self._fingerprint = header["seed"], header["fingerprint"]
                encoders = map(Affine, arrays["weights"], arrays["biases"])
                self.iterations = list(zip(encoders, header["history"], strict=True))

    def claim(self, seed: int, fingerprint: str) -> None:
        """Tie the checkpoint to one run's data and settings, or refuse another run's."""
        if self._fingerprint not in (None, fingerprint):
            raise FormatError(
                f"{self.path} is the checkpoint of a run with other data, settings or seed; "
                "delete it or choose another path"
            )
        self.seed, self._fingerprint = seed, fingerprint

    def append(self, encoder: Affine, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        self.iterations.append((encoder, record))
        encoders, history = zip(*self.iterations, strict=True)
        weights, biases = map(np.stack, zip(*encoders, strict=True))
        header = {"seed": self.seed, "fingerprint": self._fingerprint, "history": history}
        write_archive(self.path, "checkpoint", header, {"weights": weights, "biases": biases})
