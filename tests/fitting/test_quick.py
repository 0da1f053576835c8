"""Predictions at a few points take a way of their own, which must agree with the usual one."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_close, flow, follows_noise, smooth

import skspline as sk
from skspline import functionals as fn
from skspline.exceptions import AccuracyWarning

X = 40 * np.random.default_rng(0).random((60, 2))
Y = flow(X / 40)


@pytest.mark.parametrize(
    ("spline", "y"),
    [
        (sk.DuchonSpline(3, length_scale=[[1, 0.5], [0, 2]]), Y),
        (sk.DuchonSpline(bounds=(0, None)), Y[:, :1]),
        (sk.TensionSpline(solver="lowrank", n_knots=20), Y[:, 0]),
        (sk.KernelSpline(degree=-1), Y[:, 0]),
        (sk.VectorSpline(rho=np.inf), Y),
        (sk.ManifoldSpline(), Y[:, 0]),
    ],
    ids=["targets", "bounded", "knots", "no trend", "field", "sphere"],
)
@pytest.mark.filterwarnings("ignore:The data go against the constraints")
@follows_noise
def test_equals_the_usual_way(spline, y):
    spline.fit(X, y)
    for method in (spline.predict, spline.gradient):
        expected = method(X + 1)
        for count in (1, 3):
            assert_close(method(X[:count] + 1), expected[:count], 1e-10)
    assert spline._model.quick_sums["values"] is not None
    assert_close(pickle.loads(pickle.dumps(spline)).predict(X[:1]), spline.predict(X[:1]))


def test_integral_data_and_covariates():
    boxes = fn.BoxIntegral(X[:9], X[:9] + 5, order=3, average=True)
    for spline in (
        sk.DuchonSpline().fit_functionals([(fn.Value(X), Y[:, 0]), (boxes, Y[:9, 0])]),
        sk.DuchonSpline(covariates=[1]).fit(X, Y[:, 0]),
    ):
        assert_close(spline.predict(X[:2] + 1), spline.predict(X + 1)[:2])


def test_bad_points_still_get_their_message():
    spline = sk.DuchonSpline(4, smoothing=0).fit(X, Y[:, 0])
    spline.predict(X[:1])
    with pytest.raises(ValueError, match="NaN"):
        spline.predict(np.array([[np.nan, 0]]))
    with pytest.raises(ValueError, match="expecting 2 features"):
        spline.predict(np.zeros((1, 3)))
    with pytest.warns(AccuracyWarning, match="so far"):
        spline.predict(np.array([[1e9, 0]]))


def test_threads_share_a_spline():
    spline, T = sk.DuchonSpline().fit(X, smooth(X / 40)), np.tile(X + 1, (30, 1))
    with ThreadPoolExecutor(4) as pool:
        assert_close(np.concatenate(list(pool.map(spline.predict, T[:, None]))), spline.predict(T))
