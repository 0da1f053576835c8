"""Decides how the errors of AutoSpline's average vary and are shaped, once they are asked for."""

from collections.abc import Sequence

import numpy as np

from skspline.auto._stacking import calibration
from skspline.fitting._errors import ErrorModel, errors_of_average, learn_errors, with_limits
from skspline.fitting._left_out import usable_rows
from skspline.fitting._model import FittedModel
from skspline.fitting._variation import scale_features
from skspline.likelihoods._transform import LogTransform
from skspline.utils._typing import Array

# What a table has learned from its rows hides at most this factor of its errors.
_MOST_OPTIMISM = 1.5
# A lognormal with a wider logarithm has a variance that no sample shows.
_WIDEST = 2.0


def error_features(features: Array, spline: Array, variance: Array, is_table: bool) -> Array:
    """Append the prediction to the `scale_features`, and for a table the variance of its error.

    A table's variances hold on average, but are often too uneven. A map's must be trusted, since
    they are wanted in gaps, where no row was left out.
    """
    return np.column_stack([features, spline, variance * is_table])


def relative_noise(
    model: ErrorModel, features: Array, spline: Array, noise: Array, transform: LogTransform | None
) -> Array:
    """Return a multiple of the noise in y, given that which the splines state."""
    noise = noise * np.exp(model.scale(error_features(features, spline, 0 * spline, False)))
    return _noise_in_y(spline, noise, transform) / model.noise_unit


def _noise_in_y(spline: Array, noise: Array, transform: LogTransform | None) -> Array:
    """Carry a noise from the scale of the spline to that of y, as if it were lognormal."""
    if transform is None:
        return noise
    return transform.of_mean(spline, 1) * np.sqrt(np.expm1(np.minimum(noise, _WIDEST) ** 2))


def typical_noise_in_y(model: FittedModel, noise: Array, transform: LogTransform) -> Array:
    """Return the root mean square of a noise in y, over the rows of the model that it is from."""
    assert model.data is not None
    splines = model.data.values - model.solution.residuals(model.space, model.data)
    factors = model.variation.noise_factors(model.space, model.data.groups[0])
    squares = _noise_in_y(splines, noise * factors, transform) ** 2
    return np.sqrt(squares.mean()).reshape(np.shape(noise))


def error_models(
    weights: Sequence[float],
    models: Sequence[FittedModel],
    widening: float,
    is_table: bool,
    is_noise_given: bool,
    transform: LogTransform | None,
) -> list[ErrorModel]:
    """Return a model for each target, or none if the fit has no leave-one-out errors."""
    if (first := models[0]).data is None or not first.has_left_out:
        return []
    found, out = errors_of_average(weights, models, widening), []
    features, n_positions = scale_features(first.space, first.data.groups[0])
    for values, *own in zip(first.data.values.T, *(x.T for x in found)):
        rows = usable_rows(own[0], np.c_[features[:, :1], values])
        if not len(rows):
            out.append(ErrorModel())
            continue
        values, errors, of_function, of_noise, of_unit = (x[rows] for x in (values, *own))
        z = errors / np.sqrt(of_function + of_noise * (widening**2 if is_table else 1.0))
        # A table's error bars were calibrated by folds that learned from fewer rows than it has,
        # and these errors from more than new rows allow. Its own lie about halfway.
        covered = calibration(z[None], np.ones((1, len(z))), np.ones(1))
        optimism = np.clip(covered**-0.5, 1, _MOST_OPTIMISM) if is_table else widening
        given = error_features(features[rows], values - errors, of_function, is_table)
        is_robust = first.data.likelihood.is_robust
        model = ErrorModel()
        if is_robust or not is_noise_given:
            given = given * (not is_noise_given)
            model = learn_errors(z, given, n_positions, is_robust, float(optimism))
        noise = relative_noise(model, features[rows], values - errors, of_unit**0.5, transform)
        model = model._replace(noise_unit=float(np.sqrt(np.mean(noise**2))) or 1.0)
        if first.variation.amplitude:
            amplitudes = first.variation.amplitudes(first.data.groups[0])[rows]
            model = model._replace(usual_variance=float(np.median(of_function / amplitudes**2)))
        out.append(with_limits(model, values, errors, transform))
    return out
