"""Likelihoods of the exponential family, whose mean is the inverse link of the spline.

As in a generalised linear model (McCullagh and Nelder, 1989), a row has the variance
dispersion * V(mean) / weight. The dispersion is the square of `noise_std`. Each subclass gives the
deviance of a row, and its first two derivatives in the spline. The working problem is then a step
of Newton's method.

The trend is not penalised, so separable classes, or a level of a covariate with only zeros, would
drive it to infinity. A barrier stops that. It acts only on rows at an end of the range of y, and
only once their fitted mean is closer to that end than so many rows could show. Any other fit is
exactly the penalised maximum likelihood estimate.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from skspline.likelihoods._base import Likelihood, Working
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.utils._typing import Array, Plain

# The barrier begins where all rows together would be expected to show one event in this many tries.
UNSEEN = 1000.0
# Far beyond that, the barrier on all rows together pulls as hard as this share of one event.
_BARRIER_EVENTS = 0.25
# A row with next to no curvature gets the weight that keeps its working residual below this.
_LARGEST_RESIDUAL = 1e3
# The slope of the log weights is a central difference over this step in the spline.
_STEP = 1e-4


class Barrier(NamedTuple):
    """The limits on the spline beyond which a row at an end of the range of y is pulled back."""

    low: float
    high: float
    event: float
    """The score of the smallest observation that would contradict such a row."""


@dataclass(frozen=True, eq=False)
class ExponentialFamily(Likelihood):
    """The methods take the `values` of one target, and the `fitted` spline at the same rows."""

    shape: float | None = None
    """A further parameter of the variance, if the loss has one, unless it is to be estimated."""

    shape_name: ClassVar[str | None] = None
    """The name of the fitted attribute that holds the shape."""
    first_shape: ClassVar[float | None] = None
    has_dispersion: ClassVar[bool] = True
    """Whether the dispersion can be other than one."""
    is_quasi: ClassVar[bool] = False
    """Whether a dispersion other than one leaves only a quasi-likelihood, and so needs evidence."""

    @abstractmethod
    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        """Return the deviance of each row at unit weight and dispersion."""

    @abstractmethod
    def score(self, values: Array, fitted: Array) -> Array:
        """Return the derivative of minus half the unit deviance."""

    @abstractmethod
    def curvature(self, values: Array, fitted: Array) -> Array:
        """Return the observed information, which is the second derivative of half the deviance.

        It is linear in the values.
        """

    @abstractmethod
    def start(self, values: Array) -> Array:
        """Return a finite guess at the spline, about which the likelihood is first expanded."""

    @abstractmethod
    def n_informative(self, values: Array, fitted: Array) -> float:
        """Count the rows that show the dispersion. One that is all but certain to be 0 does not."""

    @abstractmethod
    def barrier(self, values: Array) -> Barrier:
        """Return the barrier that suits these rows."""

    @abstractmethod
    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        """Return the distribution of new rows at these weights, whose means have a variance.

        `is_counted` says what `are_counts` made of the rows that were fitted.
        """

    def are_counts(self, values: Array) -> bool:
        """Return whether the values of these rows are whole numbers, divided by their weights."""
        return False

    def saturated(self, values: Array) -> Array:
        """Return each row's log likelihood in a perfect fit, plus the log of any positive value."""
        raise NotImplementedError

    @property
    def dispersion(self) -> float:
        return (self.noise_std or 1.0) ** 2

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left to estimate."""
        has_shape = self.shape is not None or self.shape_name is None
        return has_shape and (self.noise_std is not None or not self.has_dispersion)

    @property
    def attributes(self) -> Plain:
        """The fitted attributes that this likelihood adds to an estimator."""
        shape = {self.shape_name: self.shape} if self.shape_name else {}
        return {"dispersion_": self.dispersion, **shape}

    def first(self) -> "ExponentialFamily":
        """Return the likelihood with first guesses at what is to be estimated."""
        return replace(self, noise_std=self.noise_std or 1.0, shape=self.shape or self.first_shape)

    def information(self, fitted: Array) -> Array:
        """Return the expected curvature, which is Fisher's information at unit weight."""
        return self.curvature(self.link.inverse(fitted), fitted)

    def _excess(self, values: Array, fitted: Array) -> tuple[Array, Array]:
        """Return how far each row is beyond the barrier, and the barrier's slope far beyond it."""
        (low, high, event), ends = self.barrier(values), self.link.forward(values)
        below = np.where(ends == -np.inf, np.minimum(fitted - low, 0.0), 0.0)
        above = np.where(ends == np.inf, np.maximum(fitted - high, 0.0), 0.0)
        return below + above, _BARRIER_EVENTS * event / self.weights.sum()

    def deviance(self, values: Array, fitted: Array, items: Array | None = None) -> float:
        excess, slope = self._excess(values, fitted)
        # The barrier is the pseudo-Huber loss, so that one remote row cannot bend the whole fit.
        each = self.unit_deviance(values, fitted) + 2 * slope * (np.hypot(1, excess) - 1)
        return float(self.weights @ each) / self.dispersion

    def working(self, values: Array, fitted: Array, items: Array | None = None) -> Working:
        return self._working(values, fitted, self.curvature(values, fitted))

    def expected_working(self, values: Array, fitted: Array) -> Working:
        """Return the step of Fisher scoring, whose weights do not depend on the noise in y."""
        return self._working(values, fitted, self.information(fitted))

    def _working(self, values: Array, fitted: Array, curvature: Array) -> Working:
        excess, slope = self._excess(values, fitted)
        stiffness = slope / np.hypot(1, excess) * (excess != 0)
        score = self.score(values, fitted) - stiffness * excess
        factors = np.maximum(curvature + stiffness, np.abs(score) / _LARGEST_RESIDUAL)
        return Working(fitted + score / factors, factors)

    def log_weight_slopes(self, values: Array, fitted: Array) -> Array:
        """Return the derivative of the log of each working weight in the spline."""
        after, before = (self.curvature(values, fitted + h) for h in (_STEP, -_STEP))
        return (after - before) / (2 * _STEP) / self.working(values, fitted).weight_factors
