"""This module estimates the detail that the knots miss, which the regression counts as noise.

Let `missed` be the part of the kernel that the Nystrom approximation leaves out. On compact blocks
of rows, the residuals are taken to have a covariance proportional to

    (1 - share) noise + share missed / mean(missed).

The share is found by maximum likelihood. It then moves from the noise to the error bars, so that
the two together match the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.geometry._blocks import some_blocks
from skspline.solvers._knots import KnotBasis
from skspline.summation._rows import Rows
from skspline.utils._linalg import eigenpairs
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The likelihood is that of so many blocks of this size, whose eigenvalues are cheap to find.
_BLOCK_ROWS, _N_BLOCKS = 500, 3
# The likelihood is maximised over these shares, which are dense near 0 and near 1.
_SHARES = np.union1d(1 - np.geomspace(1, 0.01, 60), np.geomspace(0.005, 0.06, 8))
# If the kernel says that less than this share of the noise is missed, it is believed.
_LEAST_MISSED = 0.01
# The deviance must fall by this much before more is taken to be missed than the kernel says.
_EVIDENCE = 8.0
# A point whose missed variance is above this quantile lies away from the data.
_USUAL = 0.99


class Missed(NamedTuple):
    """The calibration of the variance that the knots miss."""

    factor: Array
    """The factor on the missed variance near the data, for each target."""
    share: Array
    """The share of the residual variance that is not noise, for each target."""
    usual: float
    """The largest missed variance that is usual among the data."""

    def variance(self, missed: Array, rows: Rows) -> Array:
        """Calibrate the missed variance. Away from the data it returns to the kernel's own."""
        excess = np.maximum(missed - self.usual * rows.magnitudes() ** 2, 0.0)[:, None]
        return self.factor * missed[:, None] + (1 - self.factor) * excess


def _spectrum(basis: KnotBasis, part: Observations, residuals: Array) -> tuple[Array, ...]:
    """Diagonalise the weighted missed kernel on one block.

    Return its eigenvalues, the squares of the residuals along its eigenvectors, and its diagonal
    per unit of magnitude.
    """
    root = np.sqrt(part.weights)
    missed = basis.missed(part.groups, np.hstack([basis.features(rows) for rows in part.groups]))
    values, vectors = eigenpairs(root[:, None] * missed * root)
    squares = (vectors.T @ (root[:, None] * residuals)) ** 2
    return np.maximum(values, 0.0), squares, np.diag(missed) / part.magnitudes() ** 2


def measure_missed(
    basis: KnotBasis,
    sample: Observations,
    fit: Callable[[Rows], Array],
    smoothing: Array,
    seed: int,
) -> Missed:
    """Estimate the calibration from the residuals of `fit` on a few blocks of a sample."""
    size = max(_BLOCK_ROWS * sample.n_samples // sample.size, 1)
    blocks = some_blocks(basis.space.domain.positions(sample.centers()), size, _N_BLOCKS, seed)
    spectra = []
    for samples in blocks:
        part = sample.subset(samples)[0]
        spectra.append(_spectrum(basis, part, part.values - np.vstack([*map(fit, part.groups)])))
    values, squares, diagonal = map(np.concatenate, zip(*spectra))
    factor, share, mean = np.ones(len(smoothing)), np.zeros(len(smoothing)), values.mean()
    for j in np.flatnonzero(mean > _LEAST_MISSED * smoothing):
        variances = 1 - _SHARES[:, None] + _SHARES[:, None] * values / mean
        scales = np.mean(squares[:, j] / variances, axis=1) + TINY
        deviances = len(values) * (np.log(scales) + np.log(variances).mean(axis=1))
        beyond = _SHARES * smoothing[j] > mean
        share[j] = _SHARES[(deviances + _EVIDENCE * beyond).argmin()]
        factor[j] = share[j] * smoothing[j] / mean
    return Missed(factor, share, float(np.quantile(diagonal, _USUAL)))
