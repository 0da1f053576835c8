"""Conjugate gradients for a sum, in which each term takes its own sums of the kernel.

The terms are divided by the rank that their Nystrom bases would need. The smooth ones enter the
preconditioner through those bases, and the rough ones through a `RoughPart`. That division only
decides how fast the iteration converges, and not to what.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline.data._problem import Problem
from skspline.solvers.additive._markov import ExponentialCurve, exponential_decay
from skspline.solvers.additive._rough import NoiseAndLevels, OneSurface, RoughPart, SeveralTerms
from skspline.solvers.additive._term import FEW_SITES, Regressors, TermAtSites
from skspline.solvers.additive._woodbury import NormalEquations, SmoothTerm, Woodbury
from skspline.solvers.fast._iteration import LEAST_SUM_ERROR
from skspline.solvers.krylov._conjugate_gradients import (
    REUSE_WITHIN,
    ROUND_GAIN,
    UNDERSHOOT,
    ConjugateGradients,
    Refined,
    State,
)
from skspline.summation._dispatch import check_items
from skspline.summation._skeleton import MOST_DIGITS
from skspline.utils._reporting import log
from skspline.utils._typing import Array

# A basis that leaves this excess gives the edf and the error bars to about a percent.
RESOLVED = 0.1
# A term that needs more knots than this is quicker to take as a rough one. A curve's
# knots cost less.
_SMOOTH_KNOTS, _LINE_KNOTS = 210, 710
# With more excess than this, a second term is worth the slower method for several rough terms.
_SECOND_ROUGH = 10.0
# With more excess than this, the iteration would run out of steps.
_MOST_EXCESS = 100.0
# All bases together have at most this many knots, and hold at most this many doubles.
_MOST_KNOTS, _MOST_DOUBLES = 2000, 3e8
# Fast sums have these digits beyond the ratio of a term's largest eigenvalue to the noise.
_SPARE_DIGITS = 2
# The sums gain this many digits when a round has gained too little.
_SHARPEN_DIGITS = 2
# So many rounds leave room to raise the accuracy of the sums several times.
_MOST_ROUNDS = 6
# This many rows are summed directly, which costs about a tenth of a fast sum.
_N_CHECKS = 100


class Division(NamedTuple):
    rough: tuple[int, ...]
    """The positions of the rough terms, the roughest first."""
    knots: dict[int, int]
    """The number of knots of each other term."""
    excess: dict[int, float]
    """What those leave."""


class SumIteration(ConjugateGradients):
    """`terms` are those that have a kernel. A search may change their `variances`."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem)
        self.positions = [k for k, term in enumerate(problem.space.terms) if term.variance]
        own = [problem.space.terms[k] for k in self.positions]
        self.terms = [TermAtSites(term, problem.data, seed) for term in own]
        self.variances = np.array([term.variance for term in own])
        many = sum(not term.has_few_sites for term in self.terms) or 1
        by_time, by_memory = (
            min(_MOST_KNOTS // many, FEW_SITES),
            int(_MOST_DOUBLES / problem.data.size / many),
        )
        self._most = [
            FEW_SITES if t.has_few_sites else by_time if t.is_line else min(by_time, by_memory)
            for t in self.terms
        ]
        self.on_bases: dict[int, Regressors] = {}
        """The terms whose bases stand in for their sums, while only the smoothings are sought."""
        self._digits, self._sharpened = np.zeros(len(own)), 0
        self._rough: tuple[tuple[int, ...], Array, RoughPart] | None = None
        self._equations: NormalEquations | None = None
        self._built: tuple[Array, float, Woodbury] | None = None

    def _may_be_rough(self, k: int) -> bool:
        """Return whether a term has many sites, and a kernel that is cheap between neighbours."""
        term = self.terms[k]
        is_cheap = term.space.kernel.has_fast_sums(term.rows) or term.space.domain.is_euclidean
        return is_cheap and not term.has_few_sites

    def _are_related(self, k: int, other: int) -> bool:
        """Return whether the rows that are neighbours in one term may be so in the other."""
        one, two = self.terms[k], self.terms[other]
        if np.intersect1d(one.term.features, two.term.features).size:
            return True
        return one.space.kernel.is_diagonal or two.space.kernel.is_diagonal

    def divide(self, smoothing: float) -> Division:
        """Decide which terms are rough at this smoothing, and find the knots of the others."""
        ratios = self.variances / smoothing

        def knots(k: int, most: int) -> tuple[int, float]:
            count, left = self.terms[k].knots_for(RESOLVED / ratios[k], min(most, self._most[k]))
            return count, left * ratios[k]

        left = {
            k: knots(k, _LINE_KNOTS if term.is_line else _SMOOTH_KNOTS)[1]
            for k, term in enumerate(self.terms)
            if self._may_be_rough(k)
        }
        rough = sorted((k for k in left if left[k] > RESOLVED), key=lambda k: -left[k])[:1]
        smooth = {k: knots(k, FEW_SITES) for k in range(len(ratios)) if k not in rough}
        for k in left.keys() & smooth.keys():
            if smooth[k][1] > _SECOND_ROUGH and self._are_related(k, rough[0]):
                rough.append(k)
                del smooth[k]
        counts, excess = ({k: own[i] for k, own in smooth.items()} for i in range(2))
        return Division(tuple(rough), counts, excess)  # type: ignore[arg-type]

    def highest_ratios(self, smoothing: float) -> Array:
        """Return each term's greatest variance over the smoothing that the iteration can take."""
        data, division = self.problem.data, self.divide(smoothing)
        # Rounding errors of the sums grow with the root of their length.
        error = LEAST_SUM_ERROR * math.sqrt(data.size) * float(np.median(data.weights))
        out = np.array([1 / (error * term.size * _MOST_EXCESS) for term in self.terms])
        for k, excess in division.excess.items():
            could_join = (
                division.rough and self._may_be_rough(k) and self._are_related(k, division.rough[0])
            )
            if excess > RESOLVED and not could_join:
                out[k] = min(out[k], self.variances[k] / smoothing * _MOST_EXCESS / excess)
        return out

    def rough_part(self, rough: tuple[int, ...], ratios: Array) -> RoughPart:
        """Return the noise and these terms, at exactly these ratios."""
        space, data, terms = self.problem.space, self.problem.data, [self.terms[k] for k in rough]
        log(f"preconditioner with {len(rough)} of {len(self.terms)} terms taken as rough")
        if not rough:
            return NoiseAndLevels(data, self.terms[0], 0.0)
        if len(rough) == 1 and terms[0].space.kernel.is_diagonal:
            return NoiseAndLevels(data, terms[0], ratios[0])
        if len(rough) == 1 and (decay := exponential_decay(terms[0])):
            return ExponentialCurve(data, terms[0], ratios[0], *decay)
        if len(rough) == 1 and terms[0].space.kernel.has_fast_sums(terms[0].rows):
            return OneSurface(data, terms[0], ratios[0])
        return SeveralTerms(space, data, terms, ratios)

    def preconditioner(self, smoothing: float) -> Woodbury:
        ratios = self.variances / smoothing
        if self._built and self._built[1] == smoothing and np.array_equal(self._built[0], ratios):
            return self._built[2]
        rough, knots, _ = self.divide(smoothing)
        own, last, self._built = ratios[[*rough]], self._rough, None
        if not (
            last
            and last[0] == rough
            and (np.abs(np.log(own / last[1])) < math.log(REUSE_WITHIN)).all()
        ):
            self._rough = self._equations = last = None
            self._rough = rough, own, self.rough_part(rough, own)
        assert self._rough is not None
        held = {t.position: t.n_knots for t in self._equations.smooth} if self._equations else {}
        if self._equations is None or any(count > held[k] for k, count in knots.items()):
            smooth = [
                SmoothTerm(k, self.terms[k], max(n, held.get(k, 0))) for k, n in knots.items()
            ]
            self._equations = NormalEquations(self.problem, self._rough[2], smooth)
        sizes = np.array([term.size for term in self.terms]) * self.problem.data.weights.sum()
        self._digits = np.ceil(np.log10(1 + ratios * sizes)) + _SPARE_DIGITS
        self._built = ratios, smoothing, Woodbury(self._equations, ratios, smoothing)
        return self._built[2]

    def use_bases(self, smoothing: float) -> dict[int, float]:
        """Let their bases stand in for the terms that they resolve, and return the edf of those."""
        built, excess = self.preconditioner(smoothing), self.divide(smoothing).excess
        resolved = [term for term in built.equations.smooth if excess[term.position] <= RESOLVED]
        self.on_bases = {term.position: term.regressors for term in resolved}
        return {k: edf for k, edf in built.edf().items() if k in self.on_bases}

    def term_product(self, k: int, coef: Array) -> Array:
        """Multiply coefficients by one term's part of the kernel matrix."""
        if basis := self.on_bases.get(k):
            return self.variances[k] * basis.times(basis.transposed(coef))
        return self.variances[k] * self.terms[k].times(coef, self._digits[k] + self._sharpened)

    def _multiply(self, coef: Array) -> Array:
        return sum((self.term_product(k, coef) for k in range(len(self.terms))), 0 * coef)

    def sharpen(self) -> bool:
        if self._digits.min() + self._sharpened >= MOST_DIGITS[1]:
            return False
        self._sharpened += _SHARPEN_DIGITS
        return True

    def _verified(self, coef: Array, kernel_part: Array, goal: Array) -> tuple[Array, Array]:
        """Recompute K c until it agrees with direct sums at some rows. Return it with its error."""
        (rows,), checked = (
            self.problem.data.groups,
            check_items(self.terms[0].rows.points[:, :1], _N_CHECKS),
        )
        exact = self.problem.space.kernel.apply(rows.take(checked), rows, coef)
        while (
            (error := np.abs(kernel_part[checked] - exact).max(axis=0)) > goal
        ).any() and self.sharpen():
            kernel_part = self._multiply(coef)
        return kernel_part, error

    def solve(
        self, values: Array, smoothing: float, goal: Array, start: Array | None = None
    ) -> Refined:
        problem, noise = self.problem, smoothing / self.problem.data.weights[:, None]
        self.preconditioner(smoothing)
        self.on_bases = {}

        def stop(state: State) -> Array:
            return np.abs(state.residual / goal).max(axis=0) / UNDERSHOOT

        coef = np.zeros_like(values) if start is None else start
        kernel_part = coef if start is None else self._multiply(start)
        best, found = math.inf, Refined(coef, kernel_part, np.zeros_like(goal))
        for rounds in range(_MOST_ROUNDS + 1):
            error = found.error
            if coef.any():
                kernel_part, error = self._verified(coef, kernel_part, goal)
            residual = problem.split(values - kernel_part - noise * coef).rest
            excess, before = float(np.abs(residual / goal).max()), best
            if excess < best:
                best, found = excess, Refined(coef, kernel_part, error)
            if excess <= 1 or not (excess < before / ROUND_GAIN or self.sharpen()):
                break
            if rounds < _MOST_ROUNDS:
                change, product, _ = self.descend(residual, smoothing, stop)
                coef, kernel_part = coef + change, kernel_part + product
        return found
