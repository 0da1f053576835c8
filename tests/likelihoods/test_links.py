"""Counts, amounts and proportions: the fit, its criterion, and everything that a fit offers."""

import json
import pickle
from functools import partial

import glm
import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, assert_close, central_differences, grid_mesh, rmse
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import GammaRegressor, PoissonRegressor

from skspline import (
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SplineClassifier,
    TensionSpline,
)
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.fitting import _irls, _laplace
from skspline.fitting._procedure import learning_rows
from skspline.fitting._reading import read_arrays
from skspline.functionals import Value
from skspline.kernels import Matern
from skspline.likelihoods._counts import Tweedie
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.manifolds import Mesh
from skspline.selection._exact import ExactEvaluation

CASES = sorted((SHARED / "reference" / "likelihoods").glob("*.json"))
every_loss = pytest.mark.parametrize("loss", glm.LOSSES)


def on_a_line(loss, rng, n=40):
    X = (np.arange(n)[:, None] + rng.random((n, 1)) / 2) / n
    w = rng.integers(1, 4, n) * 1.0 if loss != "log_loss" else np.ones(n)
    w, f = w if loss != "tweedie" else 1 / w, 1.5 * glm.latent(X)
    is_count = loss in ("poisson", "negative_binomial")
    return X, glm.draw(loss, f + np.log(w), rng) / w if is_count else glm.draw(loss, f, rng), w


def shape_of(spline):
    return getattr(spline, "theta_", getattr(spline, "power_", None))


def link_error(spline, X, truth):
    return rmse(np.log(spline.predict(X)), truth)


@pytest.mark.parametrize("path", CASES, ids=[path.stem for path in CASES])
def test_mgcv(path):
    case = json.loads(path.read_text())
    data, T = (case["X"], case["y"], case["sample_weight"]), case["X_test"]
    if case["loss"] == "log_loss":
        model = SplineClassifier(DuchonSpline()).fit(*data)
        mean, link_std = model.predict_proba(T)[:, 1], model.decision_function(T, True)[1]
    else:
        model = DuchonSpline(loss=case["loss"]).fit(*data)
        mean, std = model.predict(T, return_std=True)
        link_std = std / mean
    assert_close(mean, case["expected"], case["tol"] / 4)
    np.testing.assert_allclose([model.edf_, *link_std], [case["edf"], *case["link_std"]], 0.03)


@pytest.mark.parametrize("solver", ["dense", "banded", "fast", "iterative", "lowrank"])
@every_loss
def test_every_solver_finds_the_mode_and_its_errors(loss, solver, rng):
    X, y, w = on_a_line(loss, rng)
    spline = DuchonSpline(loss=loss, smoothing=0.02, solver=solver).fit(X, y, w)
    spline, dispersion = pickle.loads(pickle.dumps(spline)), spline.dispersion_
    density = partial(glm.log_density, loss, y, w=w, dispersion=dispersion, shape=shape_of(spline))
    precision = 0.02 / dispersion * glm.cubic_penalty(X)
    if loss == "poisson":  # Any other dispersion would scale its density too.
        assert dispersion == 1
    f, hessian = glm.mode(density, precision, glm.latent(X))
    mean, std = spline.apply(Value(X), return_std=True)
    assert spline.solver_ == solver
    assert_close(mean, f, 1e-4)
    assert_close(spline.predict(X), glm.mean_of(loss, f), 1e-4)
    assert_close(std, np.sqrt(np.diag(np.linalg.inv(hessian))), 5e-3)
    assert_close(spline.edf_, np.trace(np.linalg.solve(hessian, hessian - precision)), 5e-3)


@every_loss
def test_the_smoothing_and_the_dispersion_minimise_the_laplace_approximation(loss, rng):
    X, y, w = on_a_line(loss, rng, 60)
    spline, penalty = DuchonSpline(loss=loss).fit(X, y, w), glm.cubic_penalty(X)
    has_dispersion, shape = loss in ("gamma", "tweedie"), shape_of(spline)
    found = np.log([spline.smoothing_ / spline.dispersion_, spline.dispersion_, shape or 1])

    def criterion(x):
        precision, dispersion, own = np.exp(x)
        rest = {"dispersion": dispersion if has_dispersion else 1, "shape": own}
        density = partial(glm.log_density, loss, y, w=w, **rest)
        return glm.restricted_deviance(density, penalty, precision, spline.apply(Value(X)))

    bounds = [(x - 1, x + 1) for x in found[:2]] + [(found[2] - 0.05, found[2] + 0.05)]
    options = {"eps": 1e-3, "maxiter": 6}
    best = optimize.minimize(criterion, found, bounds=bounds, options=options)
    assert criterion(found) - best.fun < 0.05


@every_loss
def test_the_learner_has_the_gradient_of_its_criterion(loss, rng):
    X = rng.random((80, 2))
    spline = TensionSpline(tau="auto", length_scale="auto", loss=loss)
    dataset = read_arrays(spline, X, glm.draw(loss, glm.latent(X), rng), None, None, None)
    family = spline._family(dataset)
    data = learning_rows(family.reference(), dataset, "reml", spline._options(0))
    evaluation = ExactEvaluation(family, Problem(family.reference(), data), "reml")
    x = evaluation.start(family.start).x.clip(-3, 3) + 0.2

    def converged(x):
        return [evaluation.with_gradient(x) for _ in range(2)][-1]

    steps = 1e-3 * np.eye(len(x))
    expected = [(converged(x + h)[0] - converged(x - h)[0]) / 2e-3 for h in steps]
    assert_close(converged(x)[1], expected, 1e-3)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.02, 0.7, 20])
def test_tweedies_series(power, dispersion):
    y, f = np.array([0, 0.01, 0.7, 3.0]), np.log([0.5, 0.1, 0.8, 2.5])
    likelihood = Tweedie(np.ones(4), np.sqrt(dispersion), shape=power)
    found = likelihood.saturated(y) - likelihood.unit_deviance(y, f) / (2 * dispersion)
    expected = glm.tweedie_log_density(y, np.exp(f), dispersion, power, 3000)
    assert_close(found - np.log(y + (y == 0)), expected, 1e-8)


@every_loss
def test_the_working_problem_has_the_slope_of_the_deviance(loss, rng):
    """Some rows are far enough out to meet the barrier."""
    y, step = glm.draw(loss, np.zeros(40), rng), rng.standard_normal(40)
    likelihood = LIKELIHOODS[loss](rng.uniform(0.5, 2, 40), 0.7).first()
    fitted = np.where(y == 0, -15, 1) * rng.random(40)
    response, factors = likelihood.working(y, fitted)
    after, before = (likelihood.deviance(y, fitted + h * step) for h in (1e-5, -1e-5))
    slope = 2 * (likelihood.weights * factors * (fitted - response)) @ step / 0.7**2
    assert_close(slope, (after - before) / 2e-5, 1e-8)


@pytest.mark.parametrize(
    ("loss", "peer"), [("poisson", PoissonRegressor), ("gamma", GammaRegressor)]
)
def test_a_stiff_spline_with_covariates_is_a_generalised_linear_model(loss, peer, rng):
    X, w = rng.random((150, 3)), rng.uniform(0.5, 2, 150)
    y = glm.draw(loss, X @ [1, -1, 2], rng)
    spline = DuchonSpline(loss=loss, smoothing=1e8, covariates=[2]).fit(X, y, w)
    expected = peer(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y, w)
    assert_close(spline.predict(X), expected.predict(X), 1e-6)
    assert_close(spline.covariate_coef_, expected.coef_[2:], 1e-6)


def test_dispersions_and_shapes_are_recovered_from_many_rows(rng):
    X = rng.random((20_000, 1))
    gamma, tweedie, counts = (
        DuchonSpline(loss=loss).fit(X, glm.draw(loss, glm.latent(X), rng))
        for loss in ("gamma", "tweedie", "negative_binomial")
    )
    found = [gamma.dispersion_, tweedie.dispersion_, tweedie.power_, counts.theta_]
    np.testing.assert_allclose(found, [glm.DISPERSION] * 2 + [glm.POWER, glm.THETA], 0.06)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_y_does_not_matter(loss, unit, rng):
    X = rng.random((150, 2))
    y = glm.draw(loss, glm.latent(X), rng) * (np.pi if loss == "poisson" else 1)
    spline = KernelSpline(Matern(2.5), length_scale="auto", loss=loss)
    assert_close(spline.fit(X, unit * y).predict(X) / unit, spline.fit(X, y).predict(X), 0.02)


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_the_unit_of_exposure_does_not_matter(loss, rng):
    X, exposure = rng.random((150, 2)), np.exp(rng.uniform(0, 5, 150))
    counts = glm.draw(loss, glm.latent(X) + np.log(exposure), rng)
    one, other = (DuchonSpline(loss=loss).fit(X, counts / e, e) for e in (exposure, 1e5 * exposure))
    assert_close(1e5 * other.predict(X), one.predict(X), 5e-3)
    assert link_error(one, X, glm.latent(X)) < 0.25


@pytest.mark.parametrize(
    "spline",
    [DuchonSpline(), KernelSpline(Matern("auto")), AutoSpline(), AutoSpline(kind="table")],
    ids=["duchon", "matern", "map", "table"],
)
def test_overdispersed_counts_are_not_followed(spline, rng):
    X = rng.random((200, 2))
    y = rng.poisson(rng.gamma(1, np.exp(1 + glm.latent(X))))
    spline.set_params(loss="poisson").fit(X, y)
    assert spline.edf_ < 30
    assert link_error(spline, X, 1 + glm.latent(X)) < 0.35
    assert spline.dispersion_ > 3 or 0.7 < spline.theta_ < 1.5


def test_a_given_noise_keeps_poissons_own_dispersion(rng):
    X = rng.random((100, 2))
    y = rng.poisson(rng.gamma(1, np.exp(1 + glm.latent(X))))
    assert DuchonSpline(loss="poisson", noise_std=1).fit(X, y).dispersion_ == 1


def test_a_very_skewed_gamma_is_not_interpolated(rng):
    X = rng.random((300, 2))
    y = np.random.default_rng(1).gamma(0.4, np.exp(glm.latent(X)) / 0.4)
    spline = DuchonSpline(loss="gamma").fit(X, y)
    assert spline.edf_ < 20
    assert_close(spline.dispersion_, 2.5, 0.15)


@pytest.mark.parametrize("loss", ["poisson", "negative_binomial", "tweedie"])
def test_a_region_or_a_level_of_zeros_has_a_small_and_finite_mean(loss, rng):
    X = pd.DataFrame({"x": rng.random(200), "y": rng.random(200), "gear": [*"abcd"] * 50})
    is_empty = (X["x"] < 0.4) | (X["gear"] == "b")
    y = glm.draw(loss, np.ones(200), rng) * ~is_empty
    spline = DuchonSpline(loss=loss, covariates=["gear"]).fit(X, y)
    mean, std = spline.predict(X, return_std=True)
    assert np.isfinite([*std, *spline.covariate_std_]).all()
    assert 0 < mean[(X["x"] < 0.25) | (X["gear"] == "b")].max() < np.e / 10
    assert -20 < spline.covariate_coef_[1] < -5
    assert_close(mean[~is_empty].mean(), np.e, 0.2)


@pytest.mark.parametrize("spline", [DuchonSpline(), AutoSpline(kind="table")], ids=repr)
def test_counts_in_the_millions(spline, rng):
    X = rng.random((150, 2))
    truth = np.exp(14 + 2 * glm.latent(X))
    mean, std = spline.set_params(loss="poisson").fit(X, rng.poisson(truth)).predict(X, True)
    assert np.abs(mean / truth - 1).max() < 0.02
    assert np.mean(np.abs(mean - truth) < 2 * std) > 0.85


@pytest.mark.parametrize(
    "spline", [DuchonSpline(), AutoSpline(), AutoSpline(kind="table")], ids=repr
)
def test_results_are_on_the_scale_of_y(spline, rng):
    X, T = rng.random((80, 2)), rng.random((5, 2))
    spline.set_params(loss="poisson").fit(X, glm.draw("poisson", 3 + glm.latent(X), rng))
    (mean, std), cov = spline.predict(T, return_std=True), spline.predict(T, return_cov=True)[1]
    draws = spline.sample_y(T, 4000)
    assert_close(mean, np.exp(3 + glm.latent(T)), 0.2)
    assert_close(spline.gradient(T), central_differences(spline.predict, T, 1e-7), 1e-4)
    assert_close(np.sqrt(np.diag(cov)), std, 1e-6)
    assert_close(np.median(draws, axis=1), mean, 0.02)
    assert_close(draws.std(axis=1), std, 0.08)


def test_leave_one_out_residuals_match_refits(rng):
    X, y, w = on_a_line("poisson", rng)
    spline = DuchonSpline(loss="poisson", smoothing=0.05, noise_std=1)
    refits = [spline.fit(X, y, w * (np.arange(40) != i)).predict(X[[i]])[0] for i in range(40)]
    assert_close(spline.loo_residuals_[-1], y[-1] - refits[-1])
    assert_close(y - spline.fit(X, y, w).loo_residuals_, refits, 0.01)


@pytest.mark.parametrize(
    "spline", [DuchonSpline(), AutoSpline(), AutoSpline(kind="table")], ids=repr
)
def test_constraints_hold_for_the_mean(spline, rng):
    X, line = rng.random((100, 2)), np.c_[np.full(50, 0.3), np.linspace(0.05, 0.95, 50)]
    y = glm.draw("poisson", np.minimum(np.sin(5 * X[:, 0]) + 2 * np.round(X[:, 1]), 2.3), rng)
    spline.set_params(loss="poisson", monotonic_cst=[0, 1], bounds=(0, 10)).fit(X, y)
    along = spline.predict(line)
    assert np.diff(np.log(along)).min() > -1e-3
    assert along[-1] > 2 * along[0]
    assert 7 < spline.predict(X).max() <= 10


@pytest.mark.parametrize("manifold", ["sphere", "mesh"])
def test_manifolds(manifold, rng):
    X = rng.random((200, 2))
    scale, domain = (80, "sphere") if manifold == "sphere" else (1, Mesh(*grid_mesh(12, 12)))
    y = glm.draw("negative_binomial", 2 + glm.latent(X), rng)
    spline = ManifoldSpline(domain, loss="negative_binomial").fit(scale * X, y)
    assert link_error(spline, scale * X, 2 + glm.latent(X)) < 0.25


@pytest.mark.parametrize("spline", [DuchonSpline(length_scale="auto"), AutoSpline()], ids=repr)
def test_each_target_has_its_own_weights_and_dispersion(spline, rng):
    X = rng.random((200, 2))
    f = np.sin(7 * X[:, 0])
    Y = np.c_[rng.gamma(2, np.exp(f) / 2), rng.gamma(20, np.exp(5 - f) / 20)]
    spline.set_params(loss="gamma").fit(X, Y)
    np.testing.assert_allclose(spline.dispersion_, [0.5, 0.05], 0.25)
    assert link_error(spline, X, np.c_[f, 5 - f]) < 0.15


@pytest.mark.slow
def test_faint_ripples_in_many_classes_are_learned(rng):
    """A site's few neighbours do not show them, but pooled cells do."""
    X = rng.random((9000, 2))
    f = 0.9 * np.sin(14 * X[:, 0])
    spline = AutoSpline(kind="map", loss="log_loss").fit(X, glm.draw("log_loss", f, rng))
    assert rmse(spline.apply(Value(X)), f) < 0.14


@pytest.mark.parametrize(
    ("loss", "y", "message"),
    [
        ("poisson", [1, 2, -9, 3], "y is negative in row 2"),
        ("tweedie", [0, 0, 0, 0], "is all zero"),
        ("gamma", [1, 0, 2, 3], 'y is zero in row 1.*"tweedie"'),
        ("log_loss", [0, 1, 2, 1], "outside 0 to 1 in row 2"),
        ("log_loss", [1, 1, 1, 1], "all 0 or all 1"),
    ],
)
@pytest.mark.parametrize("cls", [DuchonSpline, AutoSpline])
def test_impossible_values_are_named(cls, loss, y, message):
    spline, X = cls(loss=loss), np.arange(4.0)[:, None]
    with pytest.raises(ValueError, match=message):
        spline.fit(X, y)
    assert not hasattr(spline, "n_features_in_")


def test_an_impossible_value_without_weight_is_ignored(rng):
    X, y, w = on_a_line("poisson", rng)
    expected = DuchonSpline(loss="poisson").fit(X[1:], y[1:], w[1:]).predict(X)
    y[0], w[0] = -9999, 0
    assert_close(DuchonSpline(loss="poisson").fit(X, y, w).predict(X), expected)


def test_a_negative_binomial_warns_of_amounts(rng):
    X, y, _ = on_a_line("gamma", rng)
    with pytest.warns(AccuracyWarning, match="is for counts"):
        DuchonSpline(loss="negative_binomial").fit(X, y)


@pytest.mark.parametrize(
    ("module", "limit", "smoothing"),
    [(_irls, "_MOST_STEPS", 0.01), (_laplace, "_MOST_ROUNDS", "reml")],
)
def test_a_fit_that_did_not_converge_says_so(module, limit, smoothing, rng, monkeypatch):
    X = rng.random((60, 2))
    monkeypatch.setattr(module, limit, 1)
    with pytest.warns(ConvergenceWarning, match="had not converged"):
        DuchonSpline(loss="log_loss", smoothing=smoothing).fit(X, 1.0 * (X[:, 0] > 0.5))


def lognormal_counts(rng, n):
    X = rng.random((n, 2))
    return X, rng.poisson(np.exp(glm.latent(X) + 1.5 * rng.standard_normal(n)))


def test_heavy_tails_do_not_halve_the_predicted_mean(rng):
    (X, y), T = lognormal_counts(rng, 400), rng.random((2000, 2))
    spline = pickle.loads(pickle.dumps(AutoSpline(kind="map", loss="poisson").fit(X, y)))
    assert_close(spline.predict(T).mean(), y.mean(), 0.2)
    assert_close(np.mean(y - spline.loo_residuals_), y.mean(), 0.15)
    assert_close(spline.gradient(T[:5]), central_differences(spline.predict, T[:5], 1e-7), 1e-4)
    with pytest.warns(AccuracyWarning, match="add up to only about"):
        KernelSpline(Matern(0.5), length_scale=0.03, loss="negative_binomial").fit(X, y)
    plain = AutoSpline(kind="map", loss="poisson").fit(X, glm.draw("poisson", glm.latent(X), rng))
    assert not hasattr(plain, "calibration_")


def test_a_wild_count_is_named(rng):
    X = rng.random((100, 2))
    y = glm.draw("poisson", glm.latent(X), rng)
    y[7] = 9999
    with pytest.warns(AccuracyWarning, match="far above all other values in row 7"):
        DuchonSpline(loss="poisson", smoothing=1.0).fit(X, y)


def test_an_inflated_total_is_reported():
    X, y = np.linspace(0, 1, 200)[:, None], np.zeros(200)
    y[[100, 110, 120, 130]] = 1, 3, 20, 25
    spline = DuchonSpline(loss="negative_binomial", smoothing=1e9)
    with pytest.warns(AccuracyWarning, match="times the total of y"):
        spline.fit(X, y)


def test_small_amounts_at_close_sites_are_not_copies(rng):
    X = np.repeat(rng.random((30, 2)), 20, axis=0)
    y = glm.draw("gamma", 3 * glm.latent(X), rng)
    spline = DuchonSpline(loss="gamma").fit(X + 1e-5 * rng.standard_normal(X.shape), y)
    assert_close(spline.dispersion_, glm.DISPERSION, 0.3)
