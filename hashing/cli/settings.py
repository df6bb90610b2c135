"""Telling the user when a saved index has other settings than a command was given.

`hashing build` replaces an index with one of its own flags' settings, and `hashing add --create`
keeps an index that exists, whatever its flags say. A forgotten or edited flag would go unnoticed in
either. *Settings* are a dict from a name that the user knows to a printable value.
"""

import gc
from contextlib import suppress
from pathlib import Path

import hashing
from hashing.cli.options import Building

Settings = dict[str, object]


def settings_of(index: "hashing.BinaryIndex") -> Settings:
    """Return what the user chose for an index, without what changes as rows come and go."""
    recipe = index._writer.recipe  # the arguments of its build, if it adapts
    return {
        "metric": index.metric,
        "dimensions": index.ranker.schema.width or None,
        "bytes": index.n_bytes or None,
        "cells": (recipe.n_cells or "default") if recipe else None,
        "ranking": index.ranking,
        "recall": index.tuning.target if index.tuning else "none",
        "spill": _on_or_off(index.spills),
        "adapt": _on_or_off(index.adapts),
        "ids": index.id_kind.replace("no", "none") if index.n_added else None,
        "attrs": ", ".join(sorted(index.attrs)) or "none",
    }


def saved_settings(path: Path) -> Settings:
    """Return the settings of the index at `path`, or nothing if there is no readable index."""
    settings: Settings = {}
    if path.is_file() or path.is_dir():  # reading a pipe would wait for ever
        with suppress(ValueError, OSError):
            settings = settings_of(hashing.BinaryIndex.load(path, mmap=True))
            gc.collect()  # Windows cannot replace the file while it is mapped
    return settings


def requested_settings(building: Building) -> Settings:
    """Return the settings that flags ask for. Those without a flag are None."""
    return {
        "metric": building.metric and building.metric.value,
        "bytes": building.n_bytes,
        "cells": building.cells,
        "recall": building.recall,
        "spill": "on" if building.spill else None,
        "adapt": None if building.adapt else "off",
    }


def differences(saved: Settings, other: Settings, other_is: str) -> str:
    """Describe the settings that differ, as in "bytes 96 (now 48)", or return "" if none does.

    `other_is` is the word before each value of `other`. A setting that is None or absent on either
    side is unknown, and is not compared.
    """
    return ", ".join(
        f"{name} {value} ({other_is} {other[name]})"
        for name, value in saved.items()
        if value is not None and other.get(name) not in (None, value)
    )


def _on_or_off(is_on: bool) -> str:
    """Return the value of a setting that is a switch."""
    return "on" if is_on else "off"
