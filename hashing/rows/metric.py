"""How near two vectors are. Each metric reduces its own notion to one that the scans know."""

from abc import ABC, abstractmethod

import numpy as np

from hashing.runtime.arguments import check_choice


class Metric(ABC):
    """Prepares rows and queries, and turns a scan's scores into the user's distances."""

    name: str
    changes_rows = False
    """Whether `prepare_rows` does more than convert them, so that it cannot be skipped."""
    indistinct = "are identical"
    """Says of some rows that this metric cannot tell them apart."""

    def prepare_rows(self, rows: np.ndarray) -> np.ndarray:
        """(n, d) of any real dtype to (n, d) float64, as they are scored."""
        return np.ascontiguousarray(rows, dtype=np.float64)

    def prepare_queries(self, queries: np.ndarray) -> np.ndarray:
        """The same for (m, d) queries."""
        return self.prepare_rows(queries)

    @abstractmethod
    def distances(self, scores: np.ndarray, unit: float) -> np.ndarray:
        """From the scores of prepared vectors that were divided by `unit`."""


class Euclidean(Metric):
    """The squared Euclidean distance."""

    name = "euclidean"

    def distances(self, scores: np.ndarray, unit: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.maximum(scores, 0) * unit * unit


class Cosine(Euclidean):
    """1 − cosine, which is half the squared distance of unit vectors. A zero row stays zero."""

    name = "cosine"
    changes_rows = True
    indistinct = "point the same way"

    def prepare_rows(self, rows: np.ndarray) -> np.ndarray:
        rows = super().prepare_rows(rows)
        with np.errstate(invalid="ignore"):
            largest = np.abs(rows).max(axis=1, keepdims=True)
            rows = rows / np.where(largest > 0, largest, 1)  # so that squares cannot overflow
            return rows / np.maximum(np.sqrt(np.einsum("ij,ij->i", rows, rows)), 1)[:, None]

    def distances(self, scores: np.ndarray, unit: float) -> np.ndarray:
        return super().distances(scores, unit) / 2


METRICS = {metric.name: metric for metric in (Euclidean(), Cosine())}


def as_metric(metric: str | Metric) -> Metric:
    """The metric of that name, or a ValueError that lists the names."""
    if isinstance(metric, Metric):
        return metric
    return METRICS[check_choice("metric", metric, METRICS)]
