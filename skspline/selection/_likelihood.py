"""The exact criterion as a function of the unknowns, with its gradient.

The system is the projected kernel matrix over its mean eigenvalue, `size`, plus the noise. One
factorisation gives the deviance and its `adjoint` (see `_deviance`), and then

    d deviance / d x_i = sum(adjoint * d system / d x_i).

The system's derivative is analytic for the stretches of point values, and otherwise a central
difference.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from skspline._linalg import times_symmetric
from skspline._typing import Array, Smoothing
from skspline.core._observations import Observations
from skspline.core._problem import Problem
from skspline.core._projected import project_trend
from skspline.core._space import NativeSpace
from skspline.selection._deviance import Deviance
from skspline.selection._paths import dense_path
from skspline.selection._unknowns import Stretch, Unknown
from skspline.summation._loops import profile_values
from skspline.summation._radial import RadialPairKernel

_STEP = 1e-3  # of the differences: their error, its square, is below the search's tolerance
_STRETCH_LIMIT = 7.0  # a feature stretched by e^-7 is switched off
_STRETCH_PRIOR = 0.4  # the standard deviation of the log length scales about their mean
_PRIORS_PER_RANGE = 3  # an unknown's range is this many standard deviations of its prior
_NOISE_LIMITS = (math.log(1e-11), math.log(1e7))  # relative to the mean eigenvalue
_FIRST_NOISE_LIMITS = (-20, 5)  # beyond these the criterion is too flat to lead the search back
_INDEFINITE = 1e3  # per row: a deviance that sends the search back
_COINCIDENT = 1e-18  # a squared distance that is the rounding of zero


class _Gram(NamedTuple):
    """Sizes and the fixed smoothing are relative to the mean eigenvalue, `size`."""

    lower: Array
    a_q: Array
    size: float
    fixed: float
    space: NativeSpace
    data: Observations


class Objective:
    """Half the deviance plus weak priors, in the parameters, log stretches and log noises."""

    def __init__(
        self,
        make_space: Callable[[dict[str, float]], NativeSpace],
        unknowns: Mapping[str, Unknown],
        stretch: Stretch | None,
        problem: Problem,
        smoothing: Smoothing,
    ) -> None:
        self._make_space, self._unknowns, self._stretch = make_space, unknowns, stretch
        self._problem, self._smoothing = problem, smoothing
        self._root = np.sqrt(problem.data.weights)
        self._q = np.linalg.qr(problem.basis * self._root[:, None])[0]
        values = self._project(problem.values * self._root[:, None])
        self._values = values / np.linalg.norm(values, axis=0)
        criterion = smoothing if isinstance(smoothing, str) else "reml"
        self._deviance = Deviance(criterion, problem, self._q)

        table = np.array([unknown.coordinates() for unknown in unknowns.values()]).reshape(-1, 3)
        self._center, self._width = table[:, 0], (table[:, 2] - table[:, 1]) / _PRIORS_PER_RANGE
        dim = problem.data.groups[0].points.shape[1] if stretch else 0
        self._scalars, self._stretches = slice(len(table)), slice(len(table), len(table) + dim)
        noises = np.zeros(0)
        if isinstance(smoothing, str):
            path = dense_path(problem, smoothing)
            noises = np.log(path.choose(smoothing) / path.system.shift).clip(*_FIRST_NOISE_LIMITS)
        self.start = np.r_[self._center, np.zeros(dim), noises]
        self.bounds = [
            *table[:, 1:],
            *[(-_STRETCH_LIMIT, _STRETCH_LIMIT)] * dim,
            *[_NOISE_LIMITS] * len(noises),
        ]

    def _project(self, x: Array) -> Array:
        return x - self._q @ (self._q.T @ x)

    def unpack(self, x: Array) -> tuple[dict[str, float], Array]:
        values = {name: u.value(at) for (name, u), at in zip(self._unknowns.items(), x)}
        log_stretch = x[self._stretches]
        return (
            values,
            log_stretch - log_stretch.mean() if self._stretch is Stretch.RELATIVE else log_stretch,
        )

    def _gram(self, x: Array) -> _Gram:
        values, log_stretch = self.unpack(x)
        space, data = self._make_space(values), self._problem.data
        if self._stretch:
            data = replace(
                data, groups=[rows.stretched(np.exp(log_stretch)) for rows in data.groups]
            )
        lower = data.gram(space.kernel, self._root)
        a_q = times_symmetric(lower, self._q)
        size = abs(np.trace(lower) - np.vdot(self._q, a_q)) / self._problem.dof or 1.0
        fixed = 0.0
        if not isinstance(self._smoothing, str):
            fixed = float(space.internal_smoothing(self._smoothing)) / size
            fixed += math.exp(_NOISE_LIMITS[0])
        return _Gram(lower, a_q, size, fixed, space, data)

    def __call__(self, x: Array) -> tuple[float, Array]:
        gram = self._gram(x)
        system = project_trend(gram.lower / gram.size, self._q, gram.a_q / gram.size, 1.0)
        gradient, total, adjoint = np.zeros(len(x)), 0.0, np.zeros_like(system)
        for target, values in enumerate(self._values.T):
            at = self._stretches.stop + target
            noise = math.exp(x[at]) if at < len(x) else gram.fixed
            found = self._deviance(system, noise, values)
            if found is None:
                return _INDEFINITE * len(system), gradient
            total += found.value
            adjoint += found.adjoint
            gradient[at : at + 1] = noise * np.trace(found.adjoint)

        # Only the lower triangle of a kernel matrix is valid.
        lower_adjoint, trace = np.triu(adjoint.T).T, np.trace(adjoint)
        lower_adjoint[np.diag_indices_from(lower_adjoint)] /= 2

        def linearised(gram: _Gram) -> float:
            return 2 * np.vdot(lower_adjoint.T, gram.lower.T) / gram.size + gram.fixed * trace

        kernel, groups = gram.space.kernel, gram.data.groups
        by_differences = range(self._stretches.stop)
        if (
            self._stretch
            and len(groups) == 1
            and groups[0].is_plain
            and isinstance(kernel, RadialPairKernel)
        ):
            by_differences = range(self._scalars.stop)
            through_size = linearised(gram) / self._problem.dof
            gradient[self._stretches] = (
                self._stretch_gradient(adjoint, through_size, kernel, groups[0].points) / gram.size
            )
        for i in by_differences:
            step = _STEP * np.eye(len(x))[i]
            after, before = (linearised(self._gram(at)) for at in (x + step, x - step))
            gradient[i] = (after - before) / (2 * _STEP)

        deviations = (x[self._scalars] - self._center) / self._width
        gradient[self._scalars] += 2 * deviations / self._width
        total += deviations @ deviations
        if self._stretch:
            spread = (x[self._stretches] - x[self._stretches].mean()) / _STRETCH_PRIOR
            gradient[self._stretches] += 2 * spread / _STRETCH_PRIOR
            total += spread @ spread
        return total / 2, gradient / 2

    def _stretch_gradient(
        self, adjoint: Array, through_size: float, kernel: RadialPairKernel, points: Array
    ) -> Array:
        """Analytic: K changes by 2 g'(u) (x_k - y_k)^2, and so does its mean eigenvalue."""
        by_distance = (through_size * self._q) @ self._q.T
        by_distance += adjoint.T
        u = cdist(points, points, "sqeuclidean")
        u[u < _COINCIDENT] = 0.0
        by_distance *= profile_values(kernel.profile, u, 1)
        weighted = self._root[:, None] * points
        gradient = 4 * (
            (by_distance @ self._root) @ (weighted * points)
            - np.sum(weighted * (by_distance @ weighted), axis=0)
        )
        return gradient - gradient.mean() if self._stretch is Stretch.RELATIVE else gradient
