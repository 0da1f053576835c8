"""Weight gradient data against values, and check that the two have consistent units.

By the trapezoidal rule, y changes between nearby sites by the mean of their two gradients times the
step. That product has a term for each feature. A linear regression of the changes on those terms
should have coefficients of one, and any other coefficient reveals a wrong unit.
"""

import numpy as np
from scipy.spatial import cKDTree

from skspline.exceptions import ScaleWarning
from skspline.functionals._domain import Domain
from skspline.utils._reporting import warn
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# The check uses at most this many sites, which is enough to show a wrong unit.
_MOST_SITES = 2000
# Each site is paired with its neighbours of these ranks. Near ones suit clean data, and far ones
# suit noisy data.
_RANKS = (1, 3, 9, 27)
# The regression must explain this share of the variance. Noise in the slopes then shrinks its
# coefficients too little to cause a warning.
_EXPLAINED = 0.7
# A coefficient is wrong if it lies so many standard errors beyond this factor or its reciprocal.
# Long steps on a curved function can give smaller factors.
_SIGMAS, _WRONG_FACTOR = 4.0, 1.5
# The fitted coefficients must also leave a misfit this many times smaller than ones would.
_MISFIT_RATIO = 2.0


def balanced_weights(y: Array, gradients: Array, lengths: Array) -> Array:
    """Return a weight for each output of the gradient, relative to the weight of a value.

    The weights give values and slopes the same noise in proportion to their sizes. Slopes are
    measured per length scale, which makes those of different features comparable.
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
    """Warn if the gradients are clearly in other units than X and y.

    y has the shape (items, components, targets), and `gradients` has the shape (items, components *
    features, targets).
    """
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
        terms = (slopes * forth[:, None] - slopes[other] * back[:, None]) / 2
        verdicts.append(_factors(terms.reshape(-1, n_features), (y[other] - y).ravel(), len(X)))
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


def _factors(terms: Array, changes: Array, n_sites: int) -> tuple[float, Array]:
    """Regress the changes on the terms, and return the share explained and the coefficients.

    A coefficient that is not significantly wrong is returned as exactly one.
    """
    sizes = np.linalg.norm(terms, axis=0)
    factors, seen = np.ones(len(sizes)), sizes > 0
    if not seen.any() or not changes.any():
        return 0.0, factors
    columns = terms[:, seen] / sizes[seen]
    inverse = np.linalg.pinv(columns.T @ columns, hermitian=True)
    coef = inverse @ (columns.T @ changes)
    misfit = float(np.sum((changes - columns @ coef) ** 2))
    # Neighbours often pick each other, so only half the pairs are independent.
    errors = np.sqrt(np.diag(inverse) * misfit / (n_sites / 2 - seen.sum())) / sizes[seen]
    found = coef / sizes[seen]
    is_wrong = (found - _SIGMAS * errors > _WRONG_FACTOR) | (
        found + _SIGMAS * errors < 1 / _WRONG_FACTOR
    )
    if np.sum((changes - terms.sum(axis=1)) ** 2) > _MISFIT_RATIO * misfit + SINGLE * (
        changes @ changes
    ):
        factors[seen] = np.where(is_wrong, found, 1.0)
    return 1 - misfit / float(changes @ changes), factors
