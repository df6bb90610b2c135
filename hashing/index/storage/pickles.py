"""The pickled index of release 0.1, which held its attributes themselves."""

from collections import namedtuple
from typing import Any

from hashing.index.columns.ids import Ids

_Contents = namedtuple("_Contents", ["codes", "norms", "ids"])


class Column:
    """The first `size` rows of a `buffer`."""


def from_attributes(state: dict[str, Any]) -> dict[str, Any]:
    """Its state, as later releases pickle it."""
    attributes = {n: v for n, v in state.items() if n not in ("_coder", "_scan", "_lock")}
    codes, norms, ids = (column.buffer[: column.size] for column in attributes.pop("_contents"))
    header = {name: attributes.pop(name) for name in ("ranking", "residual_weight")}
    header["ids"], id_arrays = (Ids(ids).kind, Ids(ids).arrays()) if len(ids) else ("no", {})
    attributes["origin"] = attributes.pop("model")
    arrays = {"codes": codes, "norms": norms, **id_arrays}
    return {"format_version": 1, "header": header, "arrays": arrays, "attributes": attributes}
