"""scikit-learn's estimator checks, pipelines and searches."""

import inspect
import math

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, flow, smooth, to_lonlat, unit_vectors
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr

from skspline import (
    AdditiveSpline,
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    SplineClassifier,
    SplineFeatures,
    TensionSpline,
    VectorSpline,
)
from skspline.kernels import Matern

# The checks' tables are often too wide to determine a linear trend.
pytestmark = pytest.mark.filterwarnings("ignore::skspline.exceptions.UndeterminedTrendWarning")


def as_numbers(data, ndims):
    """Return real, dense, non-empty data as floats, and None for anything else."""
    try:
        array = np.asarray(data)
        if array.dtype.kind in "biufO" and array.ndim in ndims and array.size:
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    return None


# The checks make arbitrary tables. The mixins below turn the well-formed ones into the kind of
# input that an estimator needs. They validate nothing and raise nothing: all other input, and
# every entry that is not finite, reaches the estimator as it is.


class OnSphere:
    """Moves the finite rows of X onto the sphere."""

    most_columns = None

    def _sites(self, X):
        sites = as_numbers(X, [2])
        if sites is None or sites.shape[1] != getattr(self, "_width", None):
            return X
        is_finite = np.isfinite(sites).all(axis=1)
        if is_finite.all():
            sites = sites[:, : self.most_columns]
        rows = sites[is_finite]
        if sites.shape[1] == 2:
            sites[is_finite] = 80 * np.sin(rows / 4)
        else:
            rows[:, 0] = 3 + np.tanh(rows[:, 0])
            sites[is_finite] = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        if isinstance(X, pd.DataFrame):
            return pd.DataFrame(sites, columns=X.columns[: sites.shape[1]])
        return sites

    def fit(self, X, y, sample_weight=None):
        sites = as_numbers(X, [2])
        self._width = None if sites is None else sites.shape[1]
        return super().fit(self._sites(X), y, sample_weight)

    def predict(self, X):
        return super().predict(self._sites(X))


class OfTargets:
    """Repeats the targets to fill the components of a field, and predicts them from the first."""

    def fit(self, X, y, sample_weight=None):
        sites, values = as_numbers(X, [2]), as_numbers(y, [1, 2])
        if sites is not None and values is not None:
            self._y_shape, columns = values.shape[1:], values.reshape(len(values), -1)
            y = columns[:, np.arange(sites.shape[1]) % columns.shape[1]]
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        field = super().predict(X)
        columns = np.arange(math.prod(self._y_shape)) % field.shape[1]
        return field[:, columns].reshape(len(field), *self._y_shape)


class CheckedVectorSpline(OfTargets, VectorSpline):
    pass


class CheckedSphereSpline(OnSphere, ManifoldSpline):
    pass


class CheckedSphereVectorSpline(OnSphere, OfTargets, SphereVectorSpline):
    """Sees only two columns of a wider table, as the estimator lives on the ordinary sphere."""

    most_columns = 2

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


CHECKED = [
    CheckedVectorSpline(smoothing=0.1),
    CheckedSphereSpline(),
    CheckedSphereVectorSpline(smoothing=0.1),
]


def checks_of_wide_tables(estimator):
    if not isinstance(estimator, SphereVectorSpline):
        return {}
    return {"check_n_features_in_after_fitting": "It needs an estimator that takes four columns."}


@estimator_checks.parametrize_with_checks(
    [
        AdditiveSpline(),
        AutoSpline(),
        DuchonSpline(),
        DuchonSpline(s="auto", length_scale="auto"),
        DuchonSpline(solver="lowrank"),
        TensionSpline(),
        KernelSpline(),
        ManifoldSpline("torus"),
        SplineClassifier(DuchonSpline()),
        SplineFeatures(),
        *CHECKED,
    ],
    expected_failed_checks=checks_of_wide_tables,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_sphere_vector_spline_checks_its_width(rng):
    X = to_lonlat(unit_vectors(rng, 20))
    spline = SphereVectorSpline(smoothing=0.1).fit(X, rng.random((20, 2)))
    assert spline.n_features_in_ == 2
    for ask in (spline.predict, lambda X: spline.score(X, X)):
        with pytest.raises(ValueError, match=r"X has 1 features, but \w+ is expecting 2 features"):
            ask(X[:, :1])


@pytest.mark.parametrize(
    "estimator",
    [
        AdditiveSpline(),
        AutoSpline(),
        DuchonSpline(),
        SplineClassifier(DuchonSpline()),
        SplineFeatures(),
        *CHECKED[:2],
    ],
    ids=repr,
)
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_transformer_output(check):
    getattr(estimator_checks, check)("SplineFeatures", SplineFeatures())


@pytest.mark.parametrize(
    ("spline", "grid"),
    [
        (DuchonSpline(), {"m": [2, 3], "s": [0.0, 0.5]}),
        (TensionSpline(), {"tau": [0.1, 30.0]}),
        (VectorSpline(), {"rho": [0.01, 100.0]}),
        (ManifoldSpline(), {"t": [1.5, 3.0]}),
        (SphereVectorSpline(), {"rho": [0.01, 100.0]}),
        (KernelSpline(Matern()), {"kernel__nu": [0.5, 2.5]}),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.slow
def test_parallel_grid_search_on_data_frames(spline, grid, rng):
    on_sphere = isinstance(spline, ManifoldSpline | SphereVectorSpline)
    points = unit_vectors(rng, 200) if on_sphere else rng.random((200, 2))
    y = flow(points)[:, :2] if hasattr(spline, "rho") else smooth(points)
    X = pd.DataFrame(to_lonlat(points) if on_sphere else points, columns=["lon", "lat"])
    first = FunctionTransformer() if on_sphere else StandardScaler().set_output(transform="pandas")
    pipeline = Pipeline([("first", first), ("spline", spline)])
    grid = {f"spline__{name}": values for name, values in grid.items()}
    scores = [
        GridSearchCV(pipeline, grid, cv=3, n_jobs=n_jobs, error_score="raise")
        .fit(X, y)
        .cv_results_["mean_test_score"]
        for n_jobs in (2, None)
    ]
    assert_close(*scores, 1e-6)
    assert len(set(scores[0])) == len(scores[0])
    assert scores[0].max() > 0.8


def test_cross_validation_slices_gradients(rng):
    X = rng.random((30, 2))
    y, slopes = X[:, 0] ** 3, np.column_stack([3 * X[:, 0] ** 2, np.full(30, np.nan)])
    spline = DuchonSpline(s=0.5, smoothing=0)
    found = cross_val_predict(spline, X, y, cv=KFold(3), params={"gradients": slopes})
    assert_close(found[:10], spline.fit(X[10:], y[10:], gradients=slopes[10:]).predict(X[:10]))


@pytest.mark.parametrize("cls", [DuchonSpline, VectorSpline])
def test_showing_a_model_computes_nothing(cls, rng, monkeypatch):
    X = rng.random((30, 2))
    spline = cls(smoothing=0.1).fit(X, flow(X))
    monkeypatch.setattr(spline._model, "energy_with_variances", lambda *_: pytest.fail("computed"))
    for name in ("edf", "leave_one_out"):
        monkeypatch.setattr(spline._model.posterior, name, lambda: pytest.fail("computed"))
    assert {"noise_std_", "smoothing_", "predict"} <= dict(inspect.getmembers(spline)).keys()
    assert cls.__name__ in estimator_html_repr(spline)
    assert "noise_std_" not in dir(cls())
