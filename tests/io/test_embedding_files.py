"""Embeddings as today's tools save them: each form gives the same matrix and ids."""

import gzip
import json
import pickle
import struct
import zipfile

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from pyarrow import feather
from safetensors.numpy import save_file

from hashing.io import FormatError, read_ground_truth, read_table
from hashing.io.readers import json_records
from hashing.io.storage import atomic

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(230, 12)).round(3)
IDS = [f"d{i}" for i in range(len(X))]
ROWS = list(zip(IDS, X.tolist(), strict=True))
EXTRAS = {"score": np.arange(len(X)) % 5, "tags": [[1, 2][: i % 3] for i in range(len(X))]}


def check(path, ids=IDS, expected=X, **options):
    table = read_table(path, **options)
    np.testing.assert_array_equal(table.vectors, expected)
    assert (None if table.ids is None else table.ids.tolist()) == ids
    return table


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def reply(vectors):
    data = [{"object": "embedding", "index": i, "embedding": x} for i, x in enumerate(vectors)]
    usage = {"prompt_tokens": 5}
    return {"id": "request", "object": "list", "data": data[::-1], "model": "m", "usage": usage}


RECORDS = [{"text": "a", "id": i, "box": [0.5, 1.5], "embedding": x} for i, x in ROWS]
FRAME = pd.DataFrame({"id": IDS, "embedding": X.tolist()})
JSON_WITH_IDS = {
    "lines": lines(RECORDS),
    "array": json.dumps(RECORDS),
    "indented": "\ufeff" + json.dumps(RECORDS, indent=2).replace("\n", "\r\n"),
    "pairs": json.dumps(ROWS),
    "text cells": lines({"id": i, "embedding": str(x)} for i, x in ROWS),
    "columns of numbers": pd.DataFrame(X).add_prefix("x").assign(id=IDS).to_json(orient="records"),
    "pandas": FRAME.to_json(),
    "pandas split": FRAME.to_json(orient="split"),
    "batch job": lines(
        {"id": "batch_1", "custom_id": i, "response": {"request_id": "r", "body": reply([x])}}
        for i, x in ROWS
    ),
    "store": json.dumps({"ids": IDS, "documents": IDS[::-1], "embeddings": X.tolist()}),
    "upsert": json.dumps(
        {
            "namespace": "n",
            "vectors": [
                {"id": i, "values": x, "sparse": {"indices": [1] * 9, "values": [0.5] * 9}}
                for i, x in ROWS
            ],
        }
    ),
    "hits": lines({"_id": i, "_source": {"user_id": 7, "v": x}} for i, x in ROWS),
}
JSON_WITHOUT_IDS = {
    "matrix": json.dumps(X.tolist()),
    "bare lines": lines(X.tolist()),
    "reply": json.dumps(reply(X.tolist())),
    "replies": lines(reply(part.tolist()) for part in np.split(X, [100, 200])),
    "typed": json.dumps({"id": "r", "embeddings": {"float": X.tolist()}, "response_type": "t"}),
    "values": lines({"embedding": {"values": x}} for x in X.tolist()),
    "predictions": json.dumps({"predictions": [{"embeddings": {"values": x}} for _, x in ROWS]}),
}


@pytest.mark.parametrize("form", [*JSON_WITH_IDS, *JSON_WITHOUT_IDS])
def test_json(file_of, form, monkeypatch):
    content, ids = (JSON_WITH_IDS | JSON_WITHOUT_IDS)[form], IDS if form in JSON_WITH_IDS else None
    check(file_of(content, "a.json"), ids)
    monkeypatch.setattr(json_records, "_CHUNK", 97)  # cuts values anywhere
    check(file_of(gzip.compress(content.encode()), "a.jsonl.gz"), ids)
    if form not in ("pairs", "bare lines"):
        check(file_of(content, "no-extension"), ids)


def test_json_from_ids_to_vectors(file_of):
    with pytest.warns(UserWarning, match="keys is taken as the id"):
        check(file_of(json.dumps(dict(ROWS)), "a.json"))


def test_key_chooses_among_lists(file_of, tmp_path):
    records = [{"id": i, "title": {"emb": x}, "body": {"emb": x[::-1]}} for i, x in ROWS]
    pq.write_table(pa.Table.from_pylist(records), tmp_path / "a.parquet")
    pd.json_normalize(records).to_csv(tmp_path / "a.csv", index=False)
    for path in (file_of(lines(records), "a.jsonl"), tmp_path / "a.parquet", tmp_path / "a.csv"):
        for key in (None, "emb", "other"):
            with pytest.raises(FormatError, match=r"title\.emb, body\.emb"):
                read_table(path, key=key)
        check(path, key="title")
        check(path, expected=X[:, :-4:-1], key="body.emb", columns="0-2")


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ('{"id": "x"}', r"row 220 \(line 221\).*missing"),
        ('{"id": "x", "embedding": [1, 2]}', "has 2 values, but row 0 has 12"),
        ('{"id": "x", "embedding": [1, null]}', "not a list of numbers"),
        ('{"id": "x", "embedding": [1, "2"]}', "not a list of numbers"),
        ('{"id": "x", "embedding": [1, NaN]}', "value 1 is not a finite"),
        (json.dumps({"embedding": [0] * 12}), "line 221: the field 'id' is missing"),
        ('{"id": "x", "embedding": [1, 2', "not valid JSON.*truncated"),
        ("[" * 100_000, "not usable JSON"),
    ],
    ids=range(8),
)
def test_faults_in_json_are_located(file_of, record, cause):
    with pytest.raises(FormatError, match=cause):
        read_table(file_of(lines(RECORDS[:220]) + record, "a.jsonl"))


SPELLINGS = {
    "python": lambda x: str(x.tolist()),
    "tuple": lambda x: str(tuple(x.tolist())),
    "pgvector": lambda x: json.dumps(x.tolist(), separators=",:"),
    "postgres": lambda x: "{" + ",".join(map(str, x)) + "}",
    "scalars": lambda x: "[" + ", ".join(f"np.float32({value})" for value in x) + "]",
    "str": lambda x: np.array2string(x, 30),
    "repr": lambda x: repr(x.astype(np.float32)),
    "nested": lambda x: str([x.tolist()]),
    "matrix": lambda x: repr(x.reshape(2, -1).astype(np.float32)),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_lists_as_text(tmp_path, spell):
    frame = pd.DataFrame({"id": IDS, "text": "a, b", "e": [spell(x) for x in X], **EXTRAS})
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert check(path).left_out == ("id", "text", "score", "tags")
    for delimiter in ",;\t":
        frame.to_csv(path := tmp_path / "a.csv", sep=delimiter)
        check(path)
        frame[["id", "e"]].to_csv(path, sep=delimiter, header=False, index=False)
        check(path)
    for header in (True, False):
        frame["e"].to_csv(path, index=False, header=header)
        check(path, None)


def pairs_of_scalars(x):
    return str([list(pair) for pair in x.reshape(-1, 2)])


@pytest.mark.parametrize(
    ("width", "spell"), [(1000, str), (8192, SPELLINGS["scalars"]), (100, pairs_of_scalars)]
)
def test_long_cells(tmp_path, width, spell):
    wide = np.random.default_rng(0).normal(size=(3, width)).round(6)
    pd.DataFrame({"id": IDS[:3], "e": map(spell, wide)}).to_csv(tmp_path / "a.csv", index=False)
    check(tmp_path / "a.csv", IDS[:3], wide)


@pytest.mark.parametrize("row", [0, 217])
@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (str(np.ones(1001)), "shortened"),
        (None, "missing"),
        (str(X[0].tolist())[:-1], "not a list"),
        (str([X[0, :2].tolist(), X[0, 2:].tolist()]), "lists of different lengths"),
        (str([X[0, 1:].tolist(), 0.5]), "lists of different lengths"),
    ],
    ids=range(5),
)
def test_faulty_cells_are_refused_by_row(tmp_path, row, cell, cause):
    frame = pd.DataFrame({"id": IDS, "e": [str(x) for _, x in ROWS]})
    frame.loc[row, "e"] = cell
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.csv", index=False)
    for name in ("a.parquet", "a.csv"):
        with pytest.raises(FormatError, match=f"row {row}.*{cause}"):
            read_table(tmp_path / name)


def test_a_short_list_does_not_displace_a_series(tmp_path):
    frame = pd.DataFrame(X).add_prefix("x").assign(id=IDS)
    frame.assign(place=[[0.5, 1.5]] * len(X)).to_parquet(tmp_path / "a.parquet")
    check(tmp_path / "a.parquet")
    frame.assign(other=[[0.5] * 6] * len(X)).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(FormatError, match="may be the lists in 'other' or the 12"):
        read_table(tmp_path / "a.csv")


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, 70)


COLUMNS = {
    "list": pa.array(X.tolist()),
    "fixed": pa.FixedSizeListArray.from_arrays(X.ravel(), 12),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(-1, 3, 4)),
    "turned": pa.ExtensionArray.from_storage(
        pa.fixed_shape_tensor(pa.float64(), [4, 3], permutation=[1, 0]),
        pa.FixedSizeListArray.from_arrays(X.reshape(-1, 3, 4).transpose(0, 2, 1).ravel(), 12),
    ),
    "struct": pa.array([{"type": 1, "values": x} for _, x in ROWS]),
}
WRITERS = {
    "a.feather": feather.write_feather,
    "a.arrow": write_stream,
    "stream": write_stream,
    "file": lambda table, path: feather.write_feather(table, path, "uncompressed", chunksize=50),
    "a.parquet": lambda table, path: pq.write_table(table, path, row_group_size=60),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("column", COLUMNS)
def test_arrow(tmp_path, name, column):
    WRITERS[name](pa.table({"id": IDS, "e": COLUMNS[column], **EXTRAS}), str(tmp_path / name))
    check(tmp_path / name)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    check(tmp_path / f"{name}.gz")


def test_files_from_polars(tmp_path):
    frame = pl.DataFrame({"id": IDS, "e": X})
    for name, write in (("a.ipc", frame.write_ipc), ("a.ndjson", frame.write_ndjson)):
        write(tmp_path / name)
        check(tmp_path / name)


def test_saved_data_set_with_splits(tmp_path):
    for split, rows in (("train", slice(200)), ("test", slice(200, None))):
        (folder := tmp_path / split).mkdir()
        table = pa.table({"id": IDS, "e": COLUMNS["list"]})[rows]
        names = [f"data-0000{i}-of-00002.arrow" for i in range(2)]
        for name, part in zip(
            [*names, "cache-1.arrow"], (table[:9], table[9:], table), strict=True
        ):
            write_stream(part, str(folder / name))
        (folder / "state.json").write_text(
            json.dumps({"_data_files": [{"filename": n} for n in names]})
        )
    (tmp_path / "dataset_dict.json").write_text('{"splits": ["train", "test"]}')
    check(tmp_path / "train", IDS[:200], X[:200])
    check(tmp_path, IDS[200:], X[200:], default_key="test")
    with pytest.raises(FormatError, match=r"several splits.*train, test"):
        read_table(tmp_path)


@pytest.mark.parametrize("dtype", [np.float32, np.float16, ml_dtypes.bfloat16])
def test_safetensors(tmp_path, file_of, dtype):
    stored = X.astype(dtype)
    save_file({"labels": np.arange(len(X)), "e": stored}, path := tmp_path / "a.safetensors")
    check(path, None, stored.astype(np.float32))
    check(file_of(gzip.compress(path.read_bytes()), "a.gz"), None, stored.astype(np.float32))
    with pytest.raises(FormatError, match="damaged or truncated"):
        read_table(file_of(path.read_bytes()[:-1], "cut.safetensors"))


def test_sparse_matrices(tmp_path):
    dense = np.where(X > 1, X, 0)
    matrix = scipy.sparse.csc_array(dense)
    for packed in (False, True):
        variables = {"fea": matrix, "gnd": np.ones((len(X), 1))}
        scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=packed)
        check(tmp_path / "a.mat", None, dense)
    for form in ("csr", "csc", "coo"):
        scipy.sparse.save_npz(tmp_path / "a.npz", matrix.asformat(form))
        check(tmp_path / "a.npz", None, dense[:, [3, 1]], columns=[3, 1])
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file["A/data"], file["A/ir"], file["A/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["A"].attrs["MATLAB_sparse"] = len(X)
    with (tmp_path / "v73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    check(tmp_path / "v73.mat", None, dense)
    matrix.indices[0] = 10**6
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    with pytest.raises(FormatError, match="damaged"):
        read_table(tmp_path / "a.npz")


@pytest.mark.parametrize("end", [b"", b"\n"])
def test_binary_word2vec(file_of, end):
    words, stored = ["größe", *IDS[1:]], X.astype("<f4")
    rows = (word.encode() + b" " + x.tobytes() + end for word, x in zip(words, stored, strict=True))
    content = b"230 12\n" + b"".join(rows)
    check(file_of(content, "a.bin"), words, stored)
    check(file_of(gzip.compress(content), "a.bin.gz"), words, stored)
    for damaged, cause in ((content[:-9], "row 229"), (b"229" + content[3:], "more follow")):
        with pytest.raises(FormatError, match=cause):
            read_table(file_of(damaged, "a.bin"))


@pytest.mark.parametrize("budget", [2**28, 5000])
def test_folder_of_shards(tmp_path, monkeypatch, budget):
    monkeypatch.setattr(atomic, "MEMORY_BYTES", budget)
    frame = pd.DataFrame(X).add_prefix("x").assign(id=IDS)
    frame[:50].to_parquet(tmp_path / "part-2.parquet")
    frame[50:90].iloc[:, ::-1].to_csv(tmp_path / "part-10.csv", index=False)
    frame[90:].to_json(tmp_path / "part-100.jsonl", orient="records", lines=True)
    frame[:0].to_parquet(tmp_path / "part-1.parquet")
    frame[:0].to_csv(tmp_path / "part-3.csv")
    np.save(tmp_path / "part-4.npy", X[:0])
    (tmp_path / "part-5.json").write_text("[]")
    for name in ("_SUCCESS", ".part-2.parquet.crc", "README.md", "part-6.jsonl"):
        (tmp_path / name).write_text("" if "jsonl" in name else "1 2")
    assert [path.stem for path in check(tmp_path).files] == ["part-2", "part-10", "part-100"]
    (tmp_path / "part-7.parquet").write_bytes((tmp_path / "part-2.parquet").read_bytes()[:-9])
    with pytest.raises(FormatError, match=r"part-7\.parquet"):
        read_table(tmp_path)


def test_more_shards_than_may_be_mapped(tmp_path):
    for number, row in enumerate(X):
        np.save(tmp_path / f"{number}.npy", row[None])
    check(tmp_path, None)


@pytest.mark.parametrize("name", ["bigann-10M", "gt.bin", "gt.fbin", "gt.ivecs", "gt.txt"])
@pytest.mark.parametrize("distances", [b"", np.ones(14, "<f4").tobytes()], ids=["ids", "both"])
def test_big_ann_ground_truth(file_of, name, distances):
    truth = np.arange(14, dtype="<i4").reshape(2, 7)
    path = file_of(struct.pack("<II", 2, 7) + truth.tobytes() + distances, name)
    if name != "gt.ivecs" or distances == b"":
        np.testing.assert_array_equal(read_ground_truth(path, 14), truth)


def test_other_formats_are_named_without_advising_a_flag(tmp_path, file_of):
    with zipfile.ZipFile(tmp_path / "model.bin", "w") as archive:
        archive.writestr("model/data.pkl", pickle.dumps(1))
    for path, what in (
        (tmp_path / "model.bin", "PyTorch.*torch.load"),
        (file_of(b"anything", "a.pt"), "PyTorch"),
        (file_of(pickle.dumps(X), "a.dat"), "pickle.*numpy.save"),
        (file_of(pickle.dumps(X, 0), "a.pkl"), "pickle"),
        (file_of(b"SQLite format 3\0", "a.db"), "SQLite"),
        (file_of(X.tobytes(), "a.raw"), "numpy.fromfile"),
        (file_of("some\nwords\n", "a.txt"), "no rows of numbers"),
    ):
        with pytest.raises(FormatError, match=what) as refusal:
            read_table(path)
        assert "--" not in str(refusal.value)
    with pytest.raises(FormatError, match="decimal mark") as refusal:
        read_ground_truth(file_of("a;b\n1,234;2\n"), 9)
    assert "--decimal" not in str(refusal.value)


def test_a_title_above_a_table_of_lists(tmp_path):
    (tmp_path / "a.csv").write_text('Report,\n,\nid,v\na,"[1.5, 2]"\nb,"[3, 4]"\n')
    table = read_table(tmp_path / "a.csv")
    assert (table.vectors.tolist(), table.ids.tolist()) == ([[1.5, 2], [3, 4]], ["a", "b"])


def test_numbers_in_quotes_are_named(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"x": 1, "v": ["0.1", "0.2", "0.3", "0.4"]}\n' * 2)
    with pytest.raises(FormatError, match="'v' seems to hold vectors"):
        read_table(tmp_path / "a.jsonl")
