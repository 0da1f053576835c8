"""SplineClassifier: its probabilities, labels and weights, and its place in grids and pipelines."""

import pickle

import glm
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, grid_mesh, rmse
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_sample_weight_equivalence_on_dense_data

from skspline import AutoSpline, DuchonSpline, ManifoldSpline, SplineClassifier, predict_grid
from skspline.manifolds import Mesh


def truth(X, count):
    scores = np.c_[0 * X[:, 0], 2 * np.sin(5 * X[:, 0]), 4 * X[:, -1] - 2]
    return special.softmax(scores[:, :count], axis=1)


def simulate(rng, n, count, dim=2):
    X = rng.random((n, dim))
    return X, (rng.random((n, 1)) > truth(X, count).cumsum(axis=1)).sum(axis=1)


def duchon(**parameters):
    return SplineClassifier(DuchonSpline(**parameters))


@pytest.mark.parametrize("count", [2, 3])
def test_a_stiff_spline_is_logistic_or_multinomial_regression(count, rng):
    (X, y), w = simulate(rng, 200, count), rng.uniform(0.5, 2, 200)
    expected = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10).fit(X, y, w)
    model = duchon(smoothing=1e8).fit(X, y, w)
    assert_close(model.predict_proba(X), expected.predict_proba(X), 1e-3)


def test_three_classes_minimise_the_penalised_multinomial_deviance(rng):
    X = np.linspace(0, 1, 30)[:, None]
    y = np.where(np.arange(30) % 2, np.arange(30) // 10, np.arange(30) % 3)
    values, vectors = np.linalg.eigh(0.05 * glm.cubic_penalty(X))
    basis, ridge = vectors / np.sqrt(values + 1), (values / (values + 1))[:, None]

    def objective(x):
        coef = x.reshape(30, 3)
        logs = special.log_softmax(basis @ coef, axis=1)
        slope = basis.T @ (np.exp(logs) - np.eye(3)[y]) + ridge * coef
        return np.sum(ridge * coef**2) / 2 - logs[np.arange(30), y].sum(), slope.ravel()

    best = optimize.minimize(objective, np.zeros(90), jac=True, tol=1e-9).x.reshape(30, 3)
    model = duchon(smoothing=0.05, tol=1e-10).fit(X, y)
    assert_close(model.predict_proba(X), special.softmax(basis @ best, axis=1), 1e-4)
    assert_close(special.softmax(model.decision_function(X), axis=1), model.predict_proba(X))


@pytest.mark.parametrize(
    ("estimator", "n", "count", "dim", "error"),
    [(DuchonSpline(), 900, 3, 2, 0.06), (None, 900, 2, 2, 0.06), (None, 150, 3, 4, 0.13)],
)
def test_probabilities_are_calibrated(estimator, n, count, dim, error, rng):
    model = pickle.loads(
        pickle.dumps(SplineClassifier(estimator).fit(*simulate(rng, n, count, dim)))
    )
    T = rng.random((2000, dim))
    (found, std), expected = model.predict_proba(T, return_std=True), truth(T, count)
    assert rmse(found, expected) < error
    assert 0.85 < np.polyfit(found.ravel(), expected.ravel(), 1)[0] < 1.15
    assert np.mean(np.abs(found - expected) < 2 * std) > 0.8
    assert_close(np.exp(model.predict_log_proba(T)), found)


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["oak", "ash", "elm"]),
        np.array([7, -1, 2**60], dtype=object),
        pd.Categorical(["b", "c", "a"], categories=[*"cbaz"]),
        pd.to_datetime(["2021", "2020", "2022"]),
    ],
    ids=["text", "objects", "categories", "dates"],
)
def test_any_labels_in_any_order(labels, rng):
    X, y = simulate(rng, 90, 3)
    model, plain = duchon().fit(X, labels[y]), duchon().fit(X, y)
    order = np.argsort(np.asarray(labels))
    assert (model.classes_ == np.asarray(labels)[order]).all()
    assert_close(model.predict_proba(X), plain.predict_proba(X)[:, order], 2e-3)
    assert np.mean(model.predict(X) == np.asarray(labels)[plain.predict(X)]) > 0.98


@pytest.mark.parametrize("estimator", [DuchonSpline(), AutoSpline(kind="map")], ids=repr)
@pytest.mark.parametrize(
    "rule",
    [
        lambda X: X.sum(axis=1) > 1,
        lambda X: np.hypot(*(X - 0.5).T) < 0.3,
        lambda X: np.digitize(X[:, 0], [0.3, 0.6]),
    ],
    ids=["line", "circle", "stripes"],
)
def test_separable_classes(estimator, rule, rng):
    X, T = rng.random((150, 2)), rng.random((1000, 2))
    model = SplineClassifier(estimator).fit(X, rule(X))
    scores, std = model.decision_function(T, return_std=True)
    assert np.abs(scores).max() < 100
    assert np.isfinite(std).all()
    assert log_loss(rule(T), model.predict_proba(T)) < 0.15


@pytest.mark.parametrize("estimator", [DuchonSpline(), AutoSpline(kind="table")], ids=repr)
def test_a_class_of_three_rows_stays_rare(estimator, rng):
    X, T = rng.random((200, 2)), rng.random((1000, 2))
    rare = SplineClassifier(estimator).fit(X, np.arange(200) < 3).predict_proba(T)[:, 1]
    assert 0.01 < rare.mean() < 0.025
    assert rare.max() < 0.3


@pytest.mark.parametrize("class_weight", ["balanced", {1: 9}])
def test_class_weights_shift_the_odds_without_overfitting(class_weight, rng):
    X = rng.random((600, 2))
    f = 1.5 * np.sin(5 * X[:, 0]) - 2.5
    y = glm.draw("log_loss", f, rng).astype(int)
    weights = compute_sample_weight(class_weight, y)
    model = duchon().set_params(class_weight=class_weight).fit(X, y)
    assert rmse(model.decision_function(X), f + np.log(weights.max() / weights.min())) < 0.6
    assert model.edf_ < 20
    assert_close(duchon().fit(X, y, weights).predict_proba(X), model.predict_proba(X))


def test_the_scale_of_weights_that_are_not_frequencies_does_not_matter(rng):
    (X, y), w = simulate(rng, 200, 2), rng.uniform(0.5, 2, 200)
    expected = duchon().fit(X, y, w).predict_proba(X)
    assert_close(duchon().fit(X, y, w / w.sum()).predict_proba(X), expected, 1e-3)


def test_whole_weights_and_copies_of_single_outcomes_are_not_trials(rng):
    X, y = simulate(rng, 200, 2)
    expected = duchon().fit(X, y).predict_proba(X)
    assert_close(duchon().fit(X, y, np.full(200, 5)).predict_proba(X), expected, 1e-3)
    assert_close(duchon().fit(np.r_[X, X], np.r_[y, y]).predict_proba(X), expected, 1e-3)
    assert rmse(duchon().fit(X, y, rng.integers(1, 11, 200)).predict_proba(X), expected) < 0.08


@pytest.mark.slow
def test_the_default_takes_weights_as_repeated_rows():
    check_sample_weight_equivalence_on_dense_data("SplineClassifier", SplineClassifier())


def test_frequencies_are_trials(rng):
    X = rng.random((40, 2))
    successes = rng.binomial(30, truth(X, 2)[:, 1])
    model = duchon().fit(np.r_[X, X], np.repeat([1, 0], 40), np.r_[successes, 30 - successes])
    shares = DuchonSpline(loss="log_loss").fit(X, successes / 30, np.full(40, 30))
    assert_close(model.predict_proba(X)[:, 1], shares.predict(X), 5e-3)


def test_a_monotone_probability(rng):
    X = rng.random((200, 1))
    model = duchon(monotonic_cst=[1], bounds=(0.1, 0.8)).fit(X, rng.random(200) < X[:, 0].round())
    along = model.predict_proba(np.linspace(0, 1, 100)[:, None])[:, 1]
    assert np.diff(along).min() > -1e-4
    assert 0.1 <= along[0] < 0.11
    assert 0.79 < along[-1] <= 0.8


@pytest.mark.parametrize(
    ("y", "parameters", "message"),
    [
        ([*"aaaa"], {}, "only one class, 'a'"),
        (["a", None, "b", "a"], {}, "missing in row 1"),
        (pd.array([True, pd.NA, False, True]), {}, "missing in row 1"),
        ([0.5, 1.5, 2.25, 0.1], {}, "Unknown label type"),
        (np.array(["a", 1, "b", 2], dtype=object), {}, "several types"),
        ([*"abab"], {"class_weight": {"A": 2}}, r"names \['A'\]"),
        ([*"abab"], {"class_weight": {"a": 0}}, "must be positive"),
        ([*"abab"], {"estimator": DuchonSpline(loss="huber")}, "a loss of their own"),
    ],
)
def test_bad_input_is_named_and_leaves_no_fit(y, parameters, message):
    X = np.arange(4.0)[:, None]
    model = duchon().fit(X, [0, 1, 0, 1]).set_params(**parameters)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not hasattr(model, "classes_")


@pytest.mark.parametrize("count", [2, 3])
def test_a_grid_of_probabilities_through_a_search(count, rng):
    X, y = simulate(rng, 90, count)
    pipeline = make_pipeline(StandardScaler(), duchon())
    grid = {"splineclassifier__estimator__s": [0, 0.5]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=2).fit(X, y)
    found = predict_grid(search, [(0, 1)] * 2, 3, return_std=True)
    expected = search.predict_proba([[0.5, 1.0]])[0]
    assert_close(np.asarray(found["prediction"])[1, 2], expected if count > 2 else expected[1])
    assert (np.asarray(found["uncertainty"]) > 0).all()


def test_a_lazy_grid_knows_the_sites_and_the_mesh(rng):
    pytest.importorskip("dask")
    X, y = simulate(rng, 90, 2)
    model = SplineClassifier(ManifoldSpline(Mesh(*grid_mesh(6, 6)))).fit(X, y)
    found = predict_grid(model, [(0, 1.5), (0, 1)], (4, 3), max_distance=1, chunks=2)["prediction"]
    assert np.isnan(found.to_numpy()[3]).all()
    assert_close(found.to_numpy()[1, 1], model.predict_proba([[0.5, 0.5]])[0, 1])
