"""One query's ranking, reduced to levels of tied rows, and what to expect from it.

Every score follows from how many rows, and how many right answers, each level holds. Nothing
depends on the order of rows within a level, which is taken to be random.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from hashing.evaluation.truth import Relevant


@dataclass(frozen=True)
class Levels:
    """Running totals up to the end of each level, after a leading 0."""

    rows: np.ndarray
    sure: np.ndarray
    tied: np.ndarray
    slots: int

    @classmethod
    def at(
        cls, edges: np.ndarray, rows: np.ndarray, scores: np.ndarray, answers: Relevant
    ) -> "Levels":
        """Levels that end at the ascending scores `edges`, with `rows` rows up to each."""
        sure, tied = (
            np.searchsorted(np.sort(scores[ids]), edges, "right")
            for ids in (answers.sure, answers.tied)
        )
        return cls(np.append(0, rows), np.append(0, sure), np.append(0, tied), answers.slots)

    @classmethod
    def of_scores(cls, scores: np.ndarray, ordered: np.ndarray, answers: Relevant) -> "Levels":
        """One level for each right answer's score, and one for the wrong rows before it."""
        values = np.unique(scores[np.append(answers.sure, answers.tied)])
        edges = np.column_stack([np.nextafter(values, values.dtype.type(-np.inf)), values]).ravel()
        return cls.at(edges, np.searchsorted(ordered, edges, "right"), scores, answers)

    @property
    def found(self) -> np.ndarray:
        """Right answers up to the end of each level."""
        return self.sure + np.minimum(self.tied, self.slots)

    def found_within(self, n_results: np.ndarray) -> np.ndarray:
        """Right answers to expect among the first `n_results`."""
        sure, tied = (np.interp(n_results, self.rows, totals) for totals in (self.sure, self.tied))
        return sure + np.minimum(tied, self.slots)

    def average_precision(self) -> float:
        """Its mean over all orders of the ties."""
        found = self.found
        hit = np.flatnonzero(np.diff(found))
        before, found_before = self.rows[hit], found[hit]
        right = found[hit + 1] - found_before
        # Spare rows that tie with the k-th neighbour are as good as it is, so they are not misses.
        spare = np.maximum(self.tied - self.slots, 0)
        before, size = before - spare[hit], np.diff(self.rows - spare)[hit]
        # A right answer in place j of its level has (j − 1)·density others of the level before it.
        density = (right - 1) / np.maximum(size - 1, 1)
        harmonic = digamma(before + size + 1) - digamma(before + 1)
        sums = (found_before + 1 - (before + 1) * density) * harmonic + size * density
        return float((right / size) @ sums / found[-1])
