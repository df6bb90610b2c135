"""Vectors that are not the indexed ones, damage in a mapped file, and Ctrl-C during a save."""

import gc
import pickle
import sys
import zipfile

import ml_dtypes
import numpy as np
import pytest

from hashing import BinaryIndex, build_index
from hashing.evaluation import evaluate
from hashing.index import originals
from hashing.io import FormatError


@pytest.fixture(scope="module", params=["euclidean", "cosine", "dot", "hamming", "decoder"])
def index(request, digits, model):
    if request.param in ("hamming", "decoder"):
        return BinaryIndex(model, request.param).add(digits[0])
    return build_index(digits[0], 80 if request.param == "dot" else 8, request.param)


def test_other_vectors_get_a_warning_and_rounded_ones_none(index, digits):
    X, Q = digits
    rng = np.random.default_rng(0)
    for rounded in (np.float16, ml_dtypes.bfloat16):
        index.search(Q, rerank=(X * (1 + 1e-3 * rng.random(X.shape))).astype(rounded))
    index.search(Q, rerank=(changing := X.copy()))
    for wrong in (rng.permutation(X), np.roll(X, 1, axis=0), X[:, ::-1]):
        changing[:] = wrong
        for queries in (Q, Q[0]):
            with pytest.warns(UserWarning, match="rerank do not match the index's codes"):
                index.search(queries, rerank=changing)


def test_a_function_that_fetches_other_vectors_gets_a_warning(index, digits):
    X, Q = digits
    index.search(Q, rerank=lambda ids: X[ids])
    with pytest.warns(UserWarning, match="do not match"):
        index.search(Q, rerank=lambda ids: X[ids - 1])


def test_right_vectors_are_seldom_tested_again(index, digits, monkeypatch):
    index.search(digits[1], rerank=digits[0])
    monkeypatch.setattr(originals, "_are_indexed", None)
    assert index.search(digits[1], rerank=digits[0].copy())[1].shape == (len(digits[1]), 10)


def test_evaluate_notices_a_shift_among_like_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 16)).repeat(50, axis=0) + 0.2 * rng.normal(size=(1000, 16))
    with pytest.warns(UserWarning, match="base do not match"):
        evaluate(build_index(X, 8), np.roll(X, 1, axis=0), X[:5], k=5)


@pytest.mark.parametrize("member", ["code_blocks", "id_text"])
def test_damage_in_a_mapped_file_is_never_written_elsewhere(digits, tmp_path, member):
    X, path = digits[0], tmp_path / "index.npz"
    build_index(X, 8, ids=[f"id{n}" for n in range(len(X))]).save(path)
    assert len(BinaryIndex.load(path, mmap=True).verify()) == len(X)
    content = bytearray(path.read_bytes())
    content[content.index(np.load(path)[member].tobytes()) + 40] ^= 1
    path.write_bytes(content)
    for use in (
        BinaryIndex.verify,
        pickle.dumps,
        lambda index: index.add(X[0], "new"),
        lambda index: index.remove("id0").compact(),
        lambda index: index.save(tmp_path / "copy.npz"),
        lambda index: index.commit(tmp_path / "folder"),
    ):
        with pytest.raises(FormatError, match=f"index.npz is damaged.*{member}"):
            use(BinaryIndex.load(path, mmap=True))
    (tmp_path / "folder").rmdir()
    assert list(tmp_path.iterdir()) == [path]


# Python 3.14 reports that it cannot close an object of zipfile's which was only half made.
@pytest.mark.filterwarnings("ignore:Exception ignored while finalizing file <zipfile")
def test_ctrl_c_anywhere_in_a_save(digits, model, tmp_path):
    index, path, left = BinaryIndex(model).add(digits[0][:9]), tmp_path / "index.npz", [0]

    def interrupt(frame, event, _):
        if frame.f_code.co_filename == zipfile.__file__ and frame.f_code.co_name != "__del__":
            left[0] -= 1
            if left[0] == 0:
                raise KeyboardInterrupt
            return interrupt
        return None

    for step in range(1, 600, 3):
        left[0] = step
        sys.settrace(interrupt)
        try:
            with pytest.raises(KeyboardInterrupt):
                index.save(path)
        finally:
            sys.settrace(None)
        assert list(tmp_path.iterdir()) == []
    gc.collect()


def test_a_function_may_close_over_a_variable_that_has_no_value_yet(digits):
    X, Q = digits[0][:300], digits[1][:5]
    index = build_index(X, 8)

    def fetch(ids):
        return X[ids] if len(ids) else nothing

    np.testing.assert_equal(index.search(Q, rerank=fetch), index.search(Q, rerank=X))
    nothing = X[:0]


def test_the_warning_of_unsuited_rows_points_at_the_users_line(digits):
    index = build_index(digits[0], 8, adapt=False)
    with pytest.warns(UserWarning, match="fit the index badly") as caught:
        index.add(np.random.default_rng(0).normal(0, 30, (300, 64)))
    assert [each.filename for each in caught] == [__file__]
