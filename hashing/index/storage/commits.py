"""An index as a folder: a file for each codec and each segment, and a log of removed rows."""

import os
import secrets
from collections.abc import Collection
from dataclasses import asdict, replace
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hashing.index.columns.ids import Ids
from hashing.index.contents.contents import Contents
from hashing.index.contents.generation import Generation
from hashing.index.contents.segment import Segment
from hashing.index.growth.recipe import Recipe
from hashing.index.rankers.ranker import Ranker
from hashing.index.storage import parts
from hashing.index.storage.parts import Saved
from hashing.io.errors import ConflictError
from hashing.io.storage.archive import Header, damage_reported, expect
from hashing.io.storage.folder import MANIFEST, Entry, Folder
from hashing.runtime.arguments import check_integer

_SHORTEST_LOG, _GROWTH = 4096, 4  # as for segments: few files, and no number copied often
_NO_ROWS = np.empty(0, np.int64)


class Layout(NamedTuple):
    """The files of a commit. Each generation has its codec's, and then its segments'."""

    generations: list[list[Entry]]
    shards: list[Entry]
    removed: list[Entry]

    def described(self, n_added: int, recipe: Recipe | None) -> Header:
        return {
            "n_added": n_added,
            "recipe": recipe and asdict(recipe) | {"without": list(recipe.without)},
            "generations": [
                {"codec": codec.name, "segments": [each.name for each in segments]}
                for codec, *segments in self.generations
            ],
            "shards": [each.name for each in self.shards],
            "removed": [each.name for each in self.removed],
        }

    @classmethod
    def of(cls, manifest: Header) -> "Layout":
        files, generations = manifest["files"], manifest["generations"]
        return cls(
            [[files[name] for name in (own["codec"], *own["segments"])] for own in generations],
            [files[name] for name in manifest["shards"]],
            [files[name] for name in manifest["removed"]],
        )

    def publish(self, folder: Folder, n_added: int, recipe: Recipe | None, commit: str) -> None:
        entries = [each for own in (*self.generations, self.removed) for each in own]
        folder.publish({"commit": commit, **self.described(n_added, recipe)}, entries)


def new_commit() -> str:
    """A name that tells it from all others, in any folder."""
    return secrets.token_hex(12)


class Commits:
    """What one index has read from folders and written to them."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        # By ranker, or by a segment's codes: its files, and the ids that each holds.
        self._files: WeakKeyDictionary[Any, dict[Entry, Ids | None]] = WeakKeyDictionary()
        self._logs: dict[Entry, np.ndarray] = {}

    def load(
        self, folder: Folder, manifest: Header, mmap: bool, only: Collection[Entry] | None = None
    ) -> Saved:
        """`only` chooses some of the segments, whose checksums are then tested even if mapped."""
        with damage_reported(folder.path / MANIFEST):
            layout, recipe = Layout.of(manifest), parts.restore_recipe(manifest)
            n_added = check_integer("n_added", manifest["n_added"], 0)
            chosen = [
                [codec, *(each for each in segments if only is None or each in only)]
                for codec, *segments in layout.generations
            ]
            logs = layout.removed if only is None or only else []
            self._seen.add(manifest["commit"])
        with (
            folder.opened(each for own in (*chosen, logs) for each in own) as files,
            damage_reported(folder.path / MANIFEST),
        ):
            removed = np.concatenate([_NO_ROWS, *(self._read_log(folder, files, e) for e in logs)])
            generations: list[Generation[Any]] = []
            for codec, *entries in chosen:
                with folder.read(codec, files[codec.name]) as content:
                    ranker, model = parts.restore_ranker(*content)
                if generations:
                    parts.check_alike(ranker, generations[0].ranker)
                self._files[ranker], segments = {codec: None}, []
                for entry in entries:
                    mapped = parts.MAPPED if mmap else ()
                    with folder.read(entry, files[entry.name], mapped, bool(only)) as content:
                        segment = parts.restore_segment(ranker, *content)
                    self._files[segment.codes] = {entry: segment.ids}
                    segment = segment.without(segment.find(removed, by_number=True)[0])
                    segments.append(replace(segment, is_shard=entry in layout.shards))
                empty = Generation.empty(ranker)
                generations.append(empty.holding(segments) if segments else empty)
            contents = Contents(tuple(generations), n_added)
            if max(each.numbers.stop for each in contents.segments) > n_added:
                raise ValueError("its segments hold more rows than were added")
        return Saved(contents, recipe, model)

    def _read_log(self, folder: Folder, files: dict[str, IO[bytes]], entry: Entry) -> np.ndarray:
        with folder.read(entry, files[entry.name]) as (_, arrays):
            self._logs[entry] = expect(arrays, "numbers", (None,), np.int64)
        return self._logs[entry]

    def commit(self, folder: Folder, saved: Saved, overwrites: bool) -> None:
        """During a turn in the folder."""
        manifest = folder.manifest_if_any() or {}
        if manifest and manifest["commit"] not in self._seen and not overwrites:
            raise ConflictError(
                f"another writer has committed to {folder.path} since this index was loaded, so "
                "nothing was changed; load it again and repeat your changes"
                if self._seen
                else f"another writer has committed an index to {folder.path}, and this one is not "
                "from there, so nothing was changed; load that one, or pass overwrite=True"
            )
        named = manifest.get("files", {})
        held = {named[name] for name in os.listdir(folder.path) if name in named}
        layout = Layout([], [], self._log(folder, held, saved.contents))
        for generation in saved.contents.generations:
            entries = [self._ranker_file(folder, held, generation.ranker, saved)]
            for segment in generation.segments:
                entries.append(self._segment_file(folder, held, segment))
                layout.shards.extend(entries[-1:] * segment.is_shard)
            layout.generations.append(entries)
        state = saved.contents.n_added, saved.recipe
        if not layout.described(*state).items() <= manifest.items():
            self._seen.add(commit := new_commit())  # first, since it may succeed and still raise
            layout.publish(folder, *state, commit)

    def _held_file(self, held: set[Entry], key: object, ids: Ids | None) -> Entry | None:
        own = self._files.setdefault(key, {})
        return next((entry for entry in own if entry in held and own[entry] is ids), None)

    def _ranker_file(
        self, folder: Folder, held: set[Entry], ranker: Ranker[Any], saved: Saved
    ) -> Entry:
        if not (entry := self._held_file(held, ranker, None)):
            coder = parts.coder_of(ranker, saved.model)
            entry = folder.write("codec", *parts.describe_ranker(ranker, coder))
            self._files[ranker][entry] = None
        return entry

    def _segment_file(self, folder: Folder, held: set[Entry], segment: Segment[Any]) -> Entry:
        if not (entry := self._held_file(held, segment.codes, segment.ids)):
            entry = folder.write("rows", *parts.describe_segment(segment))
            self._files[segment.codes][entry] = segment.ids
        return entry

    def _log(self, folder: Folder, held: set[Entry], contents: Contents) -> list[Entry]:
        """Numbers are never used again, so those of rows that have been dropped do no harm."""
        new = np.concatenate([s.numbers.at(s.removed.positions) for s in contents.segments])
        kept, needed = {}, []
        for entry, numbers in self._logs.items():
            if entry in held and (is_logged := np.isin(new, numbers)).any():
                needed.append(new[is_logged])
                kept[entry], new = numbers, new[~is_logged]
        while len(new) and needed and len(needed[-1]) < max(_SHORTEST_LOG, _GROWTH * len(new)):
            kept.popitem()
            new = np.concatenate([needed.pop(), new])
        if len(new):
            kept[folder.write("removed", {}, {"numbers": new})] = new
        self._logs = kept
        return list(kept)
