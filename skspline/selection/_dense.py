"""The criterion from dense factorisations of blocks of rows, with its gradient.

The blocks are taken to be independent, which is a composite likelihood (Lindsay, 1988). With one
block it is exact. Each system is the kernel matrix over a `size`, plus the noise. Its factorisation
gives the deviance, and the deviance's derivative in the matrix, the *adjoint*:

    adjoint = inverse - coef coef' / scale,    d deviance = sum(adjoint * d system).

The family carries the adjoint back to those of its coordinates that it can, and central
differences of the matrix serve for the rest. L-BFGS-B (Byrd et al., 1995) then descends.

For an exponential family, `_laplace_block` gives the deviance and its adjoint in their place.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import cKDTree

from skspline.data._problem import Problem
from skspline.families._base import Family, Prior, Window
from skspline.selection._cross_validation import cross_validation
from skspline.selection._dense_block import DenseBlock, Gram, Solved
from skspline.selection._evaluation import Evaluation, HeldOut, Iterate
from skspline.selection._laplace_block import LaplaceBlock, find_modes
from skspline.selection._reml import deviance_per_dof, likeliest_scale
from skspline.spaces._space import NativeSpace
from skspline.summation._radial import reach
from skspline.utils._lapack import call
from skspline.utils._progress import counter, stage
from skspline.utils._threads import run_tasks
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array, Smoothing

# Without a prior of its own, the noise lies in this range times the kernel's mean eigenvalue.
_FLAT_NOISE_PRIOR = Prior(0.0, math.inf, math.log(1e-11), math.log(1e7))
# This deviance for each row sends the search back from an indefinite matrix.
_INDEFINITE = 2e3
# The search ends at this relative gain, or at this slope of the deviance. Both are far finer than
# the evidence that a choice needs.
_LEAST_GAIN, _LEAST_SLOPE = 1e-7, 2e-2
# A central difference errs by the square of this step, which is below the search's tolerance.
_STEP = 1e-3
# L-BFGS-B remembers this many steps, which is about all that it takes.
_MEMORY = 30


class Search(NamedTuple):
    """How long L-BFGS-B may run. It sees the deviance over `unit`, which sets its first step."""

    steps: int
    evaluations: int
    unit: float


class _Systems(NamedTuple):
    """The matrices of all blocks at some coordinates."""

    space: NativeSpace
    grams: list[Gram]
    size: float
    given_noise: float
    """The smoothing over `size` if that is given, and else zero."""


class _Target(NamedTuple):
    """One target's share of the criterion."""

    value: float
    adjoints: list[Array]
    by_noise: float


def _window(problem: Problem) -> Window | None:
    if problem.space.kernel.radial is None:
        return None
    points = np.vstack([rows.points for rows in problem.data.groups])
    distinct, largest = np.unique(points, axis=0), reach(points) or 1.0
    return min(float(cKDTree(distinct).query(distinct, [2])[0].min()) ** 2, largest), largest


class DenseEvaluation(Evaluation):
    """What the exact and the blockwise evaluation share. `blocks` are parts of the `problem`.

    Here `smoothing` may be "gcv" or "loo" if there is one block. With a known noise, REML takes
    their place.
    """

    _search: Search

    def __init__(
        self, family: Family, problem: Problem, blocks: Sequence[Problem], smoothing: Smoothing
    ) -> None:
        self.family, self._problem, self._smoothing = family, problem, smoothing
        has_link, self._window = problem.data.likelihood.has_link, _window(problem)
        self._laplace_blocks = [LaplaceBlock(block) for block in blocks if has_link]
        self._blocks: Sequence[DenseBlock] = self._laplace_blocks or [*map(DenseBlock, blocks)]
        self._dof, known = sum(block.dof for block in blocks), problem.data.noise_std
        norms = np.linalg.norm(np.vstack([block.values for block in self._blocks]), axis=0)
        for block in self._blocks:
            block.values /= np.where(norms > 0, norms, 1.0)
        self._variances = [None if known is None else (known / (x or 1.0)) ** 2 for x in norms]
        self._criterion = smoothing if isinstance(smoothing, str) and known is None else "reml"
        self._n_noises = len(norms) * isinstance(smoothing, str)
        self._noise_prior = family.noise_prior or _FLAT_NOISE_PRIOR
        # Kernels whose size is arbitrary have no prior on the noise, and are normalised here.
        self._normalises = family.noise_prior is None
        self._n_differenced = family.n_by_differences(problem.space, problem.data)
        # The gradient may need the kernel matrices again, which must then not be overwritten.
        self._rereads = self._normalises or self._n_differenced > 0
        self._typical_weight, self._weight_factor = float(np.median(problem.data.weights)), 1.0
        if has_link:
            # A prior on the noise must not expect a wild spline only because the rows say little.
            working = max(problem.data.linearised().weights.mean(), (known or 0.0) ** 2)
            self._typical_weight, self._weight_factor = working, working / self._typical_weight

    def _systems(self, x: Array) -> _Systems:
        family, space = self.family, self.family.space(x, self._window)
        overwrite = not self._rereads
        grams = run_tasks(
            lambda b: b.gram(space.kernel, family.moved(x, b.data), overwrite), self._blocks
        )
        size = self._typical_weight
        if self._normalises:
            size = self._weight_factor * abs(sum(gram.trace for gram in grams)) / self._dof or 1.0
        given = 0.0
        if not isinstance(self._smoothing, str):
            given = float(space.internal_smoothing(self._smoothing)) / size
            given += math.exp(self._noise_prior.low)
        return _Systems(space, grams, size, given)

    def _noises(self, x: Array, given: float) -> list[float]:
        learned = np.exp(self._noise_prior.value(x[self.family.size :])).tolist()
        return learned or [given] * len(self._variances)

    def learned_smoothing(self, x: Array) -> float:
        """Return the first target's smoothing at x, in the user's units."""
        systems = self._systems(x)
        noise = self._noises(x, systems.given_noise)[0]
        return float(systems.space.user_smoothing(systems.size * noise))

    def _solve(self, systems: _Systems, noise: float, target: int, invert: bool) -> list[Solved]:
        """Return the solution of each block, or none at all if one is indefinite."""
        overwrite = target == len(self._variances) - 1 and not self._rereads
        each = run_tasks(
            lambda pair: pair[0].solve(pair[1], systems.size, noise, target, invert, overwrite),
            zip(self._blocks, systems.grams),
        )
        solved = [found for found in each if found is not None]
        return solved if len(solved) == len(each) else []

    def _target(self, systems: _Systems, noise: float, target: int, derive: bool) -> _Target | None:
        if self._laplace_blocks:
            return self._laplace(systems, noise, derive)
        is_reml, dof, variance = self._criterion == "reml", self._dof, self._variances[target]
        solved = self._solve(systems, noise, target, derive or not is_reml)
        if not solved:
            return None
        if not is_reml:
            (block,), ((_, _, coef, inverse),) = self._blocks, solved
            samples = block.data.blocks()
            value, adjoint = cross_validation(self._criterion, inverse, coef, block.q, samples)
            return _Target(value, [adjoint.T], np.trace(adjoint))
        objective = max(sum(found.objective for found in solved), 0.0)
        log_determinant = sum(found.log_determinant for found in solved)
        if variance is None:
            # Like GCV, it is counted from the fit of the trend alone to the normalised values.
            value = dof * (
                deviance_per_dof(objective, log_determinant, dof) - deviance_per_dof(1.0, 0.0, dof)
            )
            scale = likeliest_scale(objective, dof)
        else:
            scale = variance / noise
            value = dof * deviance_per_dof(objective, log_determinant, dof, scale)
        if not derive:
            return _Target(value, [], 0.0)
        for _, _, coef, inverse in solved:
            call("dger", len(coef), len(coef), float(-1 / scale), coef, 1, coef, 1, inverse)
        by_noise = sum(np.trace(found.inverse) for found in solved)
        if variance is not None:
            by_noise += (objective / scale - dof) / noise
        return _Target(value, [found.inverse for found in solved], by_noise)

    def _laplace(self, systems: _Systems, noise: float, derive: bool) -> _Target | None:
        modes = find_modes(self._laplace_blocks, systems.grams, systems.size, noise, derive)
        if not modes:
            return None
        objective, known = sum(mode.objective for mode in modes), self._problem.data.noise_std
        if known is None:  # The extended quasi-likelihood profiles the dispersion out.
            dispersion = likeliest_scale(objective, self._dof)
            value = self._dof * math.log(dispersion / self._typical_weight)
        else:
            dispersion, value = known**2, objective / known**2
        value += sum(mode.log_determinant for mode in modes)
        pairs = zip(self._laplace_blocks, modes) if derive else ()
        slopes = run_tasks(lambda pair: pair[0].adjoint(pair[1], noise, dispersion), pairs)
        return _Target(value, [own for own, _ in slopes], sum(own for _, own in slopes))

    def left_out(self, here: Iterate) -> Array:
        """Return an exponential family's spline at each row, as the rest of its block has it."""
        systems, blocks = self._systems(here.x), self._laplace_blocks
        noise = self._noises(here.x, systems.given_noise)[0]
        modes = find_modes(blocks, systems.grams, systems.size, noise, True)
        each = [block.left_out(mode) for block, mode in zip(blocks, modes)]
        return np.concatenate(each or [np.zeros(len(block.q)) for block in blocks])

    def _penalty(self, x: Array) -> tuple[float, Array]:
        (value, gradient), noises = self.family.penalty(x), x[self.family.size :]
        weighted = self._noise_prior.precision * noises
        return value + float(noises @ weighted), np.r_[gradient, 2 * weighted]

    def _criterion_at(self, x: Array, derive: bool) -> tuple[float, Array]:
        systems, (total, gradient) = self._systems(x), self._penalty(x)
        adjoints: list[Array] = []
        by_given_noise = 0.0
        for target, noise in enumerate(self._noises(x, systems.given_noise)):
            found = self._target(systems, noise, target, derive)
            if found is None:
                return _INDEFINITE * sum(len(block.q) for block in self._blocks), 0 * gradient
            total += found.value
            adjoints = [*map(np.add, adjoints, found.adjoints)] if adjoints else found.adjoints
            if self._n_noises:
                gradient[self.family.size + target] += (
                    self._noise_prior.unit * noise * found.by_noise
                )
            else:
                by_given_noise += found.by_noise
        if derive:
            gradient[: self.family.size] += self._family_gradient(
                x, systems, adjoints, by_given_noise
            )
        return total, gradient

    def _family_gradient(
        self, x: Array, systems: _Systems, adjoints: list[Array], by_given_noise: float
    ) -> Array:
        family, gradient = self.family, np.zeros(self.family.size)
        count = self._n_differenced
        # Only the lower triangle of a kernel matrix is valid, so it counts twice.
        halves = [np.triu(a.T) for a in adjoints] if self._rereads else []
        for half in halves:
            half[np.diag_indices_from(half)] /= 2

        def linearised(at: _Systems) -> float:
            inner = sum(np.vdot(half, gram.lower.T) for half, gram in zip(halves, at.grams))
            return 2 * inner / at.size + at.given_noise * by_given_noise

        for i, step in enumerate(_STEP * np.eye(count, len(x))):
            after, before = (linearised(self._systems(at)) for at in (x + step, x - step))
            gradient[i] = (after - before) / (2 * _STEP)
        if count == family.size:
            return gradient
        through_size = (
            linearised(systems) * self._weight_factor / self._dof if self._normalises else 0.0
        )

        def by_chain_rule(pair: tuple[DenseBlock, Array]) -> Array:
            block, adjoint = pair[0], pair[1].T
            if through_size:  # The size is the mean eigenvalue, which depends on the matrix too.
                adjoint += (through_size * block.q) @ block.q.T
                adjoint[np.diag_indices_from(adjoint)] -= through_size
            if (block.root != 1).any():
                adjoint *= block.root
                adjoint *= block.root[:, None]
            return family.gradient(x, systems.space, block.data, adjoint)

        gradient[count:] = sum(run_tasks(by_chain_rule, zip(self._blocks, adjoints))) / systems.size
        return gradient

    def at(self, x: Array) -> Iterate:
        return Iterate(x, self._criterion_at(x, False)[0])

    def with_gradient(self, x: Array) -> tuple[float, Array]:
        return self._criterion_at(x, True)

    @stage("learning")
    def descend(self, here: Iterate) -> Iterate:
        steps, evaluations, unit = self._search

        def scaled(x: Array) -> tuple[float, Array]:
            value, gradient = self.with_gradient(x)
            return value / unit, gradient / unit

        tolerances = {"ftol": _LEAST_GAIN, "gtol": _LEAST_SLOPE / unit}
        result = optimize.minimize(
            scaled,
            here.x,
            jac=True,
            method="L-BFGS-B",
            bounds=[*self.family.bounds, *[self._noise_prior.bounds] * self._n_noises],
            options={"maxiter": steps, "maxfun": evaluations, "maxcor": _MEMORY, **tolerances},
            callback=counter(steps),
        )
        return Iterate(result.x, unit * result.fun)

    def held_out(self, here: Iterate) -> HeldOut:
        """Return the weighted error of each row as the other rows of its block predict it."""
        systems, each = self._systems(here.x), []
        for target, noise in enumerate(self._noises(here.x, systems.given_noise)):
            if solved := self._solve(systems, noise, target, True):
                precisions = np.concatenate([np.diag(found.inverse) for found in solved])
                # A row that alone determines part of the trend cannot be predicted at all.
                precisions[precisions <= NEGLIGIBLE * np.median(precisions)] = np.nan
                errors = np.concatenate([found.coef for found in solved]) / precisions
                scale = likeliest_scale(abs(sum(found.objective for found in solved)), self._dof)
                each.append([errors, scale / precisions])
            else:
                each.append([np.full(sum(len(block.q) for block in self._blocks), _INDEFINITE)] * 2)
        return HeldOut(*np.swapaxes(each, 0, 1))
