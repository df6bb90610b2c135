"""Runs the manual's own code, in an empty folder, and checks its links."""

import doctest
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psycopg
import pytest
from scipy.optimize import lsq_linear
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.text import HashingVectorizer

import hashing
from docs import write_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
RECIPES = "docs/recipes.md"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(page, heading):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.search(rf"(?ms)^#+ {heading}.*?^```python\n(.*?)^```", text)[1]


def run(page, heading, given=()):
    names = dict(given)
    exec(example(page, heading), names)
    return names


def assert_prints_what_it_says(page, heading, capsys):
    promised = re.findall(r"(?m)^print\(.*\)  # (.*)$", example(page, heading))
    assert capsys.readouterr().out.splitlines() == promised != []


def test_the_readme_examples():
    names = run("README.md", "Search with an index")
    exact = cdist(names["queries"], names["X"], "cosine").argsort(axis=1)[:, :10]
    assert (names["ids"][:, :, None] == exact[:, None]).any(axis=2).mean() > 0.9
    assert Path("index.npz").stat().st_size < names["X"].astype(np.float32).nbytes / 10
    names = run("README.md", "hashing")
    assert names["codes"].shape == (len(names["X"]), 4)
    assert names["distances"][:, 0].tolist() == [0] * 5


@pytest.mark.parametrize(
    ("page", "heading"),
    [
        ("docs/extending.md", "Another encoder"),
        ("docs/extending.md", "Starting, continuing and watching"),
        ("docs/models.md", "Encoding in another language"),
    ],
)
def test_the_examples_for_researchers(page, heading, capsys):
    run(page, heading)
    assert_prints_what_it_says(page, heading, capsys)


def test_the_guides_check():
    recalls = run("docs/guide.md", "Check on your own queries")["recalls"]
    assert (np.diff(list(recalls)) > 0).all()
    assert (np.array(list(recalls.values())) > np.array([0.8, 0.9, 0.95]) - 0.03).all()


def test_the_example_of_asking_for_a_recall():
    names = run("docs/recall.md", "Asking for a recall")
    exact = cdist(names["Q"], names["X"]).argsort(axis=1)[:, :10]
    assert (names["ids"][:, :, None] == exact[:, None]).any(axis=2).mean() > 0.92


def embed_by_spelling(texts):
    spelling = HashingVectorizer(analyzer="char_wb", ngram_range=(3, 4), n_features=384)
    vectors = spelling.transform(np.atleast_1d(texts)).toarray()
    return vectors[0] if isinstance(texts, str) else vectors


@pytest.mark.parametrize("embedder", ["stand-in", "real"])
def test_sentence_search(embedder, monkeypatch, capsys):
    if embedder == "real":
        pytest.importorskip("sentence_transformers")
    else:
        model = SimpleNamespace(encode=embed_by_spelling)
        module = SimpleNamespace(SentenceTransformer=lambda name: model)
        monkeypatch.setitem(sys.modules, "sentence_transformers", module)
    run(RECIPES, "Search sentence")
    assert_prints_what_it_says(RECIPES, "Search sentence", capsys)


def found_and_least_distances(names):
    exact = np.unpackbits(names["codes"] ^ names["query"], axis=1).sum(axis=1)
    found = np.ravel(names["distances"])
    np.testing.assert_array_equal(found, exact[np.ravel(names["ids"])])
    return found, np.sort(exact)[:10]


@pytest.mark.parametrize("system", ["faiss", "usearch", "sqlite-vec", "PostgreSQL"])
def test_hamming_codes_in(system, request):
    if system == "PostgreSQL":
        request.getfixturevalue("postgres")
    names = run(RECIPES, system, run(RECIPES, "Hamming codes"))
    np.testing.assert_array_equal(*found_and_least_distances(names))


def test_hamming_codes_in_pgvector(pgvector):
    table = run(RECIPES, "PostgreSQL", run(RECIPES, "Hamming codes"))
    names = run(RECIPES, "pgvector", table)
    found, least = found_and_least_distances(names)
    assert (found <= least[-1]).sum() >= 8  # its graph is random, and may miss some
    with psycopg.connect() as connection:
        plan = connection.execute("explain " + names["nearest"], ["0" * 32]).fetchall()
    assert "items_code_idx" in str(plan)


def test_storing_vectors_as_codes(capsys):
    names = run(RECIPES, "Store vectors")
    assert_prints_what_it_says(RECIPES, "Store vectors", capsys)
    assert np.square(names["vectors"] - names["X"]).mean() < 0.02 * names["X"].var(axis=0).mean()


@pytest.mark.parametrize("system", ["In SQLite", "In pgvector"])
def test_searching_in_a_database(system, request):
    if system == "In pgvector":
        request.getfixturevalue("pgvector")
    names = run(RECIPES, system, run(RECIPES, "Search in a database"))
    exact = cdist([names["query"]], names["X"], "cosine")[0]
    np.testing.assert_allclose(names["distances"], exact[list(names["ids"])], atol=0.03)
    sixes = np.flatnonzero(np.equal(names["digits"], 6))
    assert np.isin(names["ids"], sixes[exact[sixes].argsort()[:20]]).sum() >= 9


def test_near_duplicates(capsys):
    names = run(RECIPES, "Find near")
    assert_prints_what_it_says(RECIPES, "Find near", capsys)
    assert ((names["second"] - names["first"])[names["is_copy"]] == len(names["images"])).all()


def test_the_pipeline(capsys):
    assert run(RECIPES, "Codes as features")["accuracy"] > 0.93
    assert_prints_what_it_says(RECIPES, "Codes as features", capsys)


def test_the_adapters(capsys):
    assert run("docs/integrations.md", "NeighborsTransformer")["accuracy"] > 0.9
    run("docs/integrations.md", "HashingVectorStore")
    assert_prints_what_it_says("docs/integrations.md", "HashingVectorStore", capsys)


def test_bounded_least_squares(capsys):
    names = run(RECIPES, "Bounded least")
    assert_prints_what_it_says(RECIPES, "Bounded least", capsys)
    exact = np.array([lsq_linear(names["C"], d, (0, 1), "bvls").x for d in names["d"][:50]])
    assert (exact == 0).any()
    np.testing.assert_allclose(names["amounts"][:50], exact, atol=1e-4)


def test_the_reference_is_up_to_date_and_has_every_public_name():
    written = write_reference.PAGE.read_text(encoding="utf-8")
    assert written == write_reference.reference(), "run `make reference`"
    assert set(hashing.__all__) <= set(re.findall(r"(?m)^### (\w+)$", written))


EXAMPLES = {
    name: code
    for name, text in re.findall(
        r"(?ms)^###+ (\S+)$(.*?)(?=^##|\Z)", write_reference.PAGE.read_text(encoding="utf-8")
    )
    for code in re.findall(r"(?ms)^```pycon\n(.*?)^```", text)
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_references_example_of(name):
    test = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert failed == 0 < attempted


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
