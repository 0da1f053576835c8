"""Learns kernel parameters and length scales jointly with the smoothing.

One factorisation gives the criterion and its derivative G in the kernel matrix. Every
parameter's gradient is then the product of G with a derivative of that matrix.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from skspline._reporting import log
from skspline._threads import serial_blas
from skspline._typing import Array
from skspline.core._observations import Observations
from skspline.core._space import NativeSpace
from skspline.solvers._choice import internal_smoothing
from skspline.solvers._criteria import can_leave_out, solve_blocks
from skspline.solvers._dense import dense_path
from skspline.solvers._solution import Problem
from skspline.summation._loops import profile_values
from skspline.summation._radial import RadialPairKernel

LEARNING_ROWS = 1500
_MOST_TARGETS = 4
_STEP = 1e-3
_STRETCH_LIMIT = 7.0
_EVIDENCE = 2.5  # the gain in log likelihood below which the defaults are kept
_STRETCH_PRIOR = 0.4  # the standard deviation of the log length scales about their mean
_NOISE_LIMITS = (math.log(1e-11), math.log(1e7))  # relative to the mean eigenvalue


class Unknown(NamedTuple):
    """A parameter to learn: where to start, and its range."""

    start: float
    low: float
    high: float
    logarithmic: bool = False

    def coordinates(self) -> Array:
        return np.log(self[:3]) if self.logarithmic else np.array(self[:3])

    def value(self, x: float) -> float:
        return math.exp(x) if self.logarithmic else float(x)


def learn(
    make_space: Callable[[dict[str, float]], NativeSpace],
    unknowns: dict[str, Unknown],
    stretch: str | None,
    data: Observations,
    smoothing: float | str,
    verbose: int,
) -> tuple[dict[str, float], Array | float]:
    """The parameters, and the factor by which to multiply each coordinate.

    `stretch` is None, "relative" (factors of geometric mean one) or "absolute".
    """
    starts = {name: unknown.start for name, unknown in unknowns.items()}
    problem = Problem(make_space(starts), data)
    targets = np.flatnonzero(problem.values.any(axis=0))
    if problem.dof < 3 or not len(targets):
        return starts, 1.0
    targets = targets[:: math.ceil(len(targets) / _MOST_TARGETS)]
    problem = Problem(problem.space, replace(data, values=data.values[:, targets]), problem.mix)
    objective = _Objective(make_space, unknowns, stretch, problem, smoothing)
    # At this size, NumPy's and SciPy's BLAS threads cost each other more than they gain.
    with serial_blas:
        result = optimize.minimize(
            objective,
            objective.start,
            jac=True,
            method="L-BFGS-B",
            bounds=objective.bounds,
            options={"maxiter": 80, "maxcor": 30, "ftol": 1e-7, "gtol": 1e-2},
        )
        gain = objective(objective.start)[0] - result.fun
    values, log_stretch = objective.unpack(result.x)
    if gain < _EVIDENCE:
        values, log_stretch = starts, 0 * log_stretch
    log(verbose, f"learned {values} on {data.size:,} rows in {result.nfev} evaluations")
    return values, np.exp(log_stretch) if stretch else 1.0


class _Gram(NamedTuple):
    """Sizes and the fixed smoothing are relative to the mean eigenvalue, `size`."""

    lower: Array
    aq: Array
    size: float
    fixed: float
    space: NativeSpace
    data: Observations


class _Objective:
    """Half the deviance plus weak priors, in the parameters, log stretches and log noises."""

    def __init__(
        self,
        make_space: Callable[[dict[str, float]], NativeSpace],
        unknowns: dict[str, Unknown],
        stretch: str | None,
        problem: Problem,
        smoothing: float | str,
    ) -> None:
        self._make_space, self._unknowns, self._stretch = make_space, unknowns, stretch
        self._problem, self._smoothing = problem, smoothing
        self._criterion = smoothing if isinstance(smoothing, str) else "reml"
        self._root = np.sqrt(problem.data.weights)
        self._q = np.linalg.qr(problem.basis * self._root[:, None])[0]
        values = self._project(problem.values * self._root[:, None])
        self._values = values / np.linalg.norm(values, axis=0)
        self._blocks = problem.data.blocks()
        self._usable = can_leave_out(self._blocks, self._q)

        table = np.array([unknown.coordinates() for unknown in unknowns.values()]).reshape(-1, 3)
        self._center, self._width = table[:, 0], (table[:, 2] - table[:, 1]) / 3
        dim = problem.data.groups[0].points.shape[1] if stretch else 0
        self._scalars, self._stretches = slice(len(table)), slice(len(table), len(table) + dim)
        noises = np.zeros(0)
        if isinstance(smoothing, str):
            path = dense_path(problem, smoothing)
            noises = np.log(path.choose(smoothing) / path.system.shift).clip(-20, 5)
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
            log_stretch - log_stretch.mean() if self._stretch == "relative" else log_stretch,
        )

    def _gram(self, x: Array) -> _Gram:
        values, log_stretch = self.unpack(x)
        space, data = self._make_space(values), self._problem.data
        if self._stretch:
            data = replace(
                data, groups=[rows.stretched(np.exp(log_stretch)) for rows in data.groups]
            )
        lower = data.gram(space.kernel, self._root)
        aq = blas.dsymm(1.0, lower, self._q, lower=1) if self._q.size else self._q
        size = abs(np.trace(lower) - np.vdot(self._q, aq)) / self._problem.dof or 1.0
        fixed = 0.0
        if not isinstance(self._smoothing, str):
            fixed = float(internal_smoothing(space, self._smoothing)) / size + math.exp(
                _NOISE_LIMITS[0]
            )
        return _Gram(lower, aq, size, fixed, space, data)

    def __call__(self, x: Array) -> tuple[float, Array]:
        gram, q = self._gram(x), self._q
        half = gram.aq - q @ (q.T @ gram.aq + gram.size * np.eye(q.shape[1])) / 2
        system = gram.lower / gram.size
        if q.size:
            system = blas.dsyr2k(-1 / gram.size, q, half, 1.0, system, lower=1, overwrite_c=1)
        gradient, total, adjoint = np.zeros(len(x)), 0.0, np.zeros_like(system)
        for target, values in enumerate(self._values.T):
            at = self._stretches.stop + target
            noise = math.exp(x[at]) if at < len(x) else gram.fixed
            found = self._deviance(system, noise, values)
            if found is None:
                # Rounding made the system indefinite; a high value sends the search back.
                return 1e3 * len(system), gradient
            total += found[0]
            adjoint += found[1]
            gradient[at : at + 1] = noise * np.trace(found[1])

        # Folded, the adjoint pairs with lower triangles.
        folded, trace = np.triu(adjoint.T).T, np.trace(adjoint)
        folded[np.diag_indices_from(folded)] /= 2

        def paired(gram: _Gram) -> float:
            return 2 * np.vdot(folded.T, gram.lower.T) / gram.size + gram.fixed * trace

        by_differences, kernel, groups = (
            range(self._stretches.stop),
            gram.space.kernel,
            gram.data.groups,
        )
        if (
            self._stretch
            and len(groups) == 1
            and groups[0].is_plain
            and isinstance(kernel, RadialPairKernel)
        ):
            by_differences = range(self._scalars.stop)
            through_size = paired(gram) / self._problem.dof
            gradient[self._stretches] = (
                self._stretch_gradient(adjoint, through_size, kernel, groups[0].points) / gram.size
            )
        for i in by_differences:
            step = _STEP * np.eye(len(x))[i]
            gradient[i] = (paired(self._gram(x + step)) - paired(self._gram(x - step))) / (
                2 * _STEP
            )

        pulls = (x[self._scalars] - self._center) / self._width
        gradient[self._scalars] += 2 * pulls / self._width
        total += pulls @ pulls
        if self._stretch:
            spread = (x[self._stretches] - x[self._stretches].mean()) / _STRETCH_PRIOR
            gradient[self._stretches] += 2 * spread / _STRETCH_PRIOR
            total += spread @ spread
        return total / 2, gradient / 2

    def _stretch_gradient(
        self, adjoint: Array, through_size: float, kernel: RadialPairKernel, points: Array
    ) -> Array:
        """Analytic: K changes by 2 g'(u) (x_k - y_k)^2, and so does its mean eigenvalue."""
        pull = (through_size * self._q) @ self._q.T
        pull += adjoint.T
        u = cdist(points, points, "sqeuclidean")
        u[u < 1e-18] = 0.0
        pull *= profile_values(kernel.profile, u, 1)
        weighted = self._root[:, None] * points
        gradient = 4 * (
            (pull @ self._root) @ (weighted * points) - np.sum(weighted * (pull @ weighted), axis=0)
        )
        return gradient - gradient.mean() if self._stretch == "relative" else gradient

    def _deviance(self, system: Array, noise: float, values: Array) -> tuple[float, Array] | None:
        """The criterion on the scale of -2 log likelihood, and its derivative in the matrix."""
        dof, n, lower = self._problem.dof, len(system), system.copy(order="F")
        lower[np.diag_indices(n)] += noise
        lower, failed = lapack.dpotrf(lower, lower=1, overwrite_a=1)
        if failed:
            return None
        log_determinant = 2 * np.log(np.diag(lower)).sum() - (n - dof) * math.log1p(noise)
        lower = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        if self._q.size:
            lower = blas.dsyrk(-1 / (1 + noise), self._q, 1.0, lower, lower=1, overwrite_c=1)
        inverse = np.add(lower, lower.T, order="F")
        np.fill_diagonal(inverse, np.diag(lower))
        coef = inverse @ values
        if self._criterion == "reml":
            fit = values @ coef
            return dof * math.log(fit) + log_determinant, blas.dger(
                -dof / fit, coef, coef, a=inverse, overwrite_a=1
            )
        if self._criterion == "gcv":
            squares, trace = coef @ coef, np.trace(inverse)
            value, pull = math.log(squares / trace**2), inverse @ coef / squares
            curved = inverse @ inverse / trace
        else:
            blocks = self._blocks
            own = inverse[blocks[:, :, None], blocks[:, None]]
            residuals = solve_blocks(blocks, own, coef, self._usable)
            squares = residuals @ residuals
            back = solve_blocks(blocks, own, residuals, self._usable) / squares
            value, pull = math.log(squares), inverse @ back
            left, right = (
                np.einsum("nib,ib->ni", inverse[:, blocks], v[blocks] * (blocks >= 0))
                for v in (back, residuals)
            )
            curved = left @ right.T
        half = curved - np.outer(pull, coef)
        return dof * value, dof * (half + half.T)
