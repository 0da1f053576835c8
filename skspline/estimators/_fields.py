"""What the splines of vector fields share: divergence, curl and Helmholtz parts."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from sklearn.base import clone
from sklearn.utils._param_validation import Interval

from skspline.estimators._base import BaseSpline
from skspline.estimators._regressor import AUTO
from skspline.fitting._persistence import costly_property
from skspline.inputs._arrays import check_number
from skspline.spaces._trend import Polynomials
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

RHO = [Interval(Real, 0, math.inf, closed="both"), AUTO]


class FieldSpline(BaseSpline):
    """The base of the vector splines. The kernel's first potential gives the curl-free part."""

    rho: float | str
    rho_: float

    def divergence(self, X: ArrayLike) -> Array:
        """Evaluate the divergence.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._predict(self._model.space.inputs.divergence(self._features(X)))

    def curl(self, X: ArrayLike) -> Array:
        """Evaluate the curl.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_features * (n_features - 1) / 2)
            The curl is a number in two dimensions, and a vector in three. See
            :class:`~skspline.functionals.Curl`.
        """
        return self._predict(self._model.space.inputs.curl(self._features(X)))

    def _part_variances(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        first, *others = self._model.space.kernel.require_radial().variances
        return (first, *[0.0] * len(others)), (0.0, *others)

    def helmholtz(self, X: ArrayLike) -> tuple[Array, Array]:
        """Split the field into a curl-free and a divergence-free part, which add up to it.

        A polynomial with neither divergence nor curl, such as a uniform drift, could belong
        to either part. It is shared out so that the curl-free part is least on the sites,
        unless rho is 0.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        curl_free, divergence_free : ndarray of shape (n_samples, n_features)
        """
        rows, model = self._values_at(X), self._model
        if model.space.covariates:
            raise ValueError("helmholtz cannot split what covariates add, which is no field of X.")
        whole = model.expansion.trend_coef
        with self._working():
            trend = self._curl_free_trend()
            first, second = (
                model.shaped(
                    model.with_variances(variances, coef)(rows, model.tol * model.spread / 2), rows
                )
                for variances, coef in zip(self._part_variances(), (trend, whole - trend))
            )
        return first, second

    def _curl_free_trend(self) -> Array:
        model = self._model
        trend, whole = model.space.trend, model.expansion.trend_coef
        if self.rho_ == 0 or not isinstance(trend, Polynomials):
            return whole
        points = np.vstack([centers.points for centers in model.expansion.centers])
        sites = model.space.domain.values_near(points[:: len(points) // 2000 + 1])
        kernel_part = model.with_variances(self._part_variances()[0], 0 * whole)(sites)
        return trend.curl_free_part(whole, sites, kernel_part)

    def _part_seminorm(self, part: int) -> float:
        with self._working():
            energy = self._model.energy_with_variances(self._part_variances()[part])
        return float(self._model.true_norm(np.array(energy)))

    @costly_property
    def divergence_seminorm_(self) -> float:
        """The seminorm of the divergence, before it is weighted by rho."""
        norm, rho = self._part_seminorm(0), self.rho_
        return norm / math.sqrt(rho) if rho else norm

    @costly_property
    def curl_seminorm_(self) -> float:
        """The seminorm of the curl."""
        return self._part_seminorm(1)

    def find_rho(
        self, X: ArrayLike, y: ArrayLike, ratio: float, sample_weight: ArrayLike | None = None
    ) -> float:
        """Find the rho whose fit has ``divergence_seminorm_ / curl_seminorm_ == ratio``.

        The ratio falls as rho grows (Dodu and Rabut, section 4.3). The other parameters
        are this estimator's, which is left as it is.

        Parameters
        ----------
        X, y, sample_weight : array-like
            The data, as for `fit`.
        ratio : float
            The wanted ratio, which must be positive.

        Returns
        -------
        float
        """
        wanted, trial = math.log(check_number(ratio, "ratio", above=0)), clone(self)

        def excess(log_rho: float) -> float:
            trial.set_params(rho=math.exp(log_rho)).fit(X, y, sample_weight)
            return (
                math.log(trial.divergence_seminorm_ + TINY)
                - math.log(trial.curl_seminorm_ + TINY)
                - wanted
            )

        limit = math.log(1e10)
        most, least = excess(-limit), excess(limit)
        if not least < 0 < most:
            raise ValueError(
                f"No rho gives a ratio of {ratio:g}: on these data, rho from 1e-10 to 1e10 gives "
                f"ratios from {math.exp(min(most + wanted, 700)):.3g} to "
                f"{math.exp(min(least + wanted, 700)):.3g}."
            )
        return math.exp(optimize.brentq(excess, -limit, limit, xtol=1e-8))
