"""`hashing fetch`."""

from pathlib import Path
from typing import Annotated

import typer

import hashing
from hashing.cli.terminal import bars, tell


def fetch(
    name: Annotated[
        str, typer.Argument(help="siftsmall, sift1m, mnist, fashion-mnist or cifar10.")
    ],
    folder: Annotated[Path, typer.Option(help="Where data sets are kept.")] = Path("data"),
) -> None:
    """Download a public data set, unless it is already there."""
    with bars() as progress:
        dataset = hashing.io.fetch_dataset(name, folder, progress=progress)
    tell(f"{name} is in {folder}: {len(dataset.base):,} rows and {len(dataset.queries):,} queries")
