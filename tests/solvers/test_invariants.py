"""What must hold for every registered solver, over every option of a fit and every result.

For each solver and option, either solvers/_refusals.py declares a refusal and exactly that refusal
is seen, or that very solver fits and agrees with another. The same goes for each result. The cases
say for themselves which entries of the table they ask for, so its conditions are tested too.
"""

import importlib.util
import itertools
import pickle
import re
import warnings
from functools import cache

import numpy as np
import pytest
from helpers import assert_close, central_differences, direct_fit, flow, grid, smooth
from scipy.interpolate import CubicSpline
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from skspline import (
    AdditiveSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
)
from skspline import functionals as fn
from skspline.exceptions import SplineWarning
from skspline.kernels import Matern
from skspline.solvers._refusals import OPTIONS, RESULTS
from skspline.solvers._registry import SOLVERS

needs_dask = pytest.mark.skipif(not importlib.util.find_spec("dask"), reason="Dask is absent")
EVERY_SOLVER = [
    pytest.param(name, marks=[needs_dask] * solver.is_distributed)
    for name, solver in SOLVERS.items()
]


def usual_dimension(solver):
    return 1 if solver in OPTIONS["not_markov"].reasons else 2


def duchon(solver, s=0.0, **parameters):
    """Return a Duchon spline, as the one term of a sum if the solver takes nothing else."""
    if solver not in OPTIONS["single"].reasons:
        return DuchonSpline(s=s, solver=solver, **parameters)
    parameters.pop("n_knots", None)
    return AdditiveSpline([("all", DuchonSpline(s=s), slice(None))], solver=solver, **parameters)


@pytest.mark.parametrize("n", [5, 60, 1600])
@pytest.mark.parametrize("solver", EVERY_SOLVER)
class TestInvariants:
    @pytest.fixture
    def spline(self, solver):
        return duchon(solver, smoothing=0.01, n_knots=40)

    @pytest.fixture
    def dim(self, solver):
        return usual_dimension(solver)

    def test_reproduces_the_trend(self, spline, n, dim, rng):
        X, T = rng.random((n, dim)), 9 * rng.random((9, dim))
        assert_close(spline.fit(X, 1 + X @ [2, 3][:dim]).predict(T), 1 + T @ [2, 3][:dim])

    def test_linear_in_the_data(self, spline, n, dim, rng):
        X, y = rng.random((n, dim)), rng.standard_normal((n, 2))
        both = spline if get_tags(spline).target_tags.multi_output else MultiOutputRegressor(spline)
        assert_close(spline.fit(X, y @ [1, 2]).predict(X), both.fit(X, y).predict(X) @ [1, 2], 1e-5)

    def test_weights_equal_repeated_rows(self, spline, n, dim, rng):
        X, y, counts = (
            rng.random((n, dim)),
            rng.standard_normal(n),
            np.r_[0, rng.integers(1, 4, n - 1)],
        )
        spline.set_params(smoothing="reml")
        expected = spline.fit(X, y, counts).predict(X)
        assert_close(
            spline.fit(np.repeat(X, counts, axis=0), np.repeat(y, counts)).predict(X), expected
        )

    def test_residuals_balance_the_penalty(self, spline, n, dim, rng):
        """At the minimum, r . f = smoothing * |f|^2; the kernel is 12 or 8 pi Green's functions."""
        X, y = rng.random((n, dim)), rng.standard_normal(n)
        fitted = spline.fit(X, y).predict(X)
        penalty = 0.01 * spline.seminorm_**2 / {1: 12, 2: 8 * np.pi}[dim]
        # On many rows the tiled solver estimates its statistics from blocks.
        is_estimate = SOLVERS[spline.solver].is_distributed and n > 1000
        assert_close((y - fitted) @ fitted, penalty, 0.03 if is_estimate else 1e-4)

    def test_reproducible_on_any_threads(self, spline, n, dim, rng):
        X, y = rng.random((n, dim)), rng.standard_normal(n)
        one, again, two = (
            clone(spline).set_params(n_jobs=j).fit(X, y).predict(X) for j in (1, 1, 2)
        )
        assert (one == again).all()
        assert_close(one, two, 1e-6)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_every_result_equals_a_direct_solve(solver, rng):
    """With a knot at every site, or with a single tile, an approximate solver is exact too."""
    dim = usual_dimension(solver)
    X, T, w = rng.random((40, dim)), rng.random((6, dim)), rng.uniform(0.5, 2, 40)
    y = smooth(X) + 0.1 * rng.standard_normal(40)
    fitted = duchon(solver, (dim - 1) / 2, smoothing=0.01, tol=1e-10).fit(X, y, w)
    spline, direct = pickle.loads(pickle.dumps(fitted)), direct_fit(X, y, T, 3, 2, 0.01 / w)
    assert spline.solver_ == solver
    assert_close(spline.predict(T), direct.mean, 1e-8)
    # The tiled solver interpolates its statistics between bins of eigenvalues.
    is_binned = SOLVERS[solver].is_distributed
    expected = [direct.mean, np.diag(direct.cov) ** 0.5]
    assert_close(spline.predict(T, return_std=True), expected, 1e-4 if is_binned else 1e-8)
    assert_close(spline.edf_, direct.edf, 1e-4 if is_binned else 1e-8)
    if solver not in RESULTS["covariance"].messages:
        assert_close(spline.predict(T, return_cov=True)[1], direct.cov, 1e-7)
        assert_close(np.cov(spline.sample_y(T, 40000)), direct.cov, 0.03)
    if solver not in RESULTS["loo_residuals"].messages:
        assert_close(spline.loo_residuals_, direct.left_out, 1e-7)
    if solver not in RESULTS["curve"].messages:
        smoothing, score = spline.smoothing_curve("loo")
        middle = len(score) // 2
        left_out = direct_fit(X, y, T, 3, 2, smoothing[middle] / w).left_out
        assert_close(score[middle], np.mean(w * left_out**2), 1e-3)


# Each option is listed with the entries of the table that it asks for.
ASKS = {
    "plain": "",
    "weights": "",
    "targets": "",
    "reml": "",
    "gcv": "",
    "loo": "loo",
    "interpolation": "interpolation",
    "covariates": "",
    "noise": "",
    "varying": "varying",
    "huber": "robust",
    "cauchy": "robust",
    "gamma": "link",
    "bounds": "constraints",
    "monotonic": "constraints",
    "between": "constraints",
    "wide": "constraints wide_limits",
    "gradients": "functionals",
    "integrals": "functionals",
    "dask": "dask",
    "line": "",
    "tension": "",
    "rough": "not_markov",
    "plane": "not_markov",
    "space": "not_markov",
    "hyperspace": "not_markov many_dimensions",
    "torus": "not_markov not_radial",
    "sphere": "not_markov",
    "caps": "not_markov caps functionals",
    "vector": "not_markov vector",
    "tangent": "not_markov vector",
    "sum": "not_markov sum",
}
PAIRS_ASK = {
    "vector_covariates": {"vector", "covariates"},
    "interpolation_covariates": {"interpolation", "covariates"},
}
DIMENSIONS = {"line": 1, "tension": 1, "space": 3, "hyperspace": 4} | dict.fromkeys(
    ["plane", "torus", "sphere", "caps", "vector", "tangent", "sum"], 2
)
MAIN = "weights targets reml interpolation covariates noise huber bounds gradients vector dask"
# These pairs have no meaning, or are refused as the data are read, whichever the solver.
UNREADABLE = [
    {"interpolation", "reml"},
    {"interpolation", "noise"},
    {"interpolation", "huber"},
    {"vector", "targets"},
    {"vector", "bounds"},
    {"dask", "huber"},
    {"dask", "gradients"},
]
WITH_SUMS = """weights reml gcv loo interpolation covariates noise huber cauchy gamma bounds
monotonic between wide gradients integrals"""
GRADIENT_WEIGHT = 0.02
CASES = [
    *ASKS,
    *(f"gamma+{option}" for option in ("weights", "reml", "gcv", "covariates", "bounds", "sphere")),
    *(f"sum+{option}" for option in WITH_SUMS.split()),
    *("+".join(two) for two in itertools.combinations(MAIN.split(), 2) if {*two} not in UNREADABLE),
]


class Case:
    """A small problem with some options. It has the dimension `dim`, unless they fix another."""

    def __init__(self, name, dim):
        self.options = options = set(name.split("+"))
        self.asks = {key for option in options for key in ASKS[option].split()}
        self.asks |= {key for key, pair in PAIRS_ASK.items() if pair <= options}
        self.asks |= {"single"} if "sum" not in options else set()
        self.dim = dim = max(DIMENSIONS.get(option, 0) for option in options) or dim
        self.is_curved = bool(options & {"torus", "sphere", "caps", "tangent"})
        self.is_field = "vector" in self.asks
        rng, n = np.random.default_rng(0), 40
        points = rng.random((n + 5, dim))
        if dim == 1:  # Close sites on a line would make interpolation ill-conditioned.
            points[:n] = (rng.permutation(n)[:, None] + 0.5 + 0.5 * points[:n]) / (n + 1)
        X = (points - 0.5) * [340, 160] if self.is_curved and "torus" not in options else points
        self.function = flow if self.is_field else smooth
        y = self.function(points)
        if "covariates" in options:
            X = np.column_stack([X, rng.standard_normal(n + 5)])
            y = (y.T + 0.1 * X[:, -1]).T
        if "interpolation" not in options:
            y = y + 0.1 * rng.standard_normal(y.shape)
        if "robust" in self.asks:
            y[:2] += 3
        if "link" in self.asks:
            y = np.exp(y)
        self.X, self.T, self.y = X[:n], X[n:], y[:n]
        self.weights = rng.uniform(0.5, 2, n) if "weights" in options else None
        self.ceiling = self.y.max() if "interpolation" in options else np.sort(self.y[2:], None)[-3]
        if "targets" in options:
            self.y = np.column_stack([self.y, self.y - np.cos(4 * points[:n, 0]) - 1])

    def estimator(self, solver):
        options = self.options
        parameters = {"smoothing": 0.01, "solver": solver}
        changes = {
            "interpolation": {"smoothing": 0},
            "covariates": {"covariates": [self.dim]},
            "noise": {"noise_std": 0.1},
            "varying": {"noise_std": "varying"},
            "bounds": {"bounds": (None, self.ceiling)},
            "monotonic": {"monotonic_cst": [-1] + [0] * (self.dim - 1)},
            "rough": {"s": 0.25},
            **{criterion: {"smoothing": criterion} for criterion in ("reml", "gcv", "loo")},
            **{loss: {"loss": loss} for loss in ("huber", "cauchy", "gamma")},
        }
        for option in options:
            parameters |= changes.get(option, {})
        if "sum" in options:
            ridges = KernelSpline(Matern(2.5), length_scale=0.5)
            terms = [("surface", DuchonSpline(s=0.5), [0, 1]), ("ridges", ridges, 1)]
            return AdditiveSpline(terms, **parameters)
        if self.is_field:
            if "tangent" in options:
                return SphereVectorSpline(**parameters)
            return VectorSpline(m=3 if "gradients" in options else 2, **parameters)
        if self.is_curved:
            return ManifoldSpline("torus" if "torus" in options else "sphere", **parameters)
        if "tension" in options:
            return TensionSpline(tau=3.0, **parameters)
        if "gradients" in options and self.dim > 1:
            parameters["s"] = 0.5
        return DuchonSpline(**parameters)

    def fit(self, solver, in_memory=False):
        spline, X, y, options = self.estimator(solver), self.X, self.y, self.options
        if "between" in options:
            extra = fn.Value(self.T[:2]), fn.Between(smooth(self.T[:2]) + 0.3, None)
        elif "wide" in options:
            means = fn.BoxIntegral(self.T[:2] / 2, self.T[:2] / 2 + 0.2, average=True, order=3)
            extra = means, fn.Between(smooth(self.T[:2] / 2 + 0.1) + 0.1, None)
        elif "integrals" in options:
            extra = (
                fn.BoxIntegral(self.T / 2, self.T / 2 + 0.2, average=True, order=3),
                smooth(self.T / 2),
            )
        elif "caps" in options:
            extra = fn.Cap(self.T, 20, average=True), np.linspace(0, 1, len(self.T))
        elif "gradients" in options:
            return spline.fit(X, y, self.weights, self._gradients(), GRADIENT_WEIGHT)
        else:
            if "dask" in options and not in_memory:
                X = pytest.importorskip("dask.array").from_array(X, chunks=(25, -1))
            return spline.fit(X, y, self.weights)
        return spline.fit_functionals([(fn.Value(X), y), extra])

    def _gradients(self):
        """Return the slopes of the function at a few rows, and NaN elsewhere."""
        out = np.full((*self.y.shape, self.X.shape[1]), np.nan)
        rows = np.argsort(smooth(self.X[:, : self.dim]))[:5]
        slopes = central_differences(self.function, self.X[rows, : self.dim])
        out[rows, ..., : self.dim] = slopes[:, None] if "targets" in self.options else slopes
        return out

    def _balance(self, spline):
        """Return r . f over the penalty, which at a minimum depends on the kernel alone."""
        values, slopes = spline.predict(self.X), spline.gradient(self.X)
        products = (self.y - values) * values
        products += GRADIENT_WEIGHT * np.nansum((self._gradients() - slopes) * slopes, axis=-1)
        total = (np.ones(len(values)) if self.weights is None else self.weights) @ products
        return (total.sum() if self.is_field else total) / (spline.smoothing_ * spline.seminorm_**2)

    def check_promises(self, spline):
        """Check what an option promises, which two solvers could fail to deliver alike."""
        fitted, options = spline.predict(self.X), self.options
        if "interpolation" in options:
            assert_close(fitted, self.y, 1e-6)
        if "bounds" in options:
            assert fitted.max() <= self.ceiling + 1e-3
        if "monotonic" in options:
            assert spline.gradient(self.X)[:, 0].max() <= 1e-2
        if "between" in options:
            assert (spline.predict(self.T[:2]) >= smooth(self.T[:2]) + 0.3 - 1e-6).all()
        if "robust" in self.asks:
            assert spline.robust_weights_[:2].max() < np.median(spline.robust_weights_)

    def refusal(self, solver):
        """Return the reason that the table gives for this case, if any."""
        reasons = (
            option.reasons.get(solver) for key, option in OPTIONS.items() if key in self.asks
        )
        return next(filter(None, reasons), None)

    def results(self):
        """Yield each result's name, the entries of the table that it asks for, and a getter."""
        T, options = self.T, self.options
        dask, robust = ("dask" in self.asks), bool({"robust", "link"} & self.asks)
        yield "mean", [], lambda s: s.predict(T)
        if "tangent" not in options:
            yield "gradient", [], lambda s: s.gradient(T)
        yield "smoothing", [], lambda s: s.smoothing_
        yield "noise", [], lambda s: s.noise_std_
        yield "seminorm", [], lambda s: s.seminorm_
        yield "edf", ["edf"], lambda s: s.edf_
        yield "std", ["std"], lambda s: s.predict(T, return_std=True)[1]
        yield "covariance", ["covariance"], lambda s: s.predict(T, return_cov=True)[1]
        yield "draws", ["covariance"], lambda s: spread_of_draws(s, T)
        yield "left out", ["loo_residuals", *["loo_residuals_dask"] * dask], left_out
        curve = ["curve", *["curve_robust"] * robust]
        yield "gcv curve", curve, lambda s: curve_near(s, "gcv")
        yield "loo curve", [*curve, *["loo_curve_dask"] * dask], lambda s: curve_near(s, "loo")
        if not {"constraints", "link"} & self.asks:  # No solver bounds the error of such a fit.
            yield "power", ["error_bound"], lambda s: s.power_function(T)
        if "covariates" in options:
            yield "slope", [], lambda s: s.covariate_coef_
            yield "slope's std", [], lambda s: s.covariate_std_
        elif not self.is_curved and "link" not in self.asks:
            box = fn.BoxIntegral(T[:2] / 2, T[:2] / 2 + 0.3, order=3)
            yield "integral", [], lambda s: s.apply(box)
            yield "integral's std", ["integral_std"], lambda s: s.apply(box, return_std=True)[1]
        if "gradients" in options and not options & {"interpolation", "huber", "bounds"}:
            yield "balance", [], self._balance
        if self.is_field and "covariates" not in options:
            yield "A Helmholtz part", ["parts"], lambda s: s.helmholtz(T)
        if "sphere" in options:
            yield "cap", ["closed_form"], lambda s: s.apply(fn.Cap(T, 30))
            yield (
                "spectral_coefficients",
                ["parts"],
                lambda s: s.spectral_coefficients(9).coefficients,
            )


def spread_of_draws(spline, T):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Draws scatter about the constrained fit")
        return spline.sample_y(T, 4000).std(axis=-1)


def left_out(spline):
    return spline.loo_residuals_


def curve_near(spline, criterion):
    """Return the log scores at two smoothings. Each solver has a grid of its own."""
    smoothing, scores = spline.smoothing_curve(criterion)
    logs = np.log(scores).reshape(len(scores), -1)
    return np.exp(CubicSpline(np.log(smoothing), logs)(np.log([0.01, 0.1])))


@cache
def reference_results(name, dim, solver):
    """Return the results of an exact fit in memory, or None for each that it refuses."""
    case = Case(name, dim)
    spline = case.fit(solver, in_memory=True)
    assert spline.solver_ == solver
    return {
        result: None if "curve_robust" in keys else get(spline)
        for result, keys, get in case.results()
        if result != "power" or SOLVERS[solver].is_exact
    }


def tolerance(case, solver, result):
    """Return the relative difference that is allowed between a solver and its reference."""
    if case.options & {"gradients", "caps"} and solver == "lowrank" and result != "balance":
        # Its knots carry values only, so it approximates; "balance" holds it to its own minimum.
        return 0.1 if result == "mean" else 0.5
    if result == "draws":
        return 0.1
    # Curves are interpolated, and searches, constraints and quadratures stop early.
    is_searched = case.asks & {"loo", "constraints", "functionals"} or "curve" in result
    return 2e-3 if is_searched else 1e-4


def assert_agree(result, found, expected, tol):
    try:
        assert_close(found, expected, tol)
    except AssertionError as error:
        raise AssertionError(f"{result}: {error}") from None


@pytest.mark.parametrize("solver", EVERY_SOLVER)
@pytest.mark.parametrize("name", CASES)
def test_each_option_is_refused_as_declared_or_fitted_correctly(name, solver):
    case = Case(name, dim := usual_dimension(solver))
    if reason := case.refusal(solver):
        message = re.escape(f"The {solver} solver does not apply: {reason}.")
        if SOLVERS[solver].is_exact and "dask" not in case.asks:
            # The warning, which precedes the other solver's fit, is raised as an error here.
            with pytest.raises(SplineWarning, match=rf"^{message} Using the \w+ solver"):
                case.fit(solver)
        else:
            with pytest.raises(ValueError, match=f"^{message}"):
                case.fit(solver)
        return
    fitted = case.fit(solver)
    spline = pickle.loads(pickle.dumps(fitted))
    assert spline.solver_ == solver
    # The dense solver is the reference of the others, and is itself held to one of them. It
    # alone chooses a sum's smoothing by leave-one-out, and is then held to its pickle.
    in_memory = Case(name.replace("dask", "plain"), dim)
    others = [s for s in ("dense", "iterative", "lowrank") if not in_memory.refusal(s)]
    expected = reference_results(name, dim, next((s for s in others if s != solver), solver))
    for result, keys, get in case.results():
        messages = [
            RESULTS[key].messages[solver] for key in keys if solver in RESULTS[key].messages
        ]
        if messages:
            with pytest.raises(ValueError, match=f"^{re.escape(messages[0].format(what=result))}$"):
                get(spline)
        elif result in expected:
            assert_agree(result, get(spline), expected[result], tolerance(case, solver, result))
    case.check_promises(spline)


def test_a_quasi_interpolant_refuses_as_declared():
    X = grid(*[np.linspace(0, 1, 25)] * 2)
    spline = VectorSpline().quasi_interpolate(X, flow(X))
    for _, keys, get in Case("vector", 2).results():
        if keys and "quasi" in RESULTS[keys[0]].messages:
            with pytest.raises(ValueError, match=re.escape(RESULTS[keys[0]].messages["quasi"])):
                get(spline)
        elif keys:
            assert np.isfinite(get(spline)).all()


def test_the_cases_cover_the_table():
    cases = [Case(name, 2) for name in CASES]
    assert {key for case in cases for key in case.asks} == set(OPTIONS)
    assert {key for case in cases for _, keys, _ in case.results() for key in keys} == set(RESULTS)
    named = [option.reasons for option in OPTIONS.values()]
    named += [result.messages for result in RESULTS.values()]
    assert set().union(*named) <= {*SOLVERS, "quasi"}
