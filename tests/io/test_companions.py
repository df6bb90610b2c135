import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hashing.io import FormatError, read_ground_truth, read_ids, read_labels

NEIGHBORS = np.array([[i, 9 - i, 7] for i in range(6)], dtype=np.int32)


@pytest.mark.parametrize("kind", ["ivecs", "ibin", "npy", "npz", "txt", "csv", "mat", "parquet"])
def test_ground_truth_formats(save, kind):
    found = read_ground_truth(save(kind, NEIGHBORS), 10)
    assert_array_equal(found, NEIGHBORS)
    assert found.dtype == np.int64


def test_distances_beside_the_neighbours(save, file_of, tmp_path):
    distances = np.ones(NEIGHBORS.shape, np.float32)
    path = file_of(save("ibin", NEIGHBORS).read_bytes() + distances.tobytes(), "a.ibin")
    assert_array_equal(read_ground_truth(path, 10), NEIGHBORS)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(distances=distances, neighbors=NEIGHBORS)
    assert_array_equal(read_ground_truth(tmp_path / "a.h5", 10), NEIGHBORS)


def test_matlab_base_is_proved_or_asked_for(save):
    path = save("mat", NEIGHBORS + 1.0)
    with pytest.warns(UserWarning, match="from 1"):
        assert_array_equal(read_ground_truth(path, 10), NEIGHBORS)
    with pytest.raises(FormatError, match="--ground-truth-base 1"):
        read_ground_truth(path, 11)
    assert_array_equal(read_ground_truth(path, 11, base=1), NEIGHBORS)
    assert_array_equal(read_ground_truth(path, 11, base=0), NEIGHBORS + 1)


@pytest.mark.parametrize("bad", [-1, 10, 0.5, np.nan, np.inf])
def test_bad_neighbours_are_located(save, bad):
    with pytest.raises(FormatError, match="row 1"):
        read_ground_truth(save("npy", np.array([[0, 1], [2, bad]])), 10)


@pytest.mark.parametrize("kind", ["idx.gz", "npy", "npz", "mat", "txt", "csv"])
def test_label_formats(save, kind):
    labels = np.array([3, 0, 3, 7], np.uint8)
    assert_array_equal(read_labels(save(kind, labels)), labels)


def test_labels_in_text(file_of):
    assert read_labels(file_of("big cat\r\n3\r\n\r\n", "a.txt")).tolist() == ["big cat", "3"]
    assert read_labels(file_of("label\n1\n2\n", "a.txt")).tolist() == [1, 2]
    assert read_labels(file_of("1.1\n1.10\n", "a.txt")).tolist() == ["1.1", "1.10"]
    table = file_of("id,kind\n1,cat\n2,dog\n")
    assert read_labels(table, key="kind").tolist() == ["cat", "dog"]
    with pytest.raises(FormatError, match="--key"):
        read_labels(table)


def test_ids_stay_text(file_of, save):
    ids = ["007", "a, b", '"é"', "# 1"]
    assert read_ids(file_of("\n".join(ids).encode("utf-16"), "a.txt")).tolist() == ids
    assert read_ids(save("npy", np.array(ids))).tolist() == ids
    assert read_ids(save("npy", np.array([2**62 + 1]))).tolist() == [str(2**62 + 1)]
    assert read_ids(file_of('id\n007\n"a, b"\n')).tolist() == ids[:2]
    with pytest.raises(FormatError, match="shape"):
        read_ids(save("npy", NEIGHBORS))
