"""A model as its file holds it, which is enough to encode and search."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hashing.codec.codec import Codec
from hashing.io.errors import FormatError
from hashing.io.storage.archive import Arrays, Header, pickle_state, read_archive, unpickle_state
from hashing.runtime.pickling import PickledByName

_INDEX_MEMBERS = {
    "format_version",
    "header",
    "codes",
    "norms",
    "ids",
    "id_text",
    "id_ends",
    "stored_rows",
    "zero_rows",
}


class SavedModel(PickledByName):
    """A fitted model that has not been made a scikit-learn estimator.

    Parameters
    ----------
    header : dict
        Its "class", "parameters" and "attributes", and under "fitted" the header of its codec.
    arrays : dict of ndarray
        Those that the header names, and the codec's.

    Attributes
    ----------
    codec_ : Codec
    class_name : str
    parameters, attributes : dict
        As JSON holds them.
    """

    def __init__(self, header: Header, arrays: Arrays) -> None:
        self.header = header
        self.arrays = {name: array for name, array in arrays.items() if name not in _INDEX_MEMBERS}
        self.class_name: str = header["class"]
        self.parameters: Header = dict(header["parameters"])
        self.attributes: Header = dict(header["attributes"])
        self.codec_ = Codec.restore(header["fitted"], arrays)

    def with_feature_names(self, names: Sequence[str]) -> "SavedModel":
        """The same model, for vectors whose columns have these names."""
        fitted = {**self.header["fitted"], "feature_names": list(names)}
        return SavedModel({**self.header, "fitted": fitted}, self.arrays)

    def __getstate__(self) -> dict[str, object]:
        return pickle_state(self.header, self.arrays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(SavedModel(*unpickle_state(state))))


def read_model(path: str | Path) -> SavedModel:
    """A saved model, or the model inside a saved index."""
    with read_archive(path, "model", "index") as (header, arrays):
        if "cell_codec" in header:
            raise FormatError(
                f"{path} is an index made by build, which has no Hamming model; search or evaluate "
                "it as it is, or make a model with hashing train"
            )
        return SavedModel(header["model"], arrays)
