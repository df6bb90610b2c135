"""Measures of codes, reconstructions and result lists."""

from functools import partial
from typing import Any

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


def _encode_and_measure(
    coder: Any, free: bool, progress: Progress, rows: Collection, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Codes, and the sums of ‖x − f(z)‖², of ‖x‖² and of x in one vector."""
    codes = (coder.fit_codes if free else coder.encode)(rows, n_jobs, progress)
    decoder, sums = coder.free_decoder if free else coder.decoder, np.zeros(rows.shape[1] + 2)
    for block in rows.blocks():
        exact = coder.standardise(rows, block)
        gaps = exact - decoder(np.unpackbits(codes[block], axis=1, count=coder.n_bits))
        sums[:2] += [np.einsum("ij,ij->i", a, a).sum(dtype=np.float64) for a in (gaps, exact)]
        sums[2:] += exact.sum(axis=0, dtype=np.float64)
    return codes, sums


def codes_and_errors(
    coder: Any, rows: Any, free: bool, n_jobs: int | None, progress: Progress = silent
) -> tuple[np.ndarray, float, float]:
    """Codes, and their mean ‖x − f(z)‖² in the data's units and as a share of its variance."""
    if len(rows) == 0:
        raise ValueError("there are no rows to evaluate")
    if is_dask(rows):
        found = for_each_chunk(rows, partial(_encode_and_measure, coder, free, silent))
        codes, sums = np.vstack([part[0] for _, part in found]), sum(part[1] for _, part in found)
    else:
        codes, sums = _encode_and_measure(coder, free, progress, rows, n_jobs)
    misfit, spread, mean = float(sums[0]) / len(rows), sums[1] / len(rows), sums[2:] / len(rows)
    variance, scale = float(spread - mean @ mean), coder.standardiser.scale
    return codes, misfit * scale * scale, misfit / variance if variance > 0 else np.inf


def reconstruction_error(model: Any, X: Any, *, relative: bool = False) -> float:
    """Mean ‖x − f(h(x))‖² over the rows of X; if `relative`, as a share of their variance."""
    rows = model._rows(X)
    _, error, share = codes_and_errors(model.coder_, rows, False, model.n_jobs)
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
