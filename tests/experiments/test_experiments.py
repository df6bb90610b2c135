import html
import json
import os
import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np

from experiments.benchmarks import serving
from experiments.data import Sources
from experiments.gist import gist
from experiments.runner import Context


def test_gist_responds_to_the_orientation_and_place_of_stripes():
    images = np.full((2, 32, 32), 128.0)
    images[0, :16] += 100 * np.sin(2 * np.pi * 0.3 * np.arange(32))
    images[1] = images[0].T
    across, down = gist(images).reshape(2, 20, 4, 4)
    assert (across.sum(axis=(1, 2)).argmax(), down.sum(axis=(1, 2)).argmax()) == (0, 4)
    assert across[0, 0].mean() > 5 * across[0, 3].mean()


def test_a_run_writes_its_files_keeps_names_as_text_and_resumes(tmp_path):
    name = "&b;$_$" if os.name == "nt" else "<b>$_$"  # Windows allows no "<" in a file's name
    mine = tmp_path / f"{name}.npy"
    np.save(mine, np.random.default_rng(0).standard_normal((400, 12)))
    command = [sys.executable, "-m", "experiments", "decoder-ranking", "--quick"]
    cells = []
    for _ in range(2):
        options = ["--out", tmp_path, "--file", mine]
        subprocess.run([*command, *options], check=True, cwd=Path(__file__).parents[2])
        cells.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("cache-quick/*")})
    assert cells[0] == cells[1] != {}
    result = json.loads((tmp_path / "decoder-ranking.json").read_text())
    assert {"seeds", "versions", "hardware"} <= set(result)
    assert [row["data"] for row in result["tables"]["P@100"]] == ["digits", mine.stem]
    assert (tmp_path / "decoder-ranking.png").read_bytes().startswith(b"\x89PNG")
    assert html.escape(name) in (tmp_path / "report.html").read_text()


def test_serving_scores_both_libraries_among_the_rows_of_each_state(tmp_path):
    n_threads = faiss.omp_get_max_threads()
    context = Context(True, tmp_path, Sources(True, tmp_path, tmp_path, ()), n_jobs=1)
    rows = serving.run(context)["tables"]["Lone queries"]
    assert [row["state"] for row in rows] == [
        "fresh",
        "rerank from an array",
        'metric "dot"',
        "200 added",
        "200 added, their queries",
        "100 allowed, selection",
        "100 allowed, list",
    ]
    for row in rows:
        assert row["recall@10"] > 0.85, row
        assert row["faiss recall@10"] >= 0.95, row
    assert faiss.omp_get_max_threads() == n_threads
