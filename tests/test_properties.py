"""Whatever the sites, scales and parameters, a fit meets its equations or says it does not."""

import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from skspline import DuchonSpline, KernelSpline, ManifoldSpline, TensionSpline, VectorSpline
from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.kernels import Gaussian, Matern, Multiquadric

seeded = settings(max_examples=150, deadline=None, derandomize=True, database=None)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda x: 10.0**x)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n, dim, m = draw(st.integers(1, 45)), draw(st.integers(1, 4)), draw(st.integers(1, 4))
    X = rng.random((n, dim))
    layout = draw(st.sampled_from(["uniform", "lattice", "line", "pairs"]))
    if layout == "lattice":
        X = np.unique(np.round(4 * X), axis=0) / 4
    elif layout == "line":
        X = np.outer(X[:, 0], rng.random(dim))
    elif layout == "pairs":
        X = np.vstack([X, X + draw(powers_of_ten(-14, -3))])
    y = rng.standard_normal(X.shape) if draw(st.booleans()) else np.sin(3 * X)
    scale, offset = draw(powers_of_ten(-6, 6)), draw(st.sampled_from([0, 1e3]))
    s = dim / 2 - m * draw(st.floats(0.02, 0.98))
    choices = [
        DuchonSpline(m, s),
        TensionSpline(m, draw(powers_of_ten(-4, 4)) / scale),
        KernelSpline(
            draw(st.sampled_from([Gaussian(), Matern(1.2), Multiquadric()])),
            length_scale=scale * draw(powers_of_ten(-2, 1)),
        ),
        ManifoldSpline("torus", dim / 2 + m / 2, kappa=draw(st.sampled_from([0, 1]))),
    ]
    if dim > 1:
        choices.append(VectorSpline(m, draw(powers_of_ten(-8, 8)), s=s))
    spline = draw(st.sampled_from(choices)).set_params(
        solver=draw(st.sampled_from(["dense", "fast"]))
    )
    return spline, scale * (X + offset), y * draw(powers_of_ten(-6, 6))


def fit_or_admit(spline, X, y):
    """Whether the fit claims to be accurate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SplineWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            spline.fit(X, y)
        except ValueError as error:
            assert "smoothing" in str(error) or "tau must be" in str(error)
            return False
    return not any(issubclass(w.category, AccuracyWarning | ConvergenceWarning) for w in caught)


@seeded
@given(problems())
def test_interpolation_meets_the_data_or_says_so(problem):
    spline, X, y = problem
    if fit_or_admit(spline.set_params(smoothing=0), X, y):
        assert np.abs(spline.predict(X) - y).max() <= 2e-6 * np.abs(y).max()


@seeded
@given(problems(), st.sampled_from(["reml", "gcv"]))
def test_smoothing_meets_the_normal_equations_or_says_so(problem, criterion):
    """The constants are never penalised, so residuals sum to zero and shrink the data."""
    spline, X, y = problem
    if fit_or_admit(spline.set_params(smoothing=criterion), X, y):
        residuals, size = y - spline.predict(X), np.abs(y).max()
        assert np.abs(residuals.mean(axis=0)).max() <= 2e-6 * size
        assert np.linalg.norm(residuals) <= np.linalg.norm(y - y.mean(axis=0)) + 2e-5 * size
