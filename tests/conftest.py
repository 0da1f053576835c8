import os

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import skspline  # noqa: F401  (loads every thread pool before they are limited)

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", autouse=True)
def one_thread_per_parallel_worker():
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
