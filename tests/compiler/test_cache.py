"""The cache of machine code, tried on copies of the package in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skspline
from skspline.compiler._cache import _Index

# The thin plate's kernel at r = 2, by the compiled loop; and whether that came from disk.
SCRIPT = """
import numba, numpy as np
from skspline.kernels._green import PowerProfile
from skspline.summation import _loops
value = _loops.profile_values(PowerProfile(2, 2), np.array([4.0]), 0)[0]
print(round(value, 6), bool(_loops._profiles_at.stats.cache_hits), repr(numba.config.CACHE_DIR))
"""
COMPILED, LOADED = "2.772589 False ''", "2.772589 True ''"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sets XDG_CACHE_HOME")


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(Path(skspline.__file__).parent, tmp_path / "skspline")


def run(package, before="", **variables):
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment = {**inherited, "XDG_CACHE_HOME": str(package.parent / "cache"), **variables}
    command = [sys.executable, "-B", "-c", before + SCRIPT]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


@pytest.mark.slow
def test_lies_outside_the_package_and_follows_imported_constants(package):
    files = set(package.rglob("*"))
    assert [run(package), run(package)] == [COMPILED, LOADED]
    assert set(package.rglob("*")) == files
    # The loop's own file is untouched, but all distances now count as zero.
    profile = package / "summation" / "_profile.py"
    profile.write_text(
        profile.read_text().replace(
            "SMALLEST_SQUARE = 2.0**LOWEST_EXPONENT", "SMALLEST_SQUARE = 9.0"
        )
    )
    assert run(package) == "0.0 False ''"


@pytest.mark.slow
def test_damaged_files_are_replaced(package):
    folder = package.parent / "chosen"
    run(package, NUMBA_CACHE_DIR=str(folder))
    (index,) = folder.rglob("*.nbi")
    index.write_bytes(b"")
    loaded = [run(package, NUMBA_CACHE_DIR=str(folder)).split()[:2] for _ in range(2)]
    assert loaded == [["2.772589", "False"], ["2.772589", "True"]]


@pytest.mark.slow
def test_runs_where_no_folder_can_be_made(package):
    """A file stands in the way, which stops even the superuser."""
    (package.parent / "cache").touch()
    assert run(package) == COMPILED


@pytest.mark.slow
def test_runs_on_a_full_disk(package):
    limit = "import resource, skspline; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert run(package, before=limit) == COMPILED


def test_disabled_compiler_is_named():
    script = "import skspline; skspline.DuchonSpline().fit([[0], [1], [3]], [0, 2, 0])"
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"RuntimeError: NUMBA_DISABLE_JIT is set" in result.stderr


def test_two_writers_that_both_saw_an_empty_index_keep_their_code_apart(tmp_path):
    first, second, reader = (_Index(str(tmp_path), "loop", "stamp") for _ in range(3))
    first._load_index = second._load_index = dict
    second.save("strided", "code for strided arrays")
    index = (tmp_path / "loop.nbi").read_bytes()
    first.save("dense", "code for dense arrays")
    (tmp_path / "loop.nbi").write_bytes(index)
    assert reader.load("strided") == "code for strided arrays"


def test_nothing_is_left_in_the_working_folder_without_a_home(package):
    homeless = "import os, pwd; os.environ.pop('HOME', 0); pwd.getpwuid = {}.__getitem__"
    assert run(package, before=homeless, XDG_CACHE_HOME="") == COMPILED
    assert [path.name for path in package.parent.iterdir()] == ["skspline"]


def test_a_small_map_compiles_one_loop_and_says_so(tmp_path):
    script = """if True:
        import logging, sys, numpy as np, skspline
        logging.basicConfig(level=logging.INFO, stream=sys.stdout)
        X = np.random.default_rng(0).random((1000, 2))
        y = np.sin(5 * X[:300, 0]) + np.random.default_rng(1).normal(0, 0.1, 300)
        skspline.AutoSpline(verbose=1).fit(X[:300], y).predict(X, return_std=True)
    """
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert result.stdout.count(b"compiling") == 1
    assert b"AutoSpline: compiling" in result.stderr
