"""The cache of compiled kernels, and what a first call says."""

import compileall
import io
import os
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import hashing
from hashing.cli import app
from hashing.runtime.compiler import cache
from hashing.runtime.compiler.cache import Notice
from hashing.runtime.jit import frozen
from hashing.search.topk import sort_heaps

# A small kernel with a helper in another file.
COUNT = """import numpy as np
from hashing.search.columns import _running_counts
print("count", _running_counts(np.array([7], np.uint64))[1])"""


def start(code=COUNT, cwd=None, **variables):
    env = {**os.environ, "NUMBA_DEBUG_CACHE": "1", **{n: str(v) for n, v in variables.items()}}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], env=env, cwd=cwd, **pipes)


def outcome(process):
    """What it did with the cache, and what it counted."""
    out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    return " ".join([*(word for word in ("loaded", "saved") if word in out), out.split()[-1]])


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(hashing.__file__).parent, tmp_path / "hashing", ignore=ignored)


def test_a_changed_helper_in_another_file_is_compiled_again(install):
    def run():
        return outcome(start(cwd=install.parent, NUMBA_CACHE_DIR=""))

    assert (run(), run()) == ("saved 3", "loaded 3")
    simd = install / "runtime" / "simd.py"
    stamp = simd.stat()
    simd.write_text(simd.read_text().replace("ctpop(args[0])", "bswap(args[0])"))
    os.utime(simd, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    for stale in install.rglob("simd*.pyc"):
        stale.unlink()
    assert run() == f"saved {7 << 56}"
    assert len(list(install.rglob("*.nbc"))) == 1


def test_damaged_files_are_compiled_again_by_several_processes_at_once(tmp_path):
    assert outcome(start(NUMBA_CACHE_DIR=tmp_path)) == "saved 3"
    [path] = tmp_path.rglob("*.nbc")
    content = path.read_bytes()
    path.write_bytes(content[:900] + b"\xff" * 4 + content[904:])
    outcomes = [outcome(each) for each in [start(NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]]
    assert {"saved 3"} <= set(outcomes) <= {"saved 3", "loaded 3"}
    assert outcome(start(NUMBA_CACHE_DIR=tmp_path)) == "loaded 3"
    path.write_bytes(b"")
    assert outcome(start(NUMBA_CACHE_DIR=tmp_path)) == "saved 3"
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path]


IN_BACKGROUND = """import numpy as np
from hashing.search.columns import _running_counts
from hashing.rows.metric import scale_to_unit
from hashing.runtime.compiler.cache import Job, background
with background.offering(Job("job", (), _running_counts.name)):
    scale_to_unit(np.ones((1, 1)))
"""


@pytest.mark.parametrize(
    ("job", "expected"), [(COUNT, "loaded saved 3"), ("1 / 0", "saved 3")], ids=["works", "fails"]
)
def test_a_second_process_compiles_a_kernel_if_it_can_and_only_once(tmp_path, job, expected):
    (tmp_path / "job.py").write_text(f"open('started', 'a').write('x')\n{job}")
    for each in (expected, "loaded 3"):
        process = start(IN_BACKGROUND + COUNT, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")
        assert outcome(process) == each
    assert (tmp_path / "started").read_text() == "x"


def test_a_kernel_still_returns_arrays_when_its_caller_was_loaded_first(tmp_path):
    code = """import numpy as np
from hashing.runtime.jit import kernel
@kernel
def inner(size): return np.zeros(size)
@kernel
def outer(size): return len(inner(size))
print(outer(2) + len(inner(3)))"""
    assert [outcome(start(code, NUMBA_CACHE_DIR=tmp_path)) for _ in "12"] == ["saved 5", "loaded 5"]


def test_a_read_only_cache_is_read_even_by_a_moved_install(install, tmp_path):
    assert outcome(start(NUMBA_CACHE_DIR=tmp_path / "cache")) == "saved 3"
    read_only = "import os; os.access = lambda *_: False\n" + COUNT  # modes do not stop root
    assert outcome(start(read_only, tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache")) == "loaded 3"


@pytest.mark.skipif(os.name == "nt", reason="no variable moves the user's cache folder there")
def test_without_a_writable_folder_kernels_work_and_the_command_says_so(install, tmp_path):
    (blocked := install / "__pycache__").touch()  # a file where a folder would go stops even root
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    command = "from hashing.cli import app; app(['compile'])"
    counting, compiling = (start(code, tmp_path, **places) for code in (COUNT, command))
    assert outcome(counting) == "3"
    assert "name one in NUMBA_CACHE_DIR" in compiling.communicate()[1]
    assert compiling.returncode == 1


def test_a_full_disk_leaves_no_part_of_a_file(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))\n"
    assert outcome(start(limit + COUNT, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1)) == "3"
    assert not any(each.is_file() for each in tmp_path.rglob("*"))


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "u2", "i8", "f2", "f4", ">f4", "f8", "g"])
def test_any_dtype_and_layout_gives_the_results_of_plain_floats(digits, model, dtype):
    """`make test` compiles first, and then this also shows that none needs another kernel."""
    X = digits[0][:300].astype(dtype)
    plain = X.astype(float)
    indexes = [hashing.build_index(plain, 8, "cosine"), hashing.build_index(plain, 70)]
    indexes += [hashing.BinaryIndex(model, each).add(plain) for each in ("hamming", "decoder")]
    for rows in (X, frozen(X), np.asfortranarray(X), X.repeat(2, axis=1)[:, ::2]):
        np.testing.assert_array_equal(model.encode(rows), model.encode(plain))
        np.testing.assert_array_equal(hashing.build_index(rows, 70).codes, indexes[1].codes)
        for index, count in product(indexes, (1, 20)):
            found, expected = (index.search(each[:count], rerank=each) for each in (rows, plain))
            np.testing.assert_allclose(found[0], expected[0], atol=1e-9)


def test_read_only_arrays_need_no_kernel_of_their_own():
    heaps = np.zeros((0, 2), np.float32), np.zeros((0, 2), np.int64)
    sort_heaps(*heaps)
    before = len(sort_heaps.overloads)
    sort_heaps(frozen(heaps[0]), heaps[1])
    assert len(sort_heaps.overloads) == before


@pytest.mark.parametrize(("is_terminal", "seconds", "count"), [(1, 2, 1), (0, 2, 0), (1, 0, 0)])
def test_a_long_wait_is_explained_once_on_a_terminal(
    capsys, monkeypatch, is_terminal, seconds, count
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: bool(is_terminal))
    notice = Notice()
    notice.earlier_seconds = seconds
    with notice.waiting():
        notice.consider()
        notice.consider()
    assert capsys.readouterr().err.count("hashing is compiling") == count


def test_a_notebook_is_told_though_it_is_no_terminal(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    notice = Notice()
    notice.earlier_seconds = 2
    notice.consider()
    assert "hashing is compiling" in stream.getvalue()


def test_arm_looks_up_tables_by_neon():
    script = """import hashing.runtime.simd
from llvmlite import binding
binding.get_process_triple = lambda: "aarch64-linux-gnu"
from hashing.runtime import byte_vectors
from llvmlite import ir
binding.initialize_all_targets(), binding.initialize_all_asmprinters()
module, vector = ir.Module(), ir.VectorType(ir.IntType(8), 16)
function = ir.Function(module, ir.FunctionType(vector, [vector, vector]), "look_up")
builder = ir.IRBuilder(function.append_basic_block())
builder.ret(byte_vectors._shuffled(builder, *function.args))
try:
    machine = binding.Target.from_triple("aarch64-linux-gnu").create_target_machine()
except RuntimeError:
    print("no target")
else:
    print(machine.emit_assembly(binding.parse_assembly(str(module))))
print(module)"""
    out, err = start(script, NUMBA_CPU_FEATURES="").communicate()
    assert "llvm.aarch64.neon.tbl1" in out, err
    if "no target" in out:
        pytest.skip("this build of LLVM cannot compile for ARM")
    assert "\ttbl\tv0.16b" in out


def test_builds_of_one_python_version_do_not_share_kernels(tmp_path):
    free_threaded = "import importlib.machinery as m; m.EXTENSION_SUFFIXES.insert(0, '.314t.so')\n"
    for code in (COUNT, free_threaded + COUNT):
        assert outcome(start(code, NUMBA_CACHE_DIR=tmp_path)) == "saved 3"


def test_kernels_compile_although_numbas_jit_is_disabled(tmp_path):
    code = """import numba, numpy as np
from hashing.runtime.jit import kernel
@kernel
def total(values): return np.sum(np.zeros(3) + values[np.argmax(values)])
assert total(np.arange(3.0)) == 6
assert not hasattr(numba.njit(lambda: 1), "py_func")  # the user's own functions stay plain
"""
    for expected in ("saved 3", "loaded 3"):
        process = start(code + COUNT, NUMBA_CACHE_DIR=tmp_path, NUMBA_DISABLE_JIT=1)
        assert outcome(process) == expected


@pytest.mark.parametrize("form", ["zip", "pyc", "zipped pyc"])
def test_an_install_that_is_zipped_or_has_no_sources_caches_its_kernels(install, tmp_path, form):
    if "pyc" in form:
        compileall.compile_dir(install, legacy=True, quiet=1)
        for source in list(install.rglob("*.py")):
            source.unlink()
    location = tmp_path
    if "zip" in form:
        location = shutil.make_archive(tmp_path / "app", "zip", tmp_path, "hashing")
    code = f"import sys; sys.path.insert(0, {str(location)!r})\nimport hashing\n"
    code += f"assert hashing.__file__.startswith({str(location)!r})\n{COUNT}"
    outcomes = [outcome(start(code, NUMBA_CACHE_DIR=tmp_path / "cache")) for _ in range(2)]
    assert outcomes == ["saved 3", "loaded 3"]


def test_the_command_names_the_cause_if_the_modules_cannot_be_read(monkeypatch):
    monkeypatch.setattr(cache, "_KERNEL_PACKAGES", ("inside_an_executable",))
    monkeypatch.setattr(cache, "_SOURCE_DIGEST", cache._source_digest())
    said = CliRunner().invoke(app, "compile").stderr
    assert "cannot be read as files" in said and "NUMBA_CACHE_DIR" not in said


def test_versions_at_one_path_share_a_cache_until_one_goes_unused(install, tmp_path):
    shared = tmp_path / "cache" / "hashing-kernels"
    (of_release_03 := shared / f"{'a' * 20}-{'b' * 20}").mkdir(parents=True)
    source = (module := install / "runtime" / "version.py").read_bytes()

    def run(version):
        module.write_bytes(source + b"#" * version)
        return outcome(start(cwd=tmp_path, NUMBA_CACHE_DIR=shared.parent))

    assert (run(1), run(2)) == ("saved 3", "saved 3")
    for folder in shared.iterdir():
        os.utime(folder, (0, 0))
    assert (run(1), run(3), run(1)) == ("loaded 3", "saved 3", "loaded 3")
    assert len(list(shared.iterdir())) == 3 and of_release_03.exists()
