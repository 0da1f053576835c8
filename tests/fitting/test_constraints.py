"""Constrained fits, against non-negative least squares on a fine grid."""

import itertools
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, direct_fit, flow, grid, grid_mesh
from scipy import optimize, spatial
from scipy.interpolate import CubicSpline
from sklearn.base import clone
from sklearn.isotonic import IsotonicRegression, isotonic_regression

import skspline as sk
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning
from skspline.functionals import Between, Value
from skspline.manifolds import Box, Mesh, Spectral, Torus
from skspline.solvers.dense._posterior import DensePosterior

STEP = np.arange(12.0)[:, None], np.repeat([0.0, 10.0], 6)
LEAVES_DATA = "The data go against the constraints"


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


@pytest.mark.filterwarnings(f"ignore:{LEAVES_DATA}")
@pytest.mark.parametrize(
    ("solver", "dim"), [("banded", 1), *itertools.product(["dense", "fast", "iterative"], [1, 2])]
)
def test_bounds_equal_a_solve_on_a_grid(solver, dim):
    (X, y), weights, smoothing = rain(40, dim), np.linspace(0.5, 2, 40), 0.1 ** (4 - dim)
    if dim > 1:  # The sites then fill their box.
        X[:12] = [x for x in grid(*[np.linspace(0, 1, 4)] * 2) if np.isin(x, [0, 1]).any()]
    spline = sk.DuchonSpline(2, (dim - 1) / 2, smoothing=smoothing, bounds=(0, 0.7), solver=solver)
    T = box_grid(X, [300, 15][dim - 1])
    spline.fit(X, y, weights)
    if dim > 1:  # The grid is finer near the bounds.
        fine = box_grid(X, 90)
        T = np.r_[T, fine[np.abs(unclipped(spline, fine)[:, 0] - 0.35) > 0.349]]
    free, identity = direct_fit(X, y, T, 3, 2, smoothing / weights), np.eye(len(T))
    expected = by_least_distance(free, np.r_[identity, -identity], np.repeat([0, -0.7], len(T)))
    assert_close(unclipped(spline, T)[:, 0], expected, 6e-3 if dim > 1 else 2e-4)
    assert np.abs(free.mean.clip(0, 0.7) - expected).max() > 0.02


@pytest.mark.parametrize(
    ("solver", "dim", "nodes"), [("banded", 1, 300), ("dense", 1, 300), ("dense", 2, 24)]
)
def test_monotonic_equals_a_solve_on_a_grid(solver, dim, nodes):
    X, y = ramp(40, dim)
    T = box_grid(X, nodes)
    free = direct_fit(X, y, T, 3, 2, 0.1 ** (5 - dim))
    rises = np.kron(np.diff(np.eye(nodes), axis=0), np.eye(len(T) // nodes))
    expected = by_least_distance(free, rises, np.zeros(len(rises)))
    spline = sk.DuchonSpline(
        2, (dim - 1) / 2, smoothing=0.1 ** (5 - dim), monotonic_cst=[1, 0][:dim], solver=solver
    )
    assert_close(spline.fit(X, y).predict(T), expected, 4e-3 if dim > 1 else 2e-4)
    assert np.abs(free.mean - expected).max() > 0.015


@pytest.mark.parametrize(("solver", "n"), [("dense", 80), ("auto", 20_000)])
def test_a_taut_string_is_isotonic_regression(solver, n):
    X, y = ramp(n, 1)
    spline = sk.DuchonSpline(1, smoothing=1e-7 / n**2 if n > 80 else 1e-9, monotonic_cst=[-1])
    spline.set_params(solver=solver).fit(X, -y)
    assert_close(spline.predict(X), -IsotonicRegression().fit_transform(X[:, 0], y), 1e-5)
    assert spline.solver_ == solver.replace("auto", "banded")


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


def among(X, count=3000):
    """Points between each site and its two nearest neighbours."""
    rng = np.random.default_rng(0)
    corners = X[spatial.cKDTree(X).query(X[rng.integers(len(X), size=count)], 3)[1]]
    return np.einsum("ij,ijk->ik", rng.dirichlet(np.ones(3), count), corners)


@pytest.mark.parametrize(
    ("manifold", "stretch"),
    [
        ("sphere", 80),
        (Torus([2, 1.5]), 1),
        (Box([(-1, 1), (0, 1)]), 1),
        (Mesh(*grid_mesh(25, 25)), 1),
    ],
    ids=["sphere", "torus", "box", "mesh"],
)
@pytest.mark.slow
def test_bounds_hold_among_the_sites_on_a_manifold(manifold, stretch):
    X, y = rain(30)
    spline, T = sk.ManifoldSpline(manifold, tol=1e-4).fit(stretch * X, y), stretch * among(X, 500)
    assert spline.predict(T).min() < -0.01
    spline.set_params(bounds=(0, None)).fit(stretch * X, y)
    assert unclipped(spline, T).min() > -1e-3
    assert spline.score(stretch * X, y) > 0.9


@pytest.mark.parametrize("shape", ["strip", "ring", "clusters", "covariate", "many"])
def test_a_bound_that_no_datum_nears_changes_nothing(shape):
    rng = np.random.default_rng(0)
    along, across = rng.random(300), 0.05 * rng.standard_normal(300)
    X, y, spline = np.c_[along, along + across], 3 + 10 * across, sk.DuchonSpline()
    if shape == "ring":
        X = np.c_[np.cos(7 * along), np.sin(7 * along)] * (1 + across[:, None])
        y, spline = 5 * (X**2).sum(axis=1) - 2, sk.DuchonSpline(3)
    elif shape == "clusters":
        X = np.sign(along - 0.5)[:, None] + across[:, None]
        y, spline = 5 * X[:, 0] ** 2 - 2, sk.DuchonSpline(3)
    elif shape == "covariate":
        spline = sk.DuchonSpline(covariates=[1])
    elif shape == "many":
        X = np.c_[X, rng.random((300, 4))]
    y, T = y + 0.2 * rng.standard_normal(300), rng.uniform(X.min(0), X.max(0), (500, X.shape[1]))
    free = spline.fit(X, y).predict(T)
    assert free.min() < -1
    assert_close(spline.set_params(bounds=(0, None)).fit(X, y).predict(T), free.clip(0))


@pytest.mark.filterwarnings("ignore::skspline.exceptions.UndeterminedTrendWarning")
@pytest.mark.parametrize("shape", ["grid", "line", "flat", "three"])
def test_bounds_on_degenerate_sites(shape):
    x = np.linspace(0, 1, 8)
    X = {
        "grid": grid(x, x),
        "line": np.c_[x, 2 * x],
        "flat": np.c_[x, 0 * x],
        "three": np.array([[0, 0], [1, 0], [0.9, 1]]),
    }[shape]
    spline = sk.DuchonSpline(smoothing=0, bounds=(0, 1)).fit(X, 1.0 * (X[:, 0] > 0.5))
    assert np.abs(unclipped(spline, among(X)) - 0.5).max() < 0.505


def test_a_manifold_without_coordinates_is_bounded_at_its_sites():
    X, y = rain(60, 1)
    manifold = Spectral(np.r_[0, np.tile(np.arange(1, 15), 2)] ** 2, circle_modes, 1)
    spline = sk.ManifoldSpline(manifold, bounds=(0, None)).fit(6 * X, y)
    assert unclipped(spline, 6 * X).min() > -1e-5


@pytest.mark.slow
def test_a_large_fast_fit_equals_the_dense_one():
    X, y = rain(3600)
    y = np.maximum(np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]), 0) + 0.005 * y * np.cos(999 * X[:, 0])
    spline, T = sk.DuchonSpline(smoothing=1e-5, bounds=(0, None)), X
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


@pytest.mark.parametrize(
    ("solver", "n"), [("dense", 80), ("banded", 80), ("lowrank", 80), ("fast", 3200)]
)
def test_with_covariates(solver, n):
    X, y = rain(n, 1)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": X[:, 0], "up": rng.random(n), "down": rng.random(n)})
    y = y + 0.2 * frame["up"] - 0.1 * frame["down"] + 0.1 * rng.standard_normal(n)
    spline = sk.DuchonSpline(covariates=["up", "down"], bounds=(0, None), solver=solver)
    spline.set_params(monotonic_cst={"up": 1, "down": 1}).fit(frame, y)
    assert 0.05 < spline.covariate_coef_[0] < 0.25 and abs(spline.covariate_coef_[1]) < 1e-5
    assert abs(unclipped(spline, frame.to_numpy()).min()) < 1e-3


@pytest.mark.filterwarnings(f"ignore:{LEAVES_DATA}")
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


@pytest.mark.parametrize("solver", ["dense", "banded"])
def test_infinite_limits_change_nothing(solver):
    spline, groups = sk.DuchonSpline(solver=solver), [(Value(STEP[0]), STEP[1])]
    expected = spline.fit_functionals(groups).predict(STEP[0])
    spline.fit_functionals([*groups, (Value([[3.5]]), Between(-np.inf, np.inf))])
    assert_close(spline.predict(STEP[0]), expected)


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


@pytest.mark.filterwarnings(f"ignore:{LEAVES_DATA}")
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


@pytest.mark.parametrize("smoothing", ["reml", 1e-9])
def test_shape_constraints_with_smoothing_are_feasible(smoothing):
    X = np.random.default_rng(0).random((30, 2))
    y = np.sin(3 * X[:, 0]) + X[:, 1]
    with pytest.warns(AccuracyWarning) as caught:
        spline = sk.DuchonSpline(smoothing=smoothing, monotonic_cst=[1, 0], tol=1e-5).fit(X, y)
    messages = " ".join(str(warning.message) for warning in caught)
    assert LEAVES_DATA in messages and ("was raised" in messages) == (smoothing != "reml")
    values = spline.predict(box_grid(X, 60)).reshape(60, 60)
    assert (np.maximum.accumulate(values) - values).max() < 3e-3
    assert spline.smoothing_ > 1e-6 and spline.score(X, y) > 0.6


@pytest.mark.parametrize("loss", ["squared_error", "cauchy"])
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ({"monotonic_cst": [1, 0]}, {"monotonic_cst": [-1, 0]}),
        ({"monotonic_cst": [1, 1]}, {"monotonic_cst": [0, -1]}),
        ({"bounds": (0, 2)}, {"bounds": (0, 1)}),
    ],
)
def test_only_constraints_that_go_against_the_data_warn(loss, right, wrong):
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    y = np.clip(3 * X[:, 0] - 1, 0, 1) + X[:, 1] + 0.05 * rng.standard_normal(200)
    spline = sk.DuchonSpline(covariates=[1], loss=loss)
    assert clone(spline).set_params(**right).fit(X, y).score(X, y) > 0.98
    with pytest.warns(AccuracyWarning, match=LEAVES_DATA):
        spline.set_params(**wrong).fit(X, y)


@pytest.mark.parametrize(
    "spline",
    [sk.DuchonSpline(1), sk.DuchonSpline(), sk.DuchonSpline(3), sk.TensionSpline(tau=10.0)],
    ids=["straight", "cubic", "quintic", "tension"],
)
def test_banded_equals_dense(spline):
    rng = np.random.default_rng(0)
    X, weights = np.c_[rng.integers(40, size=60) / 40, rng.random(60)], rng.uniform(0.5, 2, 60)
    noise = 0.05 * rng.standard_normal(60)
    y = 1e4 + np.clip(3 * X[:, 0] - 1, 0, 1) + 0.05 * X[:, 1] + noise
    # The constraints leave the second target alone.
    Y, T = np.c_[y, 1e4 + 1 + X[:, 0] + noise / 100], rng.uniform(-0.2, 1.2, (50, 2))
    limits = Value([[-0.1, 0.5], [0.5, 0.5]]), Between([[-np.inf] * 2, [1e4 + 0.6] * 2])
    spline = clone(spline).set_params(covariates=[1], monotonic_cst=[1, 0], bounds=(1e4, None))
    banded, dense = (
        clone(spline).set_params(solver=s).fit_functionals([(Value(X), Y, weights), limits])
        for s in ("banded", "dense")
    )
    banded = pickle.loads(pickle.dumps(banded))
    assert banded.solver_ == "banded"
    assert_close(banded.predict(T) - 1e4, dense.predict(T) - 1e4, 1e-3)
    assert_close(banded.seminorm_, dense.seminorm_, 1e-2)
    assert_close(banded.covariate_coef_, dense.covariate_coef_, 1e-2)


def test_a_long_series_obeys_its_constraints_everywhere():
    rng = np.random.default_rng(0)
    x, T = rng.random((20_000, 1)), np.linspace(0.001, 0.999, 100_000)[:, None]
    truth = np.clip(4 * x[:, 0] - 1.5, 0, 1)
    spline = sk.DuchonSpline(monotonic_cst=[1], bounds=(0, 1))
    values = unclipped(spline.fit(x, truth + 0.1 * rng.standard_normal(20_000)), T)[:, 0]
    assert spline.solver_ == "banded" and np.abs(values - 0.5).max() < 0.5 + 1e-6
    assert (np.maximum.accumulate(values) - values).max() < 1e-6
    assert np.std(spline.predict(x) - truth) < 0.005
    area = spline.apply(fn.BoxIntegral([[0.001]], [[0.999]]))
    assert_close(area, [0.998 * values.mean()], 1e-5)


def test_the_banded_solver_names_limits_that_conflict():
    X, y = STEP
    groups = (Value([[0.5], [7.5]]), Between(high=[3, 9])), (Value([[7.5]]), Between(9.5))
    with pytest.raises(ValueError, match=r"row 1 of group 1 .* row 0 of group 2"):
        sk.DuchonSpline(solver="banded").fit_functionals([(Value(X), y), *groups])


def test_the_iterative_solver_forms_no_dense_matrix(monkeypatch):
    X, y = rain(600, 4)
    spline = sk.DuchonSpline(bounds=(0, None), solver="iterative")
    with monkeypatch.context() as patch:
        patch.delattr(DensePosterior, "_problem")
        patch.setattr("skspline.solvers.iterative._response._NEIGHBOR_ROWS", 300)
        found = unclipped(spline.fit(X, y), X)
    spline.set_params(solver="dense", smoothing=spline.smoothing_)
    assert_close(found, unclipped(spline.fit(X, y), X), 1e-3)
    assert abs(found.min()) < 1e-4


@pytest.mark.parametrize("solver", ["dense", "banded"])
def test_constant_data_beyond_a_bound(solver):
    X = rain(50, 1)[0]
    with pytest.warns(AccuracyWarning, match=LEAVES_DATA):
        spline = sk.DuchonSpline(bounds=(0, None), solver=solver).fit(X, np.full(50, -1.0))
    assert np.abs(unclipped(spline, X)).max() < 1e-4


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
