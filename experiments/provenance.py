"""What a result depends on: the source that computes it, the libraries and the machine."""

import ast
import os
import platform
from functools import cache
from hashlib import sha256
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from llvmlite import binding

import hashing

_PACKAGES = ("numpy", "scipy", "scikit-learn", "numba", "faiss-cpu", "osqp", "distributed")
_PEERS = ("rabitqlib", "turbovec", "scann", "pynndescent")
_ROOT = Path(__file__).parents[1]


def _own_file(module: str) -> Path | None:
    stem = _ROOT.joinpath(*module.split("."))
    candidates = (stem.with_suffix(".py"), stem / "__init__.py")
    is_own = module.partition(".")[0] == "experiments"
    return next((path for path in candidates if is_own and path.is_file()), None)


def _imported_names(path: Path) -> list[str]:
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names


def _digest(paths: list[Path]) -> str:
    return sha256(b"\0".join(path.read_bytes() for path in sorted(paths))).hexdigest()


@cache
def module_digest(module: str) -> str:
    """Of a module of the experiments, and of those that it imports, however indirectly."""
    found: list[Path] = []
    waiting = [module]
    while waiting:
        path = _own_file(waiting.pop())
        if path is not None and path not in found:
            found.append(path)
            waiting += _imported_names(path)
    return _digest(found)


@cache
def environment() -> dict[str, object]:
    """Versions and hardware. The version of hashing is not enough, so its source has a digest."""
    versions = {"python": platform.python_version(), "hashing": hashing.__version__}
    versions["hashing source"] = _digest(list(Path(hashing.__file__).parent.rglob("*.py")))[:16]
    for package in _PACKAGES + _PEERS:
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            versions[package] = "not installed"
    features = binding.get_host_cpu_features()
    hardware = {
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": binding.get_host_cpu_name(),
        "simd": [name for name in ("avx2", "avx512f", "neon") if features.get(name)],
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
    }
    return {"versions": versions, "hardware": hardware}
