"""Slopes beside values: their default weight, and a check that they are of the same function.

Between nearby sites, y changes by the mean of the two gradients times the step. A regression
of the changes on each feature's share of that should have coefficients of one.
"""

import numpy as np
from scipy.spatial import cKDTree

from skspline.exceptions import ScaleWarning
from skspline.functionals._domain import Domain
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

_MOST_SITES = 2000
_RANKS = (1, 3, 9, 27)  # near neighbours suit clean data, and far ones noisy data
_EXPLAINED = 0.7  # of the changes' variance: noise in the slopes then shrinks a factor by less
_PLAIN_FACTOR = 1.5  # beyond what long steps on a curved function give
_SIGMAS = 4.0
_BETTER = 2.0  # how many times smaller the misfit must be with the factors than without


def balanced_weights(y: Array, gradients: Array, lengths: Array) -> Array:
    """Per output, the weight that gives values and slopes the same noise relative to their sizes.

    Slopes are measured per length scale, in which they are comparable.
    """
    present = ~np.isnan(gradients)
    scaled = np.where(present, gradients, 0.0) * lengths[:, None]
    slopes = (scaled**2).sum(axis=(0, 1)) / max(present[..., 0].sum(), 1)
    spread = y.var(axis=0).mean(axis=0)
    both = (slopes > 0) & (spread > 0)
    if not both.any():
        return lengths**2 / np.exp(2 * np.log(lengths).mean())
    return np.exp(np.log(spread[both] / slopes[both]).mean()) * lengths**2


def check_slopes(domain: Domain, X: Array, y: Array, gradients: Array) -> None:
    """y is (items, components, targets), and gradients (items, components * features, targets)."""
    n_features = X.shape[1]
    by_target = gradients.reshape(len(X), -1, n_features, y.shape[2]).transpose(0, 1, 3, 2)
    slopes, y = by_target.reshape(len(X), -1, n_features), y.reshape(len(X), -1)
    missing = np.isnan(slopes)
    complete = np.flatnonzero(~(missing & ~missing.all(axis=0)).any(axis=(1, 2)))
    rows = complete[:: len(complete) // _MOST_SITES + 1]
    if len(rows) < 3 * (n_features + 1) or not (spread := y[rows].std(axis=0)).any():
        return
    spread = np.where(spread > 0, spread, np.inf)
    X, y, slopes = X[rows], y[rows] / spread, np.nan_to_num(slopes[rows]) / spread[:, None]
    keys = domain.site_keys(X)[0]
    keys = keys / np.where(np.ptp(keys, axis=0) > 0, np.ptp(keys, axis=0), 1.0)
    ranks = [rank + 1 for rank in _RANKS if rank == 1 or rank < len(X) / 3]
    verdicts = []
    for other in cKDTree(keys).query(keys, ranks)[1].T:
        forth, back = domain.steps(X, X[other]), domain.steps(X[other], X)
        shares = (slopes * forth[:, None] - slopes[other] * back[:, None]) / 2
        verdicts.append(_factors(shares.reshape(-1, n_features), (y[other] - y).ravel(), len(X)))
    explained, factors = max(verdicts, key=lambda verdict: verdict[0])
    if explained > _EXPLAINED and (factors != 1).any():
        feature = int(
            np.abs(np.log(np.abs(factors))).argmax() if factors.min() > 0 else factors.argmin()
        )
        warn(
            f"gradients and y disagree in scale: along feature {feature}, y changes "
            f"{factors[feature]:.2g} times as fast as gradients says. They must be slopes in the "
            "units of the X that the spline receives: behind a StandardScaler, multiply them by "
            'its scale_, or use length_scale="auto" in its place. On a sphere they are per unit '
            "of arc, not per degree.",
            ScaleWarning,
        )


def _factors(shares: Array, changes: Array, n_sites: int) -> tuple[float, Array]:
    """The share of the changes that is explained, and the factors that plainly are not one."""
    sizes = np.linalg.norm(shares, axis=0)
    factors, seen = np.ones(len(sizes)), sizes > 0
    if not seen.any() or not changes.any():
        return 0.0, factors
    columns = shares[:, seen] / sizes[seen]
    inverse = np.linalg.pinv(columns.T @ columns, hermitian=True)
    coef = inverse @ (columns.T @ changes)
    misfit = float(np.sum((changes - columns @ coef) ** 2))
    # Neighbours often pick each other, so only half the pairs are independent.
    errors = np.sqrt(np.diag(inverse) * misfit / (n_sites / 2 - seen.sum())) / sizes[seen]
    found = coef / sizes[seen]
    plain = (found - _SIGMAS * errors > _PLAIN_FACTOR) | (
        found + _SIGMAS * errors < 1 / _PLAIN_FACTOR
    )
    if np.sum((changes - shares.sum(axis=1)) ** 2) > _BETTER * misfit + 1e-6 * (changes @ changes):
        factors[seen] = np.where(plain, found, 1.0)
    return 1 - misfit / float(changes @ changes), factors
