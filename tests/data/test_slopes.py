"""The weight of slopes, and slopes in the wrong units."""

import warnings

import numpy as np
import pytest
from helpers import (
    assert_close,
    central_differences,
    rmse,
    smooth,
    to_lonlat,
    unit_vectors,
)
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import (
    DuchonSpline,
    ManifoldSpline,
)
from skspline.exceptions import (
    ScaleWarning,
)


@pytest.fixture
def data(rng):
    X = rng.random((80, 2))
    return X, rng.normal(smooth(X), 0.05), rng.normal(central_differences(smooth, X), 0.15)


@pytest.mark.parametrize("length_scale", ["auto", np.array([1.0, 2.0])], ids=str)
def test_unit_of_one_feature_does_not_matter(length_scale, data):
    (X, y, G), units = data, np.array([1e3, 1])
    expected = DuchonSpline(s=0.5, length_scale=length_scale).fit(X, y, gradients=G)
    scale = length_scale if isinstance(length_scale, str) else length_scale * units
    found = DuchonSpline(s=0.5, length_scale=scale).fit(X * units, y, gradients=G / units)
    assert_close(found.predict(0.9 * X * units), expected.predict(0.9 * X), 1e-6)
    again = clone(found).fit(X * units, y, None, G / units, found.gradient_weights_)
    assert_close(again.predict(X * units), found.predict(X * units))


def test_default_weight_without_length_scales(data):
    X, y, G = data
    assert_close(
        DuchonSpline(s=0.5).fit(X, y, gradients=G).gradient_weight_, y.var() / np.mean(G**2)
    )


@pytest.mark.parametrize("units", [[1, 1], [30, 30], [3.5, 300]])
def test_unscaled_slopes_behind_a_scaler(units, data):
    X, y, G = data[0] * units, data[1], data[2] / units
    pipeline = make_pipeline(StandardScaler(), DuchonSpline(s=0.5))
    with pytest.warns(ScaleWarning, match="disagree in scale"):
        pipeline.fit(X, y, duchonspline__gradients=G)
    pipeline.fit(X, y, duchonspline__gradients=G * X.std(axis=0))
    assert rmse(pipeline.predict(X), smooth(data[0])) < 0.02


def test_slopes_per_degree_on_the_sphere(rng):
    X = to_lonlat(unit_vectors(rng, 80))
    y, G = np.sin(np.radians(X[:, 1])), np.c_[np.zeros(80), np.cos(np.radians(X[:, 1]))]
    assert ManifoldSpline(t=3).fit(X, y, gradients=G).score(X, y) > 0.999
    with pytest.warns(ScaleWarning, match="per degree"):
        ManifoldSpline(t=3).fit(X, y, gradients=np.radians(G))


def test_noisy_sparse_or_incomplete_slopes_do_not_warn(rng):
    for _ in range(60):
        n, dim, frequency = rng.integers(8, 80), rng.integers(1, 4), rng.choice([0.3, 1, 3, 10])
        X = rng.random((n, dim))
        y = rng.normal(smooth(frequency * X), rng.choice([0, 0.1, 1]))
        G = frequency * rng.normal(
            central_differences(smooth, frequency * X), rng.choice([0, 1, 5])
        )
        G[rng.random(G.shape) < rng.choice([0, 0.3])] = np.nan
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            DuchonSpline(s=(dim - 1) / 2, smoothing=1.0).fit(X, y, gradients=G)
        assert not caught
