"""Vectors that a user's function fetches by their ids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hashing.index.contents.contents import Contents
from hashing.rows import Vectors

Fetch = Callable[[np.ndarray], Vectors]


@dataclass(frozen=True)
class Fetched:
    """A source for `OnDemand`, which asks by row number."""

    fetch: Fetch
    contents: Contents

    @property
    def shape(self) -> tuple[int, int]:
        return self.contents.n_added, self.contents.schema.width

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        given = self.fetch(self.contents.ids_of(numbers).copy())
        vectors = self.contents.schema.collection(given, "the result of rerank")
        if len(vectors) != len(numbers):
            raise ValueError(
                f"rerank was given {len(numbers)} ids, but returned {len(vectors)} rows"
            )
        return vectors.read(slice(None))
