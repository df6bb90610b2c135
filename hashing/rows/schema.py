"""Checking that new vectors have the columns of those that were trained on.

Every codec, which is a trained quantizer, keeps a `Schema`. Rows to encode and queries pass through
it, and come out with the right width, as a dask.array or as a `Collection`: the wrapper from
`hashing.rows.collection` that reads any matrix a block of rows at a time. Their values are not
checked here: NaN and infinity are refused later, as the rows are read.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from hashing.rows.chunked import Rows, as_rows
from hashing.rows.collection import (
    Collection,
    Vectors,
    as_collection,
    as_plain,
    column_names,
    is_dask,
    is_sparse,
    name_difference,
)


@dataclass(frozen=True)
class Schema:
    """The number of columns of the training data, and their names if it had any."""

    width: int
    names: tuple[str, ...] | None = None

    def rows(self, X: Vectors, name: str = "X") -> Rows:
        """Check the columns of X, and return it as a Collection, or as a dask.array if it is one.

        Raise a ValueError, which calls X `name`, for a wrong width or wrong column names. Warn, as
        scikit-learn does, if the training data had names and a plain array or frame has none.
        """
        self.check_names(X, name)
        lacks_names = self.names and not (
            column_names(X) or isinstance(X, Collection) or is_dask(X)
        )
        # A file's header of 0, 1, 2, … says no more than the order of the columns does.
        if lacks_names and self.names != tuple(map(str, range(self.width))):
            warnings.warn(
                f"{name} does not have valid feature names, but the training data had; its "
                "columns are taken to be in the same order",
                stacklevel=3,
            )
        return as_rows(X, name, self.width)

    def collection(self, X: Vectors, name: str) -> Collection:
        """Check the columns of X, and return it as a Collection. A dask.array is computed whole."""
        rows = self.rows(X, name)
        return rows if isinstance(rows, Collection) else as_collection(rows, name)

    def queries(self, Q: Vectors) -> Collection:
        """Check the columns of the queries Q, and return them as a Collection.

        A single query may be given as a 1-D vector.
        """
        # A plain array of float16, 32 or 64 skips the general checks, which would slow one query.
        if type(Q) is np.ndarray and Q.dtype.char in "efd" and not self.names:
            matrix = Q[None] if Q.ndim == 1 else Q
            if matrix.ndim == 2 and matrix.shape[1] == self.width:
                return Collection.of_floats(matrix, "Q")
        return self.collection(self.as_matrix(Q, "Q"), "Q")

    def as_matrix(self, X: Vectors, name: str) -> Vectors:
        """Return a 1-D vector as a matrix of one row, and leave the shape of any other X alone."""
        values = as_plain(X, name)  # converts tensors and the like to NumPy, and leaves the rest
        if isinstance(values, list | tuple) or (
            hasattr(values, "type") and hasattr(values, "to_pylist")  # an Arrow array
        ):
            values = np.asarray(values)
        if len(getattr(values, "shape", ())) == 1 and not is_sparse(values):
            # The index of a pandas Series becomes the column names, which can then be checked.
            is_named = self.names and hasattr(values, "iloc")
            values = values.to_frame().T if is_named else np.asarray(values)[None]
        return values

    def check_names(self, X: object, name: str) -> None:
        """Raise a ValueError if both X and the training data have column names, and they differ."""
        new_names = column_names(X) if self.names else None
        if self.names and new_names not in (None, self.names):
            raise ValueError(
                "the feature names should match those of the training data, in the same order, "
                f"but {name} {name_difference(new_names or (), self.names)}"
            )
