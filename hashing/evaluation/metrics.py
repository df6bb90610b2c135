"""Measures of codes and of result lists."""

import numpy as np
from numpy.typing import ArrayLike

from hashing.evaluation.truth import GroundTruth
from hashing.runtime.old_paths import forward
from hashing.search.packing import as_words, check_codes

__getattr__ = forward(__name__)


def effective_bits(codes: ArrayLike) -> float:
    """The entropy of the distribution of (n, n_bytes) packed codes; at most log₂ n."""
    words = as_words(check_codes("codes", codes))
    keys = words[:, 0] if words.shape[1] == 1 else words.view(f"V{words.shape[1] * 8}")[:, 0]
    shares = np.unique(keys, return_counts=True)[1] / len(keys)
    return float(shares @ np.log2(1 / shares))


def score_results(ids: ArrayLike, truth: GroundTruth) -> tuple[float, float]:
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
