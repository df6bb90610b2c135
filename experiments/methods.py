"""Training and scoring every method on one data set, code length and seed."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import faiss
import numpy as np

from experiments.data import Source
from experiments.runner import Row
from hashing import (
    ITQ,
    LSH,
    BinaryAutoencoder,
    BinaryFactorAnalysis,
    NeighborRefiner,
    ThresholdedPCA,
)
from hashing.evaluation import evaluate, evaluate_codes

_BASES: dict[str, Any] = {"BA": BinaryAutoencoder, "ITQ": ITQ, "tPCA": ThresholdedPCA, "LSH": LSH}


def fit(method: str, X: np.ndarray, n_bits: int, seed: int) -> Any:
    if method == "BFA":  # as published; for Hamming ranking, so it stops on validation precision
        return BinaryFactorAnalysis(
            n_bits, max_iter=100, z_step="admm", early_stopping=True, patience=3, random_state=seed
        ).fit(X)
    return _BASES[method](n_bits, random_state=seed).fit(X)


def refined(model: Any, X: np.ndarray, seed: int) -> Any:
    return NeighborRefiner(model, prefit=True, random_state=seed).fit(X)


def _faiss_itq(source: Source, n_bits: int, seed: int) -> Row:
    X, Q = (np.ascontiguousarray(rows, np.float32) for rows in source.load())
    index: Any = faiss.index_factory(X.shape[1], f"ITQ{n_bits},LSH")
    transform: Any = faiss.downcast_VectorTransform(index.chain.at(0))
    transform.itq.seed = seed
    index.train(X)
    codes = index.sa_encode(X)
    bits = np.unpackbits(codes, axis=1).astype(np.float32)
    bits, centred = bits - bits.mean(axis=0), X - X.mean(axis=0)
    cross = (bits.T @ centred).astype(float)
    explained = np.vdot(cross, np.linalg.lstsq(bits.T @ bits, cross, rcond=1e-6)[0])
    report = evaluate_codes(codes, index.sa_encode(Q), source.truth()).as_dict()
    error = 1 - explained / np.square(centred).sum(dtype=float)
    return {**report, "relative_reconstruction_error": error}


def _scores(model: Any, source: Source, at_ten: bool) -> Row:
    X, Q = source.load()
    scores = evaluate(model, X, Q, source.truth()).as_dict()
    if at_ten:
        report = evaluate_codes(model.encode(X), model.encode(Q), source.truth(10), 10)
        scores["precision_at_10"] = report.precision
    return scores


def score_method(source: Source, method: str, n_bits: int, seed: int) -> list[Row]:
    """Rows of scores. "BA" also gives "BA refined", which starts from the same fit."""
    X = source.load()[0]
    base, _, refine = method.partition(" ")
    if n_bits > X.shape[1] and method in ("tPCA", "faiss ITQ"):
        return []
    if method == "faiss ITQ":
        found = {method: _faiss_itq(source, n_bits, seed)}
    else:
        model = fit(base, X, n_bits, seed)
        models = {} if refine else {base: model}
        if refine or base == "BA":
            models[f"{base} refined"] = refined(model, X, seed)
        found = {name: _scores(m, source, base in ("BA", "ITQ")) for name, m in models.items()}
    cell = {"data": source.name, "bits": n_bits, "seed": seed}
    return [{**cell, "method": name, **scores} for name, scores in found.items()]


def over_seeds(rows: Sequence[Row], keys: Sequence[str], measures: dict[str, str]) -> list[Row]:
    """Means of `measures` (label: field) for each value of `keys`, and the first one's spread."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    table = []
    for values, group in groups.items():
        line = dict(zip(keys, values, strict=True))
        for label, field in measures.items():
            samples = [row[field] for row in group]
            line[label] = float(np.mean(samples))
            line.setdefault("sd", float(np.std(samples, ddof=1)) if len(group) > 1 else None)
        table.append(line)
    return table
