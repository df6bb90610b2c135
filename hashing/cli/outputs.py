"""Where commands write. Models and indexes are written in turn with others that change them."""

import io
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple, TextIO

import hashing
from hashing.cli.options import ResultFormat
from hashing.cli.terminal import tell


def results_target(
    output: Path | None, asked: ResultFormat | None, inputs: Iterable[Path | None]
) -> tuple[Path | TextIO, str | None]:
    """A checked path or else standard output, and the format if the user chose one."""
    form = asked.value if asked else None
    if output is not None:
        hashing.io.check_output(output, inputs)
        hashing.io.check_results_path(output, form)
    elif isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    return output or sys.stdout, form


def _say_waiting(path: Path) -> None:
    tell(f"Waiting for another command that is changing {path}")


def save_in_turn(saved: "hashing.BinaryIndex | hashing.models.HashingModel", path: Path) -> None:
    """A command that is changing an earlier file there would write over this one."""
    from hashing.io.storage.lock import changing

    with changing(path, partial(_say_waiting, path)) if path.is_file() else nullcontext():
        saved.save(path)


def turn_in(folder: Path) -> AbstractContextManager[None]:
    from hashing.io.storage.folder import Folder

    return Folder(folder).turn(partial(_say_waiting, folder))


class IndexTarget(NamedTuple):
    """Where a new index goes. It replaces any earlier one."""

    path: Path
    is_folder: bool

    @classmethod
    def checked(
        cls, output: str, inputs: Iterable[Path | None], is_folder: bool = False
    ) -> "IndexTarget":
        from hashing.io.storage.folder import Folder

        if is_folder := is_folder or output.endswith(("/", os.sep)) or os.path.isdir(output):
            Folder(output).check_writable()
        else:
            hashing.io.check_output(output, inputs)
        return cls(Path(output), is_folder)

    def write(self, index: "hashing.BinaryIndex") -> None:
        if self.is_folder:
            with turn_in(self.path):
                index.commit(self.path, overwrite=True)
        else:
            save_in_turn(index, self.path)


@contextmanager
def saved_back(path: Path) -> Iterator["hashing.BinaryIndex"]:
    """The index there, with the block's changes kept unless it raises."""
    from hashing.io.storage.folder import Folder
    from hashing.io.storage.lock import changing

    if path.is_dir():
        Folder(path).manifest()  # without one, a turn would clear the folder up
        with turn_in(path):
            index = hashing.BinaryIndex.load(path, mmap=True)
            yield index
            index.commit(path)
    else:
        hashing.io.check_output(path)
        with changing(path, partial(_say_waiting, path)) as file:
            index = hashing.BinaryIndex.load(file)
            yield index
            index.save(path)
