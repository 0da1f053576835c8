"""Fits the logarithms of scales that vary, such as those of the noise and of the roughness.

Each is a `LogScale`, whose terms have normal priors. Fisher scoring finds their coefficients, and
the update of Fellner and Schall (Wood and Fasiolo, 2017) finds the variance of each term, so that a
term which the data do not support shrinks away. Errors are taken to follow Student's t, which lets
no single one decide a scale.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

from skspline.likelihoods._log_scale import LogScale, ScaleCurve, ScaleSurface, matern
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import SINGLE, TINY, VISIBLE
from skspline.utils._typing import Array

# With these degrees of freedom, a scale of normal errors is found at 85% of the best efficiency.
DOF = 5.0
# This is Fisher's information about the log scale, in one error.
INFORMATION = 2 * DOF / (DOF + 3)
# A curve has its knots at the quantiles with these normal scores, and at both ends.
_SCORES = np.linspace(-2.5, 2.5, 9)
# The range of a curve is this many of those scores. That of a surface is in radii of the sites.
_CURVE_RANGE, _SURFACE_RANGE = 1.5, 0.6
# Of more features than this, those that best follow the size of the errors get curves.
_MOST_CURVES = 32
# Two features whose ranks are correlated by more than this are one.
_SAME_FEATURE = 0.995
# A smooth surface has this many knots. A rough one has one for this many rows, up to a limit.
_SMOOTH_KNOTS, _ROWS_PER_KNOT, _KNOTS = 30, 8, 150
# Knots are picked from this many rows for each, which keeps them from the few remotest rows.
_CANDIDATES_PER_KNOT = 10
# The variance of each term starts at the first of these, and stays between the other two.
_FIRST_VARIANCE, _LEAST_VARIANCE, _MOST_VARIANCE = 0.05, 1e-6, 30.0
# A step changes no log scale by more than the first, and the last step none by the second.
_LONGEST_STEP, _SETTLED = 1.5, 0.005
_MOST_STEPS = 15
# A term with fewer degrees of freedom than this does nothing, and is dropped.
_LEAST_EDF = 0.05


class ScaleDerivatives(NamedTuple):
    """The deviance of some rows, and the derivatives of their log likelihood in each log scale."""

    deviance: float
    scores: Array
    """This has the shape (scales, rows)."""
    information: Array
    """This has the shape (scales, scales, rows)."""


def student(squares: Array) -> tuple[Array, Array]:
    """Return the deviance of standardised errors, and the weights by which t discounts them."""
    return (DOF + 1) * np.log1p(squares / DOF), (DOF + 1) / (DOF + squares)


class PriorTerm(NamedTuple):
    """A term without its coefficients, which are `root` times independent normal variables."""

    term: ScaleCurve | ScaleSurface
    root: Array


def curves(features: Array, columns: Sequence[int], sizes: Array) -> list[PriorTerm]:
    """Return a curve for each of these columns that varies. `sizes` are those of the errors."""
    columns = [j for j in columns if np.ptp(features[:, j]) > 0]
    if not columns:
        return []
    ranks = stats.zscore(stats.rankdata(features[:, columns], axis=0)) / math.sqrt(len(features))
    centred = stats.rankdata(sizes) - (len(sizes) + 1) / 2
    relevance = np.hypot(centred @ ranks, centred @ np.abs(2 * ranks))
    kept: list[int] = []
    for i in (
        np.argsort(-relevance, kind="stable")
        if len(columns) > _MOST_CURVES
        else range(len(columns))
    ):
        if (
            len(kept) < _MOST_CURVES
            and (np.abs(ranks[:, i] @ ranks[:, kept]) < _SAME_FEATURE).all()
        ):
            kept.append(i)
    out, levels = [], np.r_[0, special.ndtr(_SCORES[1:-1]), 1]
    for j in [columns[i] for i in kept]:
        knots, which = np.unique(
            np.quantile(features[:, j], levels, method="inverted_cdf"), return_inverse=True
        )
        scores = np.bincount(which, _SCORES) / np.bincount(which)
        prior = matern(np.abs(scores - scores[:, None]) / _CURVE_RANGE, True)
        out.append(PriorTerm(ScaleCurve(j, knots, 0 * knots), np.linalg.cholesky(prior)))
    return out


def _farthest_points(points: Array, count: int) -> Array:
    """Return up to `count` points that are spread evenly, each the farthest from those before."""
    rng = np.random.default_rng(0)
    points = points[rng.permutation(len(points))[: _CANDIDATES_PER_KNOT * count]]
    # Rounding error would otherwise break the ties of a grid.
    points = points + SINGLE * rng.standard_normal(points.shape)
    chosen, gaps = [0], cdist(points[:1], points)[0]
    while len(chosen) < count and gaps.max() > VISIBLE / 10:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(points[chosen[-1:]], points)[0])
    return points[chosen]


def surfaces(points: Array, most_knots: int) -> list[PriorTerm]:
    """Return a smooth surface and a rough one over some points, unless those all coincide."""
    radius = math.sqrt(points.var(axis=0).sum())
    if not radius > 0:
        return []
    metric, out = np.eye(points.shape[1]) / (_SURFACE_RANGE * radius), []
    knots = _farthest_points(points @ metric, min(most_knots, len(points) // _ROWS_PER_KNOT + 2))
    for is_smooth, own in ((True, knots[:_SMOOTH_KNOTS]), (False, knots)):
        values, vectors = np.linalg.eigh(matern(cdist(own, own), is_smooth))
        root = vectors[:, values > SINGLE] / np.sqrt(values[values > SINGLE])
        out.append(PriorTerm(ScaleSurface(metric, is_smooth, own, np.zeros(len(own))), root))
    return out


def scale_terms(features: Array, n_positions: int, errors: Array) -> list[PriorTerm]:
    """Return surfaces over the position that the first features give, and curves of the others."""
    others = range(n_positions, features.shape[1])
    return [*surfaces(features[:, :n_positions], _KNOTS), *curves(features, others, np.abs(errors))]


class FittedScales(NamedTuple):
    scales: list[LogScale]
    values: Array
    """The log scales at the rows, as (scales, rows)."""
    variances: Array
    """Their posterior variances."""
    evidence: float
    """The fall in the marginal deviance from constant scales, by Laplace's approximation."""


def fit_scales(
    terms: Sequence[PriorTerm],
    features: Array,
    derivatives: Callable[[Array], ScaleDerivatives],
    start: Array,
    cells: Array | None = None,
) -> FittedScales:
    """Fit a log scale for each entry of `start`, which holds guesses at their intercepts.

    `derivatives` takes the log scales at the rows. If rows are many, they may share their features:
    `cells` then gives the position of each row's in `features`.
    """
    cells = np.arange(len(features)) if cells is None else cells
    counts, blocks = np.bincount(cells, minlength=len(features)), []
    for term, root in terms:
        block = term.basis(features) @ root
        blocks.append(block - counts @ block / len(cells))
    with serial_blas:
        constant = _scoring([], len(features), cells, derivatives, start)
        found = _scoring(blocks, len(features), cells, derivatives, constant.coef[:, 0])
    ends, scales = np.cumsum([1, *(block.shape[1] for block in blocks)]), []
    for coef, edf, values in zip(found.coef, found.edf, found.values):
        own = [
            term._replace(coef=root @ coef[first:last])
            for (term, root), first, last, size in zip(terms, ends, ends[1:], edf)
            if size > _LEAST_EDF
        ]
        intercept = float(np.mean(values - sum(term(features) for term in own)))
        lines = [term for term in own if isinstance(term, ScaleCurve)]
        rest = [term for term in own if isinstance(term, ScaleSurface)]
        scales.append(LogScale(lines, rest, intercept, values[cells].min(), values[cells].max()))
    # Each variance that is in use was chosen for these rows, and is charged as by Akaike.
    evidence = constant.deviance - found.deviance - 2 * np.minimum(found.edf, 1).sum()
    return FittedScales(scales, found.values[:, cells], found.variances[:, cells], float(evidence))


class _ScaleMode(NamedTuple):
    coef: Array
    values: Array
    variances: Array
    edf: Array
    """The degrees of freedom of each scale's terms."""
    deviance: float


def _scoring(
    blocks: list[Array],
    n_cells: int,
    cells: Array,
    derivatives: Callable[[Array], ScaleDerivatives],
    start: Array,
) -> _ScaleMode:
    design, count = np.hstack([np.ones((n_cells, 1)), *blocks]), len(start)
    widths = [1, *(block.shape[1] for block in blocks)]
    groups = np.arange(count * len(widths)).repeat(np.tile(widths, count))
    is_term = np.arange(count * len(widths)) % len(widths) > 0
    variances = np.where(is_term, _FIRST_VARIANCE, _MOST_VARIANCE)
    coef, last = np.zeros((count, design.shape[1])), np.zeros(0)

    def pooled(values: Array) -> Array:
        return np.bincount(cells, values, n_cells)

    for steps_left in reversed(range(_MOST_STEPS)):
        values = start[:, None] + coef @ design.T
        deviance, scores, information = derivatives(values[:, cells])
        if not np.array_equal(information, last):
            each = [[design.T @ (design * pooled(w)[:, None]) for w in row] for row in information]
            hessian, last = np.block(each), information
        prior, flat = variances[groups], coef.ravel()
        factor = linalg.cholesky(hessian + np.diag(1 / prior), lower=True, check_finite=False)
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        slope = np.concatenate([pooled(own) @ design for own in scores]) - flat / prior
        step = (inverse.T @ (inverse @ slope)).reshape(count, -1)
        edf = np.bincount(groups, 1 - np.einsum("ij,ij->j", inverse, inverse) / prior)
        length = np.abs(step @ design.T).max()
        if length < _SETTLED or not steps_left:
            break
        coef = coef + step * min(1.0, _LONGEST_STEP / length)
        updated = np.bincount(groups, coef.ravel() ** 2) / np.maximum(edf, TINY)
        variances = np.where(is_term, updated.clip(_LEAST_VARIANCE, _MOST_VARIANCE), variances)
    deviance += flat @ (flat / prior) + 2 * np.log(np.diag(factor)).sum() + np.log(prior).sum()
    spreads = np.array([((design @ own.T) ** 2).sum(1) for own in np.hsplit(inverse, count)])
    coef[:, 0] += start
    return _ScaleMode(coef, values, spreads, edf[is_term].reshape(count, -1), float(deviance))


class ErrorScale(NamedTuple):
    scale: LogScale
    left_out: Array
    """The log scale at each row as the other rows give it, by one Newton step."""
    evidence: float


def fit_error_scale(
    terms: Sequence[PriorTerm], features: Array, errors: Array, weights: Array | float = 1.0
) -> ErrorScale:
    """Fit the scale of some errors, which are not all zero. `weights` count the rows."""
    # Errors that are exactly zero would drive their scale down without end.
    least = VISIBLE * np.quantile(np.abs(errors[errors != 0]), 0.9)
    squares, information = errors**2 + least**2, np.broadcast_to(weights * INFORMATION, len(errors))

    def derivatives(logs: Array) -> ScaleDerivatives:
        relative = squares * np.exp(-2 * logs[0])
        deviances, discounts = student(relative)
        scores = weights * (discounts * relative - 1)
        deviance = np.sum(weights * (deviances + 2 * logs[0]))
        return ScaleDerivatives(float(deviance), scores[None], information[None, None])

    found = fit_scales(terms, features, derivatives, np.log([np.median(squares)]) / 2)
    variances = found.variances[0]
    steps = variances / np.maximum(1 - information * variances, 0.5)
    left_out = found.values[0] - steps * derivatives(found.values).scores[0]
    return ErrorScale(found.scales[0], left_out, found.evidence)
