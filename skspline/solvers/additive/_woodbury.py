"""The preconditioner of a sum: its smooth terms enter an inverse B by Woodbury's identity.

B belongs to the noise and the rough terms. The `regressors` Z are the Nystrom features of the
smooth terms, and then what the rough terms lack of the trend. With all in units of the noise,

    inverse = B - B Z covariance Z' B,    covariance = (prior + Z' B Z)^-1,

where the prior precision is 1 / ratio for a term's features, and zero for the trend. The same
`covariance` gives the edf of each smooth term, as it does in any ridge regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skspline.data._problem import Problem
from skspline.solvers.additive._rough import RoughPart
from skspline.solvers.additive._term import Regressors, TermAtSites
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array


class SmoothTerm(NamedTuple):
    position: int
    """Its position among the terms that have a kernel."""
    sites: TermAtSites
    n_knots: int

    @property
    def regressors(self) -> Regressors:
        return self.sites.regressors(self.n_knots)


def further_trend(problem: Problem, rough: RoughPart) -> Array:
    """Return the combinations of the problem's trend that complete that of the rough terms."""
    q, r = np.linalg.qr(problem.basis)
    overlap = np.linalg.qr(rough.trend)[0].T @ q
    rest = np.linalg.svd(overlap)[2][len(overlap) :].T if len(overlap) else np.eye(len(r))
    return linalg.solve_triangular(r, rest)


class NormalEquations:
    """The part of the preconditioner that does not depend on the smooth terms' variances."""

    def __init__(self, problem: Problem, rough: RoughPart, smooth: Sequence[SmoothTerm]) -> None:
        self.problem, self.rough, self.smooth = problem, rough, smooth
        self.trend = further_trend(problem, rough)
        every = sparse.identity(problem.data.size, format="csr")
        self.parts = [
            *(term.regressors for term in smooth),
            Regressors(every, problem.basis @ self.trend),
        ]
        ends = np.cumsum([0, *(own.features.shape[1] for own in self.parts)])
        self.spans, self.gram = [*map(slice, ends, ends[1:])], rough.gram(self.parts)

    def transposed(self, x: Array) -> Array:
        return np.vstack([own.transposed(x) for own in self.parts])

    def times(self, coef: Array) -> Array:
        return sum(
            (own.times(coef[span]) for own, span in zip(self.parts, self.spans)), np.zeros(1)
        )

    def covariance_root(self, ratios: Array) -> Array:
        """Return a matrix whose product with its transpose is the covariance."""
        precision = self.gram.copy()
        for term, span in zip(self.smooth, self.spans):
            np.einsum("ii->i", precision)[span] += 1 / ratios[term.position]
        # Its rows differ widely in size, and terms that repeat each other make it nearly singular.
        scale = 1 / np.sqrt(np.abs(np.diag(precision)))
        values, vectors = np.linalg.eigh(precision * scale * scale[:, None])
        return scale[:, None] * vectors / np.sqrt(np.maximum(values, ACCUMULATED))


class Woodbury:
    """The preconditioner at some `ratios` of the variances to the smoothing."""

    def __init__(self, equations: NormalEquations, ratios: Array, smoothing: float) -> None:
        self.equations, self._smoothing = equations, smoothing
        self._root = equations.covariance_root(ratios)

    def __call__(self, residual: Array) -> Array:
        z = self.equations
        fitted = z.times(self._root @ (self._root.T @ z.transposed(z.rough(residual))))
        # Rounding leaves a little of the trend, which the iteration could never remove.
        return z.problem.split(z.rough(residual - fitted)).rest / self._smoothing

    def edf(self) -> dict[int, float]:
        """Return the edf of each smooth term's features, by its position."""
        z = self.equations
        shares = np.einsum("ij,ij->i", self._root, z.gram @ self._root)
        return {term.position: float(shares[span].sum()) for term, span in zip(z.smooth, z.spans)}

    def free_slope(self) -> float:
        """Return tr H (I - H) for the hat matrix H of all those features."""
        hat = self._root.T @ self.equations.gram @ self._root
        return float(np.trace(hat) - np.vdot(hat, hat))
