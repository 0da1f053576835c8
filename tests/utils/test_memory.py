"""The memory that is really free."""

import subprocess
import sys

import psutil
import pytest

from skspline.utils import _memory

MB = 2**20


def write_files(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/jobs/one/step",
            "sys/fs/cgroup/jobs/one/step/memory.max": "max",
            "sys/fs/cgroup/jobs/one/memory.max": 90 * MB,
            "sys/fs/cgroup/jobs/memory.max": 100 * MB,
            "sys/fs/cgroup/jobs/memory.current": 80 * MB,
            "sys/fs/cgroup/jobs/memory.stat": f"anon 5\ninactive_file {10 * MB}",
        },
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/hidden/by/a/container\n0::/",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": 50 * MB,
            "sys/fs/cgroup/memory/memory.usage_in_bytes": 20 * MB,
        },
    ],
    ids=["version 2", "version 1"],
)
def test_tightest_control_group_less_its_use(files, tmp_path, monkeypatch):
    write_files(tmp_path, files)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    assert _memory.available_bytes() == 30 * MB


def test_without_control_groups_it_is_what_the_system_says(tmp_path, monkeypatch):
    memory = psutil.virtual_memory()._replace(available=77 * MB)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert _memory.available_bytes() == 77 * MB


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced RLIMIT_AS")
def test_limit_on_the_address_space():
    script = """
import numpy as np, psutil, resource, skspline
X, spline = np.random.default_rng(0).random((14000, 2)), skspline.DuchonSpline(solver="dense")
spline.fit(X[:99], X[:99, 0] ** 2)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**30, -1))
spline.fit(X[:2000], X[:2000, 0] ** 2)
try:
    spline.fit(X, X[:, 0] ** 2)
except skspline.exceptions.TooLargeError:
    print("refused")
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "refused"
