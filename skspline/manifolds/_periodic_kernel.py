"""The kernel of a flat torus, as an integral of its heat kernel over time.

At short times only the nearest image counts, so that part is a radial profile. At long
times the heat kernel is a product of short cosine series, one per dimension.
"""

import math

import numpy as np
from scipy import special

from skspline._threads import slices
from skspline._typing import Array
from skspline.manifolds._sphere_profile import panel_rule
from skspline.summation._loops import profile_values
from skspline.summation._profile import Profile
from skspline.summation._program import radial_shapes
from skspline.summation._rows import Axes

_ONE_IMAGE = 1 / 640  # times below this many squared periods: the next image is e^-40
_N_WAVES = 27  # at later times, the next wave is e^-45


class _ShortTimes(Profile):
    costly = True

    def __init__(
        self, dim: int, t: float, kappa: float, stop: float, log_scale: float
    ) -> None:
        super().__init__()
        self.smoothness = 2 * t - dim
        self._times, weights = panel_rule(stop * 2.0 ** np.arange(-140, 1))
        self._log_weights = np.log(weights) + (t - 1) * np.log(self._times) + log_scale
        self._log_weights -= kappa**2 * self._times + dim / 2 * np.log(
            4 * np.pi * self._times
        )

    def derivative(self, u: Array, order: int) -> Array:
        log_weights = self._log_weights - order * np.log(4 * self._times)
        terms = np.exp(log_weights - u[:, None] / (4 * self._times))
        return (-1) ** order * terms.sum(axis=1)

    def at_zero(self, order: int) -> float:
        # Below the first panel the integrand is a pure power: a geometric series.
        terms = (-1) ** order * np.exp(
            self._log_weights - order * np.log(4 * self._times)
        )
        rate = (self.smoothness / 2 - order) * math.log(2)
        return float(terms.sum() + terms[:16].sum() / math.expm1(rate))


class PeriodicKernel:
    """Periods are at most 2 pi, and the first nonconstant mode has weight one."""

    def __init__(
        self, periods: Array, t: float, kappa: float, with_constant: bool
    ) -> None:
        self._periods = periods
        log_scale = t * math.log(kappa**2 + 1) - math.lgamma(t)
        last = (45 + 4 * t) / (kappa**2 + 1)
        split = min(_ONE_IMAGE * periods.min() ** 2, last / 2)
        log_volume = float(np.log(periods).sum())
        self._short = _ShortTimes(len(periods), t, kappa, split, log_scale + log_volume)

        span = math.log(last / split)
        order = math.ceil(8 + span * (5 + math.sqrt(t) / 2))
        log_times, weights = panel_rule(np.log([split, last]), order)
        self._times = np.exp(log_times)
        self._weights = weights * np.exp(
            log_scale + t * log_times - kappa**2 * self._times
        )
        # The short part includes a share of the constant mode, which is taken out.
        early = split**t / t * special.hyp1f1(t, t + 1, -(kappa**2) * split)
        self._constant = -math.exp(log_scale) * early
        if with_constant:
            self._constant += (1 + kappa**-2) ** t

    def __call__(self, X: Array, Y: Array, left: Axes, right: Axes) -> Array:
        axes = tuple(sorted(left + right))
        out = np.empty((len(X), len(Y)))
        for rows in slices(len(X), 4096 / len(Y)):
            for columns in slices(len(Y), 4096):
                delta = X[rows].T[:, :, None] - Y[columns].T[:, None]
                values = self._derivative(delta.reshape(len(delta), -1), axes)
                out[rows, columns] = values.reshape(delta.shape[1:])
        return (-1) ** len(right) * out

    def _derivative(self, delta: Array, axes: Axes) -> Array:
        periods = self._periods[:, None]
        delta = delta - periods * np.rint(delta / periods)
        u = np.einsum("ij,ij->j", delta, delta)
        total = np.full(len(u), 0.0 if axes else self._constant)
        for (order, monomial), count in radial_shapes(axes).items():
            shape = profile_values(self._short, u, order) * delta[list(monomial)].prod(
                axis=0
            )
            total += count * shape
        if len(delta) == 1:
            return total + self._heat(delta[0], 0, len(axes), summed=True)
        # The product less its mean of one, which would swamp it at long times.
        excess: Array | float = 0.0
        for axis in set(range(len(delta))).difference(axes):
            factor = self._heat(delta[axis], axis, 0)
            factor += excess * (1 + factor)
            excess = factor
        slopes = [self._heat(delta[axis], axis, axes.count(axis)) for axis in set(axes)]
        return total + self._weights @ (
            math.prod(slopes) * (1 + excess) if axes else excess
        )

    def _heat(self, delta: Array, axis: int, order: int, summed: bool = False) -> Array:
        """A derivative of one dimension's heat kernel over its mean, less one, by time."""
        period = self._periods[axis]
        frequencies = 2 * np.pi / period * np.arange(_N_WAVES)
        coef = 2 * frequencies**order * np.exp(-self._times[:, None] * frequencies**2)
        coef[:, 0] = 0.0
        angle = frequencies[1] * delta
        waves = np.empty((_N_WAVES, len(delta)))
        twice_cosine = 2 * np.cos(angle)
        waves[0] = (1, 0, -1, 0)[order % 4]
        waves[1] = np.cos(angle + order * np.pi / 2) if order else twice_cosine / 2
        for n in range(2, _N_WAVES):
            np.multiply(twice_cosine, waves[n - 1], out=waves[n])
            waves[n] -= waves[n - 2]
        early = np.count_nonzero(self._times < _ONE_IMAGE * period**2)
        if summed and not early:
            return self._weights @ coef @ waves
        out = coef @ waves
        width = np.sqrt(4 * self._times[:early, None])
        out[:early] = special.eval_hermite(order, delta / width) * np.exp(
            -((delta / width) ** 2)
        )
        out[:early] *= period / (math.sqrt(math.pi) * width * (-width) ** order)
        out[:early] -= order == 0
        return self._weights @ out if summed else out
