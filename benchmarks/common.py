"""Test functions, timing and reporting for the benchmark scripts."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np


def franke(X: np.ndarray) -> np.ndarray:
    """Return Franke's function. In three dimensions it is multiplied by a cosine of the third."""
    x, y = 9 * X[:, 0], 9 * X[:, 1]
    values = (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )
    return values * np.cos(2 * X[:, 2]) if X.shape[1] > 2 else values


def unit_vectors(rng: np.random.Generator, n: int) -> np.ndarray:
    X = rng.standard_normal((n, 3))
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def fibonacci_sphere(n: int) -> np.ndarray:
    """Return n evenly spread unit vectors, on a Fibonacci lattice."""
    height, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - np.sqrt(5)) * np.arange(n)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def rmse(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - expected) ** 2)))


def timed(task: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the best time of several runs, and the result of the last."""
    best = np.inf
    for _ in range(repeats):
        # An earlier result is dropped first, as it would add to the peak memory.
        result, start = None, time.perf_counter()
        result = task()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_bytes() -> int:
    """Return the peak resident memory of this process."""
    status = Path("/proc/self/status")
    # On Linux, rusage would include the peak of the parent process.
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def isolated(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments).result()


def with_avx2_alone(task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task in a new process whose loops are compiled without AVX-512.

    The name of a processor is not enough, since Numba would still add the features of this one.
    """
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    variables = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""} if is_x86 else {}
    with mock.patch.dict(os.environ, variables):
        return isolated(task, *arguments)


def report(name: str, value: float, relation: str, target: float, detail: str = "") -> None:
    """Print a figure beside its target, and say whether the target is met."""
    met = value >= target if relation == ">=" else value <= target
    print(
        f"{name:<52}{value:8.3g}  {relation} {target:<5g}{'met' if met else 'MISSED':<7}{detail}",
        flush=True,
    )


def data_folder(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of data sets; see doc/benchmarks.rst")
    return parser.parse_args().data
