"""What commands print: results on standard output, everything else on standard error."""

import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any

import typer

from hashing.runtime.interrupts import keeping_interrupts
from hashing.runtime.progress import Progress, progress_bars, silent


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def note(message: object) -> None:
    tell(f"note: {message}")


def note_ignored(flag: str, is_given: object, needs: str, is_met: object) -> None:
    """Say so if a flag was given without what it needs to have any effect."""
    if is_given and not is_met:
        note(f"{flag} is ignored, since it needs {needs}")


def bars(wanted: bool = True) -> AbstractContextManager[Progress]:
    """Progress bars on a terminal, and nothing elsewhere."""
    return progress_bars(transient=True) if wanted and sys.stderr.isatty() else nullcontext(silent)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    headers = (Column(name, overflow="fold") for name in columns)
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, show_header=any(columns))
    for row in rows:
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    Console(markup=False, emoji=False, highlight=False).print(table)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(_finite(document), default=str))


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Turn refusals into one message and exit status 1, and warnings into notes."""

    @wraps(command)
    def guarded(**values: Any) -> None:
        try:
            with keeping_interrupts(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: note(message)
                command(**values)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has all it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(141) from None
        except (ValueError, OSError, ImportError, MemoryError) as error:
            tell(f"error: {_describe(error)}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            tell("interrupted")
            raise typer.Exit(130) from None

    return guarded
