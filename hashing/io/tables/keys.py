"""Choosing one array from a file that holds several."""

import math
import re
from collections.abc import Mapping, Set
from dataclasses import dataclass

from hashing.io.errors import ContentError, NoRowsError, listing, option

Shapes = Mapping[str, tuple[int, ...]]

_VECTORS_NAME = re.compile(r"x|data|train|base|fea|.*(feat|emb|vec).*")


@dataclass(frozen=True)
class ArraySelector:
    """The array asked for: `key`, else the only one that fits, else the first of `defaults`."""

    key: str | None = None
    defaults: tuple[str, ...] = ()
    one_dimensional: bool = False

    def choose(
        self,
        shapes: Shapes,
        not_numeric: Set[str] = frozenset(),
        nested: Set[str] = frozenset(),
    ) -> str:
        """Return one of the names in `shapes`, or refuse with a list of them.

        `nested` are cells, structs and the like, which cannot be read but may hold the vectors.
        """
        held = listing((f"{name} {shape or ''}".strip() for name, shape in shapes.items()), 50)
        if self.key is not None:
            for name in (self.key, self.key.lstrip("/")):
                if name in shapes:
                    return name
            raise ContentError(f"there is no key {self.key!r}; the file holds: {held or 'nothing'}")
        if self.one_dimensional:
            kind = "list of values"
            fitting = [name for name, shape in shapes.items() if is_list(shape)]
        else:
            kind = "matrix"
            numeric = {name: shape for name, shape in shapes.items() if name not in not_numeric}
            fitting = _matrices(numeric)
        for name in self.defaults:
            if name in fitting:
                return name
        if not fitting:
            is_empty = bool(shapes) and all(0 in shape for shape in shapes.values())
            raise (NoRowsError if is_empty else ContentError)(
                f"there is no {kind}; the file holds: {held or 'nothing'}"
            )
        if len(fitting) > 1:
            raise ContentError(
                f"there is more than one {kind}; choose with {option('key')}: {held}"
            )
        [only] = fitting
        if not (self.one_dimensional or names_vectors(only)):
            for name in sorted(nested - {only}):
                if 1 in shapes[only][:2] or names_vectors(name):
                    raise ContentError(
                        f"the vectors may be in {name!r}, which is not a plain matrix; save them "
                        f"as one, or if {only!r} is meant, pass {option('key', only)}"
                    )
        return only

    def refuse_key(self, format: str) -> None:
        """Refuse a key for a format that has none, since the user expects another file."""
        if self.key is not None:
            raise ContentError(f"a {format} file has no keys, so leave out {option('key')}")


def names_vectors(name: str) -> bool:
    """Tell whether a name is one that people give to their vectors."""
    return bool(_VECTORS_NAME.fullmatch(name.lower().partition("/")[0]))


def is_list(shape: tuple[int, ...]) -> bool:
    """Tell whether an array is 1-D, one row or one column."""
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape and math.prod(shape) > 1)


def _matrices(shapes: Shapes) -> list[str]:
    stacks = {name: shape for name, shape in shapes.items() if len(shape) > 1 and 0 not in shape}
    # MATLAB has no scalars or 1-D arrays: settings are 1 x 1, and labels n x 1 or 1 x n.
    lengths = {1} | {shape[0] for shape in stacks.values() if not is_list(shape)}
    label_shapes = {shape for n in lengths for shape in ((n, 1), (1, n))}
    return [name for name, shape in stacks.items() if shape not in label_shapes] or list(stacks)
