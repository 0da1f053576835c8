"""The combinations that no solver takes are refused as declared, and each half alone is not."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import flow, smooth

from skspline import (
    AdditiveSpline,
    AutoSpline,
    DuchonSpline,
    ManifoldSpline,
    SplineClassifier,
    VectorSpline,
)
from skspline import functionals as fn
from skspline.plot import VariogramDisplay
from skspline.solvers._refusals import COMBINATIONS

X = np.random.default_rng(0).random((30, 2))
y = np.random.default_rng(1).normal(smooth(X), 0.1)
COUNTS = np.random.default_rng(2).poisson(np.exp(smooth(X)))


def poisson(wanted):
    return "poisson" if wanted else "squared_error"


def varying(wanted):
    return "varying" if wanted else None


def counted(with_link):
    return DuchonSpline(loss=poisson(with_link)).fit(X, COUNTS)


def lazy(data, wanted=True):
    frames, arrays = pytest.importorskip("dask.dataframe"), pytest.importorskip("dask.array")
    if not wanted:
        return data
    return frames.from_pandas(data, 2) if hasattr(data, "columns") else arrays.from_array(data)


def levels(categorical):
    return pd.DataFrame(
        {
            "x": X[:, 0],
            "g": pd.Series(np.arange(30) % 3, dtype="category" if categorical else float),
        }
    )


# Each case takes a switch for either half of its combination.
CASES = {
    "dask_gradients": lambda a, b: DuchonSpline(3).fit(
        lazy(X, a), y, gradients=np.nan * X if b else None
    ),
    "dask_robust": lambda a, b: DuchonSpline(loss="huber" if b else "squared_error").fit(
        lazy(X, a), y
    ),
    "dask_categories": lambda a, b: DuchonSpline(covariates=["g"]).fit(lazy(levels(b), a), y),
    "interpolation_noise": lambda a, b: DuchonSpline(
        smoothing=0 if a else 1, noise_std=0.1 if b else None
    ).fit(X, y),
    "plain_outlier_width": lambda a, b: DuchonSpline(
        loss="squared_error" if a else "huber", outlier_width=0.1 if b else None
    ).fit(X, y),
    "table_outlier_width": lambda a, b: AutoSpline(
        loss="huber", outlier_width=0.1 if b else None
    ).fit(np.c_[X, X**2] if a else X, y),
    "vector_constraints": lambda a, b: (VectorSpline if a else DuchonSpline)(
        bounds=(-9, 9) if b else None
    ).fit(X, flow(X)),
    "unordered_monotonic": lambda a, b: (ManifoldSpline if a else DuchonSpline)(
        monotonic_cst=[int(b), 0]
    ).fit(80 * X, X[:, 0] + y / 100),
    "integral_covariates": lambda a, b: DuchonSpline(covariates=[1] if b else None).fit_functionals(
        [(fn.BoxIntegral(X, X + 0.1, order=3) if a else fn.Value(X), y)]
    ),
    "dask_varying": lambda a, b: DuchonSpline(noise_std=varying(b)).fit(lazy(X, a), y),
    "dask_distribution": lambda a, b: getattr(counted(False), "predict" + "_distribution" * b)(
        lazy(X, a)
    ),
    "link_varying": lambda a, b: DuchonSpline(loss=poisson(a), noise_std=varying(b)).fit(X, COUNTS),
    "varying_functionals": lambda a, b: DuchonSpline(3, noise_std=varying(a)).fit(
        X, y, gradients=np.nan * X if b else None
    ),
    "dask_classes": lambda a, b: (SplineClassifier(DuchonSpline()) if b else DuchonSpline()).fit(
        lazy(X, a), COUNTS % 2
    ),
    "dask_sum": lambda a, b: (AdditiveSpline if b else DuchonSpline)().fit(lazy(X, a), y),
    "shared_monotonic": lambda a, b: AdditiveSpline(
        [("curve", DuchonSpline(monotonic_cst=[int(a)]), 0), ("slope", "linear", 0 if b else 1)]
    ).fit(X, X[:, 0] + y / 100),
    "link_functionals": lambda a, b: DuchonSpline(3, loss=poisson(a)).fit(
        X, COUNTS, gradients=np.nan * X if b else None
    ),
    "link_vector": lambda a, b: (VectorSpline if b else DuchonSpline)(loss=poisson(a)).fit(
        X, np.c_[COUNTS, COUNTS]
    ),
    "link_noise": lambda a, b: DuchonSpline(
        loss="negative_binomial" if a else "poisson", noise_std=1 if b else None
    ).fit(X, COUNTS),
    "link_integral": lambda a, b: counted(a).apply(
        fn.BoxIntegral(X, X + 0.1, order=3) if b else fn.Value(X)
    ),
    "link_variogram": lambda a, b: (
        VariogramDisplay.from_estimator(counted(a), X, COUNTS) if b else counted(a)
    ),
    "link_error_bound": lambda a, b: getattr(counted(a), "power_function" if b else "predict")(X),
    "multiclass_constraints": lambda a, b: SplineClassifier(
        DuchonSpline(monotonic_cst=[int(b), 0])
    ).fit(X, COUNTS % (3 if a else 2)),
    "constrained_error_bound": lambda a, b: getattr(
        DuchonSpline(smoothing=0.1, bounds=(None, 1 if a else 99)).fit(X, y),
        "power_function" if b else "predict",
    )(X),
}


@pytest.mark.parametrize("name", COMBINATIONS)
def test_only_the_combination_is_refused(name):
    message = ".+".join(map(re.escape, COMBINATIONS[name].message.split("{what}")))
    with pytest.raises(ValueError, match=message):
        CASES[name](True, True)
    CASES[name](True, False)
    CASES[name](False, True)
