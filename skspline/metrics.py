"""Scores of predictive distributions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.grids._estimator import distribution_at, observed

__all__ = ["neg_crps_scorer"]


def neg_crps_scorer(
    estimator: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """Return minus the mean continuous ranked probability score, so that higher is better.

    Pass it as ``scoring`` to a search or a cross-validation. The score judges the whole predictive
    distribution, has the units of y, and for a certain prediction is the absolute error.

    Parameters
    ----------
    estimator : fitted estimator
        A spline, or a pipeline or search that ends in one.
    X : array-like of shape (n_samples, n_features)
        The rows to predict.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        The observations. The score is averaged over the targets.
    sample_weight : array-like of shape (n_samples,), optional
        The precision or the exposure of each row, as in a fit. It sets the row's distribution, and
        its weight in the mean.

    Returns
    -------
    float

    See Also
    --------
    skspline.PredictiveDistribution.crps : The score of each row.
    skspline.plot.CoverageDisplay : Draw how well the distributions are calibrated.

    References
    ----------
    T. Gneiting and A. E. Raftery, Strictly proper scoring rules, prediction, and estimation.
    *Journal of the American Statistical Association* 102, 359-378, 2007.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skspline import DuchonSpline
    >>> from skspline.metrics import neg_crps_scorer
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 1))
    >>> y = rng.normal(np.sin(6 * X[:, 0]), X[:, 0] ** 2)
    >>> grid = {"noise_std": [None, "varying"]}
    >>> GridSearchCV(DuchonSpline(), grid, scoring=neg_crps_scorer).fit(X, y).best_params_
    {'noise_std': 'varying'}
    """
    values, weights = observed(y, sample_weight)
    found = distribution_at(estimator, X, np.where(weights > 0, weights, 1.0))
    scores = found.crps(found._conformed(values)).reshape(len(weights), -1).mean(axis=1)
    return -float(np.average(scores, weights=weights))
