"""The posterior of a large sum, by block elimination of its rough terms.

The regressors Z are the features of the smooth terms, and the rest of the trend. Each is fitted as
if it were y, by the rough terms alone. That gives the coefficients C, and leaves gap(x) of it
unexplained. In units of the noise,

    variance(x) = variance of the rough terms + gap(x) (prior + Z'C)^-1 gap(x)' + missed(x),

where `missed` is the prior variance of what the features leave of the smooth terms.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._problem import Problem
from skspline.selection._leave_one_out import can_leave_out
from skspline.solvers._interface import Contrast, Response
from skspline.solvers.additive._iteration import SumIteration
from skspline.solvers.additive._traces import TermProbes
from skspline.solvers.additive._woodbury import SmoothTerm, further_trend, scaled_inverse
from skspline.solvers.dense._posterior import DensePosterior
from skspline.solvers.dense._response import ExactResponse
from skspline.summation._rows import Rows
from skspline.utils._progress import tracked
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# The factorisation of this many equations takes a few tenths of a second.
_EXACT_UP_TO = 3000
# The data tell next to nothing of a mode whose variance is below this share of the noise's.
_UNINFORMED = 0.02
# The solves for the edf may err by this many degrees of freedom, as the probes scatter by more.
_EDF_ACCURACY = 0.05


class _Modes(NamedTuple):
    """The combinations of a smooth term's features of which the data tell something."""

    term: SmoothTerm
    ratio: float
    vectors: Array

    @classmethod
    def of(cls, term: SmoothTerm, ratio: float, weights: Array) -> "_Modes":
        by_site = term.sites.by_site @ weights
        values, vectors = np.linalg.eigh((term.features.T * by_site) @ term.features)
        return cls(term, ratio, vectors[:, ratio * values > _UNINFORMED])

    def _own(self, rows: Rows) -> Rows:
        return self.term.sites.term.rows(rows)

    def __call__(self, rows: Rows) -> Array:
        return self.term.sites.basis(self.term.n_knots).features(self._own(rows)).T @ self.vectors

    def missed_variance(self, rows: Rows, values: Array) -> Array:
        basis = self.term.sites.basis(self.term.n_knots)
        return self.ratio * basis.missed_variance(self._own(rows), values.T)

    def missed(self, groups: list[Rows], values: Array) -> Array:
        basis = self.term.sites.basis(self.term.n_knots)
        return self.ratio * basis.missed([*map(self._own, groups)], values.T)


class Elimination:
    """The posterior at one smoothing, in units of the noise."""

    def __init__(self, iteration: SumIteration, smoothing: float) -> None:
        problem, ratios = iteration.problem, iteration.variances / smoothing
        rough, knots, _ = iteration.divide(smoothing)
        self.rough, self._space = iteration.rough_part(rough, ratios[[*rough]]), problem.space
        self._modes = [
            _Modes.of(SmoothTerm(k, iteration.terms[k], count), ratios[k], problem.data.weights)
            for k, count in knots.items()
        ]
        further = further_trend(problem, self.rough)
        self._trend = problem.determined @ further
        each = [(own.term.features @ own.vectors)[own.term.sites.site_of] for own in self._modes]
        regressors = np.hstack([*each, problem.basis @ further])
        self._cuts = np.cumsum([own.shape[1] for own in each], dtype=int)
        prior = [np.full(own.vectors.shape[1], 1 / own.ratio) for own in self._modes]
        self._coef, self._fitted = self.rough.fit(regressors)
        gram = regressors.T @ self._coef
        prior.append(np.zeros(further.shape[1]))
        self._covariance = scaled_inverse((gram + gram.T) / 2 + np.diag(np.concatenate(prior)))

    def _regressors(self, rows: Rows) -> Array:
        trend = self._space.trend.basis(rows) @ self._trend
        return np.hstack([*(own(rows) for own in self._modes), trend])

    def smooth_variance(self, rows: Rows) -> Array:
        """Return all of the variance but that of the rough terms."""

        def part_of(some: Rows) -> Array:
            regressors = self._regressors(some)
            gap, each = regressors - self._fitted(some), np.hsplit(regressors, self._cuts)
            missed = sum(own.missed_variance(some, x) for own, x in zip(self._modes, each))
            return np.einsum("ij,ij->i", gap @ self._covariance, gap) + missed

        parts = slices(rows.n_items, CHUNK / (rows.n_outputs * len(self._covariance) + 1))
        return np.concatenate([part_of(rows.take(part)) for part in tracked(parts)])

    def smooth_covariance(self, groups: list[Rows]) -> Array:
        regressors = np.vstack([*map(self._regressors, groups)])
        gap, each = regressors - np.vstack([*map(self._fitted, groups)]), np.hsplit(regressors, self._cuts)
        missed = sum(own.missed(groups, x) for own, x in zip(self._modes, each))
        return gap @ self._covariance @ gap.T + missed

    def inverse_diagonal(self) -> Array:
        absorbed = np.einsum("ij,ij->i", self._coef @ self._covariance, self._coef)
        return self.rough.inverse_diagonal() - absorbed


class AdditiveResponse(ExactResponse):
    """A response whose change is exact, by iteration, and whose coupling is approximate."""

    patch_size = 600

    def __init__(self, iteration: SumIteration, found: Elimination, smoothing: float) -> None:
        super().__init__(iteration.problem, smoothing)
        self._iteration, self._found = iteration, found

    def coupling(self, groups: list[Rows]) -> Array:
        found = self._found
        return self.smoothing * (found.rough.coupling(groups) + found.smooth_covariance(groups))

    def _solve(self, values: Array, tolerance: float) -> tuple[Array, Array]:
        return self._iteration.solve(values, self.smoothing, np.array([tolerance]))[:2]


class AdditivePosterior(DensePosterior):
    """A posterior that is exact while the matrix is cheap. A sum has only one target."""

    @property
    def _is_large(self) -> bool:
        return self.data.size > _EXACT_UP_TO and self.solution.dof > 0

    @property
    def _smoothing(self) -> float:
        return float(self.solution.smoothing.item())

    @cached_property
    def _iteration(self) -> SumIteration:
        return SumIteration(Problem(self.space, self.data, self.solution.determined), 0)

    @cached_property
    def _found(self) -> Elimination:
        return Elimination(self._iteration, self._smoothing)

    def variance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super().variance(rows)
        both = self._found.rough.variance(rows) + self._found.smooth_variance(rows)
        return self._smoothing * both[:, None]

    def contrast_variance(self, contrast: Contrast) -> Array:
        if not self._is_large:
            return super().contrast_variance(contrast)
        both = self._found.rough.contrast_variance(contrast) + self._found.smooth_variance(contrast.rows())
        return self._smoothing * both[:, None]

    def _covariance(self, rows: Rows) -> Array:
        if not self._is_large:
            return super()._covariance(rows)
        both = self._found.rough.covariance([rows]) + self._found.smooth_covariance([rows])
        return self._smoothing * both[..., None]

    def _covariance_doubles(self, rows: Rows) -> float:
        return 6.0 * rows.size**2 if self._is_large else super()._covariance_doubles(rows)

    @cached_property
    def _term_edf(self) -> Array:
        probes, out = TermProbes(self._iteration, 0), np.zeros((len(self.space.terms), 1))
        probes.solve(np.zeros((self.data.size, 0)), self._smoothing, _EDF_ACCURACY)
        out[self._iteration.positions, 0] = probes.edf
        return out

    def term_edf(self) -> Array:
        return self._term_edf if self._is_large else super().term_edf()

    def edf(self) -> Array:
        if not self._is_large:
            return self._kriging.edf()
        return self._term_edf.sum(axis=0) + self.solution.determined.shape[1]

    def rough_edf(self) -> Array:
        return self.edf() if self.solution.edf is None else self.solution.edf

    def leave_one_out(self) -> Array:
        if not self._is_large:
            return super().leave_one_out()
        q = linalg.qr(self._iteration.problem.basis, mode="economic")[0]
        usable = can_leave_out(self.data.blocks(), q)
        diagonal = np.where(usable, self._found.inverse_diagonal(), np.nan)
        return self._smoothing * self.solution.coef / diagonal[:, None]

    def response(self, target: int) -> Response:
        if not self._is_large:
            return super().response(target)
        return AdditiveResponse(self._iteration, self._found, self._smoothing)
