"""The likelihood: how the observed values scatter about the function.

A fit minimises `deviance(f) + smoothing |f|^2 / noise_std^2`. Solvers only ever minimise weighted
sums of squares, so a likelihood says which sum of squares stands for it near a given fit. That is
the working response and the working weights of McCullagh and Nelder (1989, section 2.5).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from skspline.likelihoods._links import IDENTITY, Link
from skspline.utils._typing import Array


class Working(NamedTuple):
    """The weighted least squares problem that approximates a likelihood near some fit."""

    response: Array
    weight_factors: Array
    """The working weight of each row over its given weight."""


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The noise, the weights and the loss of some rows. Each subclass is one loss.

    The methods take the `values` of one target, the `fitted` function at the same rows, and the
    number of the item that each row belongs to.
    """

    weights: Array = field(default_factory=lambda: np.zeros(0))
    """The precision of each row. It is empty until there are rows in memory."""
    noise_std: float | None = None
    """The standard deviation of the noise at unit weight, unless that is to be estimated."""
    outlier_width: float | None = None
    """The width of the widest patch of rows that a robust loss takes for outliers."""
    scales: Array | float = 1.0
    """The scale against which a robust loss measures each residual, over the row's noise."""

    loss: ClassVar[str]
    """The value of the estimators' parameter of that name."""
    is_quadratic: ClassVar[bool] = False
    """Whether it is a sum of squares already, so that one solve minimises it."""
    is_robust: ClassVar[bool] = False
    """Whether it discounts outliers. Its working problem then lies above it, so no step fails."""
    is_convex: ClassVar[bool] = True
    link: ClassVar[Link] = IDENTITY

    @property
    def has_link(self) -> bool:
        """Whether the spline is a function of the mean, and not the mean itself."""
        return self.link is not IDENTITY

    def check_values(self, values: Array, weights: Array) -> None:  # noqa: B027
        """Raise if the user's values, with a column for each target, are impossible."""

    def for_rows(self, X: Array, values: Array, weights: Array) -> "Likelihood":
        """Return the likelihood, with anything fixed that these merged rows could not show."""
        return self

    def with_weights(self, weights: Array) -> "Likelihood":
        return replace(self, weights=weights)

    def with_noise(self, noise_std: float | None) -> "Likelihood":
        return replace(self, noise_std=noise_std)

    @abstractmethod
    def deviance(self, values: Array, fitted: Array, items: Array) -> float:
        """Return -2 log likelihood, less its value for a perfect fit. The noise must be known."""

    @abstractmethod
    def working(self, values: Array, fitted: Array, items: Array) -> Working:
        """Return the sum of squares that has the slope of the deviance at `fitted`."""


def item_norms(residuals: Array, items: Array) -> Array:
    """Return, for each row, the root mean square over its item, which no rotation changes."""
    return np.sqrt(np.bincount(items, residuals**2) / np.bincount(items))[items]
