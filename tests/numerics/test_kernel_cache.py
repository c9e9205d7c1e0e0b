"""The cache of compiled kernels never fails a run, and never gives outdated code or that of another processor."""

import importlib
import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import numba
import numpy as np
import pytest

from ensemble.numerics import jit

SOURCES = {
    "__init__.py": "",
    "constants.py": "import numpy as np\nOFFSET = 100.0\nTABLE = np.array([1000.0])\nSHIFT = 0.5\nKIND = np.float64\n",
    "helpers.py": f"from {jit.__name__} import helper\n@helper\ndef scaled(x):\n    return 2 * x\n",
    "kernels.py": f"""
from {jit.__name__} import kernel
from . import constants
from .constants import KIND, OFFSET, TABLE
from .helpers import scaled

@kernel
def total(x):
    return scaled(x) + OFFSET + TABLE[0] + KIND(constants.SHIFT)
""",
}
ANSWER = 1102.5


class Package:
    """A package with one kernel. Each call imports it afresh, as a new process would."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / name).write_text(text)

    def kernel(self):
        for name in [name for name in sys.modules if name.startswith(self.folder.name)]:
            del sys.modules[name]
        importlib.invalidate_caches()
        return importlib.import_module(f"{self.folder.name}.kernels").total

    def call(self):
        """The kernel's result, and whether its code came from the cache."""
        total = self.kernel()
        return total(1.0), bool(total.stats.cache_hits)

    def edit(self, name, old, new):
        (self.folder / name).write_text(SOURCES[name].replace(old, new))

    def cache_files(self):
        return sorted((self.folder / "__pycache__").iterdir())


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return Package(tmp_path / f"package_{uuid.uuid4().hex}")


@pytest.mark.slow
def test_a_kernel_is_compiled_once_for_each_kind_of_argument(package):
    assert [package.call(), package.call()] == [(ANSWER, False), (ANSWER, True)]
    total, frozen = package.kernel(), np.ones(2)
    frozen.flags.writeable = False
    assert [total(1), *total(np.ones(1)), *total(frozen)] == [ANSWER] * 4
    assert not total.stats.cache_hits
    assert package.call() == (ANSWER, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data.replace(b"\x7fELF", b"\0ELF") + b"."],
    ids=["empty", "truncated", "corrupt"],
)
def test_a_damaged_file_is_replaced(package, damage):
    package.call()
    for file in package.cache_files():
        file.write_bytes(damage(file.read_bytes()))
    assert [package.call(), package.call()] == [(ANSWER, False), (ANSWER, True)]


def test_a_file_that_can_be_neither_read_nor_replaced_is_passed_over(package):
    package.call()
    files = package.cache_files()
    for file in files:
        file.unlink()
        file.mkdir()
    assert package.call() == (ANSWER, False)
    assert package.cache_files() == files


def test_a_failed_write_leaves_nothing_behind(package):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        result = package.call()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == (ANSWER, False)
    assert package.cache_files() == []


def test_a_kernel_runs_where_no_folder_is_writable(package, monkeypatch):
    (package.folder / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(package.folder / "__pycache__"))
    assert [package.call(), package.call()] == [(ANSWER, False)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("helpers.py", "2 * x", "3 * x", 1),
        ("constants.py", "100.0", "102.0", 2),
        ("constants.py", "1000.0", "1003.0", 3),
        ("constants.py", "0.5", "4.5", 4),
        ("constants.py", "float64", "int64", -0.5),
    ],
)
def test_a_change_to_another_file_is_seen(package, name, old, new, change):
    package.call()
    files = package.cache_files()
    package.edit(name, old, new)
    assert [package.call(), package.call()] == [(ANSWER + change, False), (ANSWER + change, True)]
    assert package.cache_files() == files


def test_a_process_that_outlives_an_upgrade_does_not_pass_on_its_old_code(package):
    old = package.kernel()
    package.edit("helpers.py", "2 * x", "3 * x")
    assert old(1.0) == ANSWER
    assert package.call() == (ANSWER + 1, False)


def test_a_folder_may_be_moved_with_its_cache(package):
    package.call()
    old, package.folder = package.folder, package.folder.with_name(f"moved_{package.folder.name}")
    shutil.move(old, package.folder)
    assert [package.call(), package.call()] == [(ANSWER, False), (ANSWER, True)]


@pytest.mark.slow
def test_two_kinds_of_processor_that_compile_at_once_keep_their_own_code(package):
    """Each starts from an empty cache. Whichever of the two writes a file last, neither may load the other's code."""
    package.call()
    ours = {file: file.read_bytes() for file in package.cache_files()}
    shutil.rmtree(package.folder / "__pycache__")
    script = f"from {package.folder.name}.kernels import total; total(1.0)"
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    settings["PYTHONPATH"] = os.pathsep.join([str(package.folder.parent), str(Path(jit.__file__).parents[2])])
    subprocess.run([sys.executable, "-B", "-c", script], env=os.environ | settings, check=True, timeout=120)
    (theirs, *_) = package.cache_files()
    assert not ours.keys() & set(package.cache_files())

    ((file, data),) = ours.items()
    file.write_bytes(data)
    assert package.call() == (ANSWER, True)
    shutil.copy(theirs, file)
    assert package.call() == (ANSWER, False)
