"""Evaluates the kernel of a sphere as a function of the squared chord u, without a series.

With x = l + (dim - 1) / 2, the weight of degree l is (x^2 + c)^-t, which is the Laplace transform
of a Bessel function h(s). The sum over degrees of exp(-l s) times the zonal harmonics is the
Poisson kernel. So the kernel is one integral over s, which holds for every u > 0 and is taken by
Gauss quadrature on graded panels.
"""

import cmath
import math
from functools import lru_cache

import numpy as np
from scipy import special

from skspline.functionals._quadrature import panel_rule
from skspline.summation._profile import Profile
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# The integral starts at this s, which is far below any chord in a table.
_SMALLEST = 2.0**-80
# The part of the integral near s = 0 that is skipped stays below this share of the whole.
_TRUNCATION_ERROR = 1e-19
# Steeper rays would meet the Poisson kernel's poles for the chords a tree can ask for.
_STEEPEST_RAY = math.radians(25)


def _graded_edges(start: float, stop: float, widest: float) -> Array:
    """Return the edges of panels that double in width until they reach `widest`."""
    edges = [start]
    while edges[-1] < stop:
        edges.append(min(edges[-1] + min(edges[-1], widest), stop))
    return np.array(edges)


class SphereProfile(Profile):
    """The profile constant + sum_(l > 0) a_l N_l G_l of the sphere's kernel.

    The weights a_l are scaled so that a_1 = 1. N_l is the number of harmonics of degree l, and G_l
    is the Gegenbauer polynomial, scaled to be one at the pole.
    """

    costly = True

    def __init__(self, dim: int, t: float, kappa: float, constant: float) -> None:
        super().__init__()
        self.smoothness = 2 * t - dim
        self._power, self._constant = (dim + 1) / 2, constant
        alpha = (dim - 1) / 2
        c = kappa**2 - alpha**2
        root, nu, decay = math.sqrt(abs(c)), t - 0.5, 45 + 4 * t
        log_scale = t * math.log(kappa**2 + dim)
        log_bessel_scale = log_scale + math.log(math.pi) / 2 - math.lgamma(t)

        stop = decay / (alpha + 1 - (root if c < 0 else 0))
        # Before h changes sign, turn into the complex plane, where it decays instead.
        turn = min(t / root, stop) if c > 0 else stop
        self._t, self._turn = t, min(turn, 1.0)
        s, weights = panel_rule(_graded_edges(_SMALLEST, turn, 1.5))
        near = root * s < t + 1
        log_h = np.empty_like(s)
        log_h[near] = np.log(special.hyp0f1(nu + 1, -c * s[near] ** 2 / 4))
        log_h[near] += log_scale + 2 * nu * np.log(s[near]) - math.lgamma(2 * t)
        far = s[~near]
        log_h[~near] = np.log(special.ive(nu, root * far)) + root * far
        log_h[~near] += log_bessel_scale + nu * np.log(far / (2 * root))
        self._paths = [(s, log_h - alpha * s + np.log(weights))]

        if turn < stop:
            way = cmath.exp(1j * min(math.atan2(root, alpha + 1), _STEEPEST_RAY))
            rate = complex(alpha + 1, -root) * way
            edges = _graded_edges(turn, turn + decay / rate.real, min(1.0, 6 / abs(rate)))
            along, weights = panel_rule(edges - turn)
            s = turn + way * along
            log_h = np.log(special.hankel1e(nu, root * s)) + 1j * root * s
            log_h += log_bessel_scale + nu * np.log(s / (2 * root))
            self._paths.append((s, log_h - alpha * s + np.log(weights * way)))

    def _integrand(self, u: Array, order: int, s: Array, log_weight: Array) -> Array:
        """Return the weighted integrand of a derivative, with a row for each u."""
        r, u = np.exp(-s), u[:, None]
        split = np.searchsorted(s.real, 1.0)
        log_base = np.hstack(
            [
                np.log(special.expm1(-s[:split]) ** 2 + r[:split] * u),
                special.log1p(r[split:] * (r[split:] - 2 + u)),
            ]
        )
        log_top = np.concatenate(
            [np.log(-special.expm1(-2 * s[:split])), special.log1p(-(r[split:] ** 2))]
        )
        log_poisson = log_top - (self._power + order) * log_base
        if order:
            factor = (-1) ** order * special.poch(self._power, order)
            return factor * np.exp(log_weight - order * s + log_poisson)
        # Degree 0 is taken from the Poisson kernel in a way that neither overflows nor cancels.
        return np.hstack(
            [
                np.exp(log_weight[:split] + log_poisson[:, :split]) - np.exp(log_weight[:split]),
                np.exp(log_weight[split:]) * special.expm1(log_poisson[:, split:]),
            ]
        )

    def derivative(self, u: Array, order: int) -> Array:
        total = np.full_like(u, 0.0 if order else self._constant)
        for part in slices(len(u), 64):
            # For s below the chord, the integral from zero vanishes at least as fast as s^(2 t).
            least = min(math.sqrt(u[part].min()), self._turn) * _TRUNCATION_ERROR ** (
                1 / (2 * self._t)
            )
            for s, log_weight in self._paths:
                first = np.searchsorted(s.real, least)
                terms = self._integrand(u[part], order, s[first:], log_weight[first:])
                total[part] += terms.sum(axis=1).real
        return total

    def at_zero(self, order: int) -> float:
        # Below the first panel the integrand is a pure power, so the rest is a geometric series.
        s, log_weight = self._paths[0]
        first = self._integrand(np.zeros(1), order, s[:16], log_weight[:16]).sum()
        below = first / math.expm1((self.smoothness - 2 * order) * math.log(2))
        return float(self.derivative(np.zeros(1), order)[0] + below)


sphere_profile = lru_cache(maxsize=16)(SphereProfile)
