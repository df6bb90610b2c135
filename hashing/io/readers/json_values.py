"""The values of JSON Lines, or the items of a JSON array, without holding the whole file."""

import json
import re
from collections.abc import Iterator
from typing import IO, TypeAlias, TypeGuard

from hashing.io.errors import ContentError

Value: TypeAlias = "dict[str, Value] | list[Value] | str | float | bool | None"
Row = dict[str, Value]

# Of one record, which is parsed whole, and then takes up to fifty times its size.
_MOST_CHARACTERS, _MOST_VALUES, _MOST_CONTAINERS, _LONGEST_LIST = 2**30, 2**25, 2**21, 2**20
_DEEPEST = 64
_TOO_DEEP = f"is nested over {_DEEPEST} deep"
_CHUNK = 2**20
_MOST_BLANKS = 2**24
_CUT_TOKEN = 64  # an error this near the end of the buffer may only mean that more must be read
_CONTENT = re.compile(r"[^ \t\r\n\ufeff\x1a]")
_ARRAY_OF_RECORDS = re.compile(r"\[\s*[\[\]{]")


def is_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_vector(value: Value) -> TypeGuard[list[Value]]:
    return isinstance(value, list) and bool(value) and is_number(value[0])


def _is_too_deep(value: Value) -> bool:
    level = [value]
    for _ in range(_DEEPEST + 1):
        lines = [
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        ]
        if not lines:
            return False
        level = [item for line in lines if {dict, list} & set(map(type, line)) for item in line]
    return True


def _excess(text: str, end: int) -> str | None:
    """The limit that the start of a record is beyond. Its punctuation tells, without parsing."""
    values = containers = run = 0
    for start in range(0, end, _CHUNK):
        commas, *opened = (text.count(mark, start, min(start + _CHUNK, end)) for mark in ",[{")
        values, containers = values + commas, containers + sum(opened)
        run = 0 if any(opened) else run + commas
        if run > _LONGEST_LIST:
            return f"{_LONGEST_LIST:,} values in one list or object"
    counts = {
        "values": (values, _MOST_VALUES),
        "lists and objects": (containers, _MOST_CONTAINERS),
        "characters": (end, _MOST_CHARACTERS),
    }
    return next((f"{most:,} {name}" for name, (n, most) in counts.items() if n > most), None)


class _Scanner:
    def __init__(self, text: IO[str]) -> None:
        self._text, self._buffer, self._at, self._decoder = text, "", 0, json.JSONDecoder()
        self.line = 1

    def _read_more(self) -> bool:
        rest = self._buffer[self._at :]
        self._buffer, self._at = rest + self._text.read(max(_CHUNK, len(rest))), 0
        line_end = self._buffer.find("\n", len(rest)) % (len(self._buffer) + 1)
        if len(rest) >= _CHUNK and (excess := _excess(self._buffer, line_end)):
            raise self._beyond(f"has over {excess}")
        return len(self._buffer) > len(rest)

    def _beyond(self, limit: str) -> ContentError:
        return ContentError(
            f"line {self.line} is not usable JSON: its record {limit}; write one vector a line"
        )

    def _move_to(self, place: int) -> None:
        self.line += self._buffer.count("\n", self._at, place)
        self._at = place

    def peek(self) -> str:
        """The next character that is not blank, or nothing at the end."""
        for _ in range(_MOST_BLANKS // _CHUNK):
            found = _CONTENT.search(self._buffer, self._at)
            self._move_to(found.start() if found else len(self._buffer))
            if found or not self._read_more():
                return found[0] if found else ""
        raise ContentError(f"over {_MOST_BLANKS:,} characters before line {self.line} are blank")

    def take(self, character: str) -> bool:
        if found := self.peek() == character:
            self._at += 1
        return found

    def opens_records(self) -> bool:
        if len(self._buffer) - self._at < 4096:
            self._read_more()
        return bool(_ARRAY_OF_RECORDS.match(self._buffer, self._at)) and self.take("[")

    def value(self) -> tuple[int, Value]:
        self.peek()
        while True:
            try:
                value, end = self._decoder.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                is_cut = error.pos > len(self._buffer) - _CUT_TOKEN or "Unterminated" in error.msg
                line = self.line + self._buffer.count("\n", self._at, error.pos)
                if not (is_cut and self._read_more()):
                    cause = "; is the file truncated?" if is_cut else ""
                    raise ContentError(
                        f"line {line} is not valid JSON ({error.msg}){cause}"
                    ) from None
            except RecursionError:
                raise self._beyond(_TOO_DEEP) from None
            except ValueError as error:
                raise ContentError(f"line {self.line} is not usable JSON ({error})") from None
            else:
                line, n_opened = self.line, sum(self._buffer.count(c, self._at, end) for c in "[{")
                if n_opened > _DEEPEST and _is_too_deep(value):
                    raise self._beyond(_TOO_DEEP)
                self._move_to(end)
                return line, value


def json_values(text: IO[str]) -> Iterator[tuple[int, Value]]:
    """Each with the line that it starts on. An array of objects or arrays gives its items."""
    scanner = _Scanner(text)
    while scanner.peek():
        if not scanner.opens_records():
            yield scanner.value()
        elif not scanner.take("]"):
            yield scanner.value()
            while not scanner.take("]"):
                if not scanner.take(","):
                    raise ContentError(
                        f"line {scanner.line} is not valid JSON: the array neither goes on nor "
                        "ends; is the file truncated?"
                    )
                yield scanner.value()
