"""Parameters set to "auto"."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    flow,
    follows_noise,
    rmse,
    smooth,
    sphere_mesh,
    unit_vectors,
)
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from sklearn.base import clone

from skspline import DuchonSpline, KernelSpline, ManifoldSpline, TensionSpline, VectorSpline
from skspline.manifolds import Mesh, Sphere


def test_recovers_s(rng):
    X = rng.random((400, 2))
    Z = linalg.null_space(np.c_[np.ones(400), X].T)
    for s, sign in [(-0.5, -1), (0.5, 1)]:
        f = (
            Z
            @ np.linalg.cholesky(sign * Z.T @ cdist(X, X) ** (2 + 2 * s) @ Z)
            @ rng.standard_normal(397)
        )
        assert abs(DuchonSpline(s="auto").fit(X, f + 1e-3 * rng.standard_normal(400)).s_ - s) < 0.15


def test_recovers_t_and_kappa(rng):
    X = unit_vectors(rng, 400)
    f = np.linalg.cholesky(Sphere().kernel(X, X, 2.5, 4.0)) @ rng.standard_normal(400)
    spline = ManifoldSpline(t="auto", kappa="auto", smoothing=0).fit(X, f)
    assert abs(spline.t_ - 2.5) < 0.3
    assert 2.8 < spline.kappa_ < 5.6


def test_rho_and_tau_follow_the_data(rng):
    X = rng.random((120, 2))
    swirl, noise = np.sin(4 * X[:, ::-1]), 0.01 * rng.standard_normal((120, 2))
    assert VectorSpline(rho="auto").fit(X, swirl + noise).rho_ > 100
    assert VectorSpline(rho="auto").fit(X, swirl[:, ::-1] + noise).rho_ < 0.01
    x = np.sort(X[:, :1], axis=0)
    walk = np.cumsum(rng.standard_normal(120) * np.sqrt(np.diff(x[:, 0], prepend=0)))
    rough, gentle = (
        TensionSpline(tau="auto").fit(x, y + noise[:, 0]).tau_ for y in (walk, smooth(x))
    )
    assert rough > 30 * gentle


@pytest.mark.parametrize("cls", [DuchonSpline, TensionSpline, KernelSpline])
@follows_noise
def test_length_scales_ignore_idle_features_and_units(cls, rng):
    X, T, units = rng.random((120, 4)), rng.random((200, 4)), np.array([1e-3, 1, 1e5, 7])
    y = smooth(X[:, :2]) + 0.02 * rng.standard_normal(120)
    spline = cls(length_scale="auto").fit(X, y)
    assert spline.length_scale_[2:].min() > 2 * spline.length_scale_[:2].max()
    assert (
        rmse(spline.predict(T), smooth(T[:, :2]))
        < rmse(cls().fit(X, y).predict(T), smooth(T[:, :2])) / 1.5
    )
    assert_close(clone(spline).fit(X * units, y).predict(T * units), spline.predict(T), 1e-4)


def test_learned_values_reproduce_the_fit(rng):
    X = rng.random((80, 3))
    y = smooth(X) + 0.1 * rng.standard_normal(80)
    learned = DuchonSpline(s="auto", length_scale="auto").fit(X, y)
    fixed = DuchonSpline(
        s=learned.s_, length_scale=learned.length_scale_, smoothing=learned.smoothing_
    )
    assert_close(fixed.fit(X, y).predict(X + 0.1), learned.predict(X + 0.1), 1e-8)


def test_small_tables_do_not_get_worse(rng):
    ratios = []
    for _ in range(12):
        X, T = rng.random((30, 5)), rng.random((200, 5))
        y, truth = (np.cos(2 * np.linalg.norm(P - 0.4, axis=1)) for P in (X, T))
        y += 0.15 * rng.standard_normal(30)
        learned, plain = (
            DuchonSpline(s="auto", length_scale="auto").fit(X, y),
            DuchonSpline().fit(X, y),
        )
        ratios.append(rmse(learned.predict(T), truth) / rmse(plain.predict(T), truth))
    assert np.exp(np.mean(np.log(ratios))) < 1.1


def test_on_a_mesh(rng):
    X, T = unit_vectors(rng, 60), unit_vectors(rng, 60)
    spline = ManifoldSpline(Mesh(*sphere_mesh(400)), t="auto").fit(X, X[:, 0] * X[:, 1])
    assert spline.t_ > 3
    assert rmse(spline.predict(T), T[:, 0] * T[:, 1]) < 0.02


@pytest.mark.parametrize("smoothing", ["reml", "gcv", "loo", 0.01])
@pytest.mark.parametrize(
    ("kind", "scales"),
    [
        ("values", "auto"),
        ("values", "full"),
        ("slopes", "auto"),
        ("slopes", "full"),
        ("vector", None),
    ],
)
def test_gradient_of_the_objective(kind, scales, smoothing, rng, monkeypatch):
    errors = []

    def check(objective, start, **options):
        x = start + 0.1 * rng.standard_normal(len(start))
        errors.append((objective(x)[1], optimize.approx_fprime(x, lambda x: objective(x)[0], 1e-6)))
        return optimize.OptimizeResult(x=start, fun=0.0, nfev=1)

    monkeypatch.setattr(optimize, "minimize", check)
    X, weights = rng.random((25, 2)), rng.uniform(1, 2, 25)
    y = flow(X) + 0.2 * rng.standard_normal((25, 2))
    if kind == "vector":
        VectorSpline(rho="auto", smoothing=smoothing).fit(X, y, weights)
    else:
        slopes = (
            np.where(X > 0.3, central_differences(flow, X)[:, 0], np.nan)
            if kind == "slopes"
            else None
        )
        DuchonSpline(s="auto", length_scale=scales, smoothing=smoothing).fit(
            X, y[:, 0], weights, slopes
        )
    assert_close(*errors[0], 1e-3)
