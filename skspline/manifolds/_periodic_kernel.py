"""Evaluates the kernel of a flat torus by Ewald summation (Ewald, 1921).

The kernel is an integral of the heat kernel over time:

    K = int time^(t - 1) exp(-kappa^2 time) heat(time) d time / Gamma(t).

At short times only the nearest image counts, so that part is a radial profile. At long times the
heat kernel is a product of short cosine series, one for each dimension.

An axis of infinite period is called open, and has a Gaussian in place of its series. The mode that
is constant around the periodic axes is then a radial kernel on the open axes, and is split off as
the constant would be.
"""

import math

import numpy as np
from scipy import special

from skspline.compiler._jit import compiled
from skspline.compiler._lanes import LANES, aligned_zeros, load, splat, store
from skspline.functionals._quadrature import panel_rule
from skspline.kernels._green import PowerProfile
from skspline.summation._loops import profile_values
from skspline.summation._profile import Profile
from skspline.summation._program import radial_terms
from skspline.summation._rows import Axes
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# At times below this many squared periods, the second nearest image is below e^-40.
_ONE_IMAGE = 1 / 640
# At all later times, the terms of the cosine series after this many are below e^-45.
_N_WAVES = 27


class _ShortTimes(Profile):
    """The integral of the heat kernel of R^dim up to the time `stop`, as a radial profile."""

    costly = True

    def __init__(self, dim: int, t: float, kappa: float, stop: float, log_scale: float) -> None:
        super().__init__()
        self.smoothness = 2 * t - dim
        self._times, weights = panel_rule(stop * 2.0 ** np.arange(-140, 1))
        self._log_weights = np.log(weights) + (t - 1) * np.log(self._times) + log_scale
        self._log_weights -= kappa**2 * self._times + dim / 2 * np.log(4 * np.pi * self._times)

    def derivative(self, u: Array, order: int) -> Array:
        log_weights = self._log_weights - order * np.log(4 * self._times)
        terms = np.exp(log_weights - u[:, None] / (4 * self._times))
        return (-1) ** order * terms.sum(axis=1)

    def at_zero(self, order: int) -> float:
        # Below the first panel the integrand is a pure power, so the rest is a geometric series.
        terms = (-1) ** order * np.exp(self._log_weights - order * np.log(4 * self._times))
        rate = (self.smoothness / 2 - order) * math.log(2)
        return float(terms.sum() + terms[:16].sum() / math.expm1(rate))


def _radial(profile: Profile, delta: Array, axes: Axes, along: slice | list[int]) -> Array:
    """Return a partial derivative of a profile of the distance over the axes `along`."""
    u, total = np.einsum("ij,ij->j", delta[along], delta[along]), np.zeros(delta.shape[1])
    for (order, monomial), count in radial_terms(axes).items():
        total += count * profile_values(profile, u, order) * delta[list(monomial)].prod(axis=0)
    return total


def _heat(times: Array, delta: Array, order: int) -> Array:
    """Return a derivative of the heat kernel of the line, with a row for each time."""
    width = np.sqrt(4 * times[:, None])
    image = np.exp(-((delta / width) ** 2)) / (math.sqrt(math.pi) * width)
    return (
        image * special.eval_hermite(order, delta / width) / (-width) ** order if order else image
    )


class PeriodicKernel:
    """The kernel of a torus or cylinder, whose finite periods are at most 2 pi.

    It is scaled so that the first nonconstant mode has weight one.
    """

    def __init__(self, periods: Array, t: float, kappa: float, with_constant: bool) -> None:
        self._periods, self._open = periods, np.flatnonzero(np.isinf(periods)).tolist()
        # A circle has only one series, so its coefficients can be summed over time beforehand.
        self._collapsed = len(periods) == 1
        self._known: dict[tuple[int, int], tuple[Array, Array]] = {}
        log_scale = t * math.log(kappa**2 + 1) - math.lgamma(t)
        split = _ONE_IMAGE * periods.min() ** 2
        log_volume = float(np.log(periods[np.isfinite(periods)]).sum())
        self._short = _ShortTimes(len(periods), t, kappa, split, log_scale + log_volume)

        # After the last time, the integrand has decayed to rounding error.
        last = max((45 + 4 * t) / (kappa**2 + 1), 2 * split)
        span = math.log(last / split)
        order = math.ceil(8 + span * (5 + math.sqrt(t) / 2))
        log_times, weights = panel_rule(np.log([split, last]), order)
        self._times = np.exp(log_times)
        self._weights = weights * np.exp(log_scale + t * log_times - kappa**2 * self._times)
        # The short part includes a share of the constant mode, which is taken out.
        early = split**t / t * special.hyp1f1(t, t + 1, -(kappa**2) * split)
        self._constant = -math.exp(log_scale) * early
        if with_constant:
            self._constant += (1 + kappa**-2) ** t
        if self._open:
            dim = len(self._open)
            self._early = _ShortTimes(dim, t, kappa, split, log_scale)
            self._level: tuple[Profile, float]
            if kappa:
                self._level = _ShortTimes(dim, t, kappa, (45 + 4 * t) / kappa**2, log_scale), 1.0
            else:
                power = PowerProfile(2 * t - dim, math.floor(t - dim / 2) + 1)
                self._level = power, math.exp(power.log_green_ratio(dim))

    def __call__(self, X: Array, Y: Array, left: Axes, right: Axes) -> Array:
        """Return the kernel matrix, differentiated along `left` in X and along `right` in Y."""
        axes = tuple(sorted(left + right))
        out = np.empty((len(X), len(Y)))
        for rows in slices(len(X), 4096 / len(Y)):
            for columns in slices(len(Y), 4096):
                delta = X[rows].T[:, :, None] - Y[columns].T[:, None]
                count = delta[0].size
                padded = np.zeros((len(delta), count + -count % LANES))
                padded[:, :count] = delta.reshape(len(delta), -1)
                out[rows, columns] = self._derivative(padded, axes)[:count].reshape(delta.shape[1:])
        return (-1) ** len(right) * out

    def _derivative(self, delta: Array, axes: Axes) -> Array:
        """Return a partial derivative at the differences `delta`, which has a row for each axis."""
        periods = self._periods[:, None]
        delta = delta - np.nan_to_num(periods, posinf=0) * np.rint(delta / periods)
        total = _radial(self._short, delta, axes, slice(None))
        around = tuple(axis for axis in axes if axis not in self._open)
        if self._open and not around:
            total += self._level[1] * _radial(self._level[0], delta, axes, self._open)
            total -= _radial(self._early, delta, axes, self._open)
        elif not axes:
            total += self._constant
        # The product is stored less its mean of one, to avoid cancellation at long times.
        product = np.zeros((1 if self._collapsed else len(self._times), len(total)))
        plain = [axis for axis in range(len(delta)) if axis not in (*axes, *self._open)]
        for axis in plain:
            self._multiply(product, delta[axis], axis, 0)
        if around:
            product += 1
        for axis in set(around):
            self._multiply(product, delta[axis], axis, axes.count(axis))
        for axis in self._open:
            product *= _heat(self._times, delta[axis], axes.count(axis))
        return total + (product[0] if self._collapsed else self._weights @ product)

    def _series(self, axis: int, order: int) -> tuple[Array, Array]:
        """Return, for each time, the cosine coefficients of a derivative and how many matter."""
        if (axis, order) not in self._known:
            frequencies = 2 * np.pi / self._periods[axis] * np.arange(1, _N_WAVES)
            decay = self._times[:, None] * frequencies**2
            coef = 2 * frequencies**order * np.exp(-decay)
            counts = (decay < decay[:, :1] + 45).sum(axis=1)
            if self._collapsed:
                coef, counts = (self._weights @ coef)[None], counts[:1]
            self._known[axis, order] = coef, counts
        return self._known[axis, order]

    def _multiply(self, product: Array, delta: Array, axis: int, order: int) -> None:
        """Multiply `product` by a derivative of one axis's heat kernel, scaled to mean one."""
        period = self._periods[axis]
        # Along a long axis, even these times may be short enough for one image.
        early = np.count_nonzero(self._times < _ONE_IMAGE * period**2)
        if early:
            image = period * _heat(self._times[:early], delta, order)
            if order:
                product[:early] *= image
            else:
                product[:early] = (product[:early] + 1) * image - 1
        angle = 2 * np.pi / period * delta
        cosine = np.cos(angle)
        first = np.cos(angle + order * np.pi / 2) if order else cosine
        coef, counts = self._series(axis, order)
        waves = aligned_zeros(_N_WAVES, LANES)
        waves[0] = (1, 0, -1, 0)[order % 4]
        _multiply_series(
            cosine, first, coef[early:], counts[early:], order == 0, waves, product[early:]
        )


@compiled
def _multiply_series(
    cosine: Array,
    first: Array,
    coef: Array,
    counts: Array,
    less_one: bool,
    waves: Array,
    product: Array,
) -> None:
    """Multiply `product` by each time's series, whose waves come from Chebyshev's recurrence.

    With `less_one`, both the series and the product are stored less their constant term of one.
    """
    for j in range(0, cosine.shape[0], LANES):
        twice, before, last = (
            splat(2.0) * load(cosine, (j,)),
            load(waves, (0, 0)),
            load(first, (j,)),
        )
        for n in range(1, waves.shape[0]):
            store(waves, (n, 0), last)
            before, last = last, twice * last - before
        for time in range(coef.shape[0]):
            series, current = splat(0.0), load(product, (time, j))
            for n in range(counts[time]):
                series = series + splat(coef[time, n]) * load(waves, (n + 1, 0))
            both = current * series
            store(product, (time, j), both + current + series if less_one else both)
