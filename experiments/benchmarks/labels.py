"""Learning from labels, on classes that training saw and on others.

The measure is the mean average precision of the whole Hamming ranking, where rows of the query's
class are relevant. clinc is without its class "out of scope". For "unseen", a quarter of its
classes are searched and the others train. That has the mean of three seeds, and the rest one seed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.baselines import Baseline
from experiments.baselines.labelled import CCAITQ, DiscreteHashing, PredictedLabel
from experiments.data import Source
from experiments.figures import bits_axis, distinct, lines, panels, where
from experiments.runner import Context, Result, Row, best_times
from hashing import ITQ, NeighborRefiner, SupervisedHasher
from hashing.evaluation import GroundTruth, evaluate_codes

_OURS = {"linear": (), "512 hidden units": (512,)}
_THEIRS: dict[str, Callable[..., Baseline]] = {
    "CCA-ITQ": CCAITQ,
    "SDH": DiscreteHashing,
    "predicted label": PredictedLabel,
}


def _fitted(method: str, X: np.ndarray, y: np.ndarray, n_bits: int, seed: int) -> Any:
    if method in _THEIRS:
        return _THEIRS[method](X, y, n_bits, seed)
    if method in _OURS:
        return SupervisedHasher(n_bits, _OURS[method], random_state=seed).fit(X, y)
    return ITQ(n_bits, random_state=seed).fit(X)


def _score(source: Source, is_unseen: bool, method: str, n_bits: int, seed: int) -> float:
    (X, Q), (labels, asked) = source.load(), source.labels()
    classes, sizes = np.unique(labels, return_counts=True)
    trained = searched = np.delete(classes, sizes.argmax()) if source.name == "clinc" else classes
    if is_unseen:
        shuffled = np.random.default_rng(0).permutation(trained)
        searched, trained = np.split(shuffled, [round(len(trained) / 4)])
    seen, held = (np.isin(labels, each) for each in (trained, searched))
    model, queries = _fitted(method, X[seen], labels[seen], n_bits, seed), np.isin(asked, searched)
    truth = GroundTruth.from_labels(labels[held], asked[queries])
    report = evaluate_codes(model.encode(X[held]), model.encode(Q[queries]), truth, 10)
    return report.mean_average_precision


def _times(source: Source) -> list[Row]:
    X, y, rows = source.load()[0], source.labels()[0], []
    for name, sizes in _OURS.items():
        ours = SupervisedHasher(32, sizes, random_state=0)
        refiner = NeighborRefiner(ITQ(32), hidden_layer_sizes=sizes, random_state=0)
        calls: dict[str, Callable[[], object]] = {
            "supervised": partial(ours.fit, X, y),
            "refiner": partial(refiner.fit, X),
        }
        rows.append({"encoder": name, **best_times(calls, 2)})
    return rows


def run(context: Context) -> Result:
    named, methods = context.sources.named, ["ITQ", *_THEIRS, *_OURS]
    sets = {name: (named(name), False) for name in context.pick(["clinc", "mnist", "fashion"], [])}
    sets["unseen"] = (named("clinc"), True)
    rows = []
    for name, (source, is_unseen) in sets.items():
        seeds, lengths = context.seeds if is_unseen else [0], context.pick([16, 32, 64], [16])
        cells = [(method, n_bits) for method in methods for n_bits in lengths]
        jobs = [
            (source, is_unseen, method, 0 if method == "predicted label" else n_bits, seed)
            for method, n_bits in cells
            for seed in seeds
        ]
        scores = np.reshape(context.grid(_score, jobs), (len(cells), -1)).mean(axis=1)
        for (method, n_bits), score in zip(cells, scores, strict=True):
            rows.append({"data": name, "method": method, "bits": n_bits, "mAP": score})
    times = [] if context.quick else context.once(_times, named("mnist"))
    tables = {"Label mAP": rows} | ({"Seconds to fit mnist": times} if times else {})
    return {"seeds": context.seeds, "tables": tables}


def plot(result: Result, figure: Figure) -> None:
    rows = result["tables"]["Label mAP"]
    names = distinct(rows, "data")
    for axes, name in zip(panels(figure, 1, len(names), (3, 3.3))[0], names, strict=True):
        lines(axes, where(rows, data=name), "bits", "mAP", "method", title=name, ylim=(0, 1))
        bits_axis(axes, distinct(rows, "bits"))
    figure.axes[0].legend(loc="lower right", fontsize=8)
