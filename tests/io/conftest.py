import gzip
import itertools
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io


def _write_vecs(path, X):
    path.write_bytes(b"".join(struct.pack("<i", len(row)) + row.tobytes() for row in X))


def _write_bin(path, X):
    path.write_bytes(struct.pack("<II", *X.shape) + X.tobytes())


def _write_idx(path, X):
    code = {"uint8": 8, "int16": 11, "float32": 13}[X.dtype.name]
    header = struct.pack(f">HBB{X.ndim}I", 0, code, X.ndim, *X.shape)
    path.write_bytes(header + X.astype(X.dtype.newbyteorder(">")).tobytes())


def _write_hdf5(path, X):
    with h5py.File(path, "w") as file:
        file["train"] = X


def _write_mat73(path, X):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"] = X.T
        file["X"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


_WRITERS = {
    "npy": np.save,
    "npz": lambda path, X: np.savez(path, X=X),
    "packed.npz": lambda path, X: np.savez_compressed(path, X=X),
    **dict.fromkeys(("fvecs", "ivecs", "bvecs"), _write_vecs),
    **dict.fromkeys(("fbin", "ibin", "u8bin", "i8bin"), _write_bin),
    "idx": _write_idx,
    "hdf5": _write_hdf5,
    "mat": lambda path, X: scipy.io.savemat(path, {"X": X}),
    "packed.mat": lambda path, X: scipy.io.savemat(path, {"X": X}, do_compression=True),
    "v73.mat": _write_mat73,
    "parquet": lambda path, X: pd.DataFrame(X).add_prefix("x").to_parquet(path),
    "lists.parquet": lambda path, X: pd.DataFrame({"vector": list(X)}).to_parquet(path),
    "csv": lambda path, X: pd.DataFrame(X).to_csv(path),
    "txt": np.savetxt,
}


@pytest.fixture
def save(tmp_path):
    """Write an array as `kind`, which is also the extension, without the code under test."""

    calls = itertools.count()

    def write(kind, X):
        path = tmp_path / f"data.{kind.removesuffix('.gz')}"
        try:
            path.unlink(missing_ok=True)
        except PermissionError:  # on Windows, while the earlier file is mapped
            (folder := tmp_path / f"save-{next(calls)}").mkdir()
            path = folder / path.name
        _WRITERS[kind.removesuffix(".gz")](path, X)
        if kind.endswith(".gz"):
            path.with_name(f"data.{kind}").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        return path.with_name(f"data.{kind}")

    return write


@pytest.fixture
def file_of(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
