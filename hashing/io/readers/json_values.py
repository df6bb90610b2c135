"""The values of JSON Lines, or the items of a JSON array, without holding the whole file."""

import json
import re
from collections.abc import Iterator
from typing import IO, TypeAlias

from hashing.io.errors import ContentError

Value: TypeAlias = "dict[str, Value] | list[Value] | str | float | bool | None"

_CHUNK = 2**20
_MOST_BLANKS = 2**24
_CUT_TOKEN = 64  # an error this near the end of the buffer may only mean that more must be read
_CONTENT = re.compile(r"[^ \t\r\n\ufeff\x1a]")
_ARRAY_OF_RECORDS = re.compile(r"\[\s*[\[\]{]")


class _Scanner:
    def __init__(self, text: IO[str]) -> None:
        self._text, self._buffer, self._at, self._decoder = text, "", 0, json.JSONDecoder()
        self.line = 1

    def _read_more(self) -> bool:
        rest = self._buffer[self._at :]
        self._buffer, self._at = rest + self._text.read(max(_CHUNK, len(rest))), 0
        return len(self._buffer) > len(rest)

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
            except (RecursionError, ValueError) as error:
                raise ContentError(f"line {self.line} is not usable JSON ({error})") from None
            else:
                line = self.line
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
