"""Drawing helpers, so that a method looks the same in every figure."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from experiments.runner import Row

STYLES = {
    "BA refined": ("#d55e00", "o"),
    "BA": ("#0072b2", "s"),
    "BA, our defaults": ("#56b4e9", "o"),
    "BA kernel": ("#7b3294", "*"),
    "BFA": ("#009e73", "^"),
    "ITQ": ("#333333", "D"),
    "ITQ refined": ("#e69f00", "P"),
    "ITQ, converged": ("#666666", "D"),
    "rotation": ("#999999", "x"),
    "BA from ITQ": ("#56b4e9", "s"),
    "faiss ITQ": ("#999999", "d"),
    "tPCA": ("#cc79a7", "v"),
    "LSH": ("#56b4e9", "x"),
    "SH": ("#009e73", "^"),
    "KLSH": ("#999999", "x"),
    "AGH": ("#e69f00", "P"),
    "SPH": ("#56b4e9", "o"),
    "SPH, own distance": ("#7b3294", "o"),
    "build_index": ("#d55e00", "o"),
    "build_index, spill": ("#e69f00", "P"),
    "build_index, recall=0.95": ("#000000", "X"),
    "SymphonyQG": ("#7b3294", "*"),
    "faiss EDEN": ("#56b4e9", "x"),
    "grown": ("#d55e00", "o"),
    "built at once": ("#333333", "D"),
    "frozen": ("#e69f00", "x"),
    "IVF fast scan": ("#0072b2", "s"),
    "faiss": ("#0072b2", "s"),
    "rabitqlib": ("#009e73", "^"),
    "turbovec": ("#cc79a7", "v"),
    "ScaNN": ("#333333", "D"),
    "HNSW": ("#009e73", "^"),
    "OPQ": ("#0072b2", "s"),
    "PQ": ("#56b4e9", "v"),
    "RaBitQ": ("#009e73", "^"),
    "linear": ("#e69f00", "P"),
    "512 hidden units": ("#d55e00", "o"),
    "CCA-ITQ": ("#56b4e9", "v"),
    "SDH": ("#0072b2", "s"),
    "predicted label": ("#009e73", "^"),
    "AsymmetricHasher": ("#d55e00", "o"),
    "x > 0": ("#333333", "D"),
}


def panels(figure: Any, n_rows: int, n_columns: int, size: tuple[float, float] = (4.2, 3.5)) -> Any:
    """A 2-D array of gridded axes."""
    figure.set_size_inches(size[0] * n_columns, size[1] * n_rows)
    grid = figure.subplots(n_rows, n_columns, squeeze=False)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return grid


def style(name: str) -> dict[str, Any]:
    colour, marker = STYLES.get(name, (None, "o"))
    return {"label": name, "color": colour, "marker": marker, "markersize": 4}


def where(rows: Sequence[Row], /, **values: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in values.items())]


def distinct(rows: Sequence[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def lines(axes: Any, rows: Sequence[Row], x: str, y: str, by: str, **settings: Any) -> None:
    """One line of `y` against `x` for each value of `by`."""
    for name in distinct(rows, by):
        points = sorted(((row[x], row[y]) for row in where(rows, **{by: name})), key=itemgetter(0))
        axes.plot(*zip(*points, strict=True), **style(str(name)))
    axes.set(**{"xlabel": x, "ylabel": y, **settings})


def columns(axes: Any, rows: Sequence[Row], x: str, ys: Sequence[str], **settings: Any) -> None:
    """One line for each of the columns `ys`."""
    for y in ys:
        axes.plot([row[x] for row in rows], [row[y] for row in rows], **style(y))
    axes.set(**{"xlabel": x, "ylabel": ys[0], **settings})
    if len(ys) > 1:
        axes.legend()


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"


def bars(axes: Any, labels: Sequence[str], values: Sequence[float], **settings: Any) -> None:
    colours = [STYLES.get(label, ("#0072b2",))[0] for label in labels]
    axes.bar_label(axes.barh(labels, values, color=colours), fmt=_short, padding=2)
    axes.set(**settings)
    axes.margins(x=0.25)
    axes.invert_yaxis()


def bits_axis(axes: Any, bits: Sequence[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(bits, [str(n) for n in bits])
    axes.set_xticks([], minor=True)
