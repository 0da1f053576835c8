"""The kernel of a sphere as a function of the squared chord, without summing a series.

With x = l + (dim - 1) / 2 the weight of degree l is (x^2 + c)^-t, the Laplace transform
of a Bessel function h(s). The sum over degrees of exp(-l s) times the zonal harmonics
is the Poisson kernel, so the kernel is one integral over s, valid for every u > 0.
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

_SMALLEST = 2.0**-80  # far below any chord in a table
_NEGLIGIBLE = 1e-19
# Steeper rays would meet the Poisson kernel's poles for the chords a tree can ask for.
_STEEPEST_RAY = math.radians(25)


def _graded_edges(start: float, stop: float, widest: float) -> Array:
    edges = [start]
    while edges[-1] < stop:
        edges.append(min(edges[-1] + min(edges[-1], widest), stop))
    return np.array(edges)


class SphereProfile(Profile):
    """`constant + sum_(l>0) a_l N_l G_l`, with a_1 = 1 and N_l the multiplicities."""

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
        # The Poisson kernel less its degree 0, safe from overflow and cancellation.
        return np.hstack(
            [
                np.exp(log_weight[:split] + log_poisson[:, :split]) - np.exp(log_weight[:split]),
                np.exp(log_weight[split:]) * special.expm1(log_poisson[:, split:]),
            ]
        )

    def derivative(self, u: Array, order: int) -> Array:
        total = np.full_like(u, 0.0 if order else self._constant)
        for part in slices(len(u), 64):
            # Below the chord, the integrand is a power of s, and its integral one of at least 2 t.
            least = min(math.sqrt(u[part].min()), self._turn) * _NEGLIGIBLE ** (1 / (2 * self._t))
            for s, log_weight in self._paths:
                first = np.searchsorted(s.real, least)
                terms = self._integrand(u[part], order, s[first:], log_weight[first:])
                total[part] += terms.sum(axis=1).real
        return total

    def at_zero(self, order: int) -> float:
        # Below the first panel the integrand is a pure power: a geometric series.
        s, log_weight = self._paths[0]
        first = self._integrand(np.zeros(1), order, s[:16], log_weight[:16]).sum()
        below = first / math.expm1((self.smoothness - 2 * order) * math.log(2))
        return float(self.derivative(np.zeros(1), order)[0] + below)


sphere_profile = lru_cache(maxsize=16)(SphereProfile)
