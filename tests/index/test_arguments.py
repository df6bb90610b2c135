"""Lone vectors and ids, arguments that have no order, and vectors that are read on demand."""

import dask.array
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pytest

from hashing import ITQ, BinaryIndex, build_index, load
from hashing.rows import Collection


@pytest.fixture(scope="module")
def index(digits):
    return build_index(digits[0], 8, ids=[f"row {i}" for i in range(len(digits[0]))])


@pytest.mark.parametrize("convert", [np.array, list, pd.Series])
@pytest.mark.parametrize("name", ["doc-1", 7, np.int32(7), np.str_("doc-1")])
def test_a_lone_vector_takes_a_lone_id(index, digits, convert, name):
    new = BinaryIndex(index.origin).add(convert(digits[0][3]), name)
    assert new.ids.tolist() == [name]
    np.testing.assert_array_equal(new.codes, index.codes[3:4])


@pytest.mark.parametrize(
    ("ids", "cause"),
    [("doc-1", "the one id 'doc-1'"), (b"doc-1", "single value"), (set("abcde"), "a set has none")],
)
def test_ids_that_do_not_name_each_row_in_order_are_refused(index, digits, ids, cause):
    with pytest.raises(ValueError, match=cause):
        BinaryIndex(index.origin).add(digits[0][:5], ids)
    with pytest.raises(ValueError, match=cause):
        build_index(digits[0][:5], ids=ids)


def test_bytes_are_not_taken_for_row_numbers(index, digits):
    with pytest.raises(ValueError, match="all integers or all strings"):
        BinaryIndex(index.origin).add(digits[0]).remove(b"doc")


@pytest.mark.parametrize("names", ["abc", set("abc")])
def test_feature_names_must_be_a_list(names):
    X = np.random.default_rng(0).normal(size=(50, 3))
    for attempt in (
        lambda: build_index(X, feature_names=names),
        lambda: Collection([X], feature_names=names),
        lambda: ITQ(3).fit(X).set_feature_names(names),
    ):
        with pytest.raises(ValueError, match="feature_names must be"):
            attempt()


def test_the_constructor_checks_its_arguments(index):
    assert BinaryIndex(index.origin, index.ranking).ranking == "cells"
    with pytest.raises(ValueError, match="ranking must be one of"):
        BinaryIndex(index.origin, "nonsense")
    with pytest.raises(ValueError, match="n_jobs must be"):
        BinaryIndex(index.origin, n_jobs="all")


def test_load_maps_an_index_and_reads_a_model(index, model, digits, tmp_path):
    index.save(tmp_path / "index.npz")
    model.save(tmp_path / "model.npz")
    mapped = load(tmp_path / "index.npz", mmap=True)
    assert isinstance(mapped.segment().code_blocks.base, np.memmap)
    np.testing.assert_array_equal(mapped.search(digits[1])[1], index.search(digits[1])[1])
    assert load(tmp_path / "model.npz", mmap=True).n_bits_ == model.n_bits_


class Counted:
    """An array that notes the rows that are read."""

    def __init__(self, array):
        self.array, self.n_read = array, 0
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, 2

    def __getitem__(self, rows):
        self.n_read += len(block := self.array[rows])
        return block

    def __array__(self, dtype=None, copy=None):
        return self[:]


@pytest.mark.parametrize("kind", ["h5py", "dask", "dask chunks", "bfloat16"])
def test_reranking_reads_only_the_shortlist(index, digits, kind, tmp_path):
    X, Q = digits
    with h5py.File(tmp_path / "vectors.h5", "w") as file:
        held = (
            X.astype(ml_dtypes.bfloat16) if kind == "bfloat16" else file.create_dataset("X", data=X)
        )
        vectors = counted = Counted(held)
        if kind.startswith("dask"):
            vectors = dask.array.from_array(counted, chunks=(400, 16) if "chunks" in kind else 4000)
        for given in (vectors, held):
            found = index.search(Q[:2], 3, rerank=given, shortlist=10)
            np.testing.assert_equal(found, index.search(Q[:2], 3, rerank=X, shortlist=10))
    assert 10 <= counted.n_read <= 21


def test_vectors_read_on_demand_are_checked_by_their_row_numbers(index, digits):
    X = digits[0].copy()
    X[900, 5] = np.nan
    with pytest.raises(ValueError, match="rerank contains NaN in row 900, column 5"):
        index.search(digits[0][900], rerank=Counted(X))
    with pytest.raises(ValueError, match="rerank has 10 features"):
        index.search(X[0], rerank=Counted(X[:, :10]))
    assert index.search(X[0], rerank=Counted(X), allow=[])[1].shape == (1, 0)
