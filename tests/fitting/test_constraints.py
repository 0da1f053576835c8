"""Constrained fits, against non-negative least squares on a fine grid."""

import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, direct_fit, fibonacci_sphere, flow, grid, grid_mesh, to_lonlat
from scipy import optimize
from scipy.interpolate import CubicSpline
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression, isotonic_regression

import skspline as sk
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning
from skspline.functionals import Between, Value
from skspline.manifolds import Box, Mesh, Spectral, Torus

STEP = np.arange(12.0)[:, None], np.repeat([0.0, 10.0], 6)


def box_grid(X, n):
    return grid(*np.linspace(X.min(axis=0), X.max(axis=0), n).T)


def unclipped(spline, X):
    models = [member._model for member in getattr(spline, "estimators_", [spline])]
    return np.min([model.evaluate(model.space.inputs.values(X)) for model in models], axis=0)


def rain(n, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, dim))
    return X, np.maximum(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, -1]), 0) * rng.uniform(0.8, 1.2, n)


def ramp(n, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, dim))
    return X, np.tanh(6 * X[:, 0] - 3) - X[:, 1:].sum(axis=1) + 0.15 * rng.standard_normal(n)


def by_least_distance(fit, matrix, levels):
    """The likeliest values of a process for which matrix @ values >= levels (Lawson and Hanson)."""
    values, vectors = np.linalg.eigh(fit.cov)
    root = vectors * np.sqrt(values.clip(0))
    stacked = np.c_[matrix @ root, levels - matrix @ fit.mean].T
    goal = np.eye(len(stacked))[-1]
    rest = stacked @ optimize.lsq_linear(stacked, goal, (0, np.inf), "bvls", 1e-13).x - goal
    return fit.mean - root @ rest[:-1] / rest[-1]


def test_a_step_stays_within_its_bounds():
    T = box_grid(STEP[0], 5000)
    assert sk.DuchonSpline(smoothing=0).fit(*STEP).predict(T).min() < -1
    spline = sk.DuchonSpline(smoothing=0, bounds=(0, 10)).fit(*STEP)
    # Flat on both sides, and between them the cubic with level ends.
    expected = CubicSpline([5, 6], [0, 10], bc_type="clamped")(T[:, 0].clip(5, 6))
    assert_close(unclipped(spline, T)[:, 0], expected, 2e-3)
    assert_close(spline.predict(STEP[0]), STEP[1])
    assert_close(spline.seminorm_**2, 1200, 1e-2)
    assert unclipped(spline, T).min() > -2e-5
    assert (np.abs(spline.predict(3 * T - 11) - 5) <= 5).all()


@pytest.mark.parametrize("solver", ["dense", "fast", "iterative"])
@pytest.mark.parametrize(("dim", "m", "power", "nodes"), [(1, 2, 3, 300), (2, 2, 3, 30)])
def test_bounds_equal_a_solve_on_a_grid(solver, dim, m, power, nodes):
    X, y = rain(40, dim)
    T, weights = box_grid(X, nodes), np.linspace(0.5, 2, 40)
    free = direct_fit(X, y, T, power, m, 0.1 ** (4 - dim) / weights)
    identity = np.eye(len(T))
    expected = by_least_distance(free, np.r_[identity, -identity], np.repeat([0, -0.7], len(T)))
    spline = sk.DuchonSpline(
        m, (dim - 1) / 2, smoothing=0.1 ** (4 - dim), bounds=(0, 0.7), solver=solver
    )
    assert_close(unclipped(spline.fit(X, y, weights), T)[:, 0], expected, 6e-3 if dim > 1 else 2e-4)
    assert np.abs(free.mean.clip(0, 0.7) - expected).max() > 0.02


@pytest.mark.parametrize(("dim", "nodes"), [(1, 300), (2, 24)])
def test_monotonic_equals_a_solve_on_a_grid(dim, nodes):
    X, y = ramp(40, dim)
    T = box_grid(X, nodes)
    free = direct_fit(X, y, T, 3, 2, 0.1 ** (5 - dim))
    rises = np.kron(np.diff(np.eye(nodes), axis=0), np.eye(len(T) // nodes))
    expected = by_least_distance(free, rises, np.zeros(len(rises)))
    spline = sk.DuchonSpline(
        2, (dim - 1) / 2, smoothing=0.1 ** (5 - dim), monotonic_cst=[1, 0][:dim]
    )
    assert_close(spline.fit(X, y).predict(T), expected, 4e-3 if dim > 1 else 2e-4)
    assert np.abs(free.mean - expected).max() > 0.015


def test_a_taut_string_is_isotonic_regression():
    X, y = ramp(80, 1)
    spline = sk.DuchonSpline(1, smoothing=1e-9, monotonic_cst=[-1]).fit(X, -y)
    assert_close(spline.predict(X), -IsotonicRegression().fit_transform(X[:, 0], y), 1e-5)


@pytest.mark.parametrize(
    ("spline", "dim", "n"),
    [
        (sk.DuchonSpline(), 2, 100),
        (sk.DuchonSpline(3), 3, 60),
        (sk.TensionSpline(solver="lowrank", n_knots=60), 2, 600),
        (sk.DuchonSpline(solver="fast"), 1, 5000),
        (sk.AutoSpline(), 2, 100),
        (sk.DuchonSpline(loss="cauchy", noise_std=0.1), 1, 100),
    ],
    ids=["plate", "3d", "lowrank", "fast", "auto", "robust"],
)
def test_monotonic_holds_over_the_box(spline, dim, n):
    X, y = ramp(n, dim)
    X *= [1e4, 3e4, 2e4][:dim]
    nodes, signs = [5000, 200, 40][dim - 1], [1, -1, 0][:dim]
    spline = pickle.loads(pickle.dumps(spline.set_params(monotonic_cst=signs).fit(X, y)))
    values = spline.predict(box_grid(X, nodes)).reshape([nodes] * dim)
    for axis, sign in enumerate(signs):
        falls = np.maximum.accumulate(sign * values, axis) - sign * values
        assert falls.max() < 2e-4 * np.ptp(y)
    assert spline.score(X, y) > 0.93


def circle_modes(X):
    waves = X * np.arange(1, 15)
    return np.c_[np.full(len(X), 0.5**0.5), np.cos(waves), np.sin(waves)] / np.sqrt(np.pi)


@pytest.mark.parametrize(
    ("manifold", "stretch", "whole"),
    [
        ("sphere", 80, to_lonlat(fibonacci_sphere(40_000))),
        (Torus([2, 1.5]), 1, box_grid(np.array([[0, 0], [2, 1.5]]), 70)),
        (Box([(-1, 1), (0, 1)]), 1, box_grid(np.array([[-1, 0], [1, 1]]), 40)),
        (Mesh(*grid_mesh(25, 25)), 1, grid_mesh(73, 73)[0]),
    ],
    ids=["sphere", "torus", "box", "mesh"],
)
def test_bounds_hold_over_a_whole_manifold(manifold, stretch, whole):
    X, y = rain(30)
    spline = sk.ManifoldSpline(manifold, tol=1e-4).fit(stretch * X, y)
    assert spline.predict(whole).min() < -0.02
    spline.set_params(bounds=(0, None)).fit(stretch * X, y)
    assert unclipped(spline, whole).min() > -1e-3
    assert spline.score(stretch * X, y) > 0.9


def test_a_manifold_without_coordinates_is_bounded_at_its_sites():
    X, y = rain(60, 1)
    manifold = Spectral(np.r_[0, np.tile(np.arange(1, 15), 2)] ** 2, circle_modes, 1)
    spline = sk.ManifoldSpline(manifold, bounds=(0, None)).fit(6 * X, y)
    assert unclipped(spline, 6 * X).min() > -1e-5


def test_a_large_fast_fit_equals_the_dense_one():
    X, y = rain(3600)
    y = np.maximum(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]), 0) + 0.005 * y * np.cos(999 * X[:, 0])
    spline, T = sk.DuchonSpline(smoothing=1e-5, bounds=(0, None)), box_grid(X, 150)
    fast, dense = (unclipped(spline.set_params(solver=s).fit(X, y), T) for s in ("fast", "dense"))
    assert_close(fast, dense, 1e-3)
    assert fast.min() > -3e-4


def test_dask_equals_memory():
    X, y = rain(500)
    spline = sk.DuchonSpline(bounds=(0, None), solver="lowrank", n_knots=50)
    expected = unclipped(spline.fit(X, y), X)
    assert_close(unclipped(spline.fit(dask.array.from_array(X, (99, 2)), y), X), expected, 1e-3)
    assert expected.min() > -1e-5


@pytest.mark.parametrize("kind", [sk.DuchonSpline, sk.AutoSpline])
def test_idle_constraints_change_nothing(kind):
    X = np.random.default_rng(0).random((60, 2))
    y = X[:, 0] + np.exp(-X[:, 1]) + 0.01 * np.cos(999 * X[:, 0])
    idle = kind(bounds=(-1, 5), monotonic_cst=[1, -1]).fit(X, y)
    assert np.array_equal(idle.predict(X, True), kind().fit(X, y).predict(X, True))


def test_targets_are_constrained_each_by_itself():
    X, y = rain(60)
    Y, spline = np.c_[y, y + 5, 1e3 * y[::-1]], sk.DuchonSpline(bounds=(0, None))
    both = pickle.loads(pickle.dumps(clone(spline).fit(X, Y)))
    for j in range(3):
        assert_close(both.predict(X + 0.01)[:, j], spline.fit(X, Y[:, j]).predict(X + 0.01), 1e-3)


@pytest.mark.parametrize(("solver", "n"), [("dense", 80), ("lowrank", 80), ("fast", 3200)])
def test_with_covariates(solver, n):
    X, y = rain(n, 1)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": X[:, 0], "up": rng.random(n), "down": rng.random(n)})
    y = y + 0.2 * frame["up"] - 0.1 * frame["down"] + 0.1 * rng.standard_normal(n)
    spline = sk.DuchonSpline(covariates=["up", "down"], bounds=(0, None), solver=solver)
    spline.set_params(monotonic_cst={"up": 1, "down": 1}).fit(frame, y)
    assert 0.05 < spline.covariate_coef_[0] < 0.25 and abs(spline.covariate_coef_[1]) < 1e-5
    assert -1e-5 < unclipped(spline, box_grid(frame.to_numpy(), 30)).min() / np.ptp(y) < 5e-3


@pytest.mark.parametrize("smoothing", [0, 1e-3])
def test_between_equals_a_direct_solve(smoothing):
    (X, y), T = ramp(20), ramp(40, seed=1)[0]
    low, high = np.r_[np.zeros(20), np.full(20, -np.inf)], np.linspace(1, -1, 40)
    expected = by_least_distance(
        direct_fit(X, y, T, 3, 2, smoothing),
        np.r_[np.eye(40)[:20], -np.eye(40)],
        np.r_[low[:20], -high],
    )
    spline = sk.DuchonSpline(s=0.5, smoothing=smoothing)
    spline.fit_functionals([(Value(T), Between(low, high)), (Value(X), y)])
    assert_close(spline.predict(T), expected, 1e-5)


@pytest.mark.parametrize("smoothing", [0, 0.1, "reml"])
def test_the_smoothest_curve_in_a_corridor(smoothing):
    x = np.linspace(0, 6, 15)
    low, high = np.sin(x) - 0.2, np.sin(x) + 0.2
    bends = CubicSpline(x, np.eye(15), bc_type="natural")(np.linspace(0, 6, 6001), 2)
    expected = optimize.lsq_linear(bends, np.zeros(6001), (low, high), "bvls").x
    spline = sk.DuchonSpline(smoothing=smoothing)
    spline.fit_functionals([(Value(x[:, None]), Between(low, high))])
    assert_close(spline.predict(x[:, None]), expected, 1e-5)


def test_between_takes_any_functional():
    X, y = ramp(30)
    slopes, box = fn.Gradient(X[:10]), fn.BoxIntegral([[0, 0]], [[0.5, 1]])
    groups = [(Value(X), y), (slopes, Between(-0.5, 2)), (box, Between(high=-0.7))]
    spline = sk.DuchonSpline(3).fit_functionals(groups)
    assert_close([spline.apply(slopes).min(), spline.apply(slopes).max()], [-0.5, 2], 1e-5)
    assert_close(spline.apply(box), [-0.7], 1e-4)
    field = sk.VectorSpline().fit_functionals(
        [(Value(X), flow(X)), (Value(X[:9] + 0.1), Between(None, 0.8))]
    )
    assert_close(field.predict(X[:9] + 0.1).max(), 0.8, 1e-5)


def test_infeasible_data_are_named():
    X, y = STEP[0], STEP[1].copy()
    y[[2, 9]] = -1, 12
    with pytest.raises(ValueError, match="outside bounds in rows 2, 9"):
        sk.DuchonSpline(smoothing=0, bounds=(0, 10)).fit(X, y)
    with pytest.raises(ValueError, match="against monotonic_cst in rows 1, 2, 9, 10"):
        sk.DuchonSpline(smoothing=0, monotonic_cst=[1]).fit(X, y)
    assert sk.DuchonSpline(bounds=(0, 10), monotonic_cst=[1]).fit(X, y).score(X, y) > 0.9
    with pytest.raises(ValueError, match="low exceeds high in row 1 of group 1"):
        sk.DuchonSpline().fit_functionals([(Value(X), y), (Value(X[:2]), Between([0, 2], 1))])
    limit = Value([[0.5], [7]]), Between(high=[3, 9])
    with pytest.raises(ValueError, match=r"data in row 7 of group 0 .* limits in row 1 of group 1"):
        sk.DuchonSpline(smoothing=0).fit_functionals([(Value(X), y), limit])
    with pytest.raises(ValueError, match=r"row 1 of group 1 .* row 0 of group 2"):
        sk.DuchonSpline().fit_functionals([(Value(X), y), limit, (Value([[7]]), Between(9.5))])
    total = fn.BoxIntegral([[2.0]], [[3.0]]), [-1.0]
    with pytest.raises(ValueError, match="row 0 of group 1 together with bounds"):
        sk.DuchonSpline(smoothing=0, bounds=(0, None)).fit_functionals(
            [(Value(X), STEP[1] + 1), total]
        )


def test_exact_data_that_go_against_the_constraints():
    x = np.linspace(0, 1, 40)[:, None]
    y = np.sin(5 * x[:, 0]) + 3 * x[:, 0]
    spline = sk.DuchonSpline(bounds=(0.8, None)).fit(x, np.c_[y, y + 1])
    assert_close(spline.predict(x), np.c_[y.clip(0.8), y + 1], 1e-3)
    assert_close(spline.set_params(loss="huber").fit(x, y).predict(x)[y > 1.5], y[y > 1.5], 0.01)
    spline = sk.DuchonSpline(monotonic_cst=[1]).fit(x, y)
    assert_close(spline.predict(x), isotonic_regression(y), 1e-3)
    X = np.random.default_rng(0).random((60, 2))
    values = X[:, 0] - X[:, 1] ** 2
    assert_close(sk.DuchonSpline(bounds=(0, None)).fit(X, values).predict(X), values.clip(0), 0.01)


def test_what_has_no_meaning_is_refused():
    X, y = rain(30)
    for spline, message in [
        (sk.DuchonSpline(bounds=(1, 0)), "bounds must"),
        (sk.DuchonSpline(bounds=(0,)), "bounds must"),
        (sk.DuchonSpline(monotonic_cst=[1]), "monotonic_cst must"),
        (sk.DuchonSpline(monotonic_cst={"depth": 1}), "monotonic_cst must"),
        (sk.ManifoldSpline("torus", monotonic_cst=[1, 0]), "monotonic_cst has no meaning"),
        (sk.ManifoldSpline(Mesh(*grid_mesh(4, 4)), monotonic_cst=[1, 0]), "monotonic_cst has no"),
    ]:
        with pytest.raises(ValueError, match=message):
            spline.fit(X, y)
    with pytest.raises(ValueError, match="no meaning for a vector field"):
        sk.VectorSpline(bounds=(0, 1)).fit(X, X)
    spline = sk.DuchonSpline(bounds=(0, None)).fit(X, y)
    with pytest.raises(ValueError, match="linear in the data"):
        spline.power_function(X)
    with pytest.warns(AccuracyWarning, match="do not themselves obey"):
        spline.sample_y(X)
    assert np.array_equal(
        spline.predict(X, True)[1], sk.DuchonSpline().fit(X, y).predict(X, True)[1]
    )
