"""Partial splines, against the bordered matrix and against known coefficients."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import polars
import pytest
from helpers import assert_close, central_differences, flow, follows_noise, grid_mesh, rmse, smooth
from scipy.spatial.distance import cdist
from sklearn.model_selection import GridSearchCV

import skspline as sk
from skspline import functionals as fn
from skspline.manifolds import Box, Mesh, Torus


def stations(n, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 3))
    X[:, 2] = 1000 + 600 * np.sin(2 * X[:, 0]) + 500 * X[:, 2]
    return X, smooth(X[:, :2]) - 0.0065 * X[:, 2] + noise * rng.standard_normal(n)


def surveys(n, seed=0):
    X, y = stations(n, seed)
    survey = np.random.default_rng(seed).choice(["boat", "air", "foot"], n)
    frame = pd.DataFrame({"survey": survey, "x": X[:, 0], "height": X[:, 2], "y": X[:, 1]})
    return frame, y + 2.0 * (survey == "boat") - 1.0 * (survey == "foot")


def bordered(X, y, T, noise):
    """Kriging with the kernel -r, a constant and the last column as drift."""
    n, (P, Q) = len(X), (np.c_[np.ones(len(A)), A[:, 2]] for A in (X, T))
    top = np.diag(noise) - cdist(X[:, :2], X[:, :2])
    inverse = np.linalg.inv(np.block([[top, P], [P.T, np.zeros((2, 2))]]))
    coef, cross = inverse[:, :n] @ y, np.c_[-cdist(T[:, :2], X[:, :2]), Q]
    scale = y @ coef[:n] / (n - 2)
    std = np.sqrt(-scale * np.einsum("ij,jk,ik->i", cross, inverse, cross))
    return cross @ coef, std, coef[-1], np.sqrt(-scale * inverse[-1, -1])


@pytest.mark.parametrize("solver", ["dense", "fast", "iterative", "lowrank"])
def test_equals_kriging_with_external_drift(solver):
    (X, y), T = stations(150), stations(20, 1)[0]
    weights = np.random.default_rng(2).uniform(0.5, 2, 150)
    spline = sk.DuchonSpline(1, 0.5, smoothing=0.05, covariates=[2], solver=solver, tol=1e-9)
    spline.fit(X, y, weights)
    found = *spline.predict(T, True), spline.covariate_coef_[0], spline.covariate_std_[0]
    for one, other in zip(found, bordered(X, y, T, 0.05 / weights)):
        assert_close(one, other, 1e-7)


def test_a_large_fast_fit_has_the_dense_errors():
    (frame, y), T = surveys(6200), surveys(50, 1)[0]
    T["height"] += 3000  # where the slope's own error counts
    fast, dense = (
        sk.DuchonSpline(smoothing=0.01, covariates=["height", "survey"], solver=s).fit(frame, y)
        for s in ("fast", "dense")
    )
    assert_close(fast.covariate_coef_, dense.covariate_coef_, 1e-5)
    np.testing.assert_allclose(fast.covariate_std_, dense.covariate_std_, 1e-4)
    np.testing.assert_allclose(fast.predict(T, True)[1], dense.predict(T, True)[1], 0.03)


@pytest.mark.parametrize(
    "spline",
    [
        sk.DuchonSpline(s="auto", length_scale="auto"),
        sk.TensionSpline(solver="lowrank", n_knots=60),
        sk.KernelSpline(smoothing="loo"),
        sk.ManifoldSpline(Torus(3.0)),
        sk.ManifoldSpline(Mesh(*grid_mesh(12, 12))),
        sk.ManifoldSpline(kappa=0, solver="fast"),
        sk.AutoSpline(),
    ],
    ids=["learned", "lowrank", "loo", "torus", "mesh", "sphere", "auto"],
)
def test_slopes_and_offsets_are_recovered(spline):
    frame, y = surveys(250)
    spline.set_params(covariates=["height", "survey"]).fit(frame, y)
    spline = pickle.loads(pickle.dumps(spline))
    assert list(spline.covariate_names_) == ["height", "survey=air", "survey=boat", "survey=foot"]
    errors, std = spline.covariate_coef_ - [-0.0065, 0, 2, -1], spline.covariate_std_
    assert (np.abs(errors) <= 3.5 * std).all() and (std < [1e-4, 1e-99, 0.03, 0.03]).all()
    assert spline.score(*surveys(100, 1)) > 0.99


@follows_noise
def test_standard_errors_cover():
    fits = [sk.DuchonSpline(covariates=[2]).fit(*stations(40, seed)) for seed in range(150)]
    scores = [(fit.covariate_coef_[0] + 0.0065) / fit.covariate_std_[0] for fit in fits]
    assert 0.8 < np.std(scores) < 1.2


def test_learning_from_innovations_sees_through_covariates():
    X, y = stations(2500)
    X[:, 1] *= 6
    settings = {"length_scale": "auto", "solver": "fast"}
    known = sk.DuchonSpline(**settings).fit(X[:, :2], y + 0.0065 * X[:, 2])
    found = sk.DuchonSpline(covariates=[2], **settings).fit(X, y)
    ratios = [np.divide(*spline.length_scale_) for spline in (found, known)]
    assert_close(*ratios, 0.02)


def test_units_and_origin_of_a_covariate_do_not_matter():
    X, y = stations(80)
    plain, odd = (sk.DuchonSpline(covariates=[-1]) for _ in range(2))
    moved = X * [1, 1, 1e-3] + [0, 0, 1.7e7]
    assert_close(odd.fit(moved, y).predict(moved), plain.fit(X, y).predict(X), 1e-7)
    assert_close(odd.covariate_coef_, 1e3 * plain.covariate_coef_, 1e-6)


def test_without_a_constant_every_level_has_an_offset():
    frame, y = surveys(120)
    spline = sk.ManifoldSpline(Box([(-1, 2), (-1, 2)]), covariates=["height", "survey"])
    first = spline.fit(frame, y).predict(frame)
    frame["survey"] = frame["survey"].replace({"air": "plane"})
    assert_close(spline.fit(frame, y).predict(frame), first, 1e-6)


def test_kinds_of_table_agree():
    frame, y = surveys(80)
    expected = sk.DuchonSpline(covariates=[2, 0]).fit(frame, y).predict(frame)
    codes = frame.assign(
        survey=pd.Categorical(frame["survey"].map({"air": 7, "boat": -1, "foot": 3}))
    )
    for X in (frame.to_numpy(), polars.from_pandas(frame), codes):
        assert_close(sk.DuchonSpline(covariates=[2, 0]).fit(X, y).predict(X), expected, 1e-6)
    flagged = frame.assign(survey=frame["survey"] == "boat")
    assert sk.DuchonSpline(covariates=[2, 0]).fit(flagged, y).covariate_coef_.shape == (2,)


def test_gradients_and_functionals_take_all_columns():
    X, y = stations(60)
    X = X[:, [0, 2, 1]]
    spline = sk.DuchonSpline(3, covariates=[1]).fit(X, np.c_[y, -2 * y])
    assert_close(spline.gradient(X[:5]), central_differences(spline.predict, X[:5]), 1e-6)
    slope, std = spline.apply(fn.Derivative(X[:1], (0, 1, 0)), return_std=True)
    assert_close(slope.T, spline.covariate_coef_)
    assert_close(std.T, spline.covariate_std_)
    same = sk.DuchonSpline(3, covariates=[1]).fit_functionals([(fn.Value(X), y)])
    assert_close(same.apply(fn.Value(X)), spline.predict(X)[:, 0], 1e-7)
    slopes = spline.gradient(X)[:, 0] * [1, np.nan, 1]
    assert_close(same.fit(X, y, gradients=slopes).covariate_coef_, [-0.0065], 0.05)
    with pytest.raises(ValueError, match="covariates"):
        spline.apply(fn.BoxIntegral([[0, 0, 0]], [[1, 1, 1]]))


@pytest.mark.parametrize("kind", [sk.VectorSpline, sk.SphereVectorSpline])
def test_each_component_of_a_field_has_its_own_coefficient(kind):
    X = stations(100)[0]
    Y = flow(X[:, :2]) + X[:, 2:] * [0.002, -0.001]
    X[:, :2] *= 40
    assert_close(kind(covariates=[2]).fit(X, Y).covariate_coef_, [[0.002], [-0.001]], 0.01)


def test_dask_equals_memory():
    X, y = stations(500)
    spline = sk.DuchonSpline(covariates=[2], solver="lowrank", n_knots=80)
    expected = spline.fit(X, y).covariate_coef_, spline.covariate_std_
    spline.fit(dask.array.from_array(X, (120, 3)), y)
    assert_close(np.r_[spline.covariate_coef_, spline.covariate_std_], np.hstack(expected), 1e-6)
    auto = sk.AutoSpline(covariates=[2], n_knots=80).fit(dask.array.from_array(X, (120, 3)), y)
    assert rmse(auto.predict(X), y) < 0.12


def test_rows_that_differ_in_a_covariate_alone_are_no_copies():
    X = np.c_[np.tile(np.linspace(0, 1, 20), 2), np.repeat([0, 1], 20)]
    y = np.tile(np.sin(3 * X[:20, 0]), 2)
    assert sk.DuchonSpline(covariates=[1]).fit(X, y)._model.data.size == 40


def test_grid_search():
    search = GridSearchCV(sk.DuchonSpline(covariates=["survey", "height"]), {"m": [2, 3]}, cv=3)
    assert search.fit(*surveys(120)).best_score_ > 0.99


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda f: f["height"] / 0.3048, "'extra' is collinear with 'height'"),
        (lambda f: 3 * f["x"] - f["y"], "'extra' is collinear with the spline's own trend"),
        (lambda f: 0 * f["x"] + 5, "'extra' is collinear with the spline's own trend"),
        (lambda f: f["survey"] == "foot", "'extra' is collinear with 'survey=foot'"),
        (lambda f: f.index.astype(str), "'extra' has 60 levels in 60 rows"),
    ],
    ids=["feet", "plane", "constant", "nested", "names"],
)
def test_collinear_covariates_are_named(column, message):
    frame, y = surveys(60)
    spline = sk.DuchonSpline(covariates=["height", "survey", "extra"])
    with pytest.raises(ValueError, match=message):
        spline.fit(frame.assign(extra=column), y)
    assert not hasattr(spline, "n_features_in_")


def test_bad_covariates_are_refused():
    frame, y = surveys(40)
    for covariates in (["depth"], [7], [0, 0], [0, 1, 2, 3], [0.5]):
        with pytest.raises(ValueError, match="covariates must"):
            sk.DuchonSpline(covariates=covariates).fit(frame, y)
    with pytest.raises(ValueError, match="Column 0 of X holds strings"):
        sk.DuchonSpline(covariates=["height"]).fit(frame, y)
    with pytest.raises(ValueError, match="cannot be a map"):
        sk.AutoSpline(kind="map", covariates=["height"]).fit(frame, y)
    for kind in (sk.DuchonSpline, sk.AutoSpline):
        spline = kind(covariates=["survey", "height"]).fit(frame, y)
        with pytest.raises(ValueError, match=r"'survey' has a level .* not seen in fit, in row 0"):
            spline.predict(frame[:1].assign(survey="drone"))
