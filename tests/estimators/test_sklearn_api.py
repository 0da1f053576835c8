"""scikit-learn's estimator checks, pipelines and searches."""

import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, flow, smooth, to_lonlat, unit_vectors
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline import (
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    SphereVectorSpline,
    SplineFeatures,
    TensionSpline,
    VectorSpline,
)
from skspline.kernels import Matern

# The checks' tables are often too wide to determine a linear trend.
pytestmark = pytest.mark.filterwarnings("ignore::skspline.exceptions.UndeterminedTrendWarning")


class Adapter(RegressorMixin, BaseEstimator):
    """Maps any table to input that a vector or sphere spline accepts."""

    def __init__(self, spline):
        self.spline = spline

    def _sites(self, X):
        lifted = np.column_stack([X, np.full(len(X), 5.0), np.zeros(len(X))])
        if isinstance(self.spline, VectorSpline):
            return lifted[:, : max(min(X.shape[1], 10), 2)]
        return lifted / np.linalg.norm(lifted, axis=1, keepdims=True)

    def fit(self, X, y, sample_weight=None):
        X, y = validate_data(self, X, y, y_numeric=True)
        sites = self._sites(X)
        if isinstance(self.spline, VectorSpline):
            y = np.tile(y[:, None], sites.shape[1])
        self.spline_ = clone(self.spline).fit(sites, y, sample_weight)
        return self

    def predict(self, X):
        check_is_fitted(self)
        values = self.spline_.predict(self._sites(validate_data(self, X, reset=False)))
        return values if values.ndim == 1 else values[:, 0]


@estimator_checks.parametrize_with_checks(
    [
        AutoSpline(),
        DuchonSpline(),
        DuchonSpline(s="auto", length_scale="auto"),
        DuchonSpline(solver="lowrank"),
        TensionSpline(),
        KernelSpline(),
        ManifoldSpline("torus"),
        SplineFeatures(),
        Adapter(VectorSpline(smoothing=0.1)),
        Adapter(ManifoldSpline()),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", [AutoSpline(), DuchonSpline(), SplineFeatures()], ids=repr)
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
