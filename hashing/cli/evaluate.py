"""`hashing evaluate`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from hashing.cli.options import (
    AsJson,
    ModelPath,
    Ranking,
    RankingOption,
    Reading,
    ResidualWeight,
    Running,
    explained,
)
from hashing.cli.terminal import bars, print_json, print_table


@dataclass(frozen=True)
class Answers:
    neighbors: Annotated[int | None, explained("True neighbours a query; k by default.", min=1)] = (
        None
    )
    ground_truth: Annotated[Path | None, explained("Neighbour ids, in place of exact search.")] = (
        None
    )
    ground_truth_key: Annotated[str | None, explained("Their matrix in that file.")] = None
    ground_truth_base: Annotated[int | None, explained("The first id: 0 or 1.", min=0, max=1)] = (
        None
    )
    base_labels: Annotated[Path | None, explained("Class labels of the database.")] = None
    query_labels: Annotated[Path | None, explained("Class labels of the queries.")] = None

    def read(self, n_database: int, k: int) -> Any:
        """The GroundTruth that the user supplies, or None."""
        from hashing.evaluation import GroundTruth
        from hashing.io import read_ground_truth, read_labels

        if self.base_labels or self.query_labels:
            if not (self.base_labels and self.query_labels) or self.ground_truth or self.neighbors:
                raise ValueError(
                    "--base-labels and --query-labels go together, and without --ground-truth "
                    "or --neighbors"
                )
            return GroundTruth.from_labels(*map(read_labels, (self.base_labels, self.query_labels)))
        if self.ground_truth is None:
            return None
        key, base = self.ground_truth_key, self.ground_truth_base
        ids = read_ground_truth(self.ground_truth, n_database, key=key, base=base)
        return GroundTruth.from_ids(ids, n_database, self.neighbors or min(k, ids.shape[1]))


def _rows_of(report: Any) -> list[tuple[str, Any]]:
    rows = [
        (f"precision@{report.k}", report.precision),
        (f"recall@{report.k}", report.recall),
        ("mAP", report.mean_average_precision),
        *((f"nearest neighbour in first {r}", value) for r, value in report.recall_at.items()),
        (f"precision within radius {report.radius}", report.radius_precision),
        (f"recall within radius {report.radius}", report.radius_recall),
        (f"queries with nothing in radius {report.radius}", report.radius_empty),
        ("effective bits", report.effective_bits),
        ("reconstruction error", report.reconstruction_error),
        ("reconstruction error / variance", report.relative_reconstruction_error),
    ]
    return [row for row in rows if row[1] is not None]


def evaluate(
    model_path: ModelPath,
    *,
    base: Annotated[list[Path], typer.Option(help="The database; repeat for several files.")],
    queries: Annotated[Path, typer.Option(help="The query vectors.")],
    query_key: Annotated[str | None, typer.Option(help="As --key, for the queries.")] = None,
    max_queries: Annotated[int | None, typer.Option(min=1, help="Use only the first.")] = None,
    k: Annotated[int, typer.Option("-k", "--k", min=1, help="Results a query.")] = 100,
    radius: Annotated[int, typer.Option(min=0, help="The Hamming radius to score.")] = 2,
    ranking: RankingOption = Ranking.hamming,
    residual_weight: ResidualWeight = 0.0,
    as_json: AsJson = False,
    plot: Annotated[Path | None, typer.Option(help="Draw curves to .png, .pdf or .svg.")] = None,
    answers: Answers,
    reading: Reading,
    running: Running,
) -> None:
    """Measure how well a model's codes find true neighbours."""
    from hashing import evaluation
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import open_vectors
    from hashing.codec import read_model
    from hashing.evaluation.plots import check_plot_path
    from hashing.io import check_output

    if plot is not None:
        files = (answers.ground_truth, answers.base_labels, answers.query_labels)
        check_output(plot, [model_path, *base, queries, *files])
        check_plot_path(plot)
    model = read_model(model_path)
    codec = model.codec_
    database = open_vectors(base, reading, schema=codec.schema)
    asked = open_vectors([queries], replace(reading, key=query_key), "test", codec.schema).rows
    k = min(k, len(database.rows))
    truth = answers.read(len(database.rows), k)
    if max_queries is not None:
        asked, truth = asked.window(slice(0, max_queries)), truth and truth.first(max_queries)
    metric = codec.metric.name
    with connected(running) as client, bars() as progress:
        rows = rows_for(client, database)
        common: dict[str, Any] = {"n_jobs": running.jobs, "progress": progress}
        if truth is None:
            truth = evaluation.exact_neighbors(
                rows, asked, answers.neighbors or k, metric, **common
            )
        common.update(ranking=ranking.value, residual_weight=residual_weight, radius=radius)
        report = evaluation.evaluate(model, rows, asked, truth, k, **common)
    setting = {
        "model": model.class_name,
        "n_bits": codec.n_bits,
        "metric": metric,
        "ranking": ranking.value,
        "n_database": len(database.rows),
        "n_queries": len(asked),
    }
    if as_json:
        print_json({**setting, **report.as_dict()})
    else:
        print_table(("", ""), [*setting.items(), *_rows_of(report)])
    if plot is not None:
        evaluation.plot_report(report, plot, f"{model_path.name}: {codec.n_bits} bits")
