"""Decides whether y is better modelled on a logarithmic scale.

The errors must be likelier on that scale, and the mean on the user's scale must be better predicted
from the other rows. The first alone is not enough, since a logarithm can spoil an additive fit. A
sample of the rows first picks an origin, in the space that was learned for y itself. Only if that
promises a gain is the whole fit repeated, and compared with the first.
"""

import math
from dataclasses import replace

import numpy as np

from skspline.auto._average import Average
from skspline.auto._comparison import is_better, standardised_gain
from skspline.auto._table_fit import TableInput
from skspline.fitting._errors import first_rows
from skspline.fitting._left_out import usable_rows
from skspline.likelihoods._transform import LogTransform
from skspline.selection._learning import EVIDENCE
from skspline.selection._scales import curves, fit_error_scale
from skspline.selection._targets import left_out_residuals
from skspline.utils._reporting import holding_warnings, log
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# A logarithm hardly bends a y of less skewness. Below this many rows, no gain could be shown.
_LEAST_SKEWNESS, _FEWEST_ROWS = 0.5, 30
# The skewness is taken without this many rows at either end.
_TRIMMED = 2
# If a larger share of y lies on its short end, as dry days do, no logarithm makes it normal.
_MOST_TIED = 0.1
# The origin lies beyond the short tail of y, by these multiples of that tail's length.
_MARGINS = (0.003, 0.03, 0.3)
# The sample has this many rows, and takes a tenth of a second.
_SAMPLE_ROWS = 500
# A fit whose errors are below this share of the spread of y has nothing to gain that would show.
_INVISIBLE = 0.01
# A gain of this many standard errors is clear. The plain squared error may lose the second number.
_CLEAR, _TOLERATED = 2.0, 1.0


def _skewness(y: Array) -> float:
    """Return the skewness without the extremes, since an outlier or two call for no logarithm."""
    y = np.sort(y)[_TRIMMED:-_TRIMMED]
    centred = (y - y.mean()) / (np.ptp(y) or 1.0)
    return float(np.mean(centred**3) / (np.mean(centred**2) ** 1.5 + TINY))


def _candidates(y: Array, low: float, high: float) -> list[LogTransform]:
    """Return the transformations whose means obey the bounds, with any plain logarithm first."""
    sign = float(np.sign(_skewness(y)))
    near, far = (y.min(), y.max())[:: int(sign)]
    if np.mean(y == near) > _MOST_TIED:
        return []
    origins = [0.0] * bool(sign * near > 0) + [near - m * (y.mean() - near) for m in _MARGINS]
    bound, other = (low, high)[:: int(sign)]
    return [
        LogTransform(float(origin), float(far - origin))
        for origin in origins
        if np.isinf(other) and sign * (origin - bound) >= 0
    ]


def _deviations(predicted: Array, errors: Array) -> Array:
    """Return the size of several sets of errors, as a smooth function of their mean prediction."""
    sizes, features = np.sqrt(np.mean(errors**2, axis=0)), predicted.mean(axis=0)[:, None]
    return np.exp(fit_error_scale(curves(features, [0], sizes), features, sizes).left_out)


def promising_transform(plain: Average, given: TableInput) -> LogTransform | None:
    """Return the transformation that is worth a fit of its own, if there is one."""
    model = max(plain.members, key=lambda pair: pair[0])[1]._model
    if (data := model.data) is None or not model.has_left_out or data.size < _FEWEST_ROWS:
        return None
    y = data.values[:, 0]
    if abs(_skewness(y)) < _LEAST_SKEWNESS:
        return None
    if not (candidates := _candidates(y, given.shape.low, given.shape.high)):
        return None
    rows = usable_rows(y, np.c_[data.groups[0].points[:, :1], y])
    data, rows = data.subset(np.random.default_rng(0).permutation(rows)[:_SAMPLE_ROWS])
    y, weights = y[rows], given.weights[first_rows(model)[rows]]
    values = np.column_stack([y, *(own.forward(y) for own in candidates)])
    residuals = left_out_residuals(model.space, replace(data.with_weights(weights), values=values))
    first, *others = (values - residuals / np.sqrt(weights)[:, None]).T
    means = [own.smeared(y, t, weights).of_mean(t) for own, t in zip(candidates, others)]
    errors = (y - (predicted := np.array([first, *means]))) * np.sqrt(weights)
    if np.std(y - first) < _INVISIBLE * y.std():
        return None
    deviations = _deviations(predicted, errors)
    scaled = errors[1:] / deviations
    best = int(np.argmin([own @ own for own in scaled]))
    if not candidates[0].origin and standardised_gain(scaled[best], scaled[0]) < _CLEAR:
        best = 0
    # This is the likelihood of Box and Cox, for errors with Laplace's tails.
    sizes, slopes = (
        np.abs(residuals).mean(axis=0),
        candidates[best].derivative(values[:, 1 + best], 1),
    )
    evidence = 2 * len(y) * (np.log(sizes[0] / (sizes[1 + best] + TINY)) - np.log(slopes).mean())
    log(f"{candidates[best]} has the evidence {evidence:.0f}")
    gain = _needed_gain(candidates[best]) / 2
    is_promising = is_better(errors[1 + best], errors[0], deviations, gain, _TOLERATED)
    return candidates[best] if is_promising and evidence > 2 * EVIDENCE else None


def _needed_gain(transform: LogTransform) -> float:
    """Any gain will do for the plain logarithm. An origin that was sought needs a clear one."""
    return _CLEAR if transform.origin else 0.0


def better_scale(
    plain: Average, transformed: Average, transform: LogTransform, given: TableInput
) -> Average:
    """Return the fit to the transformed y if its mean is better, and otherwise `plain`."""
    rows, y = first_rows(plain.members[0][1]._model), given.y.reshape(-1)
    with holding_warnings():
        rival, residuals = (
            sum(weight * own.loo_residuals_.reshape(-1) for weight, own in average.members)
            for average in (plain, transformed)
        )
    splines = transform.forward(y) - residuals
    rows = rows[np.isfinite(rival + residuals)[rows]]
    model = max(transformed.members, key=lambda pair: pair[0])[1]._model
    fitted = model.data.values - model.solution.residuals(model.space, model.data)
    transform = transform._replace(peak=math.exp(min((transform.sign * fitted).max(), 0.0)))
    transform = transform.smeared(y[rows], splines[rows], given.weights[rows])
    means, rows = transform.of_mean(splines), rows[usable_rows(y[rows], y[rows, None])]
    predicted = np.array([means, y - rival])[:, rows]
    errors = (y[rows] - predicted) * np.sqrt(given.weights[rows])
    if not is_better(
        errors[0], errors[1], _deviations(predicted, errors), _needed_gain(transform), _TOLERATED
    ):
        return plain
    encoding = replace(transformed.encoding, transform=transform)
    return transformed._replace(encoding=encoding, residuals=(y - means).reshape(given.y.shape))
