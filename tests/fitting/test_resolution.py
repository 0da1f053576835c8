"""Quadrature sees every peak of a fit."""

import numpy as np
import pytest
from helpers import (
    assert_close,
    grid,
)
from scipy import integrate

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
)
from skspline import functionals as fn
from skspline.exceptions import (
    AccuracyWarning,
)
from skspline.kernels import Gaussian
from skspline.manifolds import Torus

LINE = np.linspace(0, 100, 1001)[:, None]
PEAK = np.exp(-2 * (LINE[:, 0] - 45) ** 2)
AREA = np.sqrt(np.pi / 2)


@pytest.mark.parametrize(
    "region",
    [
        fn.BoxIntegral([[0]], [[100]]),
        fn.SegmentIntegral([[100]], [[0]]),
        fn.BallIntegral([[50]], 50),
    ],
    ids=repr,
)
@pytest.mark.parametrize("m", [1, 2])
def test_narrow_peak_on_a_line(m, region):
    assert_close(DuchonSpline(m, smoothing=0).fit(LINE, PEAK).apply(region), [AREA], 1e-4)


def test_peak_on_a_torus_is_seen_in_any_period():
    spline = ManifoldSpline(Torus(100.1), t=2, kappa=0, smoothing=1e-9).fit(LINE, PEAK)
    assert_close(spline.apply(fn.BoxIntegral([[-190]], [[-110]])), [AREA], 1e-4)


@pytest.mark.parametrize("length_scale", [None, [1e3, 3e3]])
@pytest.mark.slow
def test_narrow_peak_in_the_plane(length_scale):
    center, width = np.array([0.43, 0.61]), 0.006
    X = np.vstack(
        [grid(*[np.linspace(0, 1, 12)] * 2), center + width * grid(*[np.arange(-9, 10) / 1.5] * 2)]
    )
    y = np.exp(-((X - center) ** 2).sum(axis=1) / (2 * width**2))
    spline = DuchonSpline(length_scale=length_scale, smoothing=0).fit(X, y)
    regions = [
        fn.BoxIntegral([[0, 0]], [[1, 1]]),
        fn.BallIntegral([[0.5, 0.5]], 0.5),
        fn.PolygonIntegral([[[0, 0.1], [1, 0.8], [0.1, 1]]]),
    ]
    for region in regions:
        assert abs(spline.apply(region)[0] - 2 * np.pi * width**2) < 1e-5
    x = np.linspace(0, 1, 20001)
    along = integrate.simpson(spline.predict(np.c_[x, np.full_like(x, 0.61)]), x=x)
    assert abs(spline.apply(fn.SegmentIntegral([[0, 0.61]], [[1, 0.61]]))[0] - along) < 1e-5


@pytest.mark.parametrize(("dim", "length"), [(1, 1e-3), (2, 0.01), (3, 0.04)])
def test_kernel_narrower_than_the_spacing(dim, length):
    X = 0.07 + grid(*[np.array([0.2, 0.7])] * dim)
    spline = KernelSpline(Gaussian(), degree=-1, length_scale=length, smoothing=0)
    found = spline.fit(X, np.ones(len(X))).apply(fn.BoxIntegral(np.zeros((1, dim)), np.ones(dim)))
    assert abs(found[0] - len(X) * (np.sqrt(np.pi) * length) ** dim) < 1e-5


def test_integral_data_resolve_the_sites_inside():
    sites = (LINE[:, 0] < 60) | (LINE[:, 0] == 100)
    groups = [(fn.Value(LINE[sites]), PEAK[sites]), (fn.BoxIntegral([[0]], [[100]]), [3.0])]
    spline, x = DuchonSpline(smoothing=0).fit_functionals(groups), np.linspace(0, 100, 40001)
    assert_close(integrate.simpson(spline.predict(x[:, None]), x=x), 3.0, 1e-4)


def test_too_many_nodes_to_resolve_the_sites_warns():
    x = np.r_[0, 45 + 1e-6 * np.arange(3), 100][:, None]
    spline = DuchonSpline(1, smoothing=0).fit(x, [0, 0, 1, 0, 0])
    assert abs(spline.apply(fn.BoxIntegral([[0]], [[100]]))[0]) < 1e-3
    with pytest.warns(AccuracyWarning, match="resolved the sites"):
        spline.apply(fn.BoxIntegral([[0]], [[100]], rtol=1e-10))
