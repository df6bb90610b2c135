"""The files of a folder that hold its vectors."""

import json
import os
import re
from collections import deque
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from hashing.io.errors import ContentError, listing, refusals_naming
from hashing.io.formats import named_format
from hashing.io.storage.folder import holds_index

_MARKER = re.compile(
    r"[._].*|.*\.(crc|md5|sha1|sha256|lock|log|md|ya?ml|py|ipynb|done)|.*_\$folder\$|thumbs\.db"
    r"|desktop\.ini|(readme|licen[cs]e|success)(\.\w+)?|(config|dataset_infos?|manifest|meta|metadata)\.json",
    re.IGNORECASE,
)
# As the Hugging Face hub finds a file's split.
_SHARDED_SPLIT = re.compile(r"(?:^|/)data/([^/]+)-[0-9]{5}-of-[0-9]{5}[^/]*$")
_NAMED_SPLIT = re.compile(
    r"(?:^|[-._ 0-9/])(?:(?P<train>train|training)|(?P<validation>validation|valid|val|dev)"
    r"|(?P<test>test|testing|eval|evaluation))[-._ 0-9/]"
)


class Listing(NamedTuple):
    shards: list[Path]
    skipped: list[Path]
    """As no data."""
    spare: list[Path]
    """Reached twice, or of another split."""


def natural_order(path: Path) -> list[list[str | int]]:
    """A key by which 2 comes before 10."""
    return [
        [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", part))]
        for part in path.parts
    ]


def list_shards(folder: Path, splits: tuple[str, ...], warn: Callable[[str], None]) -> Listing:
    """`splits` may choose among a data set's."""
    walk = _Walk(splits)
    walk.visit(folder)
    once = {os.path.realpath(path): path for path in sorted(walk.files, key=Path.is_symlink)[::-1]}
    shards = sorted(sorted(once.values()), key=natural_order)
    named = {shard: _split_of(folder, shard) for shard in shards}
    if len(held := list(dict.fromkeys(filter(None, named.values())))) > 1:
        with refusals_naming(folder):
            chosen = _chosen_split(held, splits)
        shards = [shard for shard in shards if named[shard] == chosen]
    if doubtful := [path.relative_to(folder) for path in walk.skipped if _may_be_data(path)]:
        warn(f"{folder}: skipped for a name that starts with '_': {listing(doubtful, 8)}")
    return Listing(shards, sorted(walk.skipped), sorted({*walk.spare, *walk.files} - set(shards)))


class _Walk:
    def __init__(self, splits: tuple[str, ...]) -> None:
        self._splits, self._seen = splits, set[str]()
        self.files: list[Path] = []
        self.skipped: list[Path] = []
        self.spare: list[Path] = []

    def visit(self, folder: Path) -> None:
        """Links wait their turn, so that a folder goes by its own name where it can."""
        pending = deque([folder])
        while pending:
            if (real := os.path.realpath(folder := pending.popleft())) in self._seen:
                self.spare.append(folder)
                continue
            self._seen.add(real)
            entries = set(folder.iterdir())
            with refusals_naming(folder):
                wanted = self._wanted(folder, entries)
            for path in entries - set(wanted):
                (self.spare if os.path.isfile(path / "state.json") else self.skipped).append(path)
            for path in wanted:
                if not path.is_dir():
                    self.files.append(path)
                else:
                    (pending.append if path.is_symlink() else pending.appendleft)(path)

    def _wanted(self, folder: Path, entries: Collection[Path]) -> list[Path]:
        if names := _listed(folder / "state.json", "_data_files"):  # all else is stale or a cache
            return [folder / name for name in names]
        if held := _listed(folder / "dataset_dict.json", "splits"):
            return [folder / _chosen_split(held, self._splits)]
        if (folder / "_delta_log").exists() or (folder / "_versions").exists():
            raise ContentError("this table keeps deleted rows in its files; export it as Parquet")
        if holds_index(folder):
            raise ContentError("this is the folder of an index, which holds codes and not vectors")
        if any((folder / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
            raise ContentError("this is a Zarr store, which is not read; save it with numpy.save")
        return sorted(
            path
            for path in entries
            if (path.name[0] not in "._" if path.is_dir() else not _MARKER.fullmatch(path.name))
        )


def _may_be_data(path: Path) -> bool:
    files = path.rglob("*") if path.is_dir() else [path]
    suffixes = (Path(each.name.lower().removesuffix(".gz")).suffix for each in files)
    return path.name[0] == "_" and any(named_format(suffix, None) for suffix in suffixes)


def _split_of(folder: Path, shard: Path) -> str | None:
    if sharded := _SHARDED_SPLIT.search(shard.absolute().as_posix()):
        return sharded[1]
    found = _NAMED_SPLIT.search(shard.relative_to(folder).as_posix())
    return found.lastgroup if found else None


def _chosen_split(held: list[str], wanted: tuple[str, ...]) -> str:
    chosen = held[0] if len(held) == 1 else next((each for each in wanted if each in held), None)
    if chosen is None:
        raise ContentError(
            f"the data set has several splits; name the folder or files of one: {listing(held)}"
        )
    return chosen


def _listed(path: Path, key: str) -> list[str] | None:
    """The names under `key` in a file of Hugging Face's `save_to_disk`, if there is one."""
    if not path.is_file():
        return None
    try:
        entries = json.loads(path.read_bytes()).get(key, ())
        names = [str(entry["filename"] if isinstance(entry, dict) else entry) for entry in entries]
    except (ValueError, AttributeError, KeyError, TypeError) as error:
        raise ContentError(f"{path.name} is damaged ({error})") from None
    if outside := [name for name in names if Path(name).name != name or name in ("", "..")]:
        raise ContentError(f"{path.name} names {outside[0]!r}, which is outside the folder")
    return names
