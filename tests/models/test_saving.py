import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

from hashing import ITQ, BinaryIndex, load
from hashing.io import FormatError
from hashing.io.storage.archive import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_version_open(version):
    """The fixtures were saved by the release that introduced each version. Never rewrite them."""
    X, folder = load_digits().data[:5], FIXTURES / f"format-{version}"
    expected = np.load(folder / "expected.npz")
    model = load(folder / "model.npz")
    np.testing.assert_array_equal(model.encode(X), expected["codes"])
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(X)), expected["decoded"], atol=1e-3
    )
    assert model.base_model_.history_[-1]["mu"] == 0.5
    distances, ids = BinaryIndex.load(folder / "index.npz").search(X, 3)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-4)


def test_column_names_survive(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["a", "b", "é"])
    ITQ(2, random_state=np.random.default_rng(0)).fit(frame).save(tmp_path / "model.npz")
    with pytest.raises(ValueError, match="same order"):
        load(tmp_path / "model.npz").encode(frame[["b", "a", "é"]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1}, "newer than"),
        ({"format_version": None}, "no format version"),
        ({"encoder_bias": None}, "'encoder_bias' is missing"),
        ({"decoder_bias": np.zeros(3, np.float32)}, "decoder_bias is float32 of shape"),
        ({"mean": np.full(64, np.nan)}, "mean contains NaN"),
        ({"mean": np.array([print], dtype=object)}, "pickled"),
        ({"header": np.frombuffer(b"[", np.uint8)}, "damaged"),
    ],
)
def test_altered_file_is_refused_with_the_reason(saved, change, message):
    arrays = {**np.load(saved), **change}
    np.savez(saved, **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(FormatError, match=f"model.npz.*{message}"):
        load(saved)


def test_lying_array_header_allocates_nothing(saved):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        member, {"descr": "<f8", "fortran_order": False, "shape": (2**50,)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("extra.npy", member.getvalue())
    with pytest.raises(FormatError, match="promises"):
        load(saved)


def test_truncated_or_mutated_file_is_refused_or_unharmed(model, digits, tmp_path):
    path, rng, Q = tmp_path / "index.npz", np.random.default_rng(0), digits[1][:5]
    index = BinaryIndex(model).add(digits[0][:30], [f"row {i}" for i in range(30)])
    index.save(path)
    whole, expected = path.read_bytes(), index.search(Q)[1]
    for size in [0, 1, *rng.integers(len(whole), size=30)]:
        path.write_bytes(whole[:size])
        with pytest.raises(FormatError, match=r"index\.npz"):
            load(path)
    for position in [*rng.integers(len(whole), size=150), *-rng.integers(1, 900, size=250)]:
        damaged = bytearray(whole)
        damaged[position] ^= rng.integers(1, 256)
        path.write_bytes(damaged)
        try:
            found = load(path).search(Q)[1]
        except FormatError:
            continue
        np.testing.assert_array_equal(found, expected)


def test_a_model_is_not_an_index(saved):
    with pytest.raises(FormatError, match="is a saved model, not a saved index"):
        BinaryIndex.load(saved)
