"""All pairs of 64-bit codes within 3 bits, beside faiss's IndexBinaryMultiHash.

Times include building, on all cores. A tenth of the random codes are copies of others with up to 3
bits flipped. The real ones are ITQ's. faiss is timed at each split into substrings that is exact,
and must find the same number of pairs.
"""

from functools import partial

import faiss
import numpy as np
from matplotlib.figure import Figure

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time
from hashing import ITQ, hamming_pairs

_RADIUS = 3
_SETTINGS = [(4, 16, 0), (2, 32, 1), (2, 24, 1), (2, 20, 1)]  # tables, their bits, and flips
_MOST_FOR_FAISS = 10**6


def _planted(n_rows: int) -> np.ndarray:
    rng, n_copies = np.random.default_rng(0), n_rows // 10
    words = rng.integers(2**64, size=n_rows, dtype=np.uint64)
    flips = np.uint64(1) << rng.integers(64, size=(_RADIUS, n_copies), dtype=np.uint64)
    words[:n_copies] = words[-n_copies:] ^ np.bitwise_xor.reduce(flips)
    return rng.permutation(words)[:, None].view(np.uint8)


def _by_faiss(codes: np.ndarray, setting: tuple[int, int, int], n_pairs: int) -> None:
    index = faiss.IndexBinaryMultiHash(64, *setting[:2])
    index.nflip = setting[2]
    index.add(codes)
    if len(index.range_search(codes, _RADIUS + 1)[2]) != len(codes) + 2 * n_pairs:
        raise ValueError(f"faiss found other pairs with {setting}")


def _measure(given: Source | int) -> Row:
    if isinstance(given, int):
        name, codes = f"{given:,} random", _planted(given)
    else:
        name, codes = given.name, ITQ(64, random_state=0).fit(X := given.load()[0]).encode(X)
    n_pairs = len(hamming_pairs(codes, _RADIUS)[0])
    row = {
        "codes": name,
        "pairs": n_pairs,
        "s": best_time(lambda: hamming_pairs(codes, _RADIUS), 5),
    }
    if len(codes) > _MOST_FOR_FAISS:
        return row
    times = {each: best_time(partial(_by_faiss, codes, each, n_pairs), 1) for each in _SETTINGS}
    best = min(times, key=times.__getitem__)
    return row | {"faiss, s": times[best], "faiss's setting": str(best)}


def run(context: Context) -> Result:
    sets = [*context.pick([10**5, 10**6, 10**7], [5000]), *context.sources.several("glove")]
    return {"seeds": [0], "tables": {"Pairs": [context.once(_measure, each) for each in sets]}}


def plot(result: Result, figure: Figure) -> None:
    rows = [row for row in result["tables"]["Pairs"] if "faiss, s" in row]
    ratios, [[axes]] = [row["faiss, s"] / row["s"] for row in rows], panels(figure, 1, 1, (5, 2.2))
    bars(axes, [row["codes"] for row in rows], ratios, xlabel="times as quick as faiss")
