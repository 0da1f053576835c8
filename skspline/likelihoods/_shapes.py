"""The shape of standardised errors, as a mixture of a few normal distributions.

It is fitted by expectation maximisation (Dempster et al., 1977), and the number of components is
chosen by the Bayesian information criterion. So errors are normal unless the data show otherwise.
An observation on a limit is censored (Tobin, 1958): its error might have gone further.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# Mixtures start from these shares. A fourth component changed no score on fifteen tables.
_STARTS = ((1.0,), (0.7, 0.3), (0.5, 0.35, 0.15))
# The steps end at this gain in deviance, or after this many.
_SETTLED, _MOST_STEPS = 0.01, 200
# Each component counts this share of a row with the variance of all, so that none can collapse.
_PRIOR_ROWS = 0.5
# Quantiles are interpolated between these scores of each component, and then polished.
_TABULATED = np.linspace(-9, 9, 145)
_NEWTON_STEPS = 3
# A limit at this many standard deviations censors nothing.
_FAR = 20.0


class ErrorShape(NamedTuple):
    """The default is the standard normal distribution."""

    shares: Array = np.ones(1)
    means: Array = np.zeros(1)
    stds: Array = np.ones(1)

    @property
    def variance(self) -> float:
        """The variance. The mean is zero."""
        return float(self.shares @ (self.means**2 + self.stds**2))

    def scaled(self, factor: float) -> "ErrorShape":
        return ErrorShape(self.shares, factor * self.means, abs(factor) * self.stds)

    def cdf(self, z: Any) -> Any:
        return sum(share * special.ndtr((z - mean) / std) for share, mean, std in zip(*self))

    def log_terms(self, z: Any) -> Array:
        """Return the log of each component's part of the density, along a last axis."""
        squares = ((np.asarray(z)[..., None] - self.means) / self.stds) ** 2
        return np.log(self.shares / self.stds / math.sqrt(2 * math.pi)) - squares / 2

    def logpdf(self, z: Any) -> Array:
        return np.logaddexp.reduce(self.log_terms(z), axis=-1)

    def ppf(self, q: Any) -> Array:
        if len(self.shares) == 1:
            return self.stds[0] * special.ndtri(q)
        # Each half is found from its own tail, where a small probability has all its digits.
        return np.where(q <= 0.5, self._lower_ppf(q), -self.scaled(-1)._lower_ppf(1 - q))

    def _lower_ppf(self, q: Any) -> Array:
        grid = np.unique(self.means + self.stds * _TABULATED[:, None])
        levels = self.cdf(grid)
        after = np.searchsorted(levels, q).clip(1, len(grid) - 1)
        z = np.interp(q, levels, grid)
        for _ in range(_NEWTON_STEPS):
            step = (q - self.cdf(z)) / (np.exp(self.logpdf(z)) + TINY)
            z = np.clip(z + step, grid[after - 1], grid[after])
        return np.where(q > 0, z, -np.inf)


def _expected(z: Array, censored: Array, shape: ErrorShape) -> tuple[Array, Array, Array]:
    """Return each row's log terms, and the mean and variance of its error under each component."""
    terms, rows = shape.log_terms(z), np.flatnonzero(censored)
    means, variances = z[:, None] + 0 * shape.means, np.zeros(terms.shape)
    side = censored[rows, None]
    scores = side * (z[rows, None] - shape.means) / shape.stds
    tails = special.log_ndtr(-scores)
    hazards = math.sqrt(2 / math.pi) / special.erfcx(np.maximum(scores, -_FAR) / math.sqrt(2))
    terms[rows], means[rows] = (
        np.log(shape.shares) + tails,
        shape.means + side * shape.stds * hazards,
    )
    variances[rows] = shape.stds**2 * (1 + hazards * (scores - hazards)).clip(0)
    return terms, means, variances


def _mixture(
    z: Array, censored: Array, shares: Array, is_symmetric: bool
) -> tuple[float, ErrorShape]:
    """Return the information criterion, and the mixture that is reached from these shares."""
    square, count, deviance = float(np.mean(z**2)), len(shares), math.inf
    # The components start from the width of the bulk up to that of all, however far apart they are.
    narrow = max(float(np.median(np.abs(z))), math.sqrt(square / len(z)))
    middle = 0.0 if is_symmetric else float(np.median(z))
    shape = ErrorShape(shares, np.full(count, middle), np.geomspace(narrow, 2 * square**0.5, count))
    prior = _PRIOR_ROWS * (narrow**2 if is_symmetric else square)
    for _ in range(_MOST_STEPS):
        terms, errors, variances = _expected(z, censored, shape)
        logs = np.logaddexp.reduce(terms, axis=1)
        before, deviance = deviance, -2 * float(logs.sum())
        if abs(before - deviance) < _SETTLED:
            break
        members = np.exp(terms - logs[:, None])
        rows = members.sum(axis=0) + TINY
        means = (not is_symmetric) * (members * errors).sum(axis=0) / (rows + _PRIOR_ROWS)
        squares = (members * ((errors - means) ** 2 + variances)).sum(axis=0) + prior
        shape = ErrorShape(rows / len(z), means, np.sqrt(squares / (rows + _PRIOR_ROWS)))
    n_parameters = (3 - is_symmetric) * count
    centred = shape._replace(means=shape.means - shape.shares @ shape.means)
    return deviance + n_parameters * math.log(len(z)), centred


def fit_shape(z: Array, is_symmetric: bool, censored: Array | None = None) -> ErrorShape:
    """Return the shape of some errors, which are not all zero, moved so that its mean is zero.

    `censored` is 1 for an error that might have been larger, -1 for the opposite, and otherwise 0.
    """
    censored = np.zeros(len(z)) if censored is None else censored
    trials = [_mixture(z, censored, np.array(shares), is_symmetric) for shares in _STARTS]
    return min(trials, key=lambda trial: trial[0])[1]
