"""What released versions offered. They wrote the fixtures themselves: never rewrite those."""

import copy
import inspect
import json
import pickle
import pickletools
import runpy
import shutil
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import joblib
import numpy as np
import pandas as pd
import pytest
import typer
from sklearn.base import clone
from sklearn.datasets import load_digits

from hashing import ITQ, BinaryAutoencoder, BinaryFactorAnalysis, BinaryIndex, build_index, load
from hashing.cli import app
from hashing.io import FormatError
from hashing.io.storage import archive
from hashing.rows import Collection

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
SECOND, THIRD = FOLDER.with_name("release-0.2"), FOLDER.with_name("release-0.3")
FOURTH = FOLDER.with_name("release-0.4")
X, Q = np.split(load_digits().data[:305, 16:32], [300])

pytestmark = pytest.mark.filterwarnings("ignore:.*valid feature names")


@pytest.fixture(params=[FOLDER, SECOND, THIRD, FOURTH], ids=["0.1", "0.2", "0.3", "0.4"])
def interface(request):
    return json.loads((request.param / "interface.json").read_text())


def test_every_module_name_and_argument_is_still_there(interface):
    for module in interface["modules"].split():
        import_module(module)
    for name, arguments in interface["names"].items():
        found = resolve_name(name)
        if arguments:
            current = inspect.signature(found).parameters
            positional = [each for each in arguments.split() if each[0] != "*"]
            assert list(current)[: len(positional)] == positional, name
            assert {each.lstrip("*") for each in arguments.split()} <= set(current), name


def test_every_flag_is_still_there(interface):
    commands = typer.main.get_command(app).commands
    for name, flags in interface["flags"].items():
        current = {flag for p in commands[name].params for flag in p.opts + p.secondary_opts}
        assert set(flags.split()) <= current


@pytest.mark.parametrize("release", [THIRD, FOURTH], ids=["0.3", "0.4"])
def test_every_default_is_still_the_same(release):
    frozen = json.loads((release / "defaults.json").read_text())
    freezer = runpy.run_path(str(FOLDER.with_name("freeze_interface.py")))
    commands = typer.main.get_command(app).commands
    for name, defaults in frozen["names"].items():
        assert defaults.items() <= freezer["argument_defaults"](resolve_name(name)).items(), name
    for name, defaults in frozen["flags"].items():
        assert defaults.items() <= freezer["flag_defaults"](commands[name]).items(), name


def saved_and_loaded(thing, folder):
    thing.save(folder / "saved.npz")
    return load(folder / "saved.npz")


@pytest.mark.parametrize("name", ["objects.pickle", "objects-protocol-2.pickle", "objects.joblib"])
@pytest.mark.parametrize("then", ["nothing", "pickle", "save"])
def test_released_pickles_open_whole(name, then, tmp_path):
    objects, expected = joblib.load(FOLDER / name), np.load(FOLDER / "objects-expected.npz")
    carry = {
        "nothing": lambda thing: thing,
        "pickle": lambda thing: pickle.loads(pickle.dumps(thing)),
        "save": lambda thing: saved_and_loaded(thing, tmp_path),
    }[then]
    models = {key: carry(model) for key, model in objects["models"].items()}
    for key, model in models.items():
        np.testing.assert_array_equal(model.encode(Q), expected[f"{key}_codes"])
        decoded = model.inverse_transform(model.transform(Q))
        np.testing.assert_allclose(decoded, expected[f"{key}_decoded"], atol=1e-3)
    assert models["ba"].history_[-1]["mu"] == 0.5
    assert models["refiner"].base_model_.encode(Q).shape == (5, 1)
    with pytest.raises(ValueError, match="same order"):
        BinaryIndex(models["itq"]).add(pd.DataFrame(Q).add_prefix("x").iloc[:, ::-1])
    assert objects["unfitted"].fit(X).n_bits_ == 7

    for key, index in objects["indexes"].items():
        index = carry(index)
        distances, ids = index.search(Q, 4)
        np.testing.assert_array_equal(ids.astype(str), expected[f"{key}_ids"])
        np.testing.assert_allclose(distances, expected[f"{key}_distances"], rtol=1e-4)
        assert index.model.n_features_in_ == 16
        size = len(index)
        assert len(index.add(Q, None if index.ids is None else index.ids[:5])) == size + 5
    assert objects["indexes"]["hamming"].n_jobs == 1


@pytest.mark.parametrize(
    ("key", "kind"), [("ba", BinaryAutoencoder), ("bfa", BinaryFactorAnalysis)]
)
def test_released_checkpoints_resume(key, kind, tmp_path):
    path = shutil.copy(FOLDER / f"checkpoint-{key}.npz", tmp_path)
    saved = json.loads(np.load(path)["header"].tobytes())["history"]
    model = kind(8).fit(X, checkpoint=path)
    for record in saved:  # measured again on resuming, so a tie may depend on the CPU
        record["validation_precision"] = pytest.approx(record["validation_precision"], rel=1e-5)
    assert model.history_[1:3] == saved
    expected = np.load(FOLDER / "objects-expected.npz")[f"checkpoint_{key}_error"]
    assert model.reconstruction_error_ == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["dense", "float32", "plain", "cg"])
def test_released_solvers_unpickle_and_solve(name):
    solver = pickle.loads((THIRD / "solvers.pickle").read_bytes())[name]
    H, b = np.array([[4.5, 1, 0], [1, 300.5, 2], [0, 2, 5.5]]), np.array([2, 90, 9])
    expected = [*np.linalg.solve(H[:2, :2], b[:2] - H[:2, 2]), 1]  # the last is at its bound
    np.testing.assert_allclose(solver.solve(b, np.zeros(3)).z, expected, atol=1e-4)


def test_new_pickles_name_no_module_of_the_layout(tmp_path):
    objects = joblib.load(FOLDER / "objects.pickle")
    objects["loaded"] = saved_and_loaded(objects["indexes"]["decoder"], tmp_path)
    objects["cells"] = build_index(X)
    objects["held out"] = BinaryAutoencoder(4, mu=[1], validation=Collection([Q])).fit(X)
    texts = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(objects))}
    assert {text for text in texts if text.startswith("hashing")} == {"hashing"}


def test_pickle_of_a_newer_format_is_refused(model, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(archive, "FORMAT_VERSION", archive.FORMAT_VERSION + 1)
        pickles = [pickle.dumps(thing) for thing in (model, BinaryIndex(model))]
    for data in pickles:
        with pytest.raises(FormatError, match="newer than"):
            pickle.loads(data)


class MyModel(ITQ):
    def __init__(self, size=6):
        super().__init__(size, random_state=np.random.default_rng(0))
        self.size = size


class MyIndex(BinaryIndex):
    pass


def test_subclasses_and_their_attributes_survive_copying():
    index = MyIndex(MyModel().set_output(transform="pandas").fit(X)).add(X)
    index.note = "mine"
    twin = copy.deepcopy(index)
    assert (type(twin), twin.note, type(twin.model)) == (MyIndex, "mine", MyModel)
    assert isinstance(twin.model.random_state, np.random.Generator)
    assert isinstance(twin.model.transform(Q), pd.DataFrame)
    assert clone(twin.model).size == 6
    np.testing.assert_array_equal(twin.search(Q), index.search(Q))


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
def test_indexes_with_cells_of_format_2_open(metric):
    folder, queries = FOLDER.with_name("format-2"), load_digits().data[700:705, 16:32]
    expected, pickled = np.load(folder / "expected.npz"), joblib.load(folder / "objects.pickle")
    for index in (load(folder / f"cells-{metric}.npz"), pickled[metric]):
        distances, ids = index.search(queries, 4)
        np.testing.assert_array_equal(ids.astype(str), expected[f"{metric}_ids"])
        np.testing.assert_allclose(distances, expected[f"{metric}_distances"], rtol=1e-4)
        np.testing.assert_allclose(index.reconstruct([-1]), expected[f"{metric}_last"], atol=1e-2)
        size = len(index)
        assert len(index.add(queries, None if index.ids is None else index.ids[:5])) == size + 5


def test_pickles_of_format_2_open():
    folder, queries = FOLDER.with_name("format-2"), load_digits().data[:5]
    expected, pickled = np.load(folder / "expected.npz"), joblib.load(folder / "objects.pickle")
    np.testing.assert_array_equal(pickled["model"].encode(queries), expected["codes"])
    for name in ("index", "loaded"):
        np.testing.assert_array_equal(pickled[name].search(queries, 3)[1], expected["ids"])


@pytest.mark.parametrize("mmap", [False, True])
def test_an_index_of_format_3_with_removed_rows_opens(mmap):
    folder, queries = FOLDER.with_name("format-3"), load_digits().data[700:705, 16:32]
    expected = np.load(folder / "expected.npz")
    index = BinaryIndex.load(folder / "cells.npz", mmap=mmap)
    distances, ids = index.search(queries, 4, n_probe=2)
    np.testing.assert_array_equal(ids, expected["cells_ids"])
    np.testing.assert_allclose(distances, expected["cells_distances"], rtol=1e-4)
    np.testing.assert_array_equal(index.row_numbers, expected["cells_rows"])


@pytest.mark.parametrize("how", ["file", "mapped", "pickle"])
@pytest.mark.parametrize("name", ["layered", "tail"])
def test_layered_indexes_of_format_4_open(name, how):
    folder = FOLDER.with_name("format-4")
    expected = np.load(folder / "expected.npz")
    index, queries = BinaryIndex.load(folder / f"{name}.npz", mmap=how == "mapped"), expected[name]
    if how == "pickle":
        index = pickle.loads((folder / "objects.pickle").read_bytes())[name]
    distances, ids = index.search(queries, 4, n_probe=2, shortlist=8)
    np.testing.assert_array_equal(ids, expected[f"{name}_ids"])
    np.testing.assert_allclose(distances, expected[f"{name}_distances"], rtol=1e-5)
    np.testing.assert_array_equal(index.add(queries).codes[-5:], expected[f"{name}_added"])


@pytest.mark.parametrize("how", ["file", "mapped", "pickle", "folder"])
def test_a_grown_index_of_format_4_opens(how):
    folder, queries = FOLDER.with_name("format-4"), load_digits().data[700:705, 16:32]
    index = BinaryIndex.load(folder / "grown.npz", mmap=how == "mapped")
    if how == "folder":
        index = BinaryIndex.load(folder / "grown")
    if how == "pickle":
        index = pickle.loads((folder / "grown.pickle").read_bytes())
    expected, (distances, ids) = np.load(folder / "grown-expected.npz"), index.search(queries, 9)
    assert (index.n_generations, index.n_waiting, index.adapts) == (2, 20, True)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-5)
    np.testing.assert_array_equal(index.codes, expected["codes"])


@pytest.mark.parametrize("name", ["format-1/index", "format-2/index", "format-2/cells-dot"])
def test_earlier_index_files_can_be_mapped(name):
    path = FOLDER.parent / f"{name}.npz"
    mapped, read = BinaryIndex.load(path, mmap=True), load(path)
    queries = read.reconstruct(slice(5))
    np.testing.assert_array_equal(mapped.search(queries)[1], read.search(queries)[1])


DIGITS = load_digits().data[:, 16:32]
SECOND_INDEXES = ["one-decoder", "local-decoders", "layers", "text-ids", "removed", "dot"]
OPENERS = {
    "file": lambda name: load(SECOND / f"{name}.npz"),
    "mapped": lambda name: BinaryIndex.load(SECOND / f"{name}.npz", mmap=True),
    "pickle": lambda name: pickle.loads((SECOND / "objects.pickle").read_bytes())[name],
    "joblib": lambda name: joblib.load(SECOND / "objects.joblib")[name],
}


@pytest.mark.parametrize("how", OPENERS)
@pytest.mark.parametrize("name", [*SECOND_INDEXES, "hidden-layer"])
def test_indexes_of_the_second_release_open_whole(name, how, tmp_path):
    expected, queries, opened = (
        np.load(SECOND / "expected.npz"),
        DIGITS[700:705],
        OPENERS[how](name),
    )
    for index in (saved_and_loaded(opened, tmp_path), opened):
        distances, ids = index.search(queries, 4, n_probe=index.n_cells and 2)
        np.testing.assert_array_equal(ids.astype(str), expected[f"{name}_ids"])
        np.testing.assert_allclose(distances, expected[f"{name}_distances"], rtol=1e-5)
        np.testing.assert_array_equal(index.codes, expected[f"{name}_codes"])
        np.testing.assert_array_equal(index.row_numbers, expected[f"{name}_rows"])
        decoded = index.reconstruct(slice(-5, None))
        np.testing.assert_allclose(decoded, expected[f"{name}_decoded"], rtol=1e-5, atol=1e-3)
        index.add(queries, None if index.ids is None else index.ids[:5])
        np.testing.assert_array_equal(index.codes[-5:], expected[f"{name}_added"])


@pytest.mark.parametrize("how", ["file", "pickle", "joblib"])
def test_a_model_of_the_second_release_gives_the_same_codes(how):
    codes = OPENERS[how]("model").encode(DIGITS[700:705])
    np.testing.assert_array_equal(codes, np.load(SECOND / "expected.npz")["model_codes"])


def test_a_pickled_origin_of_the_second_release_codes_as_its_index_did():
    codes = BinaryIndex(OPENERS["pickle"]("codec")).add(DIGITS[:500]).codes
    np.testing.assert_array_equal(codes, np.load(SECOND / "expected.npz")["layers_codes"])


def test_a_checkpoint_of_the_second_release_resumes(tmp_path):
    path = shutil.copy(SECOND / "checkpoint.npz", tmp_path)
    saved = json.loads(np.load(path)["header"].tobytes())["history"]
    model = BinaryAutoencoder(8).fit(DIGITS[:500], checkpoint=path)
    assert [r["time_z_step"] for r in model.history_[1:3]] == [r["time_z_step"] for r in saved]
    expected = np.load(SECOND / "expected.npz")["checkpoint_error"]
    assert model.reconstruction_error_ == pytest.approx(expected, rel=0.02)


def test_the_new_estimators_of_the_third_release_open():
    pickled, expected = joblib.load(THIRD / "objects.pickle"), np.load(THIRD / "expected.npz")
    queries = DIGITS[700:705]
    for model in (pickled["supervised"], load(THIRD / "supervised.npz")):
        np.testing.assert_array_equal(model.encode(queries), expected["codes"])
        assert model.classes_.tolist() == list(range(10))
    assert pickled["transformer"].index_ is not None
    np.testing.assert_allclose(pickled["transformer"].kneighbors(queries), expected["neighbors"])


@pytest.mark.parametrize("how", ["file", "mapped", "pickle"])
def test_a_dilated_index_of_format_5_opens(how):
    folder = FOLDER.with_name("format-5")
    expected = np.load(folder / "dilated-expected.npz")
    index = BinaryIndex.load(folder / "dilated.npz", mmap=how == "mapped")
    if how == "pickle":
        index = pickle.loads((folder / "dilated.pickle").read_bytes())
    distances, ids = index.search(DIGITS[700:705] + 50, 4)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-6)
    np.testing.assert_array_equal(index.add(DIGITS[700:705] + 50).codes[-5:], expected["added"])


@pytest.mark.parametrize("how", ["file", "mapped", "pickle", "folder"])
def test_a_spilled_index_of_format_5_opens(how):
    folder = FOLDER.with_name("format-5")
    expected = np.load(folder / "spilled-expected.npz")
    path = folder / ("spilled" if how == "folder" else "spilled.npz")
    index = BinaryIndex.load(path, mmap=how == "mapped")
    if how == "pickle":
        index = pickle.loads((folder / "spilled.pickle").read_bytes())
    assert index.spills and index.adapts
    queries = load_digits().data[700:720]
    distances, ids = index.search(queries, 4, n_probe=1)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-5)
    codes = BinaryIndex(index.origin).add(queries).codes
    np.testing.assert_array_equal(codes, expected["added"])


@pytest.mark.parametrize("how", ["npz", "pickle"])
@pytest.mark.parametrize("name", ["quantizer", "asymmetric", "kernel"])
def test_a_model_of_format_5_gives_and_decodes_the_same_codes(name, how):
    path = FOLDER.with_name("format-5") / f"{name}.{how}"
    model = load(path) if how == "npz" else pickle.loads(path.read_bytes())
    expected = np.load(path.with_name(f"{name}-expected.npz"))
    np.testing.assert_array_equal(model.encode(expected["rows"]), expected["codes"])
    np.testing.assert_allclose(model.decode(expected["codes"]), expected["decoded"], 1e-4, 1e-3)


@pytest.mark.parametrize("how", ["file", "mapped", "pickle", "folder"])
def test_a_tuned_index_of_format_5_opens(how):
    folder = FOLDER.with_name("format-5")
    expected = np.load(folder / "tuned-expected.npz")
    path = folder / ("tuned" if how == "folder" else "tuned.npz")
    index = BinaryIndex.load(path, mmap=how == "mapped")
    if how == "pickle":
        index = pickle.loads((folder / "tuned.pickle").read_bytes())
    assert str(index.tuning) == expected["tuning"]
    distances, ids = index.search(load_digits().data[590:610], 4)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-4, atol=1e-3)
    assert index.remove(range(200)).tuning.measured_on == "estimate"


@pytest.mark.parametrize("name", ["ba", "bfa", "refiner", "supervised", "quantizer", "asymmetric"])
def test_the_models_of_the_fourth_release_give_the_same_codes(name):
    expected = np.load(FOURTH / "expected.npz")[f"{name}_codes"]
    pickled = joblib.load(FOURTH / "objects.pickle")["models"][name]
    for model in (pickled, load(FOURTH / f"{name}.npz")):
        np.testing.assert_array_equal(model.encode(DIGITS[700:705]), expected)


@pytest.mark.parametrize("name", ["index.npz", "folder", "objects.pickle"])
def test_a_changed_index_of_the_fourth_release_opens_whole(name):
    expected = np.load(FOURTH / "expected.npz")
    index = joblib.load(FOURTH / name)["index"] if "pickle" in name else load(FOURTH / name)
    distances, ids = index.search(DIGITS[700:705], 4)
    np.testing.assert_array_equal(ids, expected["ids"])
    np.testing.assert_allclose(distances, expected["distances"], atol=1e-4)
    assert (len(index), index.attrs, index.tuning.target) == (318, {"model": "digits"}, 0.8)


def test_the_other_objects_of_the_fourth_release_open():
    pickled, expected = joblib.load(FOURTH / "objects.pickle"), np.load(FOURTH / "expected.npz")
    queries = DIGITS[700:705]
    assert set(pickled["index"].search(queries, allow=pickled["selection"])[1][0]) == {"d5", "a"}
    assert pickled["report"].recall == expected["recall"]
    neighbors = pickled["transformer"].kneighbors(queries)[1]
    np.testing.assert_array_equal(neighbors, expected["neighbors"])
    solution = pickled["solver"].solve([1, 2], [0, 0]).z
    np.testing.assert_allclose(solution, np.linalg.solve([[4.5, 1], [1, 3.5]], [1, 2]), atol=1e-4)


def test_a_checkpoint_of_the_fourth_release_resumes(tmp_path):
    path = shutil.copy(FOURTH / "checkpoint.npz", tmp_path)
    model = BinaryAutoencoder(8, random_state=0).fit(X, checkpoint=path)
    expected = np.load(FOURTH / "expected.npz")["checkpoint_error"]
    assert model.reconstruction_error_ == pytest.approx(expected, rel=0.02)
