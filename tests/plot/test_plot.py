"""Displays and grids."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, flow, matern_field, smooth
from matplotlib import pyplot
from scipy.spatial.distance import pdist
from sklearn import config_context
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import (
    AutoSpline,
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    VectorSpline,
    plot,
    predict_grid,
)
from skspline.kernels import Matern

pytestmark = pytest.mark.filterwarnings("error:X does not have valid feature names")


@pytest.fixture
def X(rng):
    yield pd.DataFrame(rng.random((60, 2)) * [1, 2], columns=["east", "north"])
    pyplot.close("all")


def test_curve_shows_the_prediction_and_its_band(X, rng):
    x, y = X.to_numpy()[:, :1], smooth(X.to_numpy())
    model = make_pipeline(StandardScaler(), DuchonSpline()).fit(x, y)
    display = plot.CurveDisplay.from_estimator(model, x, y, level=0.9)
    mean, std = model.predict(display.line_.get_xdata()[:, None], return_std=True)
    assert_close(display.line_.get_ydata(), mean)
    assert_close(
        display.band_.get_paths()[0].vertices[:, 1].max(), (mean + 1.6448536 * std).max(), 1e-7
    )


def test_surface_has_its_axes_the_right_way_round(X):
    spline = DuchonSpline().fit(X, X["north"] ** 2)
    display = plot.SurfaceDisplay.from_estimator(spline, X, resolution=20)
    assert_close(display.mean[7], display.axes[1] ** 2, 0.02)
    assert [ax.get_ylabel() for ax in display.axes_] == ["north", "north"]
    assert display.surfaces_[1].zmax == display.std.max()
    with pytest.raises(ValueError, match="needs 1 feature"):
        plot.CurveDisplay.from_estimator(spline, X)


def test_arrows_are_the_field(X):
    spline = VectorSpline().fit(X, flow(X.to_numpy()))
    whole, *parts = (
        plot.VectorFieldDisplay.from_estimator(spline, X, part=p).quiver_
        for p in (None, "curl_free", "divergence_free")
    )
    assert_close(
        np.column_stack([whole.U, whole.V]),
        spline.predict(pd.DataFrame(whole.XY, columns=X.columns)),
    )
    assert_close(parts[0].U + parts[1].U, whole.U)


@pytest.mark.parametrize("criterion", ["reml", "gcv", "loo"])
def test_criterion_is_least_at_the_chosen_smoothing(criterion, X, rng):
    spline = DuchonSpline(smoothing=criterion).fit(
        9 * X, smooth(X.to_numpy()) + 0.2 * rng.standard_normal(60)
    )
    smoothing, score = plot.SmoothingCriterionDisplay.from_estimator(spline).line_.get_data()
    assert abs(np.log(smoothing[score.argmin()] / spline.smoothing_)) < 0.4
    if criterion == "loo":
        assert_close(score.min(), np.mean(spline.loo_residuals_**2), 0.01)


def test_grid_with_and_without_xarray(X, monkeypatch):
    spline = DuchonSpline().fit(X, flow(X.to_numpy()))
    labelled = predict_grid(spline, [(0, 1), (0, 2)], (5, 3), return_std=True)
    node = labelled.sel(east=0.25, north=2.0)
    mean, std = spline.predict(pd.DataFrame({"east": [0.25], "north": [2.0]}), return_std=True)
    assert_close([node["prediction"], node["uncertainty"]], [mean[0], std[0]], 1e-6)
    monkeypatch.setitem(sys.modules, "xarray", None)
    plain = predict_grid(spline, [(0, 1), (0, 2)], (5, 3))
    assert_close(plain["prediction"], labelled["prediction"])
    assert_close(plain["north"], [0, 1, 2])


def test_arrows_follow_the_field_on_unequal_axes(X):
    spline = VectorSpline().fit(X, np.tile([1.0, 2.0], (60, 1)))
    display = plot.VectorFieldDisplay.from_estimator(spline, X, resolution=3)
    display.figure_.canvas.draw()
    outline = display.quiver_.get_paths()[0].vertices
    along = outline[3] - (outline[0] + outline[6]) / 2
    on_screen = np.diff(display.ax_.transData.transform([[0, 0], [1, 2]]), axis=0)[0]
    assert_close(np.arctan2(*along), np.arctan2(*on_screen), 1e-3)


def test_grid_of_a_pipeline_with_metadata_routing(X):
    with config_context(enable_metadata_routing=True):
        model = make_pipeline(StandardScaler(), DuchonSpline()).fit(X, smooth(X.to_numpy()))
        found = predict_grid(model, [(0, 1), (0, 2)], 2, return_std=True)["uncertainty"]
    corners = pd.DataFrame([[0, 0], [0, 2], [1, 0], [1, 2]], columns=X.columns)
    assert_close(found.to_numpy().ravel(), model.predict(corners, return_std=True)[1])


def test_variogram_equals_its_definition(X, rng):
    X = X.to_numpy()
    y = rng.normal(smooth(X), 0.1)
    spline = KernelSpline(Matern(0.5), length_scale=0.4, smoothing=0.05).fit(X, y)
    display = plot.VariogramDisplay.from_estimator(spline, X, y, n_bins=4, max_lag=1.0)
    lags, across = pdist(X), pdist(X[:, :1])
    pairs = (lags >= 0.25) & (lags < 0.5) & (across <= np.sin(np.pi / 8) * lags)
    sill = spline.noise_std_**2 / 0.05
    assert display.labels[2] == "90°"
    assert_close(display.empirical[2, 1], np.mean(pdist(y[:, None])[pairs] ** 2) / 2)
    assert_close(display.model[2, 1], sill * (1.05 - np.exp(-lags[pairs] / 0.4).mean()))
    assert_close(display.lines_[2].get_ydata(), display.model[2])


@pytest.mark.parametrize(
    "model",
    [
        AutoSpline(),
        make_pipeline(StandardScaler(), DuchonSpline(s="auto", length_scale="full")),
        VectorSpline(s="auto"),
        ManifoldSpline(t="auto", kappa="auto"),
    ],
    ids=["auto", "pipeline", "vector", "sphere"],
)
def test_variogram_of_a_good_model_follows_the_data(model, X, rng):
    X = 20 * rng.random((400, 2))
    y = rng.normal([matern_field(rng, X, 1.0, 3 * np.eye(2)) for _ in range(2)], 0.1).T
    display = plot.VariogramDisplay.from_estimator(
        model.fit(X, y),
        X,
        y,
        target=1,
        directions="all",
        n_bins=2,
        max_lag=1 / 57 if isinstance(model, ManifoldSpline) else 1,
    )
    assert_close(display.model, display.empirical, 0.25)
