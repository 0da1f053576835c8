"""Decides how the errors of AutoSpline's average vary and are shaped, once they are asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skspline.auto._stacking import calibration
from skspline.fitting._errors import ErrorModel, errors_of_average, find_limits, learn_errors
from skspline.fitting._left_out import usable_rows
from skspline.fitting._model import FittedModel
from skspline.fitting._prediction import about_the_spline
from skspline.fitting._variation import scale_features
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.likelihoods._transform import LogTransform
from skspline.summation._rows import Rows
from skspline.utils._typing import Array

# What a table has learned from its rows hides at most this factor of its errors.
_MOST_OPTIMISM = 1.5
# A lognormal with a wider logarithm has a variance that no sample shows.
_WIDEST = 2.0


class AverageErrors(NamedTuple):
    """The errors of some splines without a link. Methods take `rows` for each spline."""

    weights: Array
    models: Sequence[FittedModel]
    widening: float
    is_table: bool
    transform: LogTransform | None

    @property
    def is_noise_given(self) -> bool:
        data = self.models[0].data
        return data is not None and data.noise_std is not None

    @property
    def noise_widening(self) -> float:
        """A table's error bars are calibrated for new observations, so its noise is widened too."""
        return self.widening if self.is_table and not self.is_noise_given else 1.0

    def _features(self, of_rows: Array, spline: Array, variance: Array) -> Array:
        """Append the prediction to the `scale_features`, and for a table the variance of its error.

        A table's variances hold on average, but are often too uneven. A map's must be trusted,
        since they are wanted in gaps, where no row was left out.
        """
        return np.column_stack([of_rows, spline, variance * self.is_table])

    def learn(self) -> list[ErrorModel]:
        """Return a model for each target, or none if the fit has no leave-one-out errors."""
        if (first := self.models[0]).data is None or not first.has_left_out:
            return []
        found = errors_of_average([*self.weights], self.models, self.widening)
        features, n_positions = scale_features(first.space, first.data.groups[0])
        amplitudes, out = first.variation.amplitudes(first.data.groups[0]), []
        for values, *own in zip(first.data.values.T, *(x.T for x in found)):
            rows = usable_rows(own[0], np.c_[features[:, :1], values])
            values, errors, of_function, of_noise, of_unit = (x[rows] for x in (values, *own))
            if not errors.any():
                out.append(ErrorModel())
                continue
            z = errors / np.sqrt(of_function + of_noise * self.noise_widening**2)
            limited, censored = find_limits(values, errors, self.transform)
            given = self._features(features[rows], values - errors, of_function)
            model = self._scale_and_shape(z, given, n_positions, censored)
            model = limited._replace(scale=model.scale, shape=model.shape)
            fitted = values - errors * of_noise / (of_noise + of_function)
            noise = self._relative_noise(model, features[rows], fitted, of_unit**0.5)
            usual = np.quantile(of_function / amplitudes[rows] ** 2, 1.0 if self.is_table else 0.5)
            out.append(model._replace(noise_unit=_rms(noise), usual_variance=float(usual)))
        return out

    def _scale_and_shape(
        self, z: Array, features: Array, n_positions: int, censored: Array
    ) -> ErrorModel:
        """Return the scale and the shape of one target's standardised errors."""
        assert self.models[0].data is not None
        is_robust, optimism = self.models[0].data.likelihood.is_robust, self.widening
        if self.is_noise_given and not is_robust:
            return ErrorModel()
        if self.is_table:
            # Its error bars were calibrated by folds that learned from fewer rows than it has, and
            # these errors are of rows that it has learned from. New ones lie about halfway.
            covered = calibration(z[None], np.ones((1, len(z))), np.ones(1))
            optimism = float(np.clip(covered**-0.5, 1, _MOST_OPTIMISM))
        return learn_errors(
            z, features * (not self.is_noise_given), n_positions, is_robust, optimism, censored
        )

    def _stated(self, rows: Sequence[Rows]) -> tuple[Array, Array]:
        """Return the splines' own noise by target and row, and what a scale may depend on."""
        squares = [model.noise_at(own) ** 2 for model, own in zip(self.models, rows)]
        noise = np.sqrt(np.tensordot(self.weights, squares, 1)).reshape(rows[0].n_items, -1)
        return self.noise_widening * noise.T, scale_features(self.models[0].space, rows[0])[0]

    def distributions(
        self,
        learned: Sequence[ErrorModel],
        rows: Sequence[Rows],
        prediction: tuple[Array, Array],
        weights: Array,
    ) -> list[PredictiveDistribution]:
        """Return each target's distribution, given the average spline and its error bar."""
        splines, stds = (own.reshape(len(weights), -1).T for own in prediction)
        (noises, features), first, out = self._stated(rows), self.models[0], []
        amplitudes = first.variation.amplitudes(rows[0])
        for spline, std, noise, errors in zip(splines, stds, noises, learned):
            given = self._features(features, spline, std**2)
            deviation = errors.deviation(given, std, noise / np.sqrt(weights), amplitudes)
            out.append(about_the_spline(spline, deviation, errors, first.bounds, self.transform))
        return out

    def noise_factors(
        self, learned: Sequence[ErrorModel], rows: Sequence[Rows], spline: Array
    ) -> Array:
        """Return the noise in y over its root mean square, in the shape of the `spline`."""
        (noises, features), splines = self._stated(rows), spline.reshape(len(spline), -1).T
        stated = np.sqrt(self.weights @ [model.noise_std**2 for model in self.models])
        each = [
            self._relative_noise(errors, features, own, noise / self.noise_widening)
            / (errors.noise_unit or unit or 1.0)
            for errors, own, noise, unit in zip(learned, splines, noises, stated)
        ]
        return np.column_stack(each).reshape(spline.shape)

    def _relative_noise(
        self, errors: ErrorModel, features: Array, spline: Array, noise: Array
    ) -> Array:
        """Return a multiple of the noise in y, given that which the splines state."""
        factors = np.exp(errors.scale(self._features(features, spline, 0 * spline)))
        return self._in_y(spline, factors * noise)

    def _in_y(self, spline: Array, noise: Array) -> Array:
        """Carry a noise from the scale of the spline to that of y, as if it were lognormal."""
        if self.transform is None:
            return noise
        relative = np.sqrt(np.expm1(np.minimum(noise, _WIDEST) ** 2))
        return self.transform.of_mean(spline, 1) * relative

    def typical_noise(self, stated: Array) -> Array:
        """Return the root mean square of the noise in y, given that which the splines state."""
        first, noise = self.models[0], self.noise_widening * stated
        if self.transform is None or first.data is None:
            return noise
        splines = first.data.values - first.solution.residuals(first.space, first.data)
        factors = first.variation.noise_factors(first.space, first.data.groups[0])
        return np.full(np.shape(noise), _rms(self._in_y(splines, noise * factors)))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
