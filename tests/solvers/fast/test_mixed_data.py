"""Derivative, integral and mixed data in the fast solver, against the dense one."""

import numpy as np
import pytest
from helpers import assert_close, central_differences, flow, grid, smooth, unit_vectors
from sklearn.base import clone

from skspline import DuchonSpline, ManifoldSpline, VectorSpline
from skspline import functionals as fn
from skspline.data._observations import Observations
from skspline.likelihoods._normal import Normal
from skspline.summation._proxies import Proxies

RNG = np.random.default_rng(0)
X, Z, NOISE = 1e3 * RNG.random((1600, 2)), RNG.random((500, 3)), RNG.standard_normal((1600, 2))
U, CORNERS = unit_vectors(RNG, 400), grid(*[np.arange(0.0, 1e3, 50)] * 2)


def height(X):
    return smooth(X / 1e3)


def slope(X):
    return central_differences(height, X, 1e-2)


CASES = {
    "hermite": (
        DuchonSpline(3),
        [(fn.Value(X), height(X)), (fn.Gradient(X[:500]), slope(X[:500]), 1e6)],
    ),
    "apart": (
        DuchonSpline(s=0.5),
        [(fn.Value(X[:800]), height(X[:800])), (fn.Gradient(X[800:]), slope(X[800:]), 1e6)],
    ),
    "repeats": (
        DuchonSpline(s=0.5),
        [
            (fn.Value(X[:9]), height(X[:9])),
            (fn.Directional(np.tile(X[:800], (2, 1)), NOISE), NOISE[:, 0] / 1e3, 1e6),
        ],
    ),
    "space": (
        DuchonSpline(2, 1),
        [(fn.Value(Z), smooth(Z)), (fn.Gradient(Z), central_differences(smooth, Z))],
    ),
    "field": (
        VectorSpline(3),
        [
            (fn.Component(X / 1e3, NOISE), (flow(X / 1e3) * NOISE).sum(1)),
            (fn.Divergence(Z[:, :2]), 0.0),
        ],
    ),
    "sphere": (
        ManifoldSpline(t=3),
        [(fn.Value(U), U[:, 0]), (fn.Directional(U, U[::-1]), U[:, 1])],
    ),
    "boxes": (
        DuchonSpline(),
        [(fn.BoxIntegral(CORNERS, CORNERS + 50, order=4), 2500 * height(CORNERS), 2500.0**-2)],
    ),
    "both": (
        DuchonSpline(),
        [
            (fn.Value(X), height(X)),
            (fn.BoxIntegral(X[:3] / 2, X[:3] / 2 + 400, order=9, average=True), [1, 2, 0]),
        ],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_equals_the_dense_fit(name):
    spline, groups = CASES[name]
    smoothing = {"hermite": 1e5, "apart": 1e3, "repeats": 1e6, "boxes": 0, "both": 1e2}.get(
        name, 1e-4
    )
    fast, dense = (
        clone(spline).set_params(solver=solver, smoothing=smoothing).fit_functionals(groups)
        for solver in ("fast", "dense")
    )
    points = groups[0][0]._extent()[::-7]
    assert fast.solver_ == "fast"
    assert_close(fast.predict(points), dense.predict(points), 2e-5)


def test_a_criterion_on_noisy_slopes_with_gaps():
    y, gradients = height(X) + 0.1 * NOISE[:, 0], slope(X) + 1e-3 * NOISE[::-1]
    gradients[::3, 0] = gradients[1::2, 1] = np.nan
    fast, dense = (
        DuchonSpline(s=0.5, solver=s).fit(X, y, gradients=gradients) for s in ("fast", "dense")
    )
    assert_close(fast.smoothing_, dense.smoothing_, 0.25)
    assert_close(fast.predict(X), dense.predict(X), 3e-3)


def test_points_with_normals_give_the_surface(rng):
    normals, T = unit_vectors(rng, 2200), unit_vectors(rng, 500)
    spline = DuchonSpline(2, 1, smoothing=0).fit(normals, np.zeros(2200), gradients=normals)
    assert spline.solver_ == "fast"
    assert np.abs(spline.predict(T)).max() < 1e-4
    assert_close(spline.predict(1.02 * T), np.full(500, 0.02), 0.02)


@pytest.mark.parametrize("spline", [DuchonSpline(), DuchonSpline(1), VectorSpline()], ids=repr)
def test_distant_regions_are_summed_by_proxies(spline, rng):
    corners = rng.random((60, 2))
    boxes = fn.BoxIntegral(corners, corners + rng.uniform(0.01, 0.15, (60, 2)), order=13)
    space = spline.set_params(smoothing=0.1).fit(corners, corners)._model.space
    rows = boxes._lower(space.domain)
    assert Proxies.are_worthwhile(space.kernel, rows)
    scale = 1 / rows.magnitudes()
    found = Observations([rows], scale[:, None], Normal(scale), np.arange(rows.size)).gram(
        space.kernel, scale
    )
    expected = np.outer(scale, scale) * space.kernel.matrix(rows, rows)
    assert_close(np.tril(found), np.tril(expected), 1e-8)
