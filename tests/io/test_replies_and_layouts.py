"""Replies of embedding APIs, pandas' JSON, and folders: the right rows, or a word about it."""

import io
import json
import os
import pickle
from base64 import b64encode

import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hashing.io import FormatError, read_table
from hashing.io.readers import json_records

X = np.random.default_rng(0).normal(size=(40, 8)).round(3)
IDS = [f"d{i}" for i in range(len(X))]
FRAME = pd.DataFrame(X, index=IDS).add_prefix("x")


def check(path, ids=None, expected=X, **options):
    table = read_table(path, **options)
    np.testing.assert_allclose(table.vectors, expected, rtol=1e-7)
    assert (None if table.ids is None else table.ids.tolist()) == ids
    return table


@pytest.fixture
def lines(file_of):
    return lambda records: file_of("".join(json.dumps(r) + "\n" for r in records), "a.jsonl")


def packed(row, dtype="<f4"):
    return b64encode(row.astype(dtype).tobytes()).decode()


def openai(*vectors, **more):
    data = [{"object": "embedding", "index": i, "embedding": x} for i, x in enumerate(vectors)]
    return {**more, "data": data[::-1], "model": "m", "usage": {"total_tokens": 7}}


def cohere(name, kind, vectors):
    meta = {"api_version": {"version": "2"}, "billed_units": {"input_tokens": 2}}
    return {"id": name, "embeddings": {kind: vectors}, "meta": meta}


@pytest.mark.parametrize("spell", [packed, list])
def test_replies(lines, spell):
    rows = list(zip(IDS, map(spell, X), strict=True))
    check(lines([openai(*map(spell, X))]))
    check(lines([cohere("r", "any", list(map(spell, X)))]))
    for reply in (lambda i, x: openai(x, id=i), lambda i, x: cohere(i, "any", [x])):
        path = lines(reply(*row) for row in rows)
        assert "id" in check(path).left_out
        check(path, IDS, id_column="id")
    job = {"status_code": 200, "request_id": "r"}
    check(lines({**job, "body": openai(x)} for _, x in rows))
    check(lines({"id": "j", "custom_id": i, "r": {**job, "b": openai(x)}} for i, x in rows), IDS)
    check(lines({"id": i, "reply": openai(x, id="r")} for i, x in rows), IDS)
    check(lines([{"items": [{"id": i, "v": x, "usage": {"n": 1}} for i, x in rows]}]), IDS)


@pytest.mark.parametrize("rounded", [np.float32, np.float16, ml_dtypes.bfloat16])
def test_base64_of_real_embeddings(lines, rounded):
    rows = (np.random.default_rng(1).normal(size=(3, 96)) / 20).astype(rounded).astype("f4")
    rows[:, 5] = 1e-33
    check(lines([openai(*map(packed, rows))]), None, rows)


@pytest.mark.parametrize("dtype", ["<f2", ml_dtypes.bfloat16, "<f8", ">f4", "i1", "u1"])
@pytest.mark.parametrize("scale", [0.05, 1, 20])
def test_other_types_are_never_read_as_float32(lines, dtype, scale):
    rows = np.tile(X, 8) * scale if np.dtype(dtype).itemsize > 1 else np.tile(X * 20 + 60, 8)
    for each in (rows, rows.round())[: 1 + (scale > 1)]:
        with pytest.raises(FormatError, match="no base64 of float32"):
            read_table(lines(openai(packed(row, dtype)) for row in each))
        with pytest.raises(FormatError, match="'embedding' seems to hold vectors"):
            read_table(lines({"n": 3, "embedding": packed(row, dtype)} for row in each))


def test_bookkeeping_is_never_the_vectors(lines):
    chat = {"created": 17, "choices": [{"text": "a"}], "usage": {"total_tokens": 7}}
    for record in (chat, {"custom_id": "a", "response": {"status_code": 400}}):
        with pytest.raises(FormatError, match="these replies hold no"):
            read_table(lines([record] * 3))
    with pytest.raises(FormatError, match=r"line 3.*not base64"):
        read_table(lines(openai(x) for x in (*map(packed, X[:2]), packed(X[2])[:-3])))


@pytest.mark.parametrize("name", ["model", "object", "created", "usage", "request_id"])
def test_a_users_field_with_an_apis_name(lines, name):
    path = lines({name: i, "embedding": list(x)} for i, x in zip(IDS, X, strict=True))
    assert check(path, IDS, id_column=name).left_out == (name,)


LISTS = pd.DataFrame({"embedding": X.tolist()}, index=IDS)
FRAMES = {
    "numbers": (FRAME, IDS),
    "counted": (FRAME.reset_index(drop=True), None),
    "numbered": (FRAME.set_axis(range(10, 50)), list(map(str, range(10, 50)))),
    "id column": (FRAME.rename_axis("id").reset_index(), IDS),
    "named index": (FRAME.rename_axis("article"), IDS),
    "lists": (LISTS, IDS),
    "text first": (LISTS.assign(text=IDS[::-1])[["text", "embedding"]], IDS),
}


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records", "values"])
@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize("n_rows", [2, 40])
def test_pandas_layouts(file_of, orient, kind, n_rows):
    frame, ids = FRAMES[kind]
    if orient in ("records", "values"):
        ids = {"id column": IDS, "text first": IDS[::-1]}.get(kind)
    path = file_of(frame[:n_rows].to_json(orient=orient), "a.json")
    check(path, ids and ids[:n_rows], X[:n_rows])
    if "embedding" in frame and orient != "values":
        check(path, ids and ids[:n_rows], X[:n_rows], key="embedding")


@pytest.mark.parametrize("orient", ["columns", "index"])
def test_a_layout_that_cannot_be_told_is_named(file_of, orient):
    frames = [pd.DataFrame(X), pd.DataFrame(X, IDS), pd.DataFrame(X[:3], None, list("abcdefgh"))]
    for frame, ids in zip(frames, (None, IDS, None), strict=True):
        with pytest.warns(UserWarning, match=f"orient='{orient}' is assumed"):
            check(file_of(frame.to_json(orient=orient), "a.json"), ids, frame)
    check(file_of(pd.DataFrame(X.T).to_json(orient=orient), "a.json"), None, X.T, key=orient)


@pytest.mark.parametrize(
    ("start", "piece", "end", "limit"),
    [
        ('{"a":' * 900, "", "1" + "}" * 900, "nested over 64 deep"),
        ('{"a":[1,' + "[" * 900, "", "]" * 901 + "}", "nested over 64 deep"),
        ('{"v":[', "0,", "0]}", "1,048,576 values in one list"),
        ('{"v":[', "[],", "[]]}", "2,097,152 lists and objects"),
        ('{"v":[', "[" + "0," * 99 + "0],", "[0]]}", "9,999 values"),
    ],
    ids=range(5),
)
def test_limits_of_json(file_of, start, piece, end, limit, monkeypatch):
    monkeypatch.setattr(json_records, "_MAX_RECORD_VALUES", 9_999 if "9,999" in limit else 2**25)
    path = file_of(start + piece * (2**24 // max(1, len(piece))) + end, "a.json")
    with pytest.raises(FormatError, match=rf"a\.json: line 1 .*{limit}"):
        read_table(path)


def fill(folder, parts):
    for name, rows in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / name, rows)
    return folder


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_links_add_no_row_twice(tmp_path):
    folder = fill(tmp_path, {"in/b/1.npy": X[:20], "out/2.npy": X[20:]}) / "in"
    links = {"a": "b", "0.npy": "b/1.npy", "b/loop": "..", "c": "../out", "d": "../out"}
    for name, target in links.items():
        (folder / name).symlink_to(target)
    assert [path.parent.name for path in check(folder).files] == ["b", "c"]


@pytest.mark.parametrize("name", ["_b/1.npy", "a/_b/c/1.npy", "_b.npy"])
def test_data_under_an_underscore_is_named(tmp_path, name):
    with pytest.warns(UserWarning, match="skipped.*_b"):
        check(fill(tmp_path, {"a/1.npy": X, name: X}))


@pytest.mark.parametrize("name", ["data/{}-00000-of-00001", "{}/0", "en/my_{}_1", "{}"])
def test_splits_are_not_merged(tmp_path, name):
    fill(tmp_path, {name.format("train") + ".npy": X, name.format("test") + ".npy": -X})
    with pytest.raises(FormatError, match=r"several splits.*test, train"):
        read_table(tmp_path)
    check(tmp_path, default_key="train")
    check(tmp_path, None, -X, default_key="test")


def test_a_saved_data_set_wins_over_what_it_replaced_at_any_depth(tmp_path):
    folder = fill(tmp_path, {"a/0.npy": X, "a/cache.npy": -X, "a/train/0.npy": -X}) / "a"
    (folder / "dataset_dict.json").write_text('{"splits": ["train"]}')
    (folder / "state.json").write_text('{"_data_files": [{"filename": "0.npy"}]}')
    check(folder)
    check(tmp_path)


@pytest.mark.parametrize("place", [0, 4, 8])
@pytest.mark.parametrize("write", ["csv", "parquet", "json"])
def test_an_empty_column(tmp_path, place, write):
    frame, path = FRAME.reset_index(names="title"), tmp_path / f"a.{write}"
    frame.insert(place, "note", np.nan)
    options = {"orient": "records"} if write == "json" else {"index": False}
    getattr(frame, f"to_{write}")(path, **options)
    assert "note" in check(path, IDS).left_out
    if write != "json":
        getattr(frame.assign(x3=np.nan), f"to_{write}")(path, **options)
        with pytest.raises(FormatError, match="x3"):
            read_table(path)


def test_the_end_of_an_arrow_stream(file_of):
    table, sink = pa.table({"v": X.tolist()}), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 10)
    with pytest.warns(UserWarning, match="no end marker"):
        check(file_of(sink.getvalue()[:-8], "a.arrows"))
    with pytest.raises(FormatError, match="more follows"):
        read_table(file_of(sink.getvalue() * 2, "a.arrows"))


def saved(row):
    np.save(sink := io.BytesIO(), row)
    return sink.getvalue()


@pytest.mark.parametrize(
    ("name", "pack"),
    [("blob", saved), ("blob", pickle.dumps), ("vec", lambda x: (x * 30).astype("i2").tobytes())],
)
def test_vectors_as_bytes_are_not_passed_over(tmp_path, name, pack):
    pd.DataFrame({name: map(pack, X), "price": X[:, 0]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(FormatError, match=f"'{name}' seems to hold vectors"):
        read_table(tmp_path / "a.parquet")


@pytest.mark.parametrize("record", ['{{"a": {}, "b": 2}}', '{{"vector": [{}, 2]}}', "[{}, 2]"])
@pytest.mark.parametrize("n_before", [0, 300])
def test_a_json_integer_beyond_floats_is_refused_with_its_line(file_of, record, n_before):
    lines = [record.format(n / 7) for n in range(n_before)] + [record.format(10**400)]
    with pytest.raises(FormatError, match=f"line {n_before + 1}"):
        read_table(file_of("\n".join([*lines, record.format(0.5)]), "data.jsonl"))


@pytest.mark.parametrize("words", ["long prose ", "a,b,"])
def test_long_text_that_opens_and_closes_with_brackets_is_not_a_vector(file_of, words):
    rows = [f'"[{n}] {words * 200}(2020)",{n}.5,0.25' for n in range(5)]
    table = read_table(file_of("\n".join(["text,x,y", *rows])))
    assert table.vectors.tolist() == [[n + 0.5, 0.25] for n in range(5)]


def test_a_title_above_a_first_column_of_lists(file_of):
    table = read_table(file_of('Title\nembedding,label\n"[1,2]",a\n"[3,4]",b\n'))
    assert table.vectors.tolist() == [[1, 2], [3, 4]]


def test_a_first_row_with_an_id_and_only_words_is_not_dropped_in_silence(file_of):
    with pytest.warns(UserWarning, match="skipped line 2"):
        table = read_table(file_of("id,x,y\na,err,err\nb,1,2\nc,3,4\n"))
    assert table.ids.tolist() == ["b", "c"]
