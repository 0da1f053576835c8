"""Turns a prediction and its error into the distribution of new observations, for one target."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skspline.fitting._errors import ErrorModel
from skspline.fitting._model import FittedModel
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.likelihoods._location_scale import LocationScale
from skspline.likelihoods._transform import LogTransform
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# A y that keeps its sign turns logarithmic at this many standard deviations from zero.
_KNEE = 0.5
# An origin at this many times that distance has no effect.
_REMOTE = 200.0


def about_the_spline(
    spline: Array,
    deviation: Array,
    errors: ErrorModel,
    bounds: tuple[float, float] | None,
    transform: LogTransform | None = None,
) -> PredictiveDistribution:
    """Return the distribution for a loss without a link. Its mean is the prediction."""
    low, high = np.clip(bounds or (-np.inf, np.inf), *errors.limits)
    mean = transform.of_mean(spline) if transform else spline
    if errors.sign:
        # Close to zero the errors go on to a logarithmic scale, so that they never reach it.
        knee = errors.sign * _KNEE * np.maximum(deviation, TINY)
        origin = np.where(errors.sign * spline > -errors.reach, 0.0, spline - _REMOTE * knee)
        transform = LogTransform(origin, knee)
        spline, deviation = (
            (spline - origin) / np.abs(knee) - errors.sign,
            1 / _KNEE + 0 * deviation,
        )
    return LocationScale(spline, deviation, errors.shape, transform).with_mean(mean, low, high)


def by_likelihood(
    model: FittedModel,
    attributes: Mapping[str, Any],
    target: int,
    mean: Array,
    std: Array,
    weights: Array,
) -> PredictiveDistribution:
    """Return the distribution for a loss with a link, without any bounds.

    `attributes` are the estimator's, which hold the dispersion and the shape.
    """
    assert model.data is not None
    fitted = model.data.likelihood
    assert isinstance(fitted, ExponentialFamily)
    dispersion = np.ravel(attributes["dispersion_"])[target]
    shape = np.ravel(attributes[fitted.shape_name])[target] if fitted.shape_name else None
    new = replace(fitted, weights=weights, noise_std=np.sqrt(dispersion), shape=shape)
    return new.predictive(mean, std**2, fitted.are_counts(model.data.values[:, target]))


def bounds_on_values(model: FittedModel, target: int) -> tuple[float, float]:
    """Return those bounds of a fit with a link that the observations obey, as well as the mean.

    Counts scatter widely, so a least rate of 0.5 must not rule out a count of zero.
    """
    assert model.data is not None
    ends, values = np.array(model.bounds or (-np.inf, np.inf)), model.data.values[:, target]
    low, high = np.where(np.isfinite(ends), model.link.inverse(ends), ends).tolist()
    return (
        low if values.min() >= low - NEGLIGIBLE * abs(low) else -np.inf,
        high if values.max() <= high + NEGLIGIBLE * abs(high) else np.inf,
    )
