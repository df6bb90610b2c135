"""Measures of codes, reconstructions and result lists."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashing.evaluation.truth import GroundTruth
from hashing.rows import Collection, is_dask
from hashing.rows.chunked import for_each_chunk
from hashing.runtime.progress import Progress, silent
from hashing.search.packing import as_words, check_codes


def effective_bits(codes: Any) -> float:
    """The entropy of the distribution of (n, n_bytes) packed codes; at most log₂ n."""
    words = as_words(check_codes("codes", codes))
    keys = words[:, 0] if words.shape[1] == 1 else words.view(f"V{words.shape[1] * 8}")[:, 0]
    shares = np.unique(keys, return_counts=True)[1] / len(keys)
    return float(shares @ np.log2(1 / shares))


class Encoded(NamedTuple):
    """Rows as codes, with what it takes to judge their reconstruction."""

    codes: np.ndarray
    misfits: np.ndarray  # ‖x − f(z)‖² of each standardised row
    sums: np.ndarray  # of ‖x‖², then of x

    def errors(self, scale: float) -> tuple[float, float]:
        """Mean ‖x − f(z)‖² in the data's units, and as a share of its variance."""
        misfit, means = float(self.misfits.mean(dtype=float)), self.sums / len(self.codes)
        variance = float(means[0] - means[1:] @ means[1:])
        return misfit * scale * scale, misfit / variance if variance > 0 else np.inf


def _encode_part(
    coder: Any, free: bool, progress: Progress, rows: Collection, n_jobs: int | None
) -> Encoded:
    codes = (coder.fit_codes if free else coder.encode)(rows, n_jobs, progress)
    sums = np.zeros(rows.shape[1] + 1)
    for block in rows.blocks():
        exact = coder.standardise(rows, block)
        sums[0] += np.einsum("ij,ij->i", exact, exact).sum(dtype=np.float64)
        sums[1:] += exact.sum(axis=0, dtype=np.float64)
    return Encoded(codes, coder.misfits(rows, codes, free, n_jobs), sums)


def encode_and_measure(
    coder: Any, rows: Any, free: bool, n_jobs: int | None, progress: Progress = silent
) -> Encoded:
    """For a Collection or a dask.array; with `free`, the codes are the Z-step's."""
    if len(rows) == 0:
        raise ValueError("there are no rows to evaluate")
    if not is_dask(rows):
        return _encode_part(coder, free, progress, rows, n_jobs)
    found = for_each_chunk(rows, partial(_encode_part, coder, free, silent))
    codes, misfits, sums = zip(*(part for _, part in found), strict=True)
    return Encoded(np.vstack(codes), np.concatenate(misfits), np.sum(sums, axis=0))


def reconstruction_error(model: Any, X: Any, *, relative: bool = False) -> float:
    """Mean ‖x − f(h(x))‖² over the rows of X; if `relative`, as a share of their variance."""
    rows = model._rows(X)
    encoded = encode_and_measure(model.coder_, rows, False, model.n_jobs)
    error, share = encoded.errors(model.coder_.standardiser.scale)
    return share if relative else error


def score_results(ids: Any, truth: GroundTruth) -> tuple[float, float]:
    """Mean precision and recall of (m, k) result rows from any search; −1 is no result."""
    ids = np.asarray(ids)
    if ids.ndim != 2 or len(ids) != len(truth.relevant) or ids.shape[1] == 0:
        raise ValueError(f"ids must have shape ({len(truth.relevant)}, k), not {ids.shape}")
    found = np.array(
        [
            np.isin(answers.sure, row).sum() + min(np.isin(answers.tied, row).sum(), answers.slots)
            for row, answers in zip(ids, truth.relevant, strict=True)
        ]
    )
    sizes = [answers.size for answers in truth.relevant]
    return float(found.mean() / ids.shape[1]), float(np.mean(found / sizes))
