"""Quantiles and the chance of exceeding a threshold, on grids and in gaps."""

import numpy as np
import pytest
from helpers import assert_close, grid, smooth
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import DuchonSpline, SplineClassifier, fill_gaps, predict_grid

xarray = pytest.importorskip("xarray")
X = np.random.default_rng(0).random((60, 2))
y = np.random.default_rng(1).normal(smooth(X), 0.2)
ASKED = {"quantiles": [0.1, 0.9], "threshold": 1.0}


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize("values", [y, np.c_[y, -y]], ids=["one", "two"])
def test_a_grid_has_the_normal_of_both_errors(values, chunks):
    if chunks:
        pytest.importorskip("dask")
    pipeline = make_pipeline(StandardScaler(), DuchonSpline()).fit(X, values)
    found = predict_grid(pipeline, [(0, 1)] * 2, (4, 3), return_std=True, chunks=chunks, **ASKED)
    law = stats.norm(found.prediction, np.hypot(found.uncertainty, pipeline[-1].noise_std_))
    assert found["quantiles"].dims == ("quantile", *found.prediction.dims)
    assert_close(found["quantiles"].sel(quantile=0.9).to_numpy(), law.ppf(0.9))
    assert_close(found.exceedance.to_numpy(), law.sf(1.0))


def test_a_raster_keeps_its_masks_and_counts_stay_whole():
    spline = DuchonSpline(loss="poisson").fit(X, np.random.default_rng(0).poisson(np.exp(y)))
    found = predict_grid(spline, spacing=0.1, max_distance=0.06, **ASKED)
    assert set(found) == {"prediction", "quantiles", "exceedance"}
    for name in found:
        assert (found[name].isnull() == found.prediction.isnull()).all()
    assert found.prediction.isnull().any() and not (found["quantiles"].fillna(0) % 1).any()
    with pytest.raises(ValueError, match="needs predict_distribution"):
        predict_grid(SplineClassifier(DuchonSpline()).fit(X, y > np.median(y)), threshold=0.5)


def test_filled_cells_get_a_distribution_and_the_others_their_values():
    axes = {"y": np.arange(9.0), "x": np.arange(8.0)}
    nodes = grid(*axes.values())
    whole = np.random.default_rng(0).normal(smooth(nodes / 8), 0.1)
    is_gap = np.arange(72) % 7 == 0
    data = xarray.DataArray(
        np.where(is_gap, np.nan, whole).reshape(9, 8), axes, attrs={"units": "m"}
    )
    filled, quantiles, chance = fill_gaps(data, DuchonSpline(), **ASKED)
    assert quantiles.dims == ("quantile", "y", "x") and "units" not in chance.attrs
    quantiles, chance = quantiles.to_numpy().reshape(2, -1), chance.to_numpy().ravel()
    assert (quantiles[:, ~is_gap] == whole[~is_gap]).all()
    assert (chance[~is_gap] == (whole[~is_gap] > 1)).all()
    mean = filled.to_numpy().ravel()[is_gap]
    law = stats.norm(mean, (quantiles[1, is_gap] - mean) / stats.norm.ppf(0.9))
    assert_close(quantiles[0, is_gap], law.ppf(0.1))
    assert_close(chance[is_gap], law.sf(1.0))
    assert 0.05 < law.std().mean() < 0.3
    assert len(fill_gaps(data, DuchonSpline(), return_std=True, threshold=0.0)) == 3
