"""The arguments and options that several commands share.

A single option is an `Annotated` alias, which a command uses as the type of a parameter. A group of
options is a dataclass, such as `Reading`. A command takes the group as one parameter, and
`expand_groups` shows typer each field as a flag.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import Enum
from pathlib import Path
from typing import Annotated, Any

import typer


class Ranking(str, Enum):
    """The choices of --ranking.

    "hamming" compares the query's code with each row's code. "decoder" compares the query itself
    with the vector that each row's code decodes to.
    """

    hamming = "hamming"
    decoder = "decoder"


class Metric(str, Enum):
    """The choices of --metric."""

    euclidean = "euclidean"
    cosine = "cosine"
    dot = "dot"


class ResultFormat(str, Enum):
    """The choices of --output-format."""

    csv = "csv"
    jsonl = "jsonl"


ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A file written by train.")]
IndexPath = Annotated[Path, typer.Argument(metavar="INDEX", help="A file or a folder.")]
VectorPaths = Annotated[
    list[Path],
    typer.Argument(metavar="VECTORS...", help="Files or folders that form one collection."),
]
RankingOption = Annotated[
    Ranking, typer.Option(help="Compare codes, or the real query with decoded vectors.")
]
ResidualWeight = Annotated[
    float, typer.Option(min=0, help="With decoder ranking, add this share of each row's error.")
]
MetricOption = Annotated[
    Metric | None, typer.Option(help="By default the file's own, else euclidean.")
]
IndexOutput = Annotated[  # text, since a Path drops the last slash
    str, typer.Option("--output", "-o", metavar="PATH", help="A file, or a folder if it ends in /.")
]
IdsPath = Annotated[
    Path | None, typer.Option(help="One id a line; by default the file's id column, if any.")
]
TrialQueries = Annotated[
    list[Path] | None,
    typer.Option(metavar="VECTORS", help="Real queries to measure the recall on, and not rows."),
]
QueryKey = Annotated[str | None, typer.Option(help="The matrix in the file of --queries.")]
ResultsOutput = Annotated[
    Path | None, typer.Option("--output", "-o", help="A .csv or .jsonl file, not the screen.")
]
ResultsFormat = Annotated[ResultFormat | None, typer.Option(help="csv by default.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def explained(text: str, *flags: str, **options: Any) -> Any:
    """Return a typer option whose help is `text`. This shorthand keeps declarations on one line."""
    return typer.Option(*flags, help=text, **options)


@dataclass(frozen=True)
class Reading:
    """The flags that say how to read vector files, as `hashing.io.read_vectors` describes them.

    A flag that is None is left to the reader to detect.
    """

    key: Annotated[str | None, explained("The matrix or list column, if there are several.")] = None
    columns: Annotated[str | None, explained("Feature columns, such as a,b or 2-9.")] = None
    id_column: Annotated[str | None, explained("The column of ids, or none.")] = None
    format: Annotated[str | None, explained("The format, if the name does not tell.")] = None
    delimiter: Annotated[str | None, explained("A character, tab or whitespace.")] = None
    decimal: Annotated[str | None, explained("The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, explained("The text encoding, such as cp1251.")] = None
    header: Annotated[
        bool | None, explained("Whether the first row holds names.", "--header/--no-header")
    ] = None
    skip_rows: Annotated[int, explained("Lines to ignore at the top.")] = 0


@dataclass(frozen=True)
class Building:
    """The flags that say what kind of index to make, as `hashing.build_index` describes them."""

    n_bytes: Annotated[
        int | None,
        explained("Bytes a row; one bit a dimension by default.", "--bytes", min=2, max=2048),
    ] = None
    metric: MetricOption = None
    cells: Annotated[
        int | None, explained("By default about the square root of the rows.", min=1)
    ] = None
    seed: Annotated[int, explained("The same seed gives the same index.", min=0)] = 0
    adapt: Annotated[bool, explained("Let rows that come later train new codecs.")] = True
    spill: Annotated[
        bool, explained("List each row in two of more cells, for quicker --probe.", "--spill")
    ] = False
    recall: Annotated[
        float | None,
        explained("The recall@10 to deliver, such as 0.95. It chooses --bytes and --probe."),
    ] = None
    queries: TrialQueries = None
    query_key: QueryKey = None

    def check(self) -> None:
        """Raise a ValueError if one flag lacks another that it needs."""
        if self.queries and self.recall is None:
            raise ValueError("--queries needs --recall")


@dataclass(frozen=True)
class Running:
    """The flags that say where a command computes: in local threads, or on a Dask cluster."""

    jobs: Annotated[int | None, explained("Threads; every core by default.")] = None
    workers: Annotated[int | None, explained("Start this many local Dask workers.", min=1)] = None
    scheduler: Annotated[str | None, explained("Use the Dask scheduler at this address.")] = None

    @property
    def on_cluster(self) -> bool:
        """Whether the user asked for Dask, with local workers or with a scheduler's address."""
        return self.workers is not None or self.scheduler is not None


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that typer sees each field of a dataclass parameter as a separate option.

    Typer builds its flags from a function's signature. The wrapper's signature lists the
    command's plain parameters, and then the fields of each dataclass, so all their names must
    differ.
    """
    parameters = []
    groups = {}  # from a parameter's name to its dataclass and the fields of that class
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            group_class: Any = parameter.annotation
            groups[name] = (group_class, inspect.signature(group_class).parameters)
        else:
            parameters.append(parameter)
    parameters += [field for _, fields in groups.values() for field in fields.values()]

    def expanded(**values: Any) -> None:
        """Gather the flags of each group into its dataclass, and run the command."""
        for name, (group_class, fields) in groups.items():
            values[name] = group_class(**{field: values.pop(field) for field in fields})
        command(**values)

    # Keyword-only parameters may come in any order, whether or not they have defaults.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    expanded.__name__ = command.__name__
    expanded.__doc__ = command.__doc__
    return expanded
