"""The preconditioner of a sum: its smooth terms enter an inverse B by Woodbury's identity.

B belongs to the noise and the rough terms. The `regressors` Z are the Nystrom features of the
smooth terms, and then what the rough terms lack of the trend. With all in units of the noise,

    inverse = B - B Z covariance Z' B,    covariance = (prior + Z' B Z)^-1,

where the prior precision is 1 / ratio for a term's features, and zero for the trend. The same
`covariance` gives the edf of each smooth term, as it does in any ridge regression.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skspline.data._problem import Problem
from skspline.solvers.additive._rough import RoughPart
from skspline.solvers.additive._term import TermAtSites
from skspline.utils._sizes import CHUNK
from skspline.utils._threads import slices
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array


class SmoothTerm(NamedTuple):
    position: int
    """Its position among the terms that have a kernel."""
    sites: TermAtSites
    n_knots: int

    @property
    def features(self) -> Array:
        return self.sites.features(self.n_knots)


def further_trend(problem: Problem, rough: RoughPart) -> Array:
    """Return the combinations of the problem's trend that complete that of the rough terms."""
    q, r = np.linalg.qr(problem.basis)
    overlap = np.linalg.qr(rough.trend)[0].T @ q
    rest = np.linalg.svd(overlap)[2][len(overlap) :].T if len(overlap) else np.eye(len(r))
    return linalg.solve_triangular(r, rest)


class Regressors:
    """The part of the preconditioner that does not depend on the smooth terms' variances."""

    def __init__(self, problem: Problem, rough: RoughPart, smooth: Sequence[SmoothTerm]) -> None:
        self.problem, self.rough, self.smooth = problem, rough, smooth
        self._trend = problem.basis @ further_trend(problem, rough)
        ends = np.cumsum([0, *(term.features.shape[1] for term in smooth)])
        self.spans, self.width = [*map(slice, ends, ends[1:])], ends[-1] + self._trend.shape[1]
        self.gram = np.zeros((self.width, self.width))
        start = 0
        for first, columns in self._columns():
            lower = self.transposed(rough(columns), first)
            self.gram[len(self.gram) - len(lower) :, start : start + columns.shape[1]] = lower
            start += columns.shape[1]
        self.gram = np.tril(self.gram) + np.tril(self.gram, -1).T

    def _columns(self) -> Iterator[tuple[int, Array]]:
        """Yield a few columns of Z at a time, each after the position of their term."""
        step = CHUNK / self.problem.data.size
        for first, term in enumerate(self.smooth):
            for part in slices(term.features.shape[1], step):
                yield first, term.features[:, part][term.sites.site_of]
        for part in slices(self._trend.shape[1], step):
            yield len(self.smooth), self._trend[:, part]

    def transposed(self, x: Array, first: int = 0) -> Array:
        """Return Z' x, without the rows of the terms before the `first`."""
        each = [term.features.T @ (term.sites.by_site @ x) for term in self.smooth[first:]]
        return np.vstack([*each, self._trend.T @ x])

    def times(self, coef: Array) -> Array:
        out = self._trend @ coef[len(coef) - self._trend.shape[1] :]
        for term, span in zip(self.smooth, self.spans):
            out += (term.features @ coef[span])[term.sites.site_of]
        return out


def scaled_inverse(precision: Array) -> Array:
    """Invert a positive definite matrix whose rows differ widely in size."""
    scale = 1 / np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision * scale * scale[:, None])
    root = scale[:, None] * vectors / np.sqrt(np.maximum(values, ACCUMULATED))
    return np.asarray(root @ root.T)


class Woodbury:
    """The preconditioner at some `ratios` of the variances to the smoothing."""

    def __init__(self, regressors: Regressors, ratios: Array, smoothing: float) -> None:
        self._regressors, self._smoothing = regressors, smoothing
        self._prior = np.zeros(regressors.width)
        for term, span in zip(regressors.smooth, regressors.spans):
            self._prior[span] = 1 / ratios[term.position]
        self._covariance = scaled_inverse(regressors.gram + np.diag(self._prior))

    def __call__(self, residual: Array) -> Array:
        z = self._regressors
        fitted = z.times(self._covariance @ z.transposed(z.rough(residual)))
        # Rounding leaves a little of the trend, which the iteration could never remove.
        return z.problem.split(z.rough(residual - fitted)).rest / self._smoothing

    def edf(self) -> dict[int, float]:
        """Return the edf of each smooth term's features, by its position."""
        z = self._regressors
        shares = np.einsum("ij,ij->i", self._covariance, z.gram)
        return {term.position: float(shares[span].sum()) for term, span in zip(z.smooth, z.spans)}
