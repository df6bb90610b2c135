"""Binary word2vec: a line with the two sizes, then each word, a blank and its float32 values."""

from collections.abc import Iterator
from functools import partial
from itertools import islice, takewhile
from typing import IO

import numpy as np

from hashing.io.errors import ContentError, NoRowsError
from hashing.io.source import BLOCK_BYTES, Source
from hashing.io.tables.table import Table
from hashing.io.text.decoding import readable_values

_LONGEST_WORD = 4096


def read_word2vec(source: Source, encoding: str | None) -> Iterator[Table]:
    with source.open() as file:
        sizes = file.readline(64).split()
        if len(sizes) != 2 or not all(map(bytes.isdigit, sizes)):
            raise ContentError("not binary word2vec, whose first line is two numbers")
        n_rows, width = map(int, sizes)
        if n_rows == 0:
            raise NoRowsError("the file has no vectors")
        if width == 0 or n_rows * (4 * width + 1) > source.most_bytes:
            raise ContentError(
                f"the header promises {n_rows} x {width} values, which the file cannot hold; "
                "it is truncated or damaged"
            )
        entries = (_entry(file, row, 4 * width) for row in range(n_rows))
        while block := list(islice(entries, 1 + BLOCK_BYTES // (4 * width))):
            words = [word.decode(encoding or "utf-8", "surrogateescape") for word, _ in block]
            vectors = np.frombuffer(b"".join(values for _, values in block), "<f4")
            yield Table(
                vectors.reshape(-1, width), np.array(readable_values(source, words), object)
            )
        if file.read(64).strip():
            raise ContentError(f"the header promises {n_rows} vectors, but more follow them")


def _entry(file: IO[bytes], row: int, size: int) -> tuple[bytes, bytes]:
    letters = takewhile(lambda letter: letter not in b" ", iter(partial(file.read, 1), None))
    word = b"".join(islice(letters, _LONGEST_WORD))
    if len(word) == _LONGEST_WORD or len(values := file.read(size)) < size:
        raise ContentError(
            f"row {row} is not a word and {size} bytes; the file is truncated or damaged"
        )
    return word.removeprefix(b"\n"), values
