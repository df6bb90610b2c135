"""What each method retrieves for the first three Fashion-MNIST queries, at 32 bits.

Each row shows the query, then its ten first results. A green frame marks one of the query's 100
true neighbours.
"""

from typing import Any

import numpy as np

from experiments.data import Source
from experiments.methods import fit, refined
from experiments.runner import Context, Result
from hashing import BinaryIndex

_QUERIES, _RESULTS = 3, 10


def _retrieve(source: Source) -> Result:
    X, Q = source.load()
    models = {name: fit(name, X, 32, 0) for name in ("BA", "BFA", "ITQ", "tPCA", "LSH")}
    models = {"BA refined": refined(models["BA"], X, 0), **models}
    truth = np.asarray(source.truth().ids)[:_QUERIES]
    found = {"exact": truth[:, :_RESULTS]}
    for name, model in models.items():
        found[name] = BinaryIndex(model).add(X).search(Q[:_QUERIES], _RESULTS)[1]
    right = {name: (ids[:, :, None] == truth[:, None]).any(axis=2) for name, ids in found.items()}
    table = [{"method": name, "true neighbours of 30": hits.sum()} for name, hits in right.items()]
    images = {name: np.hstack([Q[:_QUERIES, None], X[ids]]) for name, ids in found.items()}
    return {"tables": {"Results": table}, "images": images, "right": right}


def run(context: Context) -> Result:
    return {"seeds": [0], **context.once(_retrieve, context.sources.named("fashion"))}


def plot(result: Result, figure: Any) -> None:
    from matplotlib.patches import Rectangle

    names, images = list(result["images"]), np.array(list(result["images"].values()))
    side = round(images.shape[-1] ** 0.5)
    figure.set_size_inches(15, 3.4)
    for query, axes in enumerate(figure.subplots(1, _QUERIES, sharey=True)):
        tiles = images[:, query].reshape(len(names), -1, side, side).transpose(0, 2, 1, 3)
        sheet = tiles.reshape(len(names) * side, -1)
        axes.imshow(sheet, cmap="gray_r", extent=(0, _RESULTS + 1, len(names), 0))
        axes.axvline(1, color="black")
        for row, column in np.argwhere([result["right"][name][query] for name in names]):
            corner = (column + 1.05, row + 0.05)
            axes.add_patch(Rectangle(corner, 0.9, 0.9, fill=False, color="#009e73", linewidth=1.5))
        axes.set_xticks([0.5], ["query"])
        axes.set_yticks(np.arange(len(names)) + 0.5, names)
