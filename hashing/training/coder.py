"""What training yields: the maps from vectors to codes and back, applied block by block."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hashing.rows import Collection, Standardiser
from hashing.runtime.jit import frozen, kernel
from hashing.runtime.progress import Progress, silent
from hashing.runtime.threads import serial_blas, spans, thread_map
from hashing.training.affine import Affine
from hashing.training.decoder import CodeMoments
from hashing.training.features import TrainingSet
from hashing.training.passes import Block
from hashing.training.zstep import ZStep, ZStepOptions

_CACHED_VALUES = 2**18
_BLOCKS_PER_REPORT = 256
_DOUBTFUL = 4e-6  # of ‖x‖‖w‖: many times the rounding error of a float32 product
_TABU_STEPS_PER_BIT = 4


@kernel
def _threshold(
    rows: np.ndarray, scores: np.ndarray, weights: np.ndarray, bias: np.ndarray, bits: np.ndarray
) -> bool:
    """Write the bits; return False if a row is not finite.

    BLAS rounds a row differently from batch to batch. Scores close to zero are summed again in
    float64, so that a vector has the same code in any batch.
    """
    n_bits, width = weights.shape
    for n in range(len(rows)):
        norm = np.float32(0)
        for i in range(width):
            norm += rows[n, i] * rows[n, i]
        if not norm < np.inf:
            return False
        doubt, n_doubtful = np.float32(_DOUBTFUL * np.sqrt(norm)), 0
        for bit in range(n_bits):
            score = scores[n, bit] + bias[bit]
            bits[n, bit] = score > 0
            n_doubtful += abs(score) < doubt
        for bit in range(n_bits if n_doubtful else 0):
            if abs(scores[n, bit] + bias[bit]) < doubt:
                total = 0.0
                for i in range(width):
                    total += np.float64(rows[n, i]) * np.float64(weights[bit, i])
                bits[n, bit] = total + bias[bit] > 0
    return True


class _Hasher:
    """An encoder whose hyperplanes have unit normals, laid out for `_threshold`."""

    def __init__(self, encoder: Affine) -> None:
        self._encoder = encoder
        self._normals, self._bias = frozen(encoder.weights.T), frozen(encoder.bias)

    def __call__(self, rows: np.ndarray) -> np.ndarray | None:
        bits = np.empty((len(rows), len(self._bias)), np.uint8)
        with np.errstate(invalid="ignore", over="ignore"):
            scores = rows @ self._encoder.weights
        return bits if _threshold(rows, scores, self._normals, self._bias, bits) else None


def _too_far(rows: Collection, block: slice) -> ValueError:
    rows.read(block)  # names the row if NaN or infinity is the cause
    return ValueError(
        f"rows {block.start} to {block.stop - 1} of {rows.names[0]} hold values over 1e19 times "
        "the spread of the training data"
    )


@dataclass(frozen=True)
class Coder:
    """Encoder and decoders of standardised rows.

    `decoder` is fitted to the encoder's codes. `free_decoder` is the one for codes that a
    Z-step chooses; it differs only where training kept such codes.
    """

    standardiser: Standardiser
    encoder: Affine
    decoder: Affine
    free_decoder: Affine

    @property
    def n_bits(self) -> int:
        return len(self.encoder.bias)

    def encode(
        self, rows: Collection, n_jobs: int | None, progress: Progress = silent
    ) -> np.ndarray:
        """Packed codes h(x)."""
        block_rows = max(64, min(2048, _CACHED_VALUES // rows.shape[1]))
        return self._map(rows, block_rows, lambda _, bits: bits, n_jobs, progress)

    def fit_codes(
        self, rows: Collection, n_jobs: int | None, progress: Progress = silent
    ) -> np.ndarray:
        """Packed codes that `free_decoder` reconstructs well: the Z-step at μ = 0."""
        options = ZStepOptions(tabu_steps=min(_TABU_STEPS_PER_BIT * self.n_bits, 512))
        with serial_blas():
            step = ZStep(self.free_decoder, 0.0, options)
        return self._map(rows, 512, lambda x, bits: step.solve(x, bits)[0], n_jobs, progress)

    def standardise(self, rows: Collection, block: slice) -> np.ndarray:
        """A block of rows as the maps take them, checked to be finite."""
        standardised = self.standardiser.apply(rows.read(block))
        if not (np.abs(standardised) < 1e19).all():
            raise _too_far(rows, block)
        return standardised

    def misfits(
        self, rows: Collection, codes: np.ndarray, free: bool, n_jobs: int | None
    ) -> np.ndarray:
        """‖x − f(z)‖² of each row in standardised units, with the free decoder or the other."""
        decoder, errors = self.free_decoder if free else self.decoder, np.empty(len(rows), "f4")

        def measure(block: slice) -> None:
            gaps = self.standardise(rows, block)
            gaps -= decoder(np.unpackbits(codes[block], axis=1, count=self.n_bits))
            errors[block] = np.einsum("ij,ij->i", gaps, gaps)

        with serial_blas():
            thread_map(measure, rows.blocks(512), n_jobs)
        return errors

    def decode(self, bits: np.ndarray) -> np.ndarray:
        """(n, d) float64 in the user's units."""
        return self.standardiser.undo(self.decoder(bits))

    def _map(
        self,
        rows: Collection,
        block_rows: int,
        improve: Callable[[np.ndarray, np.ndarray], np.ndarray],
        n_jobs: int | None,
        progress: Progress,
    ) -> np.ndarray:
        codes = np.empty((len(rows), -(-self.n_bits // 8)), np.uint8)
        hasher = _Hasher(self.encoder)

        def encode_block(block: slice) -> None:
            standardised = self.standardiser.apply(rows.read(block, check=False))
            bits = hasher(standardised)
            if bits is None:
                raise _too_far(rows, block)
            codes[block] = np.packbits(improve(standardised, bits), axis=1)

        blocks = rows.blocks(block_rows)
        with serial_blas():
            for group in spans(len(blocks), _BLOCKS_PER_REPORT):
                thread_map(encode_block, blocks[group], n_jobs)
                progress("Encoding", blocks[group][-1].stop, len(rows))
        return codes


def _moments(
    block: Block, standardiser: Standardiser, encoder: Affine, free: bool
) -> tuple[CodeMoments, ...]:
    rows = standardiser.apply(block.rows())
    hashed = CodeMoments.of(encoder.bits(rows), rows)
    return (hashed, CodeMoments.of(block["codes"], rows)) if free else (hashed,)


def fit_coder(data: TrainingSet, encoder: Affine, *, free: bool = False) -> tuple[Coder, float]:
    """Complete an encoder of standardised rows with decoders; also return the error of its own.

    With `free`, the free decoder is fitted to the state "codes".
    """
    lengths = np.linalg.norm(encoder.weights, axis=0)
    lengths[lengths == 0] = 1
    encoder = Affine.of(encoder.weights / lengths, encoder.bias / lengths)
    moments = data.passes.sum(_moments, data.standardiser, encoder, free)
    decoders = [each.fit_decoder() for each in moments]
    coder = Coder(data.standardiser, encoder, decoders[0], decoders[-1])
    return coder, moments[0].error(decoders[0])
