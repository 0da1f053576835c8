"""AdditiveSpline against mgcv, closed forms, and the truth of simulated sums."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SHARED,
    assert_close,
    central_differences,
    grid_mesh,
    rmse,
    to_lonlat,
    unit_vectors,
)
from scipy import optimize, special
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import (
    AdditiveSpline,
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SplineClassifier,
    TensionSpline,
    VectorSpline,
    predict_grid,
)
from skspline.kernels import Matern
from skspline.manifolds import Mesh, Torus


def curves(**options):
    return AdditiveSpline([("a", DuchonSpline(), 0), ("b", DuchonSpline(), 1)], **options)


def true_terms(X):
    return np.column_stack([np.sin(6 * X[:, 0]), 2 * X[:, 1] ** 2])


@pytest.fixture
def data(rng):
    X = rng.random((200, 2))
    return X, true_terms(X).sum(axis=1) + rng.normal(0, 0.2, 200)


def test_matches_mgcv():
    path = SHARED / "reference" / "sums" / "mgcv_sum.json"
    if not path.exists():
        pytest.skip("the shared references are absent")
    case = json.loads(path.read_text())
    terms = [(name, DuchonSpline(), columns) for name, columns in case["columns"].items()]
    model = AdditiveSpline(terms).fit(case["X"], case["y"])
    mean, std = model.predict(case["X_test"], return_std=True)
    assert_close(mean, case["expected"], 0.005)
    assert_close(model.predict_terms(case["X_test"]), case["expected_terms"], 0.005)
    np.testing.assert_allclose(std, case["std"], rtol=0.01)
    assert model.edf_ == pytest.approx(case["edf"], rel=0.05)


class DirectSum:
    """Two cubic splines and a random effect, by the bordered matrix and a general optimiser."""

    def __init__(self, X, y, weights):
        self.X, self.y, self.weights = X, y, weights
        self.trend = np.c_[np.ones(len(X)), X[:, :2]]
        found = optimize.minimize(self.deviance, np.zeros(3), method="Nelder-Mead", tol=1e-4)
        self.ratios = np.exp(found.x)
        self.inverse = np.linalg.inv(self.bordered(self.ratios))
        self.coef = self.inverse[:, : len(y)] @ y
        self.scale = y @ self.coef[: len(y)] / (len(y) - 3)

    @staticmethod
    def kernels(A, B):
        gaps = np.abs(A.T[:, :, None] - B.T[:, None])
        return np.array([gaps[0] ** 3, gaps[1] ** 3, gaps[2] == 0])

    def bordered(self, ratios):
        top = np.tensordot(ratios, self.kernels(self.X, self.X), 1) + np.diag(1 / self.weights)
        return np.block([[top, self.trend], [self.trend.T, np.zeros((3, 3))]])

    def deviance(self, logs):
        matrix, n = self.bordered(np.exp(logs)), len(self.y)
        squares = self.y @ np.linalg.solve(matrix, np.r_[self.y, 0, 0, 0])[:n]
        return (n - 3) * np.log(squares) + np.linalg.slogdet(matrix)[1]

    def term(self, k, T):
        """Return a term less its mean over the rows, with its standard deviation."""
        both, n = np.vstack([T, self.X]), len(self.X)
        contrast = np.c_[np.eye(len(T)), np.full((len(T), n), -1 / n)]
        prior = self.ratios[k] * self.kernels(both, both)[k]
        slopes = np.c_[np.zeros(len(both)), both[:, :2] * (np.arange(2) == k)]
        cross = contrast @ np.c_[prior[:, len(T) :], slopes]
        variance = contrast @ prior @ contrast.T - cross @ self.inverse @ cross.T
        return cross @ self.coef, np.sqrt(self.scale * np.diag(variance))

    def edf(self):
        n = len(self.X)
        each = np.einsum("kij,ij->k", self.kernels(self.X, self.X), self.inverse[:n, :n])
        return self.ratios * each + [1, 1, 0]


def test_every_result_equals_a_direct_solve(rng):
    X, weights = np.c_[rng.random((80, 2)), rng.integers(8, size=80)], rng.uniform(0.5, 2, 80)
    y = true_terms(X).sum(axis=1) + np.sin(5 * X[:, 2]) + rng.normal(0, 0.1 / np.sqrt(weights))
    T = np.c_[1.2 * rng.random((9, 2)), np.arange(9)]  # The last level is new.
    model = AdditiveSpline([*curves().terms, ("level", "random", 2)]).fit(X, y, weights)
    direct, summary = DirectSum(X, y, weights), model.summary()
    expected = np.transpose([direct.term(k, T) for k in range(3)], (1, 2, 0))
    values, std = model.predict_terms(T, return_std=True)
    assert_close(values, expected[0], 2e-3)
    np.testing.assert_allclose(std, expected[1], rtol=0.01)
    assert_close(model.smoothing_ * direct.ratios, np.ones(3), 0.05)
    assert_close(summary.edf, direct.edf(), 0.01)
    assert summary.edf.sum() + 1 == pytest.approx(model.edf_)
    assert model.noise_std_ == pytest.approx(np.sqrt(direct.scale), rel=2e-3)
    assert_close(values.sum(axis=1) + model.intercept_, model.predict(T))
    variances = model.predict_terms(X).var(axis=0)
    assert_close(summary.variance_share, variances / variances.sum())
    assert list(pd.DataFrame(summary).term) == ["a", "b", "level"]
    assert repr(summary).splitlines()[3].split()[:2] == ["level", f"{summary.edf[2]:.1f}"]


@pytest.mark.parametrize(
    "spline",
    [
        DuchonSpline(),
        DuchonSpline(smoothing=0.01, s=0.5),
        TensionSpline(tau="auto"),
        KernelSpline(Matern(1.5), length_scale="auto"),
        ManifoldSpline("torus"),
    ],
    ids=repr,
)
def test_a_sum_of_one_term_is_that_spline(spline, data):
    X, y = data
    alone, model = clone(spline).fit(X, y), AdditiveSpline([("all", spline, [0, 1])]).fit(X, y)
    assert rmse(model.predict(X), alone.predict(X)) < 0.015
    assert model.noise_std_ == pytest.approx(alone.noise_std_, rel=0.02)


def test_linear_terms_are_least_squares(rng):
    X = pd.DataFrame({"x": 1e6 + 1e3 * rng.random(50), "g": rng.choice([*"abc"], 50)})
    design = np.c_[np.ones(50), X.x - 1e6, X.g == "b", X.g == "c"]
    y = design @ [1, 0.002, 1, -1] + rng.normal(size=50)
    coef, (squares,) = np.linalg.lstsq(design, y, rcond=None)[:2]
    errors = np.sqrt(squares / 46 * np.diag(np.linalg.inv(design.T @ design)))
    model = AdditiveSpline([("slope", "linear", "x")], covariates=["g"]).fit(X, y)
    assert_close(model.predict(X), design @ coef, 1e-8)
    assert list(model.covariate_names_) == ["x", "g=a", "g=b", "g=c"]
    np.testing.assert_allclose(model.covariate_coef_[[0, 2, 3]], coef[1:], rtol=1e-7)
    np.testing.assert_allclose(model.covariate_std_[[0, 2, 3]], errors[1:], rtol=1e-6)


def test_a_random_effect_is_the_analysis_of_variance(rng):
    y = rng.normal(size=(12, 1)) + rng.normal(size=(12, 6))
    within, between = y.var(axis=1, ddof=1).mean(), 6 * y.mean(axis=1).var(ddof=1)
    X = pd.DataFrame({"g": np.repeat([*"abcdefghijkl"], 6)})
    model = AdditiveSpline().fit(X, y.ravel())
    shrunk = y.mean() + (1 - within / between) * (y.mean(axis=1) - y.mean())
    assert_close(model.predict(X[::6]), shrunk, 1e-3)
    assert model.predict(pd.DataFrame({"g": ["new", None]})) == pytest.approx([y.mean()] * 2)


def test_the_learned_terms_give_the_same_fit(data):
    terms = [("a", KernelSpline(Matern("auto"), length_scale="auto"), 0), ("b", AutoSpline(), 1)]
    model = AdditiveSpline(terms).fit(*data)
    assert terms[0][1].length_scale == "auto"
    assert_close(
        AdditiveSpline(model.terms_).fit(*data).predict(data[0]), model.predict(data[0]), 1e-5
    )


def test_a_given_smoothing_is_kept_while_the_others_are_learned(data):
    model = curves().set_params(b__smoothing=1e6).fit(*data)
    assert model.smoothing_[1] == pytest.approx(1e6)
    edf = model.summary().edf
    assert edf[0] > 5 and edf[1] == pytest.approx(1, abs=1e-3)


def test_units_and_the_order_of_terms_and_rows_do_not_matter(data):
    X, y = data
    expected, odd = curves().fit(X, y).predict_terms(X), X * [1e-6, 1e9] + [1, 1e10]
    found = AdditiveSpline(curves().terms[::-1]).fit(odd[::-1], 1e-8 * y[::-1]).predict_terms(odd)
    assert_close(1e8 * found[:, ::-1], expected, 2e-3)


def test_a_shared_slope_goes_to_the_linear_term(data):
    X, y = data
    plain = curves().fit(X, y)
    model = AdditiveSpline([*curves().terms, ("slope", "linear", 1)]).fit(X, y)
    assert_close(model.predict(X), plain.predict(X), 1e-3)
    terms = model.predict_terms(X)
    assert_close(terms[:, 1] + terms[:, 2], plain.predict_terms(X)[:, 1], 1e-3)
    assert abs(terms[:, 1] @ X[:, 1]) < 1e-8
    assert model.covariate_coef_ == pytest.approx(np.polyfit(X[:, 1], terms[:, 2], 1)[0])
    std = model.predict_terms([[0, X[:, 1].mean() + 1]], return_std=True)[1]
    assert model.covariate_std_ == pytest.approx(std[0, 2])


def on_circle(rng, n):
    x = 100 * rng.random((n, 1))
    return ManifoldSpline(Torus(7.0)), x, np.sin(2 * np.pi * x[:, 0] / 7)


def on_sphere(rng, n):
    points = unit_vectors(rng, n)
    return ManifoldSpline("sphere"), to_lonlat(points), np.sin(2 * points[:, 0]) + points[:, 2]


def on_mesh(rng, n):
    x = rng.random((n, 2))
    return ManifoldSpline(Mesh(*grid_mesh(12, 12))), x, np.cos(3 * x[:, 0]) * np.cos(3 * x[:, 1])


@pytest.mark.parametrize("n", [300, pytest.param(1600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [on_circle, on_sphere, on_mesh])
def test_a_manifold_can_be_a_term(make, n, rng):
    spline, x, part = make(rng, n)
    X = np.c_[rng.random(n), x]
    truth = np.c_[np.sin(6 * X[:, 0]), part]
    terms = [("curve", DuchonSpline(), 0), ("other", spline, slice(1, None))]
    model = AdditiveSpline(terms).fit(X, truth.sum(axis=1) + rng.normal(0, 0.1, n))
    model = pickle.loads(pickle.dumps(model))
    values, std = model.predict_terms(X[:200], return_std=True)
    errors = values - (truth - truth.mean(axis=0))[:200]
    assert rmse(errors, 0) < 0.1 * np.sqrt(model.edf_ / n)
    assert 0.4 < rmse(errors / std, 0) < 1.4


DRAWS = {
    "huber": lambda rng, f: f + 0.2 * rng.standard_t(2, len(f)),
    "cauchy": lambda rng, f: f + 0.2 * rng.standard_t(1, len(f)),
    "poisson": lambda rng, f: rng.poisson(np.exp(f + 1)),
    "negative_binomial": lambda rng, f: rng.poisson(np.exp(f + 1) * rng.gamma(8, 1 / 8, len(f))),
    "gamma": lambda rng, f: np.exp(f) * rng.gamma(5, 1 / 5, len(f)),
    "tweedie": lambda rng, f: rng.gamma(2 * rng.poisson(3 * np.exp(f / 2)), np.exp(f / 2)),
    "log_loss": lambda rng, f: rng.binomial(1, special.expit(f - 0.5)),
}


@pytest.mark.parametrize("loss", DRAWS)
def test_every_loss_recovers_the_terms_within_their_error_bars(loss, rng):
    X = rng.random((400, 2))
    truth = true_terms(X)
    model = curves(loss=loss).fit(X, DRAWS[loss](rng, truth.sum(axis=1)))
    values, std = model.predict_terms(X, return_std=True)
    errors = values - (truth - truth.mean(axis=0))
    assert rmse(errors, 0) < (0.25 if loss == "log_loss" else 0.09)
    assert 0.4 < rmse(errors / std, 0) < 1.4


@pytest.mark.parametrize("count", [2, 3])
def test_in_a_classifier(count, rng):
    X = rng.random((500, 2))
    scores = np.c_[np.zeros(500), 2 * true_terms(X).sum(axis=1) - 1, 3 * X[:, 0] - 1][:, :count]
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = SplineClassifier(curves()).fit(X, y)
    # A label has a standard deviation of at most a half, of which each edf lets a row's through.
    bound = 0.5 * np.sqrt(np.sum(model.edf_) / 500)
    assert rmse(model.predict_proba(X), special.softmax(scores, axis=1)) < bound
    last = model.estimators_[-1]
    total = last.predict_terms(X).sum(axis=1) + last.intercept_
    assert_close(total, model.decision_function(X).reshape(500, -1)[:, -1], 1e-6)


def test_known_errors_set_the_error_bars(data):
    X, y = data
    known = curves(noise_std=1.0).fit(X, y, np.full(len(y), 1 / 0.2**2))
    assert known.noise_std_ == 1.0
    expected = curves().fit(X, y).predict(X, return_std=True)
    assert_close(known.predict(X, return_std=True)[1], expected[1], 0.1)


@pytest.mark.parametrize("n", [200, pytest.param(3500, marks=pytest.mark.slow)])
def test_a_term_may_be_monotone(n, rng):
    X, T = rng.random((n, 2)), np.linspace([0.01, 0.01], [0.99, 0.99], 200)
    truth = np.c_[np.sin(6 * X[:, 0]), special.expit(40 * (X[:, 1] - 0.5))]
    y = truth.sum(axis=1) + rng.normal(0, 0.2, n)
    free, model = curves().fit(X, y), curves().set_params(b__monotonic_cst=[1]).fit(X, y)
    assert np.diff(free.predict_terms(T)[:, 1]).min() < -1e-3
    assert np.diff(model.predict_terms(T)[:, 1]).min() > -1e-4
    assert rmse(model.predict(X), truth.sum(axis=1)) < rmse(free.predict(X), truth.sum(axis=1))
    assert_close(model.predict_terms(T).sum(axis=1) + model.intercept_, model.predict(T), 1e-5)


def test_the_gradient_of_a_sphere_and_a_slope_is_per_degree(rng):
    spline, X, part = on_sphere(rng, 100)
    model = AdditiveSpline([("globe", spline, [0, 1]), ("latitude", "linear", 1)])
    model.fit(X, part + X[:, 1] / 20 + rng.normal(0, 0.1, 100))
    assert_close(model.gradient(X[:9] / 2), central_differences(model.predict, X[:9] / 2), 1e-4)


def test_new_labels_are_as_independent_as_new_numbers(rng):
    groups, y = np.arange(60) % 12, rng.normal(size=12)[np.arange(60) % 12] + rng.random(60)
    each = []
    for label in (int, "g{}".format):
        X, T = (pd.DataFrame({"g": [*map(label, own)]}) for own in (groups, [20, 21, 20, 3]))
        model = AdditiveSpline([("level", "random", "g")]).fit(X, y)
        each.append(model.predict(T, return_cov=True)[1])
    assert_close(*each, 1e-6)
    assert each[1][0, 1] < 0.1 * each[1][0, 2]


def test_exact_data_are_followed(rng):
    X, T = rng.random((300, 2)), 0.1 + 0.8 * rng.random((50, 2))
    model = curves().fit(X, true_terms(X).sum(axis=1))
    assert_close(model.predict(T), true_terms(T).sum(axis=1), 1e-4)
    assert_close(model.gradient(T), central_differences(model.predict, T), 1e-4)


def test_frames_with_dates_strings_and_unused_columns(rng):
    days = np.arange(400)
    X = pd.DataFrame(
        {
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "shop": rng.choice([*"abcdef"], 400),
            "note": [None, "ignored"] * 200,
        }
    )
    truth = days / 200 + np.cos(2 * np.pi * days / 7) + (X.shop < "c")
    week = ManifoldSpline(Torus(7 * 86400.0))
    terms = [("trend", DuchonSpline(), "date"), ("week", week, "date"), ("shop", "random", "shop")]
    model = AdditiveSpline(terms).fit(X[:350], truth[:350] + rng.normal(0, 0.1, 350))
    assert rmse(model.predict(X[350:]), truth[350:]) < 0.05


def test_searches_pipelines_grids_and_dask(data):
    X, y = data
    grid = {"additivespline__a__m": [1, 2], "additivespline__b": ["linear", DuchonSpline()]}
    search = GridSearchCV(make_pipeline(StandardScaler(), curves()), grid, cv=2).fit(X, y)
    assert search.best_params_["additivespline__b"] != "linear"
    assert len(set(search.cv_results_["mean_test_score"])) == 4
    model = curves().fit(X, y)
    (raster,) = predict_grid(model, shape=5).data_vars.values()
    assert_close(raster.values.ravel()[[0, -1]], model.predict([X.min(axis=0), X.max(axis=0)]))
    lazy = model.predict(pytest.importorskip("dask.array").from_array(X, chunks=(150, -1)))
    assert_close(lazy.compute(), model.predict(X))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([DuchonSpline()], "terms must be a list of"),
        ([("a", "linear", 0), ("a", "linear", 1)], "The name 'a' cannot serve"),
        ([("loss", "linear", 0)], "The name 'loss' cannot serve"),
        ([("a", "cubic", 0)], "must be a scalar spline"),
        ([("a", VectorSpline(), [0, 1])], "must be a scalar spline"),
        ([("a", DuchonSpline(), [0, 0])], "each only once"),
        ([("a", DuchonSpline(), 2)], "The columns of the term 'a'"),
        ([("a", DuchonSpline(loss="huber"), 0)], "sets loss, which belongs to the whole model"),
        ([("a", DuchonSpline(smoothing="gcv"), 0)], "applies to all terms or to none"),
    ],
)
def test_wrong_terms_are_named_and_leave_no_fit(terms, message, data):
    model = curves().fit(*data).set_params(terms=terms)
    with pytest.raises(ValueError, match=message):
        model.fit(*data)
    assert not [name for name in vars(model) if name.endswith("_")]


def test_several_targets_are_refused(data):
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        curves().fit(data[0], np.c_[data[1], data[1]])
