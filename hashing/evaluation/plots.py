"""Curves of a report, as a picture."""

from pathlib import Path
from typing import Any

from hashing.evaluation.report import Report
from hashing.io import atomic_write
from hashing.runtime.optional import require

_FORMATS = ("png", "pdf", "svg")


def check_plot_path(path: str | Path) -> str:
    """The picture format that `path` names; raises if there is none, or no matplotlib."""
    require("matplotlib.figure", "plot", "Plotting")
    extension = Path(path).suffix.lower().lstrip(".")
    if extension not in _FORMATS:
        raise ValueError(f"{path}: the name of a plot must end in .png, .pdf or .svg")
    return extension


def plot_report(report: Report, path: str | Path | None = None, title: str = "") -> Any:
    """Draw the curves on a new matplotlib Figure, and write it to `path` if given."""
    curves = report.curves
    n_panels = 2 if report.radius is None else 3
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(
        figsize=(4.2 * n_panels, 3.8), layout="constrained"
    )
    trade_off, by_count, *by_radius = figure.subplots(1, n_panels)
    trade_off.plot(curves["recall"], curves["precision"], color="black")
    trade_off.plot(report.recall, report.precision, "ko", label=f"{report.k} results")
    trade_off.set(xlabel="recall", ylabel="precision", xlim=(0, 1))
    by_count.set(xlabel="results", xscale="log")
    for name in ("precision", "recall"):
        by_count.plot(curves["n_results"], curves[name], label=name)
        for axes in by_radius:
            axes.plot(curves[f"radius_{name}"], ".-", label=name)
            axes.set(xlabel="Hamming radius")
    for axes in figure.axes:
        axes.set(ylim=(0, 1.02))
        axes.grid(alpha=0.3)
        axes.legend()
    figure.suptitle(title, parse_math=False)
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=check_plot_path(path), dpi=110)
    return figure
