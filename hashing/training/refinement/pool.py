"""The rows that refinement holds in memory, and the true neighbours of some of them."""

import numpy as np

from hashing.codec import Affine
from hashing.runtime.progress import Progress
from hashing.runtime.spans import spans
from hashing.search.exact.euclidean import nearest_rows

_ANCHORS_PER_REPORT = 4096
_QUERIES_FOR_HALF = 500  # so many make up half of a batch's anchors; few would be learnt by heart
_MOST_QUERIES = 0.75  # of a batch's anchors


class Pool:
    """Features of some documents, which searches can find, and below them of sample queries.

    Every query is an anchor, and so are as many of the documents as `extend` has been asked for.
    """

    def __init__(
        self,
        features: np.ndarray,
        n_documents: int,
        variances: np.ndarray,
        k: int,
        rng: np.random.Generator,
    ) -> None:
        self.features, self.n_documents, self.variances = features, n_documents, variances
        self.n_queries = len(features) - n_documents
        self.order = np.append(np.arange(n_documents, len(features)), rng.permutation(n_documents))
        self.neighbors = np.empty((0, k), np.int32)
        """Those of the first rows of `order`."""

    @property
    def documents(self) -> np.ndarray:
        return self.features[: self.n_documents]

    @property
    def n_anchors(self) -> int:
        """Without the queries."""
        return len(self.neighbors) - self.n_queries

    def extend(self, n_anchors: int, n_jobs: int | None, progress: Progress) -> None:
        """Among the components that hold 95% of the variance; codes cannot resolve the rest."""
        anchors = self.order[len(self.neighbors) : self.n_queries + n_anchors]
        shares = self.variances.cumsum() / self.variances.sum()
        width = max(128, int(np.searchsorted(shares, 0.95)) + 1)
        leading, found = np.ascontiguousarray(self.documents[:, :width]), [self.neighbors]
        for part in spans(len(anchors), _ANCHORS_PER_REPORT):
            asked, k = self.features[anchors[part], :width], self.neighbors.shape[1]
            found.append(nearest_rows(leading, asked, k, anchors[part], n_jobs).astype(np.int32))
            progress("Finding neighbours", part.stop, len(anchors))
        self.neighbors = np.vstack(found)

    def draw_anchors(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """Up to `size` distinct places in `order`, and how many of them, the first, are queries."""
        share = min(_MOST_QUERIES, self.n_queries / (self.n_queries + _QUERIES_FOR_HALF))
        asked = rng.choice(self.n_queries, min(self.n_queries, round(share * size)), False)
        own = rng.choice(self.n_anchors, min(self.n_anchors, size - len(asked)), False)
        return np.append(asked, self.n_queries + own), len(asked)

    def draw_others(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Up to `size` distinct documents that are not anchors."""
        others = self.order[len(self.neighbors) :]
        return rng.choice(others, min(size, len(others)), False)

    def scales(self, power: float) -> np.ndarray:
        """Factors that take the features part of the way to whitening, at a mean variance of 1."""
        scales = self.variances**-power
        return (scales / np.sqrt((self.variances * scales**2).mean())).astype(np.float32)

    def imitation(self, scores: np.ndarray, scales: np.ndarray) -> Affine:
        """The map of scaled features that comes closest to the first documents' `scores`.

        Each of its outputs has unit variance.
        """
        rows = self.documents[: len(scores)]
        mean, offsets = rows.mean(axis=0, dtype=float), scores.mean(axis=0, dtype=float)
        covariance = (rows.T @ rows / len(rows) - np.outer(mean, mean)) * np.outer(scales, scales)
        cross = (rows.T @ scores / len(rows) - np.outer(mean, offsets)) * scales[:, None]
        weights = np.linalg.lstsq(covariance, cross, rcond=1e-6)[0]
        deviations = np.sqrt(self.variances * scales**2 @ weights**2)
        deviations[deviations == 0] = 1
        return Affine.of(weights / deviations, (offsets - mean * scales @ weights) / deviations)
