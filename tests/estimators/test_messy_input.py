"""Input that is awkward but ordinary, for every estimator and solver."""

import datetime
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from helpers import SOLVERS, assert_close, flow, rmse, shared_table, smooth, to_lonlat, unit_vectors
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    TensionSpline,
    VectorSpline,
    plot,
)
from skspline import functionals as fn
from skspline.exceptions import (
    AccuracyWarning,
    ScaleWarning,
    TooLargeError,
    UndeterminedTrendWarning,
)
from skspline.manifolds import Torus

EUCLIDEAN = [DuchonSpline, TensionSpline, KernelSpline, VectorSpline]
WITH_CONSTANTS = [*EUCLIDEAN, ManifoldSpline]
every_spline = pytest.mark.parametrize("cls", [*WITH_CONSTANTS, SphereVectorSpline])
every_solver = pytest.mark.parametrize("solver", SOLVERS)
exact_solvers = pytest.mark.parametrize(
    "solver", [name for name in SOLVERS if SOLVERS[name].is_exact]
)


@pytest.fixture
def data(rng):
    X = rng.random((60, 2))
    return 60 * X, flow(X) + 0.1 * rng.standard_normal((60, 2)), 60 * rng.random((10, 2))


@every_solver
@pytest.mark.parametrize("cls", EUCLIDEAN)
@pytest.mark.parametrize(("scale", "offset"), [(1, 5e6), (1e-6, 0), (1e6, 0)])
def test_units_of_x(cls, solver, scale, offset, data):
    X, y, T = data
    spline = cls(solver=solver, n_knots=25)
    expected = spline.fit(X, y).predict(T, return_std=True)
    assert_close(
        spline.fit(scale * X + offset, y).predict(scale * T + offset, return_std=True),
        expected,
        1e-6,
    )


@every_solver
@pytest.mark.parametrize("cls", WITH_CONSTANTS)
def test_offset_constant_and_lone_y(cls, solver, data):
    X, y, T = data
    spline = cls(solver=solver, n_knots=25)
    expected = spline.fit(X, y).predict(T)
    assert_close(spline.fit(X, y + 1e8).predict(T) - 1e8, expected, 1e-6)
    assert_close(spline.fit(X, np.full_like(y, 0.7)).predict(T), np.full((10, 2), 0.7), 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UndeterminedTrendWarning)
        assert_close(spline.fit(X[:1], y[:1]).predict(T), np.tile(y[0], (10, 1)), 1e-12)


def test_offset_does_not_loosen_the_fast_solver(data):
    X, y, T = data
    spline = DuchonSpline(solver="fast", smoothing=0)
    assert_close(
        spline.fit(X, y / 100 + 1e8).predict(T) - 1e8, spline.fit(X, y / 100).predict(T), 1e-4
    )


def read_only(a):
    a = a.astype(float)
    a.flags.writeable = False
    return a


CONTAINERS = {
    "int": lambda a: a,
    "unsigned": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a.astype(float), 2, axis=0)[::2],
    "fortran": np.asfortranarray,
    "big-endian": lambda a: a.astype(">f8"),
    "list": lambda a: a.tolist(),
    "unmasked": np.ma.masked_invalid,
    "nullable": lambda a: (
        pd.DataFrame(a).convert_dtypes() if a.ndim == 2 else pd.Series(a, dtype="Int64")
    ),
    "polars": lambda a: pl.DataFrame(a, orient="row") if a.ndim == 2 else pl.Series(a),
}


@every_spline
@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(cls, kind, rng):
    X, y, w = (
        rng.integers(80, size=(30, 2)),
        rng.integers(200, size=(30, 2)),
        rng.integers(1, 4, 30),
    )
    convert = CONTAINERS[kind]
    found = cls().fit(convert(X), convert(y), convert(w)).predict(convert(X + 1))
    assert found.dtype == np.float64
    assert_close(found, cls().fit(X * 1.0, y * 1.0, w * 1.0).predict(X + 1.0), 1e-12)


@every_spline
@every_solver
def test_callers_arrays_are_neither_changed_nor_kept(cls, solver, data):
    X, y, T = data
    arrays = [X, y, np.ones(60)]
    before = [a.copy() for a in arrays]
    spline = cls(solver=solver).fit(*arrays)
    assert all((a == b).all() for a, b in zip(arrays, before))
    for a in arrays:
        a[:] = np.nan
    assert_close(
        spline.predict(T, return_std=True), clone(spline).fit(*before).predict(T, return_std=True)
    )


@every_spline
@exact_solvers
def test_repeated_rows(cls, solver, data):
    X, y, T = data
    spline = cls(smoothing=0, solver=solver)
    expected = spline.fit(X, y).predict(T)
    more_X, more_y = (
        np.vstack([X, X[:3], X[3:6] * (1 + 4e-16)]),
        np.vstack([y, y[:3], np.nextafter(y[3:6], 9)]),
    )
    assert_close(spline.fit(more_X, more_y).predict(T), expected)
    more_y[61] += 1
    with pytest.raises(ValueError, match=r"rows 1 and 61.*smoothing"):
        spline.fit(more_X, more_y)


@every_solver
def test_replicates_equal_their_weighted_mean(solver, data):
    X, y, T = data
    spline = DuchonSpline(smoothing=30.0, solver=solver)
    expected = spline.fit(X, y, np.full(60, 2)).predict(T)
    assert_close(
        spline.fit(np.vstack([X, X]), np.vstack([y + 1, y - 1])).predict(T), expected, 1e-6
    )


@exact_solvers
def test_sites_a_nanometre_apart(solver, data):
    X, y, T = data
    close_X, close_y = np.vstack([X, X[7] + 1e-9]), np.vstack([y, y[7] + 0.1])
    assert_close(
        DuchonSpline(solver=solver).fit(close_X, close_y).predict(T),
        DuchonSpline().fit(X, y).predict(T),
        0.05,
    )
    with pytest.raises(ValueError, match="rows 7 and 60"):
        DuchonSpline(smoothing=0, solver=solver).fit(close_X, close_y)


@every_solver
def test_stations_listed_twice_do_not_pass_for_noiseless(solver, data, rng):
    X, y, T = data
    twice = np.vstack([X, X + 1e-7 * rng.standard_normal(X.shape)]), np.vstack([y, y])
    spline = DuchonSpline(solver=solver)
    assert_close(clone(spline).fit(*twice).predict(T), spline.fit(X, y).predict(T), 1e-6)


def test_california_gps():
    table = shared_table("california_gps.csv")
    X, y = table[:, :2], table[:, 2:4]
    held_out = np.floor(X[:, 0] * 37) % 7 == 0
    spline = DuchonSpline().fit(X[~held_out], y[~held_out])
    assert spline.score(X[held_out], y[held_out]) > 0.9
    with pytest.raises(ValueError, match="closest pair"):
        DuchonSpline(smoothing=0).fit(X, y)


@exact_solvers
@pytest.mark.parametrize(
    "shape",
    ["line", "offset line", "float32 line", "plane", "circle", "constant column", "few rows"],
)
def test_degenerate_sites(shape, solver, rng):
    t = np.linspace(0, 1, 25)
    X, m = {
        "line": (np.outer(t, [1, 2]), 2),
        "offset line": (np.outer(t, [1, 0.7]) + 5e6, 2),
        "float32 line": (np.outer(t, [1, 0.7]).astype(np.float32), 2),
        "plane": (rng.random((25, 2)) @ rng.random((2, 3)), 2),
        "circle": (np.column_stack([np.cos(6 * t), np.sin(6 * t)]), 3),
        "constant column": (np.column_stack([t, np.full(25, 0.1)]), 2),
        "few rows": (rng.random((4, 2)), 3),
    }[shape]
    y = np.sin(3 * t[: len(X)])
    with pytest.warns(UndeterminedTrendWarning, match="undetermined") as caught:
        spline = DuchonSpline(m, smoothing=0, solver=solver).fit(X, y)
    assert len(caught) == 1
    assert_close(spline.predict(X), y, 1e-6)
    assert np.abs(spline.predict(X + 0.01 * np.eye(X.shape[1])[0])).max() < 10


@pytest.mark.parametrize("cls", EUCLIDEAN)
@pytest.mark.parametrize("ratio", [1e4, 1e9])
def test_uneven_feature_ranges_warn_once(cls, ratio, data):
    X, y, _ = data
    with pytest.warns(ScaleWarning, match="length_scale.*[sS]caler") as caught:
        spline = cls().fit(X * [1, ratio], y)
    assert [w.category for w in caught].count(ScaleWarning) == 1
    assert caught[0].filename == __file__
    assert rmse(spline.predict(X * [1, ratio]), y) < y.std()


@every_spline
@pytest.mark.parametrize("argument", ["X", "y", "sample_weight"])
@pytest.mark.parametrize("fault", ["NaN", "infinity", "masked"])
def test_missing_entries_are_located(cls, argument, fault, data):
    arguments = {"X": data[0], "y": data[1], "sample_weight": np.ones(60)}
    if fault == "masked":
        arguments[argument] = np.ma.array(arguments[argument])
    arguments[argument][[4, 17]] = {"NaN": np.nan, "infinity": np.inf, "masked": np.ma.masked}[
        fault
    ]
    with pytest.raises(ValueError, match=rf"\b{argument} .*{fault}.*rows 4, 17"):
        cls().fit(**arguments)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.ones((3, 1)) + 1j, "z.real"),
        (np.arange(3).astype("datetime64[D]")[:, None], "timedelta64"),
        (pd.DataFrame({"t": pd.date_range("2020", periods=3), "x": [1.0, 2, 3]}), "timedelta64"),
        (
            pl.DataFrame({"t": [datetime.date(2020, 1, d) for d in (1, 2, 3)], "x": [1.0, 2, 3]}),
            "timedelta64",
        ),
        ([["1"], ["2"], ["3"]], "astype"),
        (pd.DataFrame({"a": list("abc"), "x": [1, 2, 3]}), "OneHotEncoder"),
        (sparse.eye(3, format="csr"), "toarray"),
        (pd.DataFrame({"a": pd.array([1, None, 3]), "b": [1.5, 2, 3]}), "NaN in row 1"),
        (pl.DataFrame({"a": [1, None, 3]}), "NaN in row 1"),
        (list(np.ma.masked_equal([[1], [2], [3]], 2)), "masked entries in row 1"),
        ([1, 2, 3], "reshape"),
    ],
)
def test_unusable_input_says_how_to_convert(X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DuchonSpline().fit(X, [1, 2, 3])


@every_solver
def test_all_rows_at_one_site(solver):
    with pytest.warns(UndeterminedTrendWarning):
        spline = DuchonSpline(solver=solver).fit(np.ones((5, 2)), np.arange(5))
    assert_close(spline.predict([[1, 1], [4, 2]]), [2.0, 2.0])
    assert_close(spline.noise_std_, np.std(np.arange(5), ddof=1))


@every_solver
def test_negligible_weight_equals_none(solver, data):
    X, y, T = data
    found, expected = (
        DuchonSpline(solver=solver).fit(X, y, np.r_[w, np.ones(59)]) for w in (1e-30, 0)
    )
    assert_close(found.predict(T), expected.predict(T))


def test_numbers_beyond_floating_point_are_not_silent(data, rng):
    X, y, _ = data
    for scale in (1e200, 1e-200):
        with pytest.raises(ValueError, match="Rescale"):
            DuchonSpline().fit(X, scale * y)
    with pytest.warns(AccuracyWarning, match="far from the sites in row 1"):
        DuchonSpline(s=0.5).fit(X, y).predict([[1e4, 0], [1e11, 0]])
    with pytest.warns(AccuracyWarning, match="range of floating point"):
        assert np.isnan(DuchonSpline(1).fit(rng.random((60, 800)), y[:, 0]).seminorm_)


def test_negative_weights(data):
    with pytest.raises(ValueError, match="sample_weight is negative in row 59"):
        DuchonSpline().fit(*data[:2], np.r_[np.ones(59), -1])


@exact_solvers
def test_spellings_of_longitude(solver, rng):
    X = np.vstack([to_lonlat(unit_vectors(rng, 30)), [[180, 10], [0, 90]]])
    y, spline = rng.standard_normal(32), ManifoldSpline(smoothing=0, solver=solver)
    expected = spline.fit(X, y).predict(X / 2)
    other = np.vstack(
        [np.column_stack([X[:, 0] % 360, X[:, 1]]), [[-180, 10], [77, 90], [200, 90]]]
    )
    assert_close(spline.fit(other, np.r_[y, y[-2], y[-1], y[-1]]).predict(X / 2), expected, 1e-6)


def test_angles_a_period_apart_are_one_site():
    X, y = np.array([[0], [1], [3], [2 * np.pi], [1 - 4 * np.pi]]), [1, 2, 0, 1, 2]
    assert ManifoldSpline("circle", smoothing=0).fit(X, y).edf_ == 3


@pytest.mark.parametrize("cls", [ManifoldSpline, SphereVectorSpline])
def test_mixed_up_coordinates(cls, data):
    X, y, _ = data
    with pytest.raises(ValueError, match=r"latitude is beyond.*swapped"):
        cls().fit(X * [1, 3], y)
    with pytest.raises(ValueError, match="Swap"):
        cls().fit(pd.DataFrame(X, columns=["Latitude", "lon_deg"]), y)
    with pytest.raises(ValueError, match=r"unit vectors|longitude, latitude"):
        cls().fit(np.c_[X, y[:, 0]], y)


@every_spline
def test_refits_and_failures_leave_nothing_behind(cls, data):
    X, y, T = data
    spline = cls().fit(pd.DataFrame(X[:30], columns=["a", "b"]), -y[:30])
    assert np.isfinite(spline.loo_residuals_).all()
    fresh = cls().fit(X, y)
    assert vars(spline.fit(X, y)).keys() == vars(fresh).keys()
    assert_close(spline.loo_residuals_, fresh.loo_residuals_)
    with pytest.raises(ValueError, match="0 sample"):
        spline.predict(T[:0])
    with pytest.raises(ValueError, match="inconsistent"):
        spline.fit(X, y[1:])
    assert vars(spline).keys() == vars(cls()).keys()
    with pytest.raises(NotFittedError):
        spline.predict(T)


def test_impossible_requests_are_refused(rng):
    X = rng.random((300000, 2))
    with pytest.raises(TooLargeError, match=r'limit.*solver="fast"'):
        DuchonSpline(solver="dense").fit(X, smooth(X))
    for cls in (DuchonSpline, TensionSpline, VectorSpline):
        with pytest.raises(ValueError, match="limit of 10"):
            cls(m=50).fit(X[:99], X[:99])


@every_spline
def test_y_may_be_missing_where_it_has_no_weight(cls, data):
    X, y, T = data
    weights, gappy = np.r_[0, 0, np.ones(58)], np.r_[[[np.nan, 1], [2, np.inf]], y[2:]]
    expected, spline = cls().fit(X[2:], y[2:]), cls().fit(X, gappy, weights)
    assert_close(spline.predict(T), expected.predict(T))
    assert_close(spline.score(X, gappy, weights), expected.score(X[2:], y[2:]))
    assert np.isnan(spline.loo_residuals_).sum() == 2
    assert_close(
        spline.fit_functionals([(fn.Value(X), gappy, weights)]).predict(T), expected.predict(T)
    )
    with pytest.raises(ValueError, match="NaN in row 0"):
        spline.fit(X, gappy, np.r_[1, weights[1:]])


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pyarrow.table])
def test_swapped_columns_are_refused_everywhere(table, data):
    (lon, lat), y = data[0].T, data[1]
    right, swapped = table({"lon": lon, "lat": lat}), table({"lat": lat, "lon": lon})
    spline = VectorSpline().fit(right, y)
    assert_close(spline.apply(fn.Value(right)), spline.predict(right))
    for attempt in [
        lambda: spline.predict(swapped),
        lambda: spline.apply(fn.Value(swapped)),
        lambda: spline.power_function(fn.BallIntegral(swapped, 1.0)),
        lambda: plot.SurfaceDisplay.from_estimator(spline, swapped),
        lambda: plot.VectorFieldDisplay.from_estimator(spline, swapped),
        lambda: clone(spline).fit_functionals([(fn.Value(right), y), (fn.Value(swapped), y)]),
    ]:
        with pytest.raises(ValueError, match="same order"):
            attempt()
    with pytest.raises(ValueError, match="Swap"):
        ManifoldSpline().fit(swapped, y)
    with pytest.raises(ValueError, match="Swap"):
        ManifoldSpline().fit_functionals([(fn.Value(swapped), y)])


@pytest.mark.parametrize("width", [3, 6])
def test_unit_vectors_of_three_decimals(width, rng):
    X = unit_vectors(rng, 200, width)
    found, expected = (ManifoldSpline(smoothing=1e-3).fit(P, X[:, 0]) for P in (X.round(3), X))
    assert_close(found.predict(X.round(3)), expected.predict(X), 2e-3)
    with pytest.raises(ValueError, match="unit vectors"):
        found.predict(1.01 * X)


@pytest.mark.parametrize(
    "spline", [DuchonSpline(length_scale=np.inf), ManifoldSpline(Torus([1, np.nan]))], ids=repr
)
def test_parameters_are_not_to_be_imputed(spline, data):
    with pytest.raises(ValueError, match="must be a finite number") as caught:
        spline.fit(*data[:2])
    assert "Imputer" not in str(caught.value)
