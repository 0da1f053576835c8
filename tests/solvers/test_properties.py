"""Whatever the sites, scales and parameters, a fit is right or says that it is not.

"Right" is a direct solve that shares nothing with the package's solvers. It serves wherever
its own condition number allows, and there no interpolant may be refused.
"""

import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from helpers import SOLVERS
from scipy import linalg
from scipy.spatial.distance import cdist, pdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import kernels as gp
from sklearn.preprocessing import PolynomialFeatures

from skspline import DuchonSpline, KernelSpline, ManifoldSpline, TensionSpline, VectorSpline
from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.kernels import Gaussian, Matern, Multiquadric
from skspline.manifolds import Torus

N_PROBLEMS = 200
WELL_POSED = 1e8  # the condition number up to which the direct solve has eight digits
EXACT = [name for name, solver in SOLVERS.items() if solver.is_exact]


class Case(NamedTuple):
    spline: object
    kernel: object
    """Of X and Y in the user's units, or None if there is no independent formula."""
    degree: int
    X: np.ndarray
    y: np.ndarray


def random_case(seed):
    rng = np.random.default_rng(seed)
    n, dim, m = (int(rng.integers(1, top + 1)) for top in (45, 4, 4))
    X, layout = rng.random((n, dim)), rng.choice(["uniform", "uniform", "lattice", "line", "pairs"])
    if layout == "lattice":
        X = np.unique(np.round(4 * X), axis=0) / 4
    elif layout == "line":
        X = np.outer(X[:, 0], rng.random(dim))
    elif layout == "pairs":
        X = np.vstack([X, X + 10 ** rng.uniform(-14, -3)])
    y = np.sin(3 * X) + rng.choice([0, 0.1, 1]) * rng.standard_normal(X.shape)
    scale, offset = 10 ** rng.uniform(-6, 6), rng.choice([0, 1e3])
    power, length = 2 * m * rng.uniform(0.02, 0.98), scale * 10 ** rng.uniform(-2, 1)
    s, t, kappa = (power + dim) / 2 - m, (dim + m) / 2, rng.choice([0.0, 1.0])

    def duchon(X, Y):
        return (-1) ** np.ceil(power / 2) * cdist(X, Y) ** power

    def multiquadric(X, Y):
        return -np.hypot(1, cdist(X, Y) / length)

    def torus(X, Y):
        return Torus().kernel(X, Y, t, kappa)

    choices = [
        *[(DuchonSpline(m, s), duchon, m - 1)] * 2,
        (TensionSpline(m, 10 ** rng.uniform(-4, 4) / scale), None, m - 1),
        (KernelSpline(Gaussian(), length_scale=length), gp.RBF(length / np.sqrt(2)), 0),
        (KernelSpline(Matern(1.2), length_scale=length), gp.Matern(length, nu=1.2), 0),
        (KernelSpline(Multiquadric(), length_scale=length), multiquadric, 0),
        (ManifoldSpline("torus", t, kappa=kappa, fit_intercept=True), torus, 0),
    ]
    if dim > 1:
        choices.append((VectorSpline(m, 10 ** rng.uniform(-8, 8), s=s), None, m - 1))
    spline, kernel, degree = choices[rng.integers(len(choices))]
    spline.set_params(solver=str(rng.choice(EXACT)))
    return Case(spline, kernel, degree, scale * (X + offset), y * 10 ** rng.uniform(-6, 6))


class Direct:
    """The fits of one case, in an orthonormal basis Z of the contrasts."""

    def __init__(self, case):
        X = case.X
        self.case, center, size = case, X.mean(axis=0), np.ptp(X) or 1.0
        self.T = X + 0.1 * (np.roll(X, 1, axis=0) - X)
        polynomials = PolynomialFeatures(case.degree).fit_transform
        self.P, self.P_new = (polynomials((A - center) / size) for A in (X, self.T))
        self.K, self.Z = case.kernel(X, X), linalg.null_space(self.P.T)
        self.spectrum, vectors = np.linalg.eigh(self.Z.T @ self.K @ self.Z)
        self.Z = self.Z @ vectors

    def is_well_posed(self, smoothing):
        return (
            len(self.spectrum) > 0
            and len(self.spectrum) + self.P.shape[1] == len(self.K)
            and np.linalg.cond(self.P) < 1e5
            and pdist(self.case.X).min() > 3e-3 * np.ptp(self.case.X)
            and np.abs(self.K).max() < WELL_POSED * (self.spectrum.min() + smoothing)
        )

    def predict(self, y, smoothing):
        coef = self.Z @ (self.Z.T @ y / (self.spectrum + smoothing))
        trend = np.linalg.lstsq(self.P, y - self.K @ coef - smoothing * coef, rcond=None)[0]
        return self.case.kernel(self.T, self.case.X) @ coef + self.P_new @ trend

    def score(self, criterion, y, smoothing):
        shifted, squares = self.spectrum + smoothing, (self.Z.T @ y) ** 2
        if criterion == "reml":
            return np.log(np.sum(squares / shifted)) + np.log(shifted).mean()
        return np.log(np.sum(squares / shifted**2) / np.sum(1 / shifted) ** 2)


def fit_or_admit(case):
    """Whether the fit claims to be accurate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SplineWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            case.spline.fit(case.X, case.y)
        except ValueError as error:
            assert "smoothing" in str(error) or "tau must be" in str(error)
            return False
    return not any(issubclass(w.category, AccuracyWarning | ConvergenceWarning) for w in caught)


def test_interpolation_is_right_or_says_so():
    tally = Counter()
    for seed in range(N_PROBLEMS):
        spline, kernel, _, X, y = case = random_case(seed)
        spline.set_params(smoothing=0)
        claimed, size = fit_or_admit(case), np.abs(y).max()
        tally["refused"] += not claimed
        if claimed:
            assert np.abs(spline.predict(X) - y).max() <= 2e-6 * size, seed
        if kernel and (direct := Direct(case)).is_well_posed(0):
            assert claimed, seed
            expected = np.column_stack([direct.predict(column, 0) for column in y.T])
            error = np.abs(spline.predict(direct.T) - expected).max()
            assert error <= 2e-6 * max(size, np.abs(expected).max()), seed
            tally["compared"] += 1
    # A fifth of the layouts are all but coincident pairs, and a few kernels are all but flat.
    assert tally["refused"] <= 0.3 * N_PROBLEMS
    assert tally["compared"] >= 0.25 * N_PROBLEMS


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_smoothing_is_right_or_says_so(criterion):
    tally = Counter()
    for seed in range(N_PROBLEMS):
        spline, kernel, _, X, y = case = random_case(seed)
        spline.set_params(smoothing=criterion)
        if not fit_or_admit(case):
            tally["refused"] += 1
            continue
        # The constants are never penalised, so residuals sum to zero and shrink the data.
        residuals, size = y - spline.predict(X), np.abs(y).max()
        assert np.abs(residuals.mean(axis=0)).max() <= 2e-6 * size, seed
        assert np.linalg.norm(residuals) <= np.linalg.norm(y - y.mean(axis=0)) + 2e-5 * size, seed
        chosen, values = np.ravel(spline.smoothing_)[0], y[:, 0]
        if kernel and (direct := Direct(case)).is_well_posed(chosen):
            expected = direct.predict(values, chosen)
            error = np.abs(spline.predict(direct.T)[:, 0] - expected).max()
            assert error <= 2e-6 * max(size, np.abs(expected).max()), seed
            rivals = np.abs(direct.K).max() * np.geomspace(1 / WELL_POSED, 1e4, 50)
            best = min(direct.score(criterion, values, x) for x in rivals)
            assert direct.score(criterion, values, chosen) <= best + 1e-4, seed
            tally["compared"] += 1
    assert tally["refused"] <= 0.1 * N_PROBLEMS
    assert tally["compared"] >= 0.25 * N_PROBLEMS
