"""What the readers raise and warn about."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

PathLike = str | os.PathLike[str]

_OPTION = re.compile(r"(\w+)=\S* \(--")


class FormatError(ValueError):
    """A file's content cannot be read as asked. The message names the file and the cause."""


class EmptyFileError(FormatError):
    """A file has no rows."""


class ConflictError(ValueError):
    """A commit would lose what another writer has committed to the folder."""


class ColumnsLeftOutWarning(UserWarning):
    """Some columns of a table were not taken as features."""


class ContentError(Exception):
    """A parser's refusal, which `refusals_naming` turns into a FormatError."""


class NoRowsError(ContentError):
    """One that becomes an EmptyFileError, which a folder of shards can pass over."""


@contextmanager
def refusals_naming(path: PathLike) -> Iterator[None]:
    """Turn a parser's refusals into FormatErrors that start with the file's name."""
    try:
        yield
    except ContentError as error:
        kind = EmptyFileError if isinstance(error, NoRowsError) else FormatError
        raise kind(f"{os.fspath(path)}: {error}") from error.__cause__
    except MemoryError as error:
        raise MemoryError(f"{os.fspath(path)} is too large to read. {error}".strip()) from None


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Refuse a file on which another library fails, whatever type of error that raises."""
    try:
        yield
    except (ContentError, FormatError, ImportError, Warning):
        raise
    except MemoryError as error:
        raise ContentError(f"this {kind} file declares more data than fits in memory") from error
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise ContentError(
            f"not a readable {kind} file; damaged or truncated? ({reason})"
        ) from error


def option(name: str, value: object = None) -> str:
    """Spell an option for both Python and the command line."""
    flag = "--" + name.replace("_", "-")
    return f"{name}= ({flag})" if value is None else f"{name}={value!r} ({flag} {value})"


@contextmanager
def advising_only(**flags: str) -> Iterator[None]:
    """Drop the advice to pass any other option. A flag is given where it is not the usual one."""
    try:
        yield
    except FormatError as error:
        cause, *advice = str(error).split("; ")
        kept = [each for each in advice if set(_OPTION.findall(each)) <= flags.keys()]
        message = "; ".join([cause, *kept])
        for name, flag in flags.items():
            message = message.replace(f"(--{name}", f"({flag}") if flag else message
        raise type(error)(message) from error.__cause__


def listing(names: Iterable[object], limit: int = 20) -> str:
    """Join names for a message, cutting a long list short."""
    shown = [str(name) for name in names]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest
