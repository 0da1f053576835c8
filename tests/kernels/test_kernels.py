"""Kernels, their derivatives, and the user's own."""

import mpmath as mp
import numpy as np
import pytest
from helpers import assert_close, smooth
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from skspline import DuchonSpline, KernelSpline, TensionSpline, kernels
from skspline.exceptions import AccuracyWarning, SplineWarning
from skspline.kernels._green import PowerProfile, TensionProfile
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows, Term


def matern(nu):
    return lambda r: (
        2 ** (1 - nu)
        / mp.gamma(nu)
        * (mp.sqrt(2 * nu) * r) ** nu
        * mp.besselk(nu, mp.sqrt(2 * nu) * r)
    )


def tension(m, tau, dim):
    """Bouhamidi's formula (2), less its even powers below r^(2m)."""

    def green(r):
        z = tau * r
        if dim == 2:
            head = sum(
                (z / 2) ** (2 * k) / mp.factorial(k) ** 2 * (mp.digamma(k + 1) - mp.log(z / 2))
                for k in range(m)
            )
            return (-1) ** m * (mp.besselk(0, z) - head) / (2 * mp.pi * tau ** (2 * m))
        tail = mp.exp(-z) - sum((-z) ** k / mp.factorial(k) for k in range(2 * m))
        return (
            (-1) ** m
            * tail
            / (2 * tau ** (2 * m + 1) if dim == 1 else 4 * mp.pi * tau ** (2 * m) * r)
        )

    profile = TensionProfile(m, tau, dim)
    return profile, lambda r: green(r) / mp.exp(profile.log_green_ratio)


def partial(function, x, y, axes):
    """Central differences, which the working precision makes exact."""
    if not axes:
        return function(mp.hypot(x, y))
    dx, dy = (mp.mpf("1e-28") * (axes[0] == axis) for axis in (0, 1))
    after, before = (partial(function, x + s * dx, y + s * dy, axes[1:]) for s in (1, -1))
    return (after - before) / (2 * (dx + dy))


def standard(kernel):
    return kernel._profile(2, 1.0)


PROFILES = {
    "r3": (PowerProfile(3, 2), lambda r: r**3),
    "r5": (PowerProfile(5, 3), lambda r: -(r**5)),
    "r2 log r": (PowerProfile(2, 2), lambda r: r**2 * mp.log(r)),
    "r4 log r": (PowerProfile(4, 3), lambda r: -(r**4) * mp.log(r)),
    "r4.6": (PowerProfile(4.6, 3), lambda r: -(r**4.6)),
    "near r4": (
        PowerProfile(4 + 2**-30, 3),
        lambda r: -(r ** (4 + mp.mpf(2) ** -30) - r**4) * 2**30,
    ),
    "tension 1": tension(2, 5.0, 1),
    "tension 2": tension(2, 5.0, 2),
    "tension 3": tension(2, 0.75, 3),
    "slack tension": tension(1, 2**-13, 2),
    "gaussian": (standard(kernels.Gaussian()), lambda r: mp.exp(-(r**2))),
    "multiquadric": (standard(kernels.Multiquadric(1.3)), lambda r: (1 + r**2) ** 1.3),
    "log multiquadric": (
        standard(kernels.Multiquadric(1)),
        lambda r: (1 + r**2) * mp.log(1 + r**2) / 2,
    ),
    "inverse": (standard(kernels.InverseMultiquadric(0.7)), lambda r: (1 + r**2) ** -0.7),
    "bridging": (
        standard(kernels.Bridging(1.75, 0.5)),
        lambda r: -2 * ((1 + r**1.75) ** (mp.mpf(2) / 7) - 1),
    ),
    "bridging, logarithm": (
        standard(kernels.Bridging(0.75, 0)),
        lambda r: -mp.log(1 + r**0.75) / 0.75,
    ),
    "bridging, Cauchy": (standard(kernels.Bridging(2, -3)), lambda r: ((1 + r**2) ** -1.5 - 1) / 3),
    "matern 2.5": (standard(kernels.Matern(2.5)), matern(mp.mpf(2.5))),
    "matern 2.75": (standard(kernels.Matern(2.75)), matern(mp.mpf(2.75))),
    "weight": (
        standard(kernels.FourierWeight(lambda w: (1 + w**2) ** 3.5)),
        lambda r: (3 + 3 * r + r**2) * mp.exp(-r) / (30 * mp.pi),
    ),
}


@pytest.mark.parametrize("name", PROFILES)
def test_derivatives_agree_with_mpmath(name):
    profile, exact = PROFILES[name]
    points = np.outer([0, 1e-9, 1e-4, 0.3, 2.5], [0.6, -0.8])
    for left, right in [
        ((), ()),
        ((0,), ()),
        ((0,), (1,)),
        ((1,), (1,)),
        ((0, 0), (1,)),
        ((0, 0), (1, 1)),
    ]:
        chosen = points[0 if len(left + right) < profile.smoothness - 0.1 else 1 :]
        a, b = (
            Rows(chosen, (Term(0, ((0, left, 1.0),)),)),
            Rows(points[:1], (Term(0, ((0, right, 1.0),)),)),
        )
        with mp.workdps(150):
            expected = [
                float(partial(exact, x + mp.mpf("1e-22"), y, left + right))
                for x, y in chosen.tolist()
            ]
        found = (-1) ** len(right) * RadialPairKernel(profile).matrix(a, b)[:, 0]
        np.testing.assert_allclose(
            found, expected, rtol=1e-9, atol=1e-12 * np.abs(expected[-2:]).max()
        )


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        (kernels.Gaussian(), "gaussian"),
        (kernels.Multiquadric(), "multiquadric"),
        (kernels.InverseMultiquadric(), "inverse_multiquadric"),
        (kernels.InverseMultiquadric(1), "inverse_quadratic"),
    ],
)
def test_equals_scipy(kernel, name, rng):
    X, T = rng.random((40, 3)), rng.random((10, 3))
    expected = RBFInterpolator(X, smooth(X), kernel=name, epsilon=2.5, smoothing=1e-3)(T)
    assert_close(
        KernelSpline(kernel, length_scale=0.4, smoothing=1e-3).fit(X, smooth(X)).predict(T),
        expected,
    )


@pytest.mark.parametrize(
    ("weight", "order", "dim", "reference"),
    [
        (np.ones_like, 2, 2, DuchonSpline()),
        (lambda w: w**0.6, 2, 3, DuchonSpline(2, 0.3)),
        (lambda w: w**0.9, 1, 1, DuchonSpline(1, 0.45)),
        (lambda w: w**2 + 9, 1, 2, TensionSpline(1, 3.0)),
        (
            lambda w: np.exp(w**2 / 4) / np.pi,
            0,
            2,
            KernelSpline(kernels.Gaussian(), length_scale=1.0),
        ),
    ],
)
def test_weight_reproduces_known_splines(weight, order, dim, reference, rng):
    X, T = 5 * rng.random((25, dim)), 5 * rng.random((10, dim))
    found = KernelSpline(kernels.FourierWeight(weight, order), smoothing=0).fit(X, smooth(X))
    reference.set_params(smoothing=0).fit(X, smooth(X))
    assert_close(found.predict(T), reference.predict(T), 1e-8)
    assert_close(found.seminorm_, reference.seminorm_, 1e-8)


def test_unusable_weights(rng):
    X = rng.random((9, 2))
    for weight, message in [
        (np.ones_like, "grows too slowly"),
        (lambda w: w**4, "vanishes too fast"),
        (np.negative, "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            KernelSpline(kernels.FourierWeight(weight)).fit(X, smooth(X))
    with pytest.warns(AccuracyWarning):
        KernelSpline(kernels.FourierWeight(lambda w: 1 + w**4 * (1 + (w > 3)))).fit(X, smooth(X))


class Wendland(kernels.RadialKernel):
    smoothness = 3

    def profile(self, r2):
        r = np.minimum(np.sqrt(r2), 1)
        return (1 - r) ** 4 * (4 * r + 1)


class Warped(kernels.Kernel):
    """exp(x . y), which is not a function of x - y."""

    def __call__(self, X, Y):
        return np.exp(X @ Y.T)

    def derivative(self, X, Y, x_index, y_index):
        assert sum(x_index) == 1 and sum(y_index) == 0
        return self(X, Y) * Y[:, np.argmax(x_index)]


@pytest.mark.parametrize("kernel", [Wendland(), Warped(), RBF(0.7)], ids=repr)
def test_own_kernel_equals_a_direct_solve(kernel, rng):
    X, T = rng.random((30, 2)) + 1, rng.random((10, 2)) + 1
    coef = np.linalg.solve(kernel(X, X) + 1e-3 * np.eye(30), smooth(X))
    spline = KernelSpline(kernel, degree=-1, smoothing=1e-3).fit(X, smooth(X))
    assert_close(spline.predict(T), kernel(T, X) @ coef, 1e-8)
    if isinstance(kernel, Warped):
        assert_close(spline.gradient(T), kernel(T, X) * coef @ X, 1e-8)
    else:
        with pytest.raises(ValueError, match="no derivatives"):
            spline.gradient(T)


@pytest.mark.parametrize("smoothing", [0, "reml"])
def test_indefinite_kernel_is_refused(smoothing, rng):
    with pytest.raises(ValueError, match="not positive definite"):
        KernelSpline(lambda X, Y: -RBF(0.3)(X, Y), smoothing=smoothing).fit(
            rng.random((20, 2)), rng.random(20)
        )


def test_flat_kernel_is_never_silent(rng):
    X, spline = (
        rng.random((150, 2)),
        KernelSpline(kernels.Gaussian(), length_scale=3.0, smoothing=0),
    )
    with pytest.raises(ValueError, match="too flat"):
        spline.fit(X, rng.standard_normal(150))
    with pytest.warns(AccuracyWarning, match="flat"):
        spline.fit(X, X[:, 0] ** 2)


def test_degree_must_suit_the_kernel(rng):
    with pytest.raises(ValueError, match="degree must be from 1"):
        KernelSpline(kernels.Multiquadric(1.5), degree=0).fit(rng.random((9, 2)), rng.random(9))


def test_smoothness_may_be_a_numpy_number(rng):
    X, kernel = rng.random((60, 2)), Wendland()
    kernel.smoothness = np.float32(3)
    fast, dense = (
        KernelSpline(kernel, solver=s, smoothing=0).fit(X, smooth(X)) for s in ("fast", "dense")
    )
    assert_close(fast.predict(X / 2), dense.predict(X / 2), 1e-6)


def test_white_kernel_is_not_ignored_in_silence(rng):
    X, kernel = rng.random((30, 2)), RBF(0.3) + WhiteKernel(0.25)
    with pytest.raises(ValueError, match=r"WhiteKernel.*smoothing=0\.25"):
        KernelSpline(kernel, smoothing=0).fit(X, smooth(X))
    with pytest.warns(SplineWarning, match="WhiteKernel"):
        KernelSpline(kernel, smoothing=0.1).fit(X, smooth(X))
    assert KernelSpline(kernel).fit(X, smooth(X)).score(X, smooth(X)) > 0.99


def test_bridging_with_equal_exponents_is_duchon(rng):
    X = rng.random((50, 3))
    found = KernelSpline(kernels.Bridging(1.4, 1.4), smoothing=0).fit(X, smooth(X))
    assert_close(
        found.predict(X / 2), DuchonSpline(1, 1.2, smoothing=0).fit(X, smooth(X)).predict(X / 2)
    )
    for kernel in (kernels.Bridging(2.1), kernels.Bridging(0), kernels.Bridging(1, 2.5)):
        with pytest.raises(ValueError, match=r"(alpha|beta) must be"):
            KernelSpline(kernel).fit(X, smooth(X))
