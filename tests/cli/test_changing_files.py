"""`add`, `remove`, and the options of `search` for a running index."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from hashing import BinaryIndex, build_index
from hashing.cli import app
from hashing.io.storage import locks
from hashing.io.storage.folder import Folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, digits):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"base": digits[0][:400], "more": digits[0][400:403], "q": digits[1]}.items():
        np.save(name, rows)


def run(command, status=0):
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize("ids", [None, range(400), [str(n) for n in range(400)]])
def test_commands_change_an_index_as_python_does(digits, ids):
    index = build_index(digits[0][:400], ids=ids)
    index.save("index.npz")
    name = str if index.id_kind == "text" else int
    Path("new.txt").write_text("400\n401\n402\n")
    Path("some.txt").write_text("\n".join(map(str, range(0, 500, 3))))
    run("add index.npz more.npy" + (" --ids new.txt" if ids else ""))
    run("remove index.npz 3 6 --ids new.txt")
    index.remove([name(3), name(6)])
    expected = index.search(digits[1], 5, n_probe=2, allow=map(name, range(0, 500, 3)))[1]
    found = run("search index.npz q.npy -k 5 --probe 2 --allow some.txt --output-format jsonl")
    assert [json.loads(line)["ids"] for line in found.stdout.splitlines()] == expected.tolist()
    facts = json.loads(run("info index.npz --json").stdout)
    assert (facts["n_rows"], facts["n_removed"]) == (398, 5)


def test_an_empty_index_grows_from_the_shell():
    BinaryIndex.empty(8).save("index.npz")
    assert run("search index.npz q.npy").stdout.splitlines() == ["query,rank,id,distance"]
    Path("ids.txt").write_text("a\nb\na\n")
    assert "--upsert needs ids" in run("add index.npz more.npy --upsert", 1).stderr
    assert "3 wait as floats" in run("add index.npz more.npy --ids ids.txt").stderr
    said = run("add index.npz more.npy --ids ids.txt --upsert --flush").stderr
    assert "Trained" in said and "replaced 4; the index has 2" in said
    facts = json.loads(run("info index.npz --json").stdout)
    assert (facts["n_generations"], facts["n_waiting"], facts["adapts"]) == (1, 0, True)


def test_refusals_leave_the_file_as_it_was(digits):
    build_index(digits[0][:400]).save("index.npz")
    Path("ids.txt").write_text("1\n2\n3\n")
    before = Path("index.npz").read_bytes()
    for command, message in [
        ("remove index.npz 1 400", "not in the index: 400"),
        ("remove index.npz ids.txt", "use --ids"),
        ("remove index.npz", "name the rows"),
        ("remove absent.npz 1", "No such file"),
        ("add index.npz more.npy --ids ids.txt", "has no ids"),
    ]:
        assert message in run(command, 1).stderr
    assert Path("index.npz").read_bytes() == before


def test_commands_that_overlap_lose_no_change(model, digits):
    BinaryIndex(model).add(digits[0][:400]).save("index.npz")
    commands = ["add index.npz more.npy", "remove index.npz 7", "add index.npz more.npy"]
    with locks.locked_for_update("index.npz", print):
        runs = [
            subprocess.Popen([sys.executable, "-m", "hashing", *each.split()], stderr=-1, text=True)
            for each in commands
        ]
        assert all("Waiting" in each.stderr.readline() for each in runs)
        BinaryIndex.load("index.npz").remove(8).save("index.npz")
    assert all(each.communicate() and each.returncode == 0 for each in runs)
    assert BinaryIndex.load("index.npz").row_numbers.tolist() == [*range(7), *range(9, 406)]


@pytest.mark.parametrize("command", ["build more.npy", "index model.npz more.npy"])
def test_a_new_index_waits_for_a_change_to_the_old(model, digits, command):
    model.save("model.npz")
    (old := BinaryIndex(model).add(digits[0][:400])).save("index.npz")
    with locks.locked_for_update("index.npz", print):
        arguments = [sys.executable, "-m", "hashing", *command.split(), "-o", "index.npz"]
        building = subprocess.Popen(arguments, stderr=-1, text=True)
        assert "Waiting" in building.stderr.readline()
        old.save("index.npz")
    assert building.communicate() and len(BinaryIndex.load("index.npz")) == 3


def test_a_locked_file_is_opened_once(model, digits, monkeypatch):
    BinaryIndex(model).add(digits[0][:9]).save("index.npz")
    opened, real = [], open
    monkeypatch.setattr(
        "builtins.open", lambda p, *a, **k: opened.append(str(p)) or real(p, *a, **k)
    )
    run("remove index.npz 1")
    assert opened.count("index.npz") == 1


@pytest.mark.parametrize("name", [int, "d{}".format, lambda n: n // 2 if n < 20 else n])
def test_vectors_are_matched_by_id(digits, name):
    ids = [name(n) for n in range(500)]
    table = pd.DataFrame({"id": ids, "v": digits[0][:500].tolist(), "label": np.arange(500) % 7})
    build_index(digits[0][:400], 8, ids=ids[:400]).remove(ids[30]).save("index.npz")
    mixed = pd.concat([table[20:].drop(30).sample(frac=1, random_state=0), table[:20]])
    np.save("classes", np.arange(len(digits[1])) % 7)
    outputs = []
    for rows in (table[:400], mixed):
        rows.to_parquet("t.parquet", index=False)
        np.save("labels", rows["label"])
        outputs.append(run("search index.npz q.npy --rerank t.parquet").stdout)
        command = "evaluate index.npz --base t.parquet --queries q.npy -k 5 --json"
        for more in ("", " --base-labels labels.npy --query-labels classes.npy"):
            report = json.loads(run(command + more).stdout)
            outputs += [report["recall"], report["probes"][0]["reranked_recall"]]
    assert outputs[:5] == outputs[5:]
    for rows, message in (
        (mixed.drop(77), "lacks ids.*77"),
        (mixed.iloc[[*range(499), 499 - 1]], "is on"),
    ):
        rows.to_parquet("t.parquet", index=False)
        assert re.search(message, run("search index.npz q.npy --rerank t.parquet", 1).stderr)


def test_search_notices_a_changed_code_in_a_small_file(model, digits):
    index = BinaryIndex(model).add(digits[0])
    index.save("index.npz")
    content = bytearray(Path("index.npz").read_bytes())
    content[content.index(index.codes[-9:].tobytes())] ^= 1
    Path("index.npz").write_bytes(content)
    assert "damaged" in run("search index.npz q.npy", 1).stderr


def test_evaluate_lists_each_n_probe(digits):
    build_index(digits[0][:400], n_cells=5).remove(range(50)).save("index.npz")
    command = "evaluate index.npz --base base.npy --queries q.npy -k 10"
    report = json.loads(run(f"{command} --json").stdout)
    assert [point["n_probe"] for point in report["probes"]] == [1, 2, 4, 5]
    assert report["probes"][-1]["recall"] == pytest.approx(report["recall"], abs=2e-3)
    assert report["n_database"] == 350
    assert "queries/s" in run(command).stdout


def test_every_command_takes_a_folder_and_each_form_converts_to_the_other(model):
    model.save("model.npz")
    for make in ("build base.npy", "index model.npz base.npy"):
        outputs = []
        for path in ("index.npz", "notes/"):
            for command in (f"{make} -o {path}", f"add {path} more.npy", f"remove {path} 3 401"):
                run(command)
            base = "--base base.npy --base more.npy --queries q.npy -k 5 --json"
            scores = json.loads(run(f"evaluate {path} {base}").stdout)["precision"]
            facts = json.loads(run(f"info {path} --json").stdout)
            outputs.append((run(f"search {path} q.npy").stdout, scores, facts["n_rows"]))
        assert outputs[0] == outputs[1]
        for command in ("compact notes", "compact notes -o a.npz", "compact index.npz -o b/"):
            run(command)
        assert len(list(Path("notes").iterdir())) == 3
        assert {run(f"search {path} q.npy").stdout for path in ("a.npz", "b")} == {outputs[0][0]}
    assert "holds no index but other files" in run("build base.npy -o .", 1).stderr
    assert "has no manifest.json" in run("add . more.npy", 1).stderr


def test_commands_take_turns_in_a_folder():
    run("build base.npy -o notes/")
    with Folder("notes").write_lock():
        command = [sys.executable, "-m", "hashing", "add", "notes", "more.npy"]
        waiting = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        assert "Waiting" in waiting.stderr.readline()
        run("remove notes 7")
    assert "the index has 402" in waiting.communicate()[1]


def test_adding_to_a_folder_leaves_its_codes_unread(digits, monkeypatch):
    monkeypatch.setattr("hashing.io.storage.folder._MAX_ALWAYS_VERIFIED_BYTES", 0)
    (index := build_index(np.tile(digits[0], (3, 1)))).commit("notes")
    [rows], codes = Path("notes").glob("rows-*"), index.segment().code_blocks.tobytes()
    rows.write_bytes(rows.read_bytes().replace(codes, codes[:-64] + bytes([1]) * 64))
    run("add notes more.npy"), run("remove notes 5")
    for command in ("search notes q.npy", "info notes", "compact notes"):
        assert f"{rows.name} is damaged" in run(command, 1).stderr


@pytest.mark.parametrize("path", ["index.npz", "notes"])
def test_commands_keep_attrs_and_info_shows_them(digits, path):
    index = build_index(digits[0][:400])
    index.attrs = {"model": "[red]é:smile:", "cut": 0.123456789, "odd\x1b": "\ud835\x9b"}
    index.save(path) if path.endswith(".npz") else index.commit(path)
    for command in (f"add {path} more.npy", f"remove {path} 3", f"compact {path} -o copy/"):
        run(command)
    assert json.loads(run("info copy --json").stdout)["attrs"] == index.attrs
    rows = [line.split() for line in run(f"info {path}").stdout.splitlines() if "attrs." in line]
    assert rows == [
        ["attrs.model", '"[red]é:smile:"'],
        ["attrs.cut", "0.123456789"],
        [r"attrs.odd\u001b", r'"\ud835\u009b"'],
    ]


def test_remove_may_ignore_missing_ids():
    BinaryIndex.empty().add(np.eye(3), list("abc")).save("index.npz")
    assert "not in the index" in run("remove index.npz a z", status=1).stderr
    assert "Removed 1 rows" in run("remove index.npz a z --ignore-missing").stderr
    assert "use --ids" in run("remove index.npz more.npy --ignore-missing").stderr
    assert BinaryIndex.load("index.npz").ids.tolist() == ["b", "c"]
