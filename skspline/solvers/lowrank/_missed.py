"""What the knots miss of the function, which the regression counts as noise.

On compact blocks of rows, the residuals are taken to have a covariance proportional to

    (1 - share) noise + share missed / mean(missed),

with `missed` the part of the kernel that the knots do not represent. The likeliest share then
moves from the noise to the error bars, so that the two together match the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skspline.data._observations import Observations
from skspline.geometry._blocks import some_blocks
from skspline.solvers._knots import KnotBasis
from skspline.summation._rows import Rows
from skspline.utils._linalg import eigenpairs
from skspline.utils._typing import Array

_BLOCK_ROWS, _N_BLOCKS = 500, 3
_SHARES = np.union1d(1 - np.geomspace(1, 0.01, 60), np.geomspace(0.005, 0.06, 8))
_NEGLIGIBLE = 0.01  # of the noise: if the kernel says that no more is missed, it is believed
_EVIDENCE = 8.0  # in deviance, before more is taken to be missed than the kernel says
_USUAL = 0.99  # a quantile; a point that is missed by more lies away from the data


class Missed(NamedTuple):
    """All but `usual` are per target."""

    factor: Array
    """On the missed variance."""
    share: Array
    """Of the residual variance, which is not noise."""
    usual: float

    def variance(self, missed: Array, rows: Rows) -> Array:
        """Away from the data, it returns to the kernel's own."""
        excess = np.maximum(missed - self.usual * rows.magnitudes() ** 2, 0.0)[:, None]
        return self.factor * missed[:, None] + (1 - self.factor) * excess


def _spectrum(basis: KnotBasis, part: Observations, residuals: Array) -> tuple[Array, ...]:
    """The eigenvalues of the weighted missed kernel, the residuals' squares along its
    eigenvectors, and its diagonal per unit of magnitude."""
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
    size = max(_BLOCK_ROWS * sample.n_samples // sample.size, 1)
    blocks = some_blocks(basis.space.domain.positions(sample.centers()), size, _N_BLOCKS, seed)
    spectra = []
    for samples in blocks:
        part = sample.subset(samples)[0]
        spectra.append(_spectrum(basis, part, part.values - np.vstack([*map(fit, part.groups)])))
    values, squares, diagonal = map(np.concatenate, zip(*spectra))
    factor, share, mean = np.ones(len(smoothing)), np.zeros(len(smoothing)), values.mean()
    for j in np.flatnonzero(mean > _NEGLIGIBLE * smoothing):
        variances = 1 - _SHARES[:, None] + _SHARES[:, None] * values / mean
        scales = np.mean(squares[:, j] / variances, axis=1) + 1e-300
        deviances = len(values) * (np.log(scales) + np.log(variances).mean(axis=1))
        beyond = _SHARES * smoothing[j] > mean
        share[j] = _SHARES[(deviances + _EVIDENCE * beyond).argmin()]
        factor[j] = share[j] * smoothing[j] / mean
    return Missed(factor, share, float(np.quantile(diagonal, _USUAL)))
