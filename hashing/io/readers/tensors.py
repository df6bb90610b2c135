""".safetensors files, as PyTorch and Hugging Face write them."""

import json
import math

import numpy as np

from hashing.io.errors import ContentError, library_errors
from hashing.io.source import BLOCK_BYTES, Source
from hashing.io.storage.spool import stacked
from hashing.io.tables.keys import ArraySelector
from hashing.runtime.optional import require
from hashing.runtime.spans import spans

_DTYPES = {
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    "BOOL": "?",
    "BF16": "<u2",
}


def read_safetensors(source: Source, selector: ArraySelector) -> np.ndarray:
    """One tensor, mapped if it can be. bfloat16 comes as float32."""
    library = require("safetensors", "safetensors", f"Reading {source.path}")
    with library_errors(".safetensors"):
        # The library checks the file. It would copy a tensor, and has no bfloat16 for NumPy.
        content = source.content()
        if source.mappable:
            library.safe_open(source.path, "numpy")
        else:
            library.deserialize(content)
    start = 8 + int.from_bytes(content[:8], "little")
    entries = {n: e for n, e in json.loads(content[8:start]).items() if n != "__metadata__"}
    key = selector.choose({name: tuple(entry["shape"]) for name, entry in entries.items()})
    kind, shape, (offset, _) = (entries[key][name] for name in ("dtype", "shape", "data_offsets"))
    if kind not in _DTYPES:
        raise ContentError(f"{key!r} has the type {kind}; save it as float16 or bfloat16")
    values = np.frombuffer(content, _DTYPES[kind], math.prod(shape), start + offset)
    if kind == "BF16" and values.size:  # the upper half of a float32
        blocks = (
            values[span, None].astype("<u4") << 16 for span in spans(len(values), BLOCK_BYTES)
        )
        values = stacked(blocks).view("<f4")
    return values.reshape(shape)
