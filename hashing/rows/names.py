"""The names of columns."""

from collections.abc import Sequence

from hashing.rows.foreign import vector_column
from hashing.runtime.arguments import check_ordered


def column_names(X: object) -> tuple[str, ...] | None:
    """Those of a data frame or a Collection, if all of them are text."""
    attribute = next(
        (a for a in ("feature_names", "column_names") if hasattr(type(X), a)), "columns"
    )
    held = getattr(X, attribute, None)
    names = () if held is None else tuple(held)
    if len(names) == 1 and attribute != "feature_names" and vector_column(X) is not None:
        return None
    return names if names and all(isinstance(name, str) for name in names) else None


def check_names(names: Sequence[str] | None, width: int) -> tuple[str, ...] | None:
    """One name for each of `width` columns, or None."""
    if names is None:
        return None
    if len(check_ordered("feature_names", names)) != width or not all(
        isinstance(name, str) for name in names
    ):
        raise ValueError(f"feature_names must be {width} strings, one for each column")
    return tuple(map(str, names))


def name_difference(given: Sequence[str], expected: Sequence[str]) -> str:
    """How two lists of column names differ, as the end of a sentence."""
    if missing := set(expected) - set(given):
        return f"lacks the column {min(missing)!r}"
    if unseen := set(given) - set(expected):
        return f"also has the column {min(unseen)!r}"
    return "has the columns in another order"
