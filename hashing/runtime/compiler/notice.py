"""Telling a person, once, that a wait is for compiling. A pipe hears nothing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

_PATIENCE = 1.5  # seconds; whatever has taken so long and is not done will take over two
_WORDS = (
    "hashing is compiling its kernels for this CPU. That takes some seconds, and only once; "
    "`hashing compile` does it ahead of time."
)


class Notice:
    def __init__(self) -> None:
        self.earlier_seconds, self._began, self.is_given = 0.0, 0.0, False

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._began = perf_counter()
        try:
            yield
        finally:
            self.earlier_seconds += perf_counter() - self._began

    def consider(self) -> None:
        """During a wait."""
        if self.is_given or self.earlier_seconds + perf_counter() - self._began < _PATIENCE:
            return
        self.is_given, stream = True, sys.stderr
        is_notebook = type(stream).__module__.startswith("ipykernel")
        if is_notebook or (hasattr(stream, "isatty") and stream.isatty()):
            print(_WORDS, file=stream, flush=True)


notice = Notice()
