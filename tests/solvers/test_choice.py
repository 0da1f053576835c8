"""The choice of a solver, and the registration of another."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, smooth

from skspline import (
    DuchonSpline,
    ManifoldSpline,
)
from skspline.exceptions import AccuracyWarning, SplineWarning, TooLargeError
from skspline.fitting._procedure import task_for
from skspline.fitting._reading import read_arrays
from skspline.solvers._choice import choose_solver
from skspline.solvers._interface import Cost
from skspline.solvers._registry import SOLVERS
from skspline.solvers.dense._solver import DenseSolver
from skspline.utils import _memory


def test_what_fast_cannot_do_falls_back_or_is_refused(rng, monkeypatch):
    X, y = rng.random((50, 4)), rng.random(50)
    fits = {
        "three dimensions": lambda: DuchonSpline(solver="fast").fit(X, y),
        "leave-one-out": lambda: DuchonSpline(solver="fast", smoothing="loo").fit(X[:, :2], y),
        "radial kernel": lambda: ManifoldSpline("torus", solver="fast").fit(X[:, :2], y),
    }
    for reason, fit in fits.items():
        with pytest.warns(SplineWarning, match=reason):
            assert fit().solver_ == "dense"
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 1000)
    for reason, fit in fits.items():
        with pytest.raises(TooLargeError, match=reason):
            fit()


def test_auto_approximates_only_when_it_may(rng):
    X = rng.random((300000, 5))
    with pytest.warns(AccuracyWarning, match="approximated 300,000 equations on 20 knots"):
        assert DuchonSpline(n_knots=20).fit(X, smooth(X)).solver_ == "lowrank"
    with pytest.raises(TooLargeError, match="smoothing > 0"):
        DuchonSpline(smoothing=0).fit(X, smooth(X))
    with pytest.raises(ValueError, match="cannot interpolate"):
        DuchonSpline(smoothing=0, solver="lowrank").fit(X[:50], X[:50, 0])


class QuickOnOddSizes(DenseSolver):
    name = "odd"

    def obstacle(self, task):
        return None if task.stream.size % 2 else "it needs an odd number of rows"

    def cost(self, task):
        return Cost(0.0, 0.0)

    def solve(self, task):
        return replace(super().solve(task), solver=self.name)


def test_registering_a_solver_is_all_it_takes(rng, monkeypatch):
    X = rng.random((31, 2))
    expected = DuchonSpline().fit(X, smooth(X)).predict(X / 2, return_std=True)
    monkeypatch.setitem(SOLVERS, "odd", QuickOnOddSizes())
    spline = pickle.loads(pickle.dumps(DuchonSpline().fit(X, smooth(X))))
    assert spline.solver_ == "odd"
    assert_close(spline.predict(X / 2, return_std=True), expected)
    assert spline.fit(X[1:], smooth(X[1:])).solver_ == "dense"


def test_many_targets_favour_the_dense_solver(rng):
    X = rng.random((8000, 2))
    for count, expected in ((1, "fast"), (300, "dense")):
        spline = DuchonSpline(smoothing=0.1)
        dataset = read_arrays(spline, X, np.zeros((8000, count)), None, None, None)
        space = spline._family(dataset).reference()
        assert choose_solver(task_for(space, dataset, 0.1, spline._options(0))).name == expected
