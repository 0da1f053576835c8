"""The equivalents on the migration page, against PyKrige and GSTools themselves."""

import gstools
import numpy as np
import pytest
from helpers import assert_close, smooth
from pykrige import OrdinaryKriging, UniversalKriging

from skspline import DuchonSpline, KernelSpline
from skspline.kernels import Gaussian, Matern

SILL, RANGE, NUGGET = 2.0, 0.6, 0.05
NOISE = {"smoothing": NUGGET / SILL, "noise_std": NUGGET**0.5}


@pytest.fixture
def data(rng):
    """Sites and targets, each with a height, and the values."""
    X, T = rng.random((60, 3)), rng.uniform(-0.2, 1.2, (30, 3))
    return X, T, smooth(X[:, :2]) + X[:, 2] + 0.2 * rng.standard_normal(60)


def assert_agrees(spline, data, mean, variance):
    X, T, y = data
    width = 3 if spline.covariates else 2
    found, std = spline.fit(X[:, :width], y).predict(T[:, :width], return_std=True)
    assert_close(found, np.asarray(mean))
    assert_close(std**2 + NUGGET, np.asarray(variance))


@pytest.mark.parametrize(
    ("model", "kernel", "length"),
    [("exponential", Matern(0.5), RANGE / 3), ("gaussian", Gaussian(), 4 * RANGE / 7)],
)
def test_pykrige(data, model, kernel, length):
    (X, T, y), spline = data, KernelSpline(kernel, length_scale=length, **NOISE)
    given = (*X.T[:2], y, model, {"psill": SILL, "range": RANGE, "nugget": NUGGET})
    assert_agrees(spline, data, *OrdinaryKriging(*given).execute("points", *T.T[:2]))
    peer = UniversalKriging(*given, drift_terms=["regional_linear"])
    assert_agrees(spline.set_params(degree=1), data, *peer.execute("points", *T.T[:2]))
    peer = UniversalKriging(*given, drift_terms=["specified"], specified_drift=[X[:, 2]])
    expected = peer.execute("points", *T.T[:2], specified_drift_arrays=[T[:, 2]])
    assert_agrees(spline.set_params(degree=0, covariates=[2]), data, *expected)


@pytest.mark.parametrize("exponent", [0.6, 1.0, 1.5])
def test_pykrige_power_variograms(data, exponent):
    X, T, y = data
    peer = OrdinaryKriging(*X.T[:2], y, "power", [SILL, exponent, NUGGET])
    spline = DuchonSpline(1, exponent / 2, **NOISE)
    assert_agrees(spline, data, *peer.execute("points", *T.T[:2]))


def test_pykrige_anisotropy(data):
    (X, T, y), turn = data, np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    given = (*X.T[:2], y, "exponential", {"psill": SILL, "range": RANGE, "nugget": NUGGET})
    peer = OrdinaryKriging(*given, anisotropy_scaling=4, anisotropy_angle=30)
    spline = KernelSpline(Matern(0.5), length_scale=turn * [1, 1 / 4] * RANGE / 3, **NOISE)
    assert_agrees(spline, data, *peer.execute("points", *T.T[:2]))


@pytest.mark.parametrize(
    ("model", "options", "kernel", "factor"),
    [
        (gstools.Exponential, {}, Matern(0.5), 1),
        (gstools.Gaussian, {}, Gaussian(), 2 / np.pi**0.5),
        (gstools.Matern, {"nu": 1.3}, Matern(1.3), 2**0.5),
    ],
)
def test_gstools(data, model, options, kernel, factor):
    (X, T, y), krige = data, gstools.krige
    given = model(dim=2, var=SILL, len_scale=RANGE, nugget=NUGGET, **options), X.T[:2], y
    spline = KernelSpline(kernel, length_scale=factor * RANGE, **NOISE)
    assert_agrees(spline, data, *krige.Ordinary(*given)(T.T[:2]))
    for degree, drift in [(1, "linear"), (2, "quadratic")]:
        expected = krige.Universal(*given, drift)(T.T[:2])
        assert_agrees(spline.set_params(degree=degree), data, *expected)
    assert_agrees(spline.set_params(degree=-1), data, *krige.Simple(*given)(T.T[:2]))
    expected = krige.ExtDrift(*given, X[:, 2])(T.T[:2], ext_drift=T[:, 2])
    assert_agrees(spline.set_params(degree=0, covariates=[2]), data, *expected)
