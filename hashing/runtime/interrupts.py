"""Ctrl-C, which clean-up code that it catches halfway may answer with an error of its own."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise the KeyboardInterrupt that lies behind an error, in place of that error."""
    before = sys.exc_info()[1]  # a save may itself be the answer to a Ctrl-C
    try:
        yield
    except Exception as error:
        earlier = error.__context__
        while earlier and earlier is not before and not isinstance(earlier, KeyboardInterrupt):
            earlier = earlier.__context__
        if earlier is None or earlier is before:
            raise
        raise KeyboardInterrupt from None
