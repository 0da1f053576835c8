"""The empirical variogram (Matheron, 1963), and what a fitted model expects of it.

Both describe the residuals r about the least-squares trend, whose covariance exists even for a
conditionally positive definite kernel. If `project` removes that trend, the covariance is

    C = project (scale K + noise) project,    E (r_i - r_j)^2 / 2 = (C_ii + C_jj) / 2 - C_ij.

The two are averaged over the same pairs of sites, so they agree if the model is right.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skspline.fitting._model import FittedModel
from skspline.inputs._arrays import as_floats
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import coordinate_columns
from skspline.utils._threads import use_threads
from skspline.utils._typing import Array

# This many sites have a million pairs, which take about a second.
_MOST_SITES = 1500
# Four cones with this half-angle cover all directions in the plane.
_HALF_ANGLE = math.radians(22.5)
# A bin with fewer pairs than this is mostly noise.
_FEWEST_PAIRS = 5
# Features whose spreads differ by more than this factor are standardised before angles are taken.
_COMMON_UNIT = 20


class Variogram(NamedTuple):
    """A variogram with a row for each direction and a column for each bin.

    Bins with too few pairs hold NaN.
    """

    lags: Array
    empirical: Array
    model: Array


def _covariance(model: FittedModel, points: Array, column: int) -> tuple[Array, Array]:
    """Return the model's covariance of one column of y at the points, and its trend's basis."""
    rows = model.space.inputs.values(points)
    output, target = (column, 0) if rows.n_outputs > 1 else (0, column)
    rows, noise = rows.output(output), model.solution.smoothing[target] * np.eye(len(points))
    covariance = model.scale[target] * (model.space.kernel.matrix(rows, rows) + noise)
    return covariance, model.space.trend.basis(rows) @ model.solution.determined


def variogram(
    estimator: Any,
    X: Any,
    sites: Array,
    y: Array,
    column: int,
    directions: Array | None,
    n_bins: int,
    max_lag: float | None,
) -> Variogram:
    """Return the empirical and the expected variogram of y, which is that `column` of the fit.

    `sites` is X as an array. `directions` holds vectors, or is None to pool all directions.
    """
    spline, points, globe = estimator, sites, None
    if isinstance(estimator, Pipeline):
        spline = estimator[-1]
        points = (
            np.asarray(estimator[:-1].transform(X), dtype=float) if len(estimator) > 1 else sites
        )
    check_is_fitted(spline)
    if hasattr(spline, "classes_") or LIKELIHOODS[spline.loss]().has_link:
        refuse_combination("link_variogram")
    if hasattr(spline, "kind_"):
        spline, column = spline._for_target(column)
        spline._require_map("A variogram", ValueError)
        globe, transform = spline._globe, spline._fitted.transform
        y = as_floats(transform.forward(y), "The logarithm of y") if transform else y
    models = [member._model for member in getattr(spline, "estimators_", [spline])]
    columns = coordinate_columns(points.shape[1], models[0].covariates)
    chosen = np.sort(np.random.default_rng(0).permutation(len(y))[:_MOST_SITES])
    with use_threads(spline.n_jobs):
        own = globe.sites(points[chosen]) if globe else points[chosen]
        covariances, bases = zip(*(_covariance(model, own, column) for model in models))
    covariance = np.tensordot(getattr(spline, "weights_", [1.0]), covariances, 1)
    q = linalg.orth(bases[0]) if bases[0].size else bases[0]
    residuals = y[chosen] - q @ (q.T @ y[chosen])
    for _ in range(2):
        covariance = (covariance - q @ (q.T @ covariance)).T

    one, other = np.triu_indices(len(chosen), 1)
    sites, variances = sites[chosen], np.diag(covariance)
    steps = sites[other] - sites[one]
    if np.array_equal(sites, points[chosen]):
        between = globe.among_coordinates(columns.tolist()) if globe else models[0].space.domain
        steps = between.steps(sites[one][:, columns], sites[other][:, columns])
    halves = (residuals[one] - residuals[other]) ** 2 / 2
    expected = (variances[one] + variances[other]) / 2 - covariance[one, other]
    cones = (
        [np.ones(len(steps), dtype=bool)]
        if directions is None
        else [_in_cone(steps, d) for d in directions]
    )
    lags = np.linalg.norm(steps, axis=1)
    binned = [_bin(lags[cone], halves[cone], expected[cone], n_bins, max_lag) for cone in cones]
    return Variogram(*np.stack(binned, axis=1))


def _in_cone(steps: Array, direction: Array) -> Array:
    """Return a mask of the steps that point along the direction or against it."""
    spreads = steps.std(axis=0)
    if spreads.min() > 0 and spreads.max() > _COMMON_UNIT * spreads.min():
        steps, direction = steps / spreads, direction / spreads
    lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(direction)
    return np.abs(steps @ direction) >= math.cos(_HALF_ANGLE) * lengths


def _bin(lags: Array, halves: Array, expected: Array, n_bins: int, max_lag: float | None) -> Array:
    """Return the means of the three arrays in equal bins of the lag."""
    top = max_lag or lags.max(initial=0) / 2 or 1.0
    bins = np.minimum(n_bins * lags / top, n_bins).astype(np.intp)
    counts, *sums = (
        np.bincount(bins, w, n_bins + 1)[:n_bins] for w in (None, lags, halves, expected)
    )
    return np.array(sums) / np.where(counts >= _FEWEST_PAIRS, counts, np.nan)
