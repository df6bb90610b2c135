"""Decoder ranking against product quantisation, with 8-byte codes.

P@100 of BinaryFactorAnalysis(64) beside faiss PQ8 and OPQ8. Decoder ranking also caches a 4-byte
norm for each row.
"""

from typing import Any

import faiss
import numpy as np

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row
from hashing import BinaryFactorAnalysis
from hashing.evaluation import evaluate, score_results


def _ours(source: Source) -> Row:
    X, Q = source.load()
    model = BinaryFactorAnalysis(64, random_state=0).fit(X)
    variants: dict[str, dict[str, Any]] = {
        "BFA, Hamming": {},
        "BFA, decoder": {"ranking": "decoder"},
        "BFA, decoder, residual 0.5": {"ranking": "decoder", "residual_weight": 0.5},
    }
    return {n: evaluate(model, X, Q, source.truth(), **o).precision for n, o in variants.items()}


def _theirs(source: Source, recipe: str) -> float:
    padding = ((0, 0), (0, -source.load()[0].shape[1] % 8))
    X, Q = (np.pad(rows.astype(np.float32), padding) for rows in source.load())
    index = faiss.index_factory(X.shape[1], recipe)
    index.train(X)
    index.add(X)
    return score_results(index.search(Q, 100)[1], source.truth())[0]


def run(context: Context) -> Result:
    sources = context.sources.several("fashion", "sift20k")
    rows = context.grid(_ours, [(source,) for source in sources])
    recipes = {"faiss PQ": context.pick("PQ8np", "PQ16x4np")}
    if not context.quick:
        recipes["faiss OPQ"] = "OPQ8,PQ8np"
    for name, recipe in recipes.items():
        scores = context.grid(_theirs, [(source, recipe) for source in sources])
        rows = [{**row, name: score} for row, score in zip(rows, scores, strict=True)]
    table = [{"data": source.name, **row} for source, row in zip(sources, rows, strict=True)]
    return {"seeds": [0], "tables": {"P@100": table}}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["P@100"]
    for axes, row in zip(panels(figure, 1, len(rows), (4.6, 2.6))[0], rows, strict=True):
        bars(axes, list(row)[1:], list(row.values())[1:], title=row["data"], xlabel="P@100")
