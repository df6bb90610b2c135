"""Precision against bits: the first row of code-length, on its own."""

from typing import Any

from experiments.figures import bits_axis, distinct, lines, panels
from experiments.papers import code_length
from experiments.runner import Context, Result


def run(context: Context) -> Result:
    full = code_length.run(context)
    tables = {
        name: [{key: row[key] for key in ("method", "bits", "P@100")} for row in rows]
        for name, rows in full["tables"].items()
    }
    return {"seeds": full["seeds"], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    row = panels(figure, 1, len(result["tables"]), (2.7, 3.1))[0]
    for axes, (name, rows) in zip(row, result["tables"].items(), strict=True):
        shown = [each for each in rows if each["method"] not in ("BFA", "tPCA")]
        lines(axes, shown, "bits", "P@100", "method", title=name, ylim=(0, None))
        bits_axis(axes, sorted(distinct(rows, "bits")))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
