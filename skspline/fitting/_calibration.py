"""Checks the means that a log link predicts at new rows, and finds the correction that they need.

The fitted spline is the likeliest logarithm of the mean. Where it is uncertain, its exponential is
nearer to a median than to a mean. That matters if the values have heavy tails, since much of the
spline is then too rough to predict. The leave-one-out predictions show it, and a regression of y on
them corrects it (Cox, 1958).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skspline.data._dataset import Dataset
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.likelihoods._counts import Poisson
from skspline.likelihoods._links import LOG
from skspline.utils._reporting import name_rows, warn
from skspline.utils._typing import Array

# A fit with fewer edf than this for each row is too certain to need leave-one-out predictions.
_LEAST_EDF = 0.03
# A total is corrected if it is off by this factor, and gives a warning if it is off by the second.
_MATERIAL, _MISLEADING = 1.15, 1.3
# It must also be off by this many standard errors.
_SIGMAS = 2.5
# The fitted rows themselves have a misleading total if it is this multiple of that of y.
_INFLATED = 2.0
# The slope of the correction stays within this range.
_SLOPES = (0.5, 1.0)
# A value is wild if it is this many times the next largest, and exceeds all the others together.
_WILD = 20.0
# Among fewer rows than this, one may well hold most of the total.
_FEWEST_ROWS = 20


class _LeftOut(NamedTuple):
    values: Array
    weights: Array
    latent: Array
    """The spline at each row, as the other rows predict it."""

    def shortfall(self, least: float) -> float:
        """Return the total of y over that of its predictions, if it exceeds `least`, and else 1."""
        errors = self.weights * (self.values - LOG.inverse(self.latent))
        ratio = float(self.weights @ self.values / (self.weights @ LOG.inverse(self.latent)))
        return ratio if ratio > least and errors.sum() > _SIGMAS * np.linalg.norm(errors) else 1.0


def _left_out(
    weights: Sequence[float], models: Sequence[FittedModel], target: int
) -> _LeftOut | None:
    """Return the leave-one-out predictions of an average of models, if they are worth finding."""
    first = models[0]
    if first.link is not LOG or first.data is None:
        return None
    if first.solution.energy[target] / first.scale[target] < _LEAST_EDF * first.data.size:
        return None
    latent = np.tensordot(weights, [model.left_out_splines[:, target] for model in models], 1)
    rows = np.isfinite(latent)
    return _LeftOut(first.data.values[rows, target], first.data.weights[rows], latent[rows])


def calibrate_means(
    weights: Sequence[float], models: Sequence[FittedModel]
) -> tuple[float, float] | None:
    """Return the intercept and the slope that correct one target's average, if it needs any."""
    found = _left_out(weights, models, 0)
    if found is None or found.shortfall(_MATERIAL) == 1:
        return None
    values, own, latent = found

    def intercept(slope: float) -> float:
        return float(np.log(own @ values / (own @ LOG.inverse(slope * latent))))

    def deviance(slope: float) -> float:
        return Poisson(own).deviance(values, intercept(slope) + slope * latent)

    slope = float(optimize.minimize_scalar(deviance, bounds=_SLOPES).x)
    return intercept(slope), slope


def check_means(model: FittedModel) -> None:
    """Warn if a single spline's predictions at new rows fall far short of the mean."""
    for target in range(len(model.solution.smoothing) * model.by_criterion):
        found = _left_out([1.0], [model], target)
        if found and (ratio := found.shortfall(_MISLEADING)) > 1:
            warn(
                f"y has such heavy tails that the spline follows single rows. At new sites its "
                f"predictions will add up to only about {1 / ratio:.0%} of y. Use AutoSpline, "
                "which corrects that, or choose the smoothing by GridSearchCV.",
                AccuracyWarning,
            )


def check_totals(model: FittedModel, dataset: Dataset) -> None:
    """Warn if one value, or a few, have set the level of a fit with a log link."""
    if model.link is not LOG or model.data is None or model.data.size < _FEWEST_ROWS:
        return
    data, fitted = model.data, model.link.inverse(model.fitted_splines)
    for values, means in zip(data.values.T, fitted.T):
        amounts, own = data.weights * values, data.weights * means
        second, top = np.argpartition(values, -2)[-2:]
        is_wild = values[top] > _WILD * values[second] > 0 and 2 * amounts[top] > amounts.sum()
        is_inflated = own.sum() > _INFLATED * amounts.sum() and not model.bounds
        if not (is_wild or is_inflated) or not dataset.is_first_report("total"):
            continue
        if is_wild:
            warn(
                f"y is far above all other values in {name_rows(dataset.batches[0].items[top])}, "
                "which distorts the whole fit. If it is an error or a code for a missing value, "
                "drop or correct it.",
                AccuracyWarning,
            )
        else:
            warn(
                f"The fitted means add up to {own.sum() / amounts.sum():.2g} times the total of y, "
                'since a few values decide the fit. Use loss="poisson", which keeps the total.',
                AccuracyWarning,
            )
