"""Factorisations in steps, against NumPy."""

import numpy as np
import pytest
from helpers import assert_close

from skspline.exceptions import TooLargeError
from skspline.utils import _lapack, _linalg


@pytest.fixture(params=[1, 2, 37, 300])
def matrix(request, rng, monkeypatch):
    """With steps so small that these sizes take many."""
    for name, value in [("_STRIP", 24), ("_SAFE_UPDATE", 50), ("_QUICK", 40), ("_STEP_FLOPS", 1)]:
        monkeypatch.setattr(_linalg, name, value)
    root = rng.standard_normal((request.param, request.param + 5))
    return root @ root.T


def lower(matrix):
    """The upper triangle must never be read."""
    return np.asfortranarray(np.where(np.tri(len(matrix)), matrix, 1e300))


def test_cholesky_and_its_solves(matrix, rng):
    factor, x = lower(matrix), rng.random((len(matrix), 70))
    assert _linalg.cholesky(factor)
    assert_close(np.tril(factor), np.linalg.cholesky(matrix))
    solved = _linalg.solve_lower(factor, _linalg.solve_lower(factor, x), transposed=True)
    assert_close(_linalg.times_symmetric(lower(matrix), solved), x)
    matrix[-1, -1] = 0
    assert not _linalg.cholesky(lower(matrix))


def test_pivoting_finds_the_rank(matrix):
    twice = np.block([[matrix, matrix], [matrix, matrix]])
    factor = lower(twice)
    order, rank = _linalg.pivoted_cholesky(factor, 1e-9)
    assert rank == len(matrix)
    assert_close(
        np.tril(factor)[:, :rank] @ np.tril(factor)[:, :rank].T, twice[np.ix_(order, order)]
    )


def test_eigenpairs(matrix):
    reduction = _linalg.Reduction(lower(matrix))
    values, vectors = reduction.eigenpairs()
    assert_close(reduction.eigenvalues(), np.linalg.eigvalsh(matrix))
    assert_close(vectors * values @ vectors.T, matrix)
    assert_close(reduction.rotate(reduction.rotate(matrix.copy(), transposed=True)), matrix)


def test_no_call_is_of_the_size_that_crashes_openblas(matrix, monkeypatch):
    sizes = []

    def call(name, *arguments):
        if name in ("dsyrk", "dpotrf"):
            sizes.append(arguments[2 if name == "dsyrk" else 1])
        _lapack.call(name, *arguments)

    monkeypatch.setattr(_linalg, "call", call)
    assert_close(_linalg.cross_products(matrix[1:]), matrix[1:].T @ matrix[1:])
    _linalg.cholesky(lower(matrix))
    assert 0 < max(sizes) <= _linalg._SAFE_UPDATE


def test_workspace_that_would_overflow_is_refused(monkeypatch):
    n = _linalg._MOST_EIGENVECTORS
    assert n * n + 4 * n + 1 < 2**31
    monkeypatch.setattr(_linalg, "_MOST_EIGENVECTORS", 3)
    with pytest.raises(TooLargeError, match="gcv"):
        _linalg.Reduction(np.eye(4, order="F")).eigenpairs()
