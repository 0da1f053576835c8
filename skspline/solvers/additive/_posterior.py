"""The posterior of a large sum, by block elimination of its rough terms.

The regressors Z are the features of the smooth terms and the rest of the trend, in combinations
whose coefficients are independent and of unit variance. If one is fitted as if it were y, by the
rough terms alone, that leaves gap(x) of it unexplained. In units of the noise,

    variance(x) = variance of the rough terms + |gap(x)|^2 + missed(x),

where `missed` is the prior variance of what the features leave of the smooth terms. Such a fit
costs a solve, so it is made only for the combinations of which the rough terms explain much.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from skspline.data._problem import Problem
from skspline.selection._leave_one_out import can_leave_out
from skspline.selection._paths import dense_doubles
from skspline.solvers._interface import Contrast, Response
from skspline.solvers.additive._iteration import SumIteration
from skspline.solvers.additive._rough import weighted_gram
from skspline.solvers.additive._traces import TermProbes
from skspline.solvers.additive._woodbury import NormalEquations, SmoothTerm
from skspline.solvers.dense._posterior import DensePosterior
from skspline.solvers.dense._response import ExactResponse
from skspline.solvers.dense._solver import CHOLESKY_SECONDS_PER_CUBE
from skspline.summation._rows import Rows
from skspline.utils._linalg import cross_products
from skspline.utils._memory import fits
from skspline.utils._progress import tracked
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._typing import Array

# The factorisation of this many equations takes a few tenths of a second.
_EXACT_UP_TO = 3000
# The rough terms' solve for one knot takes this time for each row, times their squared dimension.
_SECONDS_PER_ROW_AND_KNOT = 1e-6
# A combination is fitted if the rough terms take this much of the data's information about it.
_CONFOUNDED = 0.05
# The solves for the edf may err by this many degrees of freedom, as the probes scatter by more.
_EDF_ACCURACY = 0.05


class Elimination:
    """The posterior at one smoothing, in units of the noise."""

    def __init__(self, iteration: SumIteration, smoothing: float) -> None:
        problem, self._ratios = iteration.problem, iteration.variances / smoothing
        rough, knots, _ = iteration.divide(smoothing)
        self.rough = iteration.rough_part(rough, self._ratios[[*rough]])
        smooth = [SmoothTerm(k, iteration.terms[k], count) for k, count in knots.items()]
        self._equations = z = NormalEquations(problem, self.rough, smooth)
        root, shares = z.covariance_root(self._ratios), np.zeros(0)
        if rough:
            taken = weighted_gram(z.parts, problem.data.weights) - z.gram
            shares, vectors = np.linalg.eigh(root.T @ taken @ root)
            root = root @ vectors[:, ::-1]
        self._root, self._n_fitted = root, int(np.sum(shares > _CONFOUNDED))
        self._coef, self._fitted = self.rough.fit(z.times(root[:, : self._n_fitted]))

    def _parts(self, rows: Rows) -> tuple[Array, list[Array]]:
        """Return the gaps at some rows, and each smooth term's features there."""
        z = self._equations
        each = [t.sites.basis(t.n_knots).features(t.sites.term.rows(rows)) for t in z.smooth]
        trend = z.problem.space.trend.basis(rows) @ z.problem.determined @ z.trend
        gaps = np.vstack([*each, trend.T]).T @ self._root
        gaps[:, : self._n_fitted] -= self._fitted(rows)
        return gaps, each

    def smooth_variance(self, rows: Rows) -> Array:
        """Return all of the variance but that of the rough terms."""

        def part_of(some: Rows) -> Array:
            gaps, each = self._parts(some)
            out = np.einsum("ij,ij->i", gaps, gaps)
            for (k, sites, count), features in zip(self._equations.smooth, each):
                out += self._ratios[k] * sites.basis(count).missed_variance(
                    sites.term.rows(some), features
                )
            return out

        parts = slices(rows.n_items, CHUNK / (rows.n_outputs * len(self._root) + 1))
        return np.concatenate([part_of(rows.take(part)) for part in tracked(parts)])

    def smooth_covariance(self, groups: list[Rows]) -> Array:
        gaps, each = zip(*map(self._parts, groups))
        out = cross_products(np.vstack(gaps).T)
        for (k, sites, count), features in zip(self._equations.smooth, zip(*each)):
            own = [*map(sites.term.rows, groups)]
            out += self._ratios[k] * sites.basis(count).missed(own, np.hstack(features))
        return out

    def inverse_diagonal(self) -> Array:
        z, rest = self._equations, self._root[:, self._n_fitted :]
        out = self.rough.inverse_diagonal() - np.einsum("ij,ij->i", self._coef, self._coef)
        for some in slices(rest.shape[1], CHUNK / len(out)):
            out -= np.sum(self.rough(z.times(rest[:, some])) ** 2, axis=1)
        return out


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

    @cached_property
    def _is_large(self) -> bool:
        """Whether the elimination is quicker than the factorisation, or that has no room."""
        size = self.data.size
        if size <= _EXACT_UP_TO or self.solution.dof <= 0:
            return False
        rough, knots, _ = self._iteration.divide(self._smoothing)
        dims = sum(self._iteration.terms[k].rows.points.shape[1] for k in rough)
        solves = _SECONDS_PER_ROW_AND_KNOT * dims**2 * size * sum(knots.values())
        return solves < CHOLESKY_SECONDS_PER_CUBE * size**3 or not fits(
            dense_doubles(self.data, 1.0)
        )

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
        both = self._found.rough.contrast_variance(contrast) + self._found.smooth_variance(
            contrast.rows()
        )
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
        iteration, edf = self._iteration, probes.edf.copy()
        rough, knots, _ = iteration.divide(self._smoothing)
        # Each of the small eigenvalues that a basis misses adds itself to the edf, unless a rough
        # term is there to take such detail.
        for k in () if rough else iteration.on_bases:
            missed = iteration.terms[k].missed_trace(knots[k])
            edf[k] += missed * iteration.variances[k] / self._smoothing
        out[iteration.positions, 0] = edf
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
