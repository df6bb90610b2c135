"""What a reader leaves out or skips could be the data: it must be read, or named."""

import base64
import gzip
import io
import os
import struct
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import hashing
from hashing.io import (
    FormatError,
    atomic_write,
    read_ground_truth,
    read_ids,
    read_table,
    write_results,
)
from hashing.io.storage import atomic

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(40, 8)).round(3)
FRAME = pd.DataFrame(X).add_prefix("x")
EXTRAS = {"score": np.arange(40) % 5, "n_tokens": np.arange(40) % 3}


@pytest.fixture(params=["csv", "tsv", "parquet"])
def saved(request, tmp_path):
    def write(frame, index=False):
        path = tmp_path / f"table.{request.param}"
        if request.param == "parquet":
            frame.to_parquet(path, index=None if index else False)
        else:
            frame.to_csv(path, index=index, sep={"csv": ",", "tsv": "\t"}[request.param])
        return path

    return write


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("id,x,y\n#1,.1,.2\n2,.3,.4\n3,.4,.5\n", ["#1", "2", "3"]),
        ("#id,x,y\n#1,.1,.2\n2,.3,.4\n%3,.4,.5\n", ["#1", "2", "%3"]),
        ("text\tx\ty\n# Intro\t.1\t.2\nHi\t.3\t.4\n// a\t.4\t.5\n", ["# Intro", "Hi", "// a"]),
        ("text\tx\ty\n# A\t.1\t.2\n## B\t.3\t.4\n# C\t.4\t.5\n", ["# A", "## B", "# C"]),
        ('"\t.1\t.2\nof\t.3\t.4\n"\t.4\t.5\n', ['"', "of", '"']),
        ('"a,.1,.2\nof,.3,.4\nb",.4,.5\n', ['"a', "of", 'b"']),
        ('"a\nb",.1,.2\nof,.3,.4\nb,.4,.5\n', ["a\nb", "of", "b"]),
    ],
)
def test_rows_that_look_like_comments_or_quotes(file_of, content, ids):
    table = read_table(file_of(content))
    assert table.vectors.tolist() == [[0.1, 0.2], [0.3, 0.4], [0.4, 0.5]]
    assert table.ids.tolist() == ids


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n0.1,0.2\n,\n0.3,0.4\n",
        'a\n0.1\n""\n0.3\n',
        "a,b\n0.1,0.2\n#0.5,0.6\n0.3,0.4\n",
        "id,a\n1,0.2\n# 2,0.6\n3,0.4\n",
        "\nid,a,b\np,,\nq,0.1,0.2\nr,0.3,0.4\n",
        "p 0.1 0.2\nq 0.3 0.4\n# big apple 0.5 0.6\n",
    ],
)
def test_skipped_rows_are_named(file_of, content):
    with pytest.warns(UserWarning, match="skipped line 3"):
        assert len(read_table(file_of(content)).vectors) == 2


def test_lists_of_ids_keep_every_line(file_of):
    tokens = ["the", '"', ",", "of", '"', "and"]
    assert read_ids(file_of("\n".join(tokens), "tokens.tsv")).tolist() == tokens
    with pytest.raises(FormatError, match="line 3: the cell is empty"):
        read_ids(file_of('id\na\n""\nb\n'))
    with pytest.warns(UserWarning, match="line 2 makes one value"):
        assert len(read_ids(file_of('the\n"\nof\n"\nand\n'))) == 3


SPELLINGS = {
    "blanks": lambda x: " ".join(map(str, x)),
    "pgvector sparse": lambda x: f"{{1:{x[0]}}}/8",
    "base64": lambda x: base64.b64encode(x.astype("<f4").tobytes()).decode(),
    "json": lambda x: str({"values": x.tolist()}),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("order", [1, -1])
def test_metadata_never_stands_in_for_vectors_in_text(saved, spell, order):
    frame = pd.DataFrame({"embedding": [spell(x) for x in X], **EXTRAS})
    with pytest.raises(FormatError, match=r"embedding|not plain numbers"):
        read_table(saved(frame.iloc[:, ::order]))


@pytest.mark.parametrize(
    "column",
    [
        [x.astype("<f4").tobytes() for x in X],
        [{"indices": [1, 5, 6, 7], "values": x[:4]} for x in X.tolist()],
        X[:, 0].astype(str),
    ],
    ids=["bytes", "sparse", "strings"],
)
def test_nor_for_other_arrow_types(tmp_path, column):
    pq.write_table(pa.table({**EXTRAS, "emb": column}), tmp_path / "a.parquet")
    with pytest.raises(FormatError, match="emb"):
        read_table(tmp_path / "a.parquet")


def test_tensor_column(tmp_path):
    table = pa.table({"emb": pa.FixedShapeTensorArray.from_numpy_ndarray(X), **EXTRAS})
    pq.write_table(table, tmp_path / "a.parquet")
    np.testing.assert_array_equal(read_table(tmp_path / "a.parquet").vectors, X)


def test_labels_never_stand_in_for_an_unreadable_matrix(tmp_path):
    labels, cells = np.ones((40, 1)), np.empty(40, object)
    cells[:] = list(X)
    for kind, hidden in enumerate([X + 1j, cells, {"inner": X}]):
        scipy.io.savemat(path := tmp_path / f"{kind}.mat", {"A": hidden, "gnd": labels})
        with pytest.raises(FormatError, match="'A'"):
            read_table(path)
    np.savez(tmp_path / "a.npz", A=cells, gnd=labels)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X/data"], file["X/indptr"], file["obsm/umap"] = X.ravel(), np.arange(41), X[:, :2]
    for name in ("a.npz", "a.h5"):
        with pytest.raises(FormatError, match="vectors may be in"):
            read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [("sku", 100_000, 7), ("movieid", 100, 3), ("post", 1234567890123456789, 977)],
)
@pytest.mark.parametrize("position", [0, 3, 8])
def test_ids_in_any_column_and_format(saved, name, first, step, position):
    frame, ids = FRAME.copy(), first + step * np.arange(40)
    frame.insert(position, name, ids)
    table = read_table(saved(frame))
    np.testing.assert_array_equal(table.vectors, X)
    assert (table.ids.tolist(), table.names) == (list(map(str, ids)), tuple(FRAME))


@pytest.mark.parametrize("position", [0, 8])
@pytest.mark.parametrize("features", [FRAME, (FRAME * 9).astype(int)], ids=["real", "whole"])
def test_a_column_that_may_be_ids_is_refused_or_named(saved, position, features):
    frame = features.copy()
    frame.insert(position, "article", 500 + 7 * np.arange(40))
    with pytest.raises(FormatError, match="may be row ids or a feature"):
        read_table(saved(frame))
    assert read_table(saved(frame), id_column="none").vectors.shape == (40, 9)
    with pytest.warns(UserWarning, match="unlike the others: article"):
        read_table(saved(frame.assign(id=range(40))))


@pytest.mark.parametrize("index", [pd.RangeIndex(100, 140, name="id"), pd.RangeIndex(0, 80, 2)])
def test_range_index_gives_the_ids(saved, index):
    table = read_table(saved(FRAME.set_axis(index), index=True))
    np.testing.assert_array_equal(table.vectors, X)
    assert table.ids.tolist() == list(map(str, index))


def test_ground_truth_by_id(tmp_path):
    ids = 2**60 + np.random.default_rng(0).permutation(40)
    np.save(tmp_path / "truth.npy", ids[[[3, 1], [39, 0]]])
    assert read_ground_truth(tmp_path / "truth.npy", 40, ids=ids).tolist() == [[3, 1], [39, 0]]
    with pytest.raises(FormatError, match=f"{ids[39]} is not one of"):
        read_ground_truth(tmp_path / "truth.npy", 39, ids=ids[:39])


@pytest.mark.parametrize("packed", [False, True])
def test_counts_and_values_that_spell_a_signature(file_of, packed):
    (n_rows,), pack = struct.unpack("<I", b"\x1f\x8b\x08\0"), gzip.compress if packed else bytes
    values = bytes(249) + b"ustar\x0000" + bytes(n_rows - 257)
    path = file_of(pack(struct.pack("<II", n_rows, 1) + values), "a.u8bin" + ".gz" * packed)
    assert read_table(path).vectors.tobytes() == values


def test_parquet_page_checksums(tmp_path):
    path = tmp_path / "a.parquet"
    FRAME.to_parquet(path, compression=None, use_dictionary=False, write_page_checksum=True)
    content = bytearray(path.read_bytes())
    content[content.index(X[10:12, 3].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(FormatError, match=r"(?i)checksum"):
        read_table(path)


def test_hdf5_rows_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, chunks in {"chunked": (10, 8), "within": (25, 8), "plain": None}.items():
            file.create_dataset(name, X.shape, float, chunks=chunks)[:30] = X[:30]
    with pytest.raises(FormatError, match="never written: 3 of its 4"):
        read_table(tmp_path / "a.h5", key="chunked")
    for key in ("within", "plain"):
        with pytest.warns(UserWarning, match="row 30 .* never written"):
            read_table(tmp_path / "a.h5", key=key)


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


@pytest.mark.parametrize(
    ("name", "start", "filler", "cause"),
    [
        ("a.fvecs", b"", b"\0", "row 0 declares 0"),
        ("a.fvecs", struct.pack("<i", 4), b"\0", "row 1 declares 0"),
        ("a.fbin", struct.pack("<II", 2, 2), b"\0", "bytes follow"),
        ("a.fbin", struct.pack("<II", 2**31, 9), b"\0", "compressed bytes can hold"),
        ("a.npy", npy_header((2, 2)), b"\0", "bytes follow"),
        ("a.npz", b"", b"\0", "not a npz"),
        ("a.parquet", b"", b"\0", "not a parquet"),
        ("a.hdf5", b"", b"\0", "not a hdf5"),
        ("a.csv", b"1,2\n", b"\n", "100,000 lines after line 1 are blank"),
        ("a.csv", b"1,2\n", b"#\n", "100,000 lines after line 1 are no rows"),
        ("a.csv", b"", b"0," * (2**19 - 1) + b"0\n", "131,072 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_compressed_input_is_refused_before_its_end(file_of, name, start, filler, cause):
    """The stream ends in damage, which a reader that got so far would report instead."""
    block = gzip.compress(filler * (2**24 // len(filler)), 1)
    with pytest.raises(FormatError, match=cause):
        read_table(file_of(gzip.compress(start) + block * 3 + b"damage", f"{name}.gz"))


def test_model_file_with_an_impossible_shape(model, tmp_path):
    model.save(tmp_path / "model.npz")
    with zipfile.ZipFile(tmp_path / "model.npz", "a") as archive:
        archive.writestr("extra.npy", npy_header((0, 10**30)))
    with pytest.raises(FormatError, match="damaged"):
        hashing.load(tmp_path / "model.npz")


def test_no_delimiter_splits_an_id_in_results():
    stream = io.StringIO()
    write_results(stream, [(["a;=1+1"], [[1, 2]], [["b\t=2", 'c"']])])
    assert stream.getvalue().splitlines()[1:] == ['"a;=1+1",1,"b\t=2",1', '"a;=1+1",2,"c""",2']


@pytest.mark.skipif(os.name != "posix", reason="folders cannot be synced")
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        atomic, "_sync", lambda fd: synced.append((os.fstat(fd).st_ino, os.listdir(tmp_path)))
    )
    with atomic_write(tmp_path / "out") as file:
        file.write(b"1")
    assert synced[-1] == (tmp_path.stat().st_ino, ["out"])
