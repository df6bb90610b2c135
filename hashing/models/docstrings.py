"""The numpydoc entries that several estimators have, written once."""

import re
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_ENTRY = re.compile(
    r"^(?P<indent> *)(?P<names>\w+(, \w+)*) : (?P<type>.+)\n(?P<text>((?P=indent) +\S.*\n)*)",
    re.MULTILINE,
)


def shares_entries(source: type) -> Callable[[Class], Class]:
    """A class decorator that completes the docstring from that of `source`.

    ``a, b : shared`` becomes its entries for a and b. An entry with a type but no text gets its
    text. Under ``python -OO`` there is nothing to complete.
    """
    entries = _ENTRY.finditer(source.__doc__ or "")
    known = {name: entry for entry in entries for name in entry["names"].split(", ")}

    def completed(entry: re.Match[str]) -> str:
        if entry["type"] == "shared":
            wanted = (known[name].group() for name in entry["names"].split(", "))
            return "".join(dict.fromkeys(wanted))  # names may have one entry between them
        return entry.group() if entry["text"] else entry.group() + known[entry["names"]]["text"]

    def decorate(cls: Class) -> Class:
        cls.__doc__ = cls.__doc__ and _ENTRY.sub(completed, cls.__doc__)
        return cls

    return decorate
