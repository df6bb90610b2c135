import csv
import io
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hashing.io import (
    check_codes_path,
    check_results_path,
    read_vectors,
    write_codes,
    write_results,
)


@pytest.mark.parametrize(
    ("extension", "dtype"),
    [(name, np.uint8) for name in ("npy", "bvecs", "u8bin", "txt", "CSV", "tsv")]
    + [(name, np.int8) for name in ("npy", "i8bin", "csv")],
)
def test_codes_round_trip(tmp_path, extension, dtype):
    rng = np.random.default_rng(0)
    cases = [rng.integers(256, size=rng.integers(1, 12, 2)) for _ in range(20)]
    counting = np.add.outer(np.arange(8), np.arange(3))
    for number, values in enumerate([*cases, counting, counting + 5, np.array([[2, 1], [4, 4]])]):
        codes, path = values.astype(dtype), tmp_path / f"{number}.{extension}"
        write_codes(path, np.array_split(codes, 3), *codes.shape, dtype)
        assert_array_equal(read_vectors(path), codes)
        if extension in ("npy", "txt"):
            found = np.load(path) if extension == "npy" else np.loadtxt(path, dtype, ndmin=2)
            assert_array_equal(found, codes, strict=True)


def test_wrong_blocks_leave_no_file(tmp_path):
    codes = np.zeros((2, 4), np.uint8)
    for block, shape in [(codes, (3, 4)), (codes, (2, 5)), (codes.astype(np.int8), (2, 4))]:
        with pytest.raises(ValueError, match="expected"):
            write_codes(tmp_path / "a.npy", [block], *shape)
    assert not list(tmp_path.iterdir())


def test_unsuitable_extensions():
    for name, dtype in [("a.i8bin", np.uint8), ("a.bvecs", np.int8), ("a", np.uint8)]:
        with pytest.raises(ValueError, match=r"\.npy"):
            check_codes_path(name, dtype)
    with pytest.raises(ValueError, match=r"\.jsonl"):
        check_results_path("a.json")


def test_results_to_a_stream():
    stream = io.StringIO()
    write_results(stream, [(np.arange(1), np.float32([[0.1, 2]]), np.array([[7, 3]]))])
    assert stream.getvalue() == "query,rank,id,distance\n0,1,7,0.1\n0,2,3,2.0\n"


def test_text_ids_survive(tmp_path):
    ids = ["007", "a,b", 'a"b', "a\nb", "a\rb", "é漢", "-5", "=1+1", "@x", "'=1"]
    batches = [(["q"], np.arange(10)[None], np.array([ids]))]
    write_results(tmp_path / "a.csv", batches)
    with open(tmp_path / "a.csv", newline="", encoding="utf-8") as file:
        assert [row["id"] for row in csv.DictReader(file)] == [*ids[:7], "'=1+1", "'@x", "''=1"]
    write_results(tmp_path / "a.jsonl", batches)
    found = json.loads((tmp_path / "a.jsonl").read_text())
    assert found == {"query": "q", "ids": ids, "distances": list(range(10))}
