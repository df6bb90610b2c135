"""Commands as an unattended job runs them: again, with nothing new, or for the first time."""

import gzip
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from hashing import BinaryIndex, build_index
from hashing.cli import app


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, digits):
    monkeypatch.chdir(tmp_path)
    np.save("x", digits[0][:400])
    table(digits[0][:300]).to_csv("first.csv")
    table(digits[0][250:400], start=250).to_csv("second.csv")


def table(rows, start=0):
    return pd.DataFrame(rows, pd.Index([f"d{start + n}" for n in range(len(rows))], name="id"))


def run(command, status=0):
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def on_disk(path):
    files = sorted(Path(path).iterdir()) if os.path.isdir(path) else [Path(path)]
    return [(file.name, file.stat().st_mtime_ns, file.read_bytes()) for file in files]


NO_ROWS = table(np.empty((0, 64)))
EMPTY_FILES = {
    "touched.npy": Path.touch,
    "touched.parquet": Path.touch,
    "blank.jsonl": lambda path: path.write_text("\n"),
    "list.json": lambda path: path.write_text("[]"),
    "named.csv": lambda path: path.write_text("id,vector\n"),
    "numbered.csv": NO_ROWS.to_csv,
    "unnamed-index.csv": NO_ROWS.rename_axis(None).to_csv,
    "no-index.csv": lambda path: NO_ROWS.to_csv(path, index=False),
    "zipped.csv.gz": lambda path: path.write_bytes(gzip.compress(b"")),
    "table.parquet": NO_ROWS.rename(columns=str).to_parquet,
    "matrix.npy": lambda path: np.save(path, np.empty((0, 64))),
    "list.npy": lambda path: np.save(path, []),
    "spark": lambda path: path.mkdir() or (path / "_SUCCESS").touch(),
}


@pytest.mark.parametrize("location", ["index.npz", "index/"])
def test_empty_files_are_nothing_to_do(location):
    run(f"build first.csv -o {location}")
    before = on_disk(location)
    (
        Path("none.txt").touch(),
        Path("none.csv").write_text("id\n"),
        np.save("none", np.array([], str)),
    )
    for name, write in EMPTY_FILES.items():
        write(Path(name))
        said = run(f"add {location} {name} --upsert").stderr
        assert name in said and "nothing to add; the index has 300" in said
    run(f"add {location} matrix.npy --ids none.txt --upsert")
    for name in ("none.txt", "none.csv", "none.npy"):
        assert "Removed 0 rows" in run(f"remove {location} --ids {name}").stderr
    assert on_disk(location) == before
    said = run(f"add {location} numbered.csv second.csv touched.npy --upsert").stderr
    assert "Added 150 rows from number 300 on, which replaced 50" in said


def test_an_empty_file_hides_no_mistake():
    run("build first.csv -o index.npz")
    Path("none.txt").touch(), Path("none.npy").touch(), Path("one.txt").write_text("d1\n")
    for command, message in [
        ("add index.npz none.npy --ids one.txt", "1 ids, but there are 0 vectors"),
        ("add index.npz x.npy --ids none.txt", "0 ids, but there are 400 vectors"),
        ("add index.npz absent.npy", "No such file"),
        ("add absent.npz none.npy", "--create starts an index"),
        ("remove absent.npz --ids none.txt", "No such file"),
        ("build none.npy -o index.npz", "the file is empty"),
    ]:
        assert message in run(command, 1).stderr
    assert len(BinaryIndex.load("index.npz")) == 300


def test_flush_works_on_a_night_without_rows():
    run("add index.npz first.csv --create")
    Path("none.csv").touch()
    run("add index.npz none.csv --flush")
    assert BinaryIndex.load("index.npz").n_waiting == 0


def test_a_removal_can_be_retried_and_its_error_says_how():
    run("build first.csv -o index.npz")
    Path("gone.txt").write_text("d1\nd2\n")
    run("remove index.npz --ids gone.txt")
    said = run("remove index.npz --ids gone.txt", 1).stderr
    assert said.endswith("index: 'd1', 'd2'; --ignore-missing passes over them\n")
    assert "Removed 1 rows" in run("remove index.npz d3 --ids gone.txt --ignore-missing").stderr
    run("build x.npy -o numbered.npz")
    assert "but 'd1' is not an integer" in run("remove numbered.npz --ids gone.txt", 1).stderr


def test_numpy_strings_become_plain_ids():
    index = BinaryIndex.empty().add(np.eye(2), ids=list(np.array(["a", "b"])))
    assert list(map(type, index.search([1, 0])[1][0])) == [str, str]
    with pytest.raises(ValueError, match=r"index: 'c'$"):
        index.remove([np.str_("c")])


@pytest.mark.parametrize("location", ["index.npz", "index/"])
@pytest.mark.parametrize("first_night", ["first.csv", "none.csv"])
def test_one_command_starts_an_index_and_keeps_it_up(digits, location, first_night):
    Path("none.csv").touch()
    flags = "--create --upsert --metric cosine --bytes 12 --cells 4 --seed 3"
    assert "Created" in run(f"add {location} {first_night} {flags}").stderr
    for name in ("first.csv", "second.csv --flush"):
        assert "settings" not in run(f"add {location} {name} {flags}").stderr
    assert Path("index").is_dir() == location.endswith("/")
    expected = BinaryIndex.empty(12, "cosine", 4, 3)
    expected.add(digits[0][:400], [f"d{n}" for n in range(400)]).flush()
    np.testing.assert_equal(
        BinaryIndex.load(location).search(digits[1]),
        expected.search(digits[1]),
    )
    assert sorted(Path().glob(".*")) == []


def test_create_takes_the_other_flags_of_build(digits):
    run("add fixed.npz x.npy --create --no-adapt --bytes 9")
    expected = build_index(digits[0][:400], 9, adapt=False)
    np.testing.assert_array_equal(BinaryIndex.load("fixed.npz").codes, expected.codes)
    run("add tuned.npz x.npy --create --recall 0.9 --spill")
    facts = json.loads(run("info tuned.npz --json").stdout)
    assert facts["spills"] and facts["tuning"]["target"] == 0.9


def test_create_never_replaces_anything_and_leaves_nothing_after_an_error():
    run("build first.csv -o index.npz --metric cosine --bytes 12")
    said = run("add index.npz second.csv --create --metric dot --bytes 12").stderr
    assert "keeps its settings: metric cosine (not dot)\n" in said and "has 450" in said
    assert "need --create" in run("add index.npz second.csv --metric dot", 1).stderr
    assert "not a saved index" in run("add second.csv first.csv --create", 1).stderr
    assert "other files" in run("add ./ first.csv --create", 1).stderr
    before = os.listdir()
    assert "--upsert needs ids" in run("add new.npz x.npy --create --upsert", 1).stderr
    assert os.listdir() == before


def test_create_leaves_a_folder_that_has_lost_its_manifest():
    run("build first.csv -o index/")
    Path("index/manifest.json").rename("manifest.json")
    before = on_disk("index")
    assert "but no manifest.json" in run("add index/ second.csv --create", 1).stderr
    assert on_disk("index") == before
    Path("manifest.json").rename("index/manifest.json")
    assert "has 450" in run("add index/ second.csv --create").stderr


def test_create_runs_again_after_a_kill_during_the_first_commit():
    script = (
        "import os; from hashing.cli import app; from hashing.io.storage.folder import Folder;"
        "Folder.publish = lambda *_: os._exit(9); app(['add', 'index/', 'x.npy', '--create'])"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 9
    left_behind = set(Path("index").iterdir())
    assert any(path.suffix == ".npz" for path in left_behind)
    assert "Created" in run("add index/ first.csv --create").stderr
    assert len(BinaryIndex.load("index")) == 300
    assert not left_behind & set(Path("index").iterdir())


def test_create_notes_a_query_key_without_queries():
    assert "--query-key is ignored" in run("add index.npz x.npy --create --query-key q").stderr


def test_only_a_header_of_real_names_makes_an_array_of_queries_warn(digits):
    table(digits[0][:300]).add_prefix("pixel").to_csv("named.csv")
    for name in ("first", "named"):
        run(f"build {name}.csv -o {name}.npz")
    with pytest.warns(UserWarning, match="feature names"):
        expected = BinaryIndex.load("named.npz").search(digits[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_equal(BinaryIndex.load("first.npz").search(digits[1]), expected)


@pytest.mark.parametrize("location", ["index.npz", "index/"])
def test_jobs_that_create_at_once_lose_no_rows(location):
    command = [sys.executable, "-m", "hashing", "add", location, "x.npy", "--create"]
    jobs = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(3)]
    assert sum("Created" in job.communicate()[1] for job in jobs) == 1
    assert len(BinaryIndex.load(location)) == 1200


@pytest.mark.parametrize("location", ["index.npz", "index/"])
def test_a_build_over_an_index_names_the_settings_that_differ(location):
    for rows in ("first.csv", "second.csv"):
        assert (
            "settings" not in run(f"build {rows} -o {location} --metric cosine --bytes 16").stderr
        )
    said = run(f"build x.npy -o {location}").stderr
    assert "metric cosine (now euclidean), bytes 16 (now 8), ids text (now none)\n" in said
    said = run(f"build x.npy -o {location} --cells 3 --bytes 8 --recall 0.5").stderr
    assert "settings: cells default (now 3), recall none (now 0.5)\n" in said


def test_a_build_may_replace_a_damaged_index():
    Path("index.npz").write_bytes(b"PK and no more")
    assert "settings" not in run("build x.npy -o index.npz").stderr


@pytest.mark.parametrize(
    "flags", ["--radius -1", "--radius nan", "--radius 5 --rerank second.csv", "--shortlist 1"]
)
def test_a_search_that_fails_prints_nothing(flags):
    run("build x.npy -o index.npz")
    assert run(f"search index.npz x.npy {flags}", 1).stdout == ""
