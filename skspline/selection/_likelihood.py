"""The exact criterion as a function of a family's coordinates, with its gradient.

The system is the projected kernel matrix over its mean eigenvalue, `size`, plus the noise. One
factorisation gives the deviance and its `adjoint` (see `_deviance`), and then

    d deviance / d x_i = sum(adjoint * d system / d x_i).

The system's derivative is analytic for the stretches of point values, and otherwise a central
difference.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._parametric import Family
from skspline.selection._deviance import Deviance
from skspline.selection._paths import dense_path
from skspline.selection._projected import project_trend
from skspline.spaces._space import NativeSpace
from skspline.summation._loops import profile_values
from skspline.summation._radial import RadialPairKernel, reach
from skspline.utils._linalg import times_symmetric
from skspline.utils._typing import Array, Smoothing

_STEP = 1e-3  # of the differences: their error, its square, is below the search's tolerance
_NOISE_LIMITS = (math.log(1e-11), math.log(1e7))  # relative to the mean eigenvalue
_FIRST_NOISE_LIMITS = (-20, 5)  # beyond these the criterion is too flat to lead the search back
_INDEFINITE = 1e3  # per row: a deviance that sends the search back
_COINCIDENT = 1e-18  # a squared distance that is the rounding of zero


def distance_window(points: Array) -> tuple[float, float]:
    """Bounds on the positive squared distances."""
    distinct, largest = np.unique(points, axis=0), reach(points) or 1.0
    return min(float(cKDTree(distinct).query(distinct, [2])[0].min()) ** 2, largest), largest


class _Gram(NamedTuple):
    """Sizes and the fixed smoothing are relative to the mean eigenvalue, `size`."""

    lower: Array
    a_q: Array
    size: float
    fixed: float
    space: NativeSpace
    data: Observations


class Objective:
    """Half the deviance plus the priors. The family's coordinates are followed by log noises."""

    def __init__(
        self, family: Family, problem: Problem, smoothing: Smoothing, first: Array
    ) -> None:
        self._family, self._problem, self._smoothing = family, problem, smoothing
        self._root = np.sqrt(problem.data.weights)
        self._q = np.linalg.qr(problem.basis * self._root[:, None])[0]
        values = problem.values * self._root[:, None]
        values -= self._q @ (self._q.T @ values)
        norms, known = np.linalg.norm(values, axis=0), problem.data.noise_std
        self._values = values / norms
        self._variances = [None if known is None else (known / norm) ** 2 for norm in norms]
        criterion = smoothing if isinstance(smoothing, str) else "reml"
        self._deviance = Deviance(criterion, problem, self._q)
        self._window = None
        if problem.space.kernel.radial:
            self._window = distance_window(np.vstack([rows.points for rows in problem.data.groups]))
        noises = np.zeros(0)
        if isinstance(smoothing, str):
            path = dense_path(Problem(*self._stretched(first), problem.determined), smoothing)
            noises = np.log(path.choose(smoothing) / path.system.shift).clip(*_FIRST_NOISE_LIMITS)
        self.start = np.r_[first, noises]
        self.bounds = [*family.bounds, *[_NOISE_LIMITS] * len(noises)]

    def _stretched(self, x: Array) -> tuple[NativeSpace, Observations]:
        family, data = self._family, self._problem.data
        if family.stretch:
            data = replace(data, groups=[rows.stretched(family.factors(x)) for rows in data.groups])
        return family.space(x, self._window and family.stretch_window(x, self._window)), data

    def _gram(self, x: Array) -> _Gram:
        space, data = self._stretched(x)
        lower = data.gram(space.kernel, self._root)
        a_q = times_symmetric(lower, self._q)
        size = abs(np.trace(lower) - np.vdot(self._q, a_q)) / self._problem.dof or 1.0
        fixed = 0.0
        if not isinstance(self._smoothing, str):
            fixed = float(space.internal_smoothing(self._smoothing)) / size
            fixed += math.exp(_NOISE_LIMITS[0])
        return _Gram(lower, a_q, size, fixed, space, data)

    def __call__(self, x: Array) -> tuple[float, Array]:
        gram, family = self._gram(x), self._family
        system = project_trend(gram.lower / gram.size, self._q, gram.a_q / gram.size, 1.0)
        gradient, total, adjoint = np.zeros(len(x)), 0.0, np.zeros_like(system)
        by_noise = 0.0
        for at, target in enumerate(zip(self._values.T, self._variances), start=family.size):
            noise = math.exp(x[at]) if at < len(x) else gram.fixed
            found = self._deviance(system, noise, *target)
            if found is None:
                return _INDEFINITE * len(system), gradient
            total += found.value
            adjoint += found.adjoint
            own = np.trace(found.adjoint) + found.through_scale
            gradient[at : at + 1], by_noise = noise * own, by_noise + own

        # Only the lower triangle of a kernel matrix is valid.
        lower_adjoint = np.triu(adjoint.T).T
        lower_adjoint[np.diag_indices_from(lower_adjoint)] /= 2

        def linearised(gram: _Gram) -> float:
            return 2 * np.vdot(lower_adjoint.T, gram.lower.T) / gram.size + gram.fixed * by_noise

        kernel, (rows, *others) = gram.space.kernel.radial, gram.data.groups
        by_differences = range(family.size)
        if family.stretch and not others and rows.is_plain and kernel:
            by_differences, through_size = range(len(family.unknowns)), linearised(gram)
            by_metric = self._by_metric(adjoint, through_size, kernel, rows.points) / gram.size
            gradient[family.stretches] = family.stretch_gradient(x, by_metric)
        for i in by_differences:
            step = _STEP * np.eye(len(x))[i]
            after, before = (linearised(self._gram(at)) for at in (x + step, x - step))
            gradient[i] = (after - before) / (2 * _STEP)

        penalty = family.penalty(x)
        gradient[: family.size] += penalty.gradient
        return (total + penalty.value) / 2, gradient / 2

    def _by_metric(
        self, adjoint: Array, through_size: float, kernel: RadialPairKernel, points: Array
    ) -> Array:
        """K changes by g'(u) (x - y)' dM (x - y), and so does its mean eigenvalue."""
        by_distance = (through_size / self._problem.dof * self._q) @ self._q.T
        by_distance += adjoint.T
        u = cdist(points, points, "sqeuclidean")
        u[u < _COINCIDENT] = 0.0
        by_distance *= profile_values(kernel.profile, u, 1)
        weighted = self._root[:, None] * points
        along = (by_distance @ self._root)[:, None] * points - by_distance @ weighted
        return 2 * weighted.T @ along
