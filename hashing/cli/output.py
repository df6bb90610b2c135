"""What commands print, how they report errors, and where they write.

Results go to standard output. Everything else goes to standard error: summaries, notes, progress
bars and errors. The first half of the module does this printing.

The second half checks output paths and saves models and indexes. An index is a single file or a
folder. Commands that change the same one take turns under a lock, so that none overwrites another's
changes. To *commit* to a folder is to add new files and then atomically replace its *manifest*, the
list of the current files. Releasing a folder's lock deletes the index files that are not listed.
"""

import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import typer

import hashing
from hashing.cli.options import ResultFormat
from hashing.cli.settings import Settings, differences, saved_settings, settings_of
from hashing.runtime.process import keeping_interrupts
from hashing.runtime.progress import Progress, progress_bars, silent

# As shells report a process that a signal has ended: 128 plus the number of the signal.
_EXIT_INTERRUPTED = 130  # SIGINT
_EXIT_BROKEN_PIPE = 141  # SIGPIPE


def tell(message: str) -> None:
    """Print a message for the user on standard error."""
    print(message, file=sys.stderr)


def note(message: object) -> None:
    """Print a remark or a warning on standard error, after "note: "."""
    tell(f"note: {message}")


def note_ignored(flag: str, is_given: object, needs: str, is_met: object) -> None:
    """Print a note if `flag` was given without what it needs to have any effect.

    `needs` describes the requirement for the message. `is_given` and `is_met` are tested for truth,
    so the values of flags can be passed as they are.
    """
    if is_given and not is_met:
        note(f"{flag} is ignored, since it needs {needs}")


def bars(wanted: bool = True) -> AbstractContextManager[Progress]:
    """Return a context manager that gives a progress callback.

    It is called as `progress(stage, done, total)`. It draws a bar for each stage if bars are
    `wanted` and standard error is a terminal, and is otherwise silent. Bars are erased at the end.
    """
    return progress_bars(transient=True) if wanted and sys.stderr.isatty() else nullcontext(silent)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table with floats to four significant digits. Empty column names give no header."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    headers = (Column(name, overflow="fold") for name in columns)
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, show_header=any(columns))
    for row in rows:
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    # Cells may hold the user's text, which rich must not interpret.
    Console(markup=False, emoji=False, highlight=False).print(table)


def _with_finite_floats(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with None in a value or in nested dicts."""
    if isinstance(value, dict):
        return {name: _with_finite_floats(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    """Print a dict as one line of JSON on standard output."""
    print(json.dumps(_with_finite_floats(document), default=str))


def _describe(error: BaseException) -> str:
    """Return an error's message for the user, without the "[Errno N]" of an OSError."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that expected errors print one message, and warnings print as notes.

    Bad input, a failed write, a missing extra or a lack of memory exits with status 1. Any other
    exception is a bug, and keeps its traceback.
    """

    @wraps(command)
    def guarded(**values: Any) -> None:
        """Run the command, and turn its errors into messages and exit statuses."""
        try:
            # `keeping_interrupts` stops an error during clean-up from hiding a Ctrl-C.
            with keeping_interrupts(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: note(message)
                command(**values)
            sys.stdout.flush()
        except BrokenPipeError:  # the reader, such as `head`, has all it wants
            # Python flushes standard output again at exit, which would fail and print an error.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(_EXIT_BROKEN_PIPE) from None
        except (ValueError, OSError, ImportError, MemoryError) as error:
            tell(f"error: {_describe(error)}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            tell("interrupted")
            raise typer.Exit(_EXIT_INTERRUPTED) from None

    return guarded


def results_target(
    output: Path | None, output_format: ResultFormat | None, inputs: Iterable[Path | None]
) -> tuple[Path | TextIO, str | None]:
    """Return the destination and the format to pass to `write_results` or `write_records`.

    The destination is `output`, once it is known to be writable and none of the `inputs`, or else
    standard output, which is switched to UTF-8 so that ids in any script can be printed. The format
    is None unless the user chose one. The two writers are in `hashing.io.writing`.
    """
    format_name = output_format.value if output_format else None
    if output is not None:
        hashing.io.check_output(output, inputs)
        hashing.io.check_results_path(output, format_name)
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    return output or sys.stdout, format_name


def _say_waiting(path: Path) -> None:
    """Tell the user that this command is waiting for the lock on `path`."""
    tell(f"Waiting for another command that is changing {path}")


def save_with_lock(saved: "hashing.BinaryIndex | hashing.models.HashingModel", path: Path) -> None:
    """Save a model or an index to a file, after waiting for any command that is changing it.

    Without the wait, that command would later write its own result over this one.
    """
    from hashing.io.storage.locks import locked_for_update

    with locked_for_update(path, partial(_say_waiting, path)) if path.is_file() else nullcontext():
        saved.save(path)


def folder_lock(folder: Path) -> AbstractContextManager[None]:
    """Return a context manager that holds the write lock of an index's folder."""
    from hashing.io.storage.folder import Folder

    return Folder(folder).write_lock(partial(_say_waiting, folder))


class IndexTarget(NamedTuple):
    """The file or folder to which a new index is written, replacing any earlier index there."""

    path: Path
    is_folder: bool
    earlier_settings: Settings
    """The settings of the index that was there, or nothing if there was none."""

    @classmethod
    def checked(
        cls, output: str, inputs: Iterable[Path | None], is_folder: bool = False
    ) -> "IndexTarget":
        """Return the target for --output, or raise an error at once if it cannot be written.

        The target is a folder if `is_folder` says so, if `output` ends in a slash, or if it is a
        folder already. A file may not be one of the `inputs`.
        """
        from hashing.io.storage.folder import Folder

        is_folder = is_folder or output.endswith(("/", os.sep)) or os.path.isdir(output)
        if is_folder:
            Folder(output).check_writable()
        else:
            hashing.io.check_output(output, inputs)
        return cls(Path(output), is_folder, saved_settings(Path(output)))

    def write(self, index: "hashing.BinaryIndex") -> None:
        """Save the index to the file, or commit it to the folder, under the write lock."""
        if self.is_folder:
            with folder_lock(self.path):
                index.commit(self.path, overwrite=True)
        else:
            save_with_lock(index, self.path)
        self.note_changed_settings(index)

    def note_changed_settings(self, index: "hashing.BinaryIndex") -> None:
        """Print a note if the new index differs in its settings from the one that it replaced."""
        if changes := differences(self.earlier_settings, settings_of(index), "now"):
            note(f"this replaced an index in {self.path} that had other settings: {changes}")


@contextmanager
def creating_index(location: str, inputs: Iterable[Path | None]) -> Iterator[IndexTarget | None]:
    """Yield the target for a new index, or None if there is an index at `location` already.

    Of several commands that start at once, one gets the target. The others wait until its block
    ends, and then find its index.
    """
    from hashing.io.storage.folder import Folder
    from hashing.io.storage.locks import holding_lock_file

    path = Path(location)
    if path.is_file() or (path.is_dir() and Folder(path).manifest_if_any()):
        yield None
        return
    target = IndexTarget.checked(location, inputs)
    if not target.is_folder:
        real_path = path.resolve()
        lock = real_path.with_name(f".{real_path.name}.creating")
        with holding_lock_file(lock, partial(_say_waiting, path)):
            yield None if path.is_file() else target
        return
    Folder(path).check_manifest_is_not_lost()  # releasing the lock would delete the index's files
    with folder_lock(path):
        yield None if Folder(path).manifest_if_any() else target


@contextmanager
def editing_index(path: Path) -> Iterator["hashing.BinaryIndex"]:
    """Load and yield the index at `path`, and save it back unless the block raises.

    The write lock is held from before the loading until after the saving. An index whose rows and
    settings the block has not changed is not written.
    """
    from hashing.io.storage.folder import Folder
    from hashing.io.storage.locks import locked_for_update

    if path.is_dir():
        # Fail here if there is no manifest: releasing the lock would delete the index's files.
        Folder(path).manifest()
        with folder_lock(path):
            index = hashing.BinaryIndex.load(path, mmap=True)
            yield index
            index.commit(path)
    else:
        hashing.io.check_output(path)
        with locked_for_update(path, partial(_say_waiting, path)) as file:
            index = hashing.BinaryIndex.load(file)  # not `path`: on SMB the lock bars other readers
            loaded = index._snapshot
            yield index
            if index._snapshot is not loaded:
                index.save(path)
