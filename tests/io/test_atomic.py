import errno
import os
import stat
import subprocess
import sys

import pytest

from hashing.io import atomic_write, check_output
from hashing.io.storage import atomic

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes, links and pipes")


@pytest.fixture(params=["unnamed", "named", "no links"])
def earlier(request, tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    elif request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "out").write_bytes(b"old")
    return tmp_path / "out"


def _contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_modes_and_links_are_kept(earlier, tmp_path):
    usual = earlier.stat().st_mode
    earlier.chmod(0o640)
    (tmp_path / "link").symlink_to(earlier)
    for name in ("link", "fresh"):
        with atomic_write(tmp_path / name) as file:
            file.write(b"new")
    assert _contents(tmp_path) == dict.fromkeys(("out", "link", "fresh"), b"new")
    assert stat.S_IMODE(earlier.stat().st_mode) == 0o640
    assert (tmp_path / "fresh").stat().st_mode == usual


def test_interrupt(earlier):
    with pytest.raises(KeyboardInterrupt), atomic_write(earlier) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert _contents(earlier.parent) == {"out": b"old"}


def test_full_disk(earlier, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(atomic, "_sync", full)
    with pytest.raises(OSError, match="No space") as caught, atomic_write(earlier) as file:
        file.write(b"new")
    assert caught.value.filename == str(earlier)
    assert _contents(earlier.parent) == {"out": b"old"}


def test_kill(tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        pytest.skip("needs files without a name")
    (tmp_path / "out").write_bytes(b"old")
    code = (
        "import os, sys, hashing.io\n"
        "with hashing.io.atomic_write(sys.argv[1]) as file:\n"
        "    file.write(bytes(100_000)); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "out"]).returncode == -9
    assert _contents(tmp_path) == {"out": b"old"}


def test_pipe_is_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(pipe) as file:
            file.write(b"new")
        assert reader.read() == b"new"
    assert pipe.is_fifo()


def test_check_output(tmp_path):
    (source := tmp_path / "in").touch()
    (tmp_path / "soft").symlink_to(source)
    os.link(source, tmp_path / "hard")
    for name in ("in", "soft", "hard"):
        with pytest.raises(ValueError, match="overwrite the input"):
            check_output(tmp_path / name, [source])
    for path in (tmp_path, tmp_path / "absent" / "out", tmp_path / ("x" * 300)):
        with pytest.raises(OSError) as caught:
            check_output(path)
        assert caught.value.filename == str(path)
    check_output(tmp_path / "out", [source])
    assert len(_contents(tmp_path)) == 3
