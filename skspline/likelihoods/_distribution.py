"""The distribution of new observations, with the methods of SciPy's frozen distributions.

A subclass describes the observations without any bounds. This base class then censors them: what
would fall beyond a bound falls on it. Moments that have no closed form are integrals of the
quantile function, taken by the trapezoidal rule in the normal score of the level.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from skspline.utils._tolerances import EPS
from skspline.utils._typing import Array

# With this step, the kink at a bound costs a mean about 1e-4 of the standard deviation.
_SCORES = np.linspace(-6, 6, 193)
LEVELS = special.ndtr(_SCORES)
LEVEL_WEIGHTS = special.softmax(-(_SCORES**2) / 2)


def as_levels(levels: ArrayLike, name: str) -> Array:
    """Convert probabilities to floats, and raise unless they lie from 0 to 1."""
    out = np.asarray(levels, dtype=float)
    if not ((out >= 0) & (out <= 1)).all():
        raise ValueError(f"{name} must lie from 0 to 1, as 0.9 does for 90%; got {levels!r}.")
    return out


def as_quantiles(quantiles: ArrayLike) -> Array:
    """Convert the argument `quantiles` to a vector of levels."""
    levels = np.atleast_1d(as_levels(quantiles, "quantiles"))
    if levels.ndim > 1 or not levels.size:
        raise ValueError(f"quantiles must be a list of one or more levels; got {quantiles!r}.")
    return levels


class PredictiveDistribution(ABC):
    """The distributions of new observations, one for each entry of a prediction.

    A regressor's ``predict_distribution`` makes one. Arguments are broadcast against `shape` as in
    SciPy, so that a number gives a result for each row. See :doc:`/distributions`.

    Attributes
    ----------
    shape : tuple of int
        The shape of the prediction.
    is_discrete : bool
        Whether the observations are counts. They then have `pmf` and `logpmf`, in place of `pdf`
        and `logpdf`.

    See Also
    --------
    skspline.metrics.neg_crps_scorer : Score these distributions in a search.
    skspline.plot.CoverageDisplay : Draw how well they are calibrated.

    References
    ----------
    T. Gneiting and A. E. Raftery, Strictly proper scoring rules, prediction, and estimation.
    *Journal of the American Statistical Association* 102, 359-378, 2007.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> X = np.linspace(0, 1, 300)[:, None]
    >>> counts = np.random.default_rng(0).poisson(np.exp(1 + 2 * X[:, 0]))
    >>> found = DuchonSpline(loss="poisson").fit(X, counts).predict_distribution([[0.1], [0.9]])
    >>> found.interval(0.9)
    (array([ 1., 10.]), array([ 7., 24.]))
    """

    is_discrete = False
    shape: tuple[int, ...]
    _bounds: tuple[Any, Any] | None = None

    @abstractmethod
    def _ppf(self, q: Any) -> Array: ...

    @abstractmethod
    def _cdf(self, y: Array) -> Array: ...

    @abstractmethod
    def _sf(self, y: Array) -> Array: ...

    @abstractmethod
    def _log_density(self, y: Array) -> Array: ...

    @abstractmethod
    def _moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, without the bounds."""

    def _censored(self, low: Any, high: Any) -> "PredictiveDistribution":
        out = copy.copy(self)
        out._bounds = (low, high) if np.isfinite([*np.broadcast_arrays(low, high)]).any() else None
        return out

    def _clipped(self, values: Array) -> Array:
        return values.clip(*self._bounds) if self._bounds else values

    def _expectation(self, function: Callable[[float, Array], Array]) -> Any:
        """Integrate a function of the level and of its quantile, as it is without the bounds."""
        return sum(w * function(q, self._ppf(q)) for q, w in zip(LEVELS, LEVEL_WEIGHTS))

    def _at(self, y: ArrayLike, inside: Callable[[Array], Array], below: float) -> Array:
        """Return the cdf or the survival function, which is `below` under the lower bound."""
        values = np.asarray(y, dtype=float)
        with np.errstate(all="ignore"):
            out = inside(values).clip(0, 1)
        if self._bounds:
            out = np.where(values >= self._bounds[1], 1 - below, out)
            out = np.where(values < self._bounds[0], below, out)
        return out

    def _log_likelihood(self, y: ArrayLike) -> Array:
        values = np.asarray(y, dtype=float)
        with np.errstate(all="ignore"):
            out = self._log_density(values)
            if self._bounds:
                low, high = self._bounds
                top = self._sf(values) + (np.exp(out) if self.is_discrete else 0.0)
                out = np.where(values == high, np.log(top), out)
                out = np.where(values == low, np.log(self._cdf(values)), out)
                out = np.where((values < low) | (values > high), -np.inf, out)
        return out

    def mean(self) -> Array:
        """Return the mean."""
        mean = self._moments()[0].copy()
        if self._bounds:
            mean = self._clipped(mean + self._expectation(lambda _, y: self._clipped(y) - y))
        return mean

    def var(self) -> Array:
        """Return the variance, which includes both the noise and the error of the function."""
        free, variance = self._moments()
        if not self._bounds:
            return variance.copy()
        mean = self.mean()
        change = self._expectation(lambda _, y: (self._clipped(y) - mean) ** 2 - (y - free) ** 2)
        return np.maximum(variance + change, 0.0)

    def std(self) -> Array:
        """Return the standard deviation, which is the root of `var`."""
        return np.sqrt(self.var())

    def median(self) -> Array:
        """Return the median."""
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Array:
        """Return the quantiles.

        Parameters
        ----------
        q : array-like
            The levels, from 0 to 1.

        Returns
        -------
        ndarray
        """
        with np.errstate(all="ignore"):
            return self._clipped(self._ppf(as_levels(q, "q")))

    def _quantiles(self, levels: Array) -> Array:
        """Return the quantiles at some levels, along a last axis."""
        return np.moveaxis(self.ppf(levels.reshape(-1, *[1] * len(self.shape))), 0, -1)

    def cdf(self, y: ArrayLike) -> Array:
        """Return the probability of observing at most y.

        Parameters
        ----------
        y : array-like
            The values.

        Returns
        -------
        ndarray
        """
        return self._at(y, self._cdf, 0.0)

    def sf(self, y: ArrayLike) -> Array:
        """Return the probability of observing more than y.

        Parameters
        ----------
        y : array-like
            The values.

        Returns
        -------
        ndarray
        """
        return self._at(y, self._sf, 1.0)

    def _below(self, y: Array) -> Array:
        """Return the probability of observing less than y."""
        if self.is_discrete:
            return np.maximum(self.cdf(y) - self.pmf(y), 0.0)
        return self.cdf(np.nextafter(y, -np.inf))

    def _conformed(self, y: Array) -> Array:
        """Return observations in the shape of the prediction, which a lone column may lack."""
        if (len(y), y.size) != (self.shape[0], np.prod(self.shape)):
            raise ValueError(f"y has shape {y.shape}, but the predictions have {self.shape}.")
        return y.reshape(self.shape)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of the interval that leaves an equal probability on either side.

        Parameters
        ----------
        confidence : array-like
            The probability within it. An interval of counts holds at least that much.

        Returns
        -------
        low, high : ndarray
        """
        inside = as_levels(confidence, "confidence")
        return self.ppf((1 - inside) / 2), self.ppf((1 + inside) / 2)

    @available_if(lambda self: not self.is_discrete)
    def logpdf(self, y: ArrayLike) -> Array:
        """Return the log density, or the log probability of a value that has one, as a bound may.

        Parameters
        ----------
        y : array-like
            The values.

        Returns
        -------
        ndarray
        """
        return self._log_likelihood(y)

    @available_if(lambda self: not self.is_discrete)
    def pdf(self, y: ArrayLike) -> Array:
        """Return the exponential of `logpdf`.

        Parameters
        ----------
        y : array-like
            The values.

        Returns
        -------
        ndarray
        """
        return np.exp(self._log_likelihood(y))

    @available_if(lambda self: self.is_discrete)
    def logpmf(self, y: ArrayLike) -> Array:
        """Return the log probability of a count.

        Parameters
        ----------
        y : array-like
            The counts, each divided by its row's weight, as y is in a fit.

        Returns
        -------
        ndarray
        """
        return self._log_likelihood(y)

    @available_if(lambda self: self.is_discrete)
    def pmf(self, y: ArrayLike) -> Array:
        """Return the exponential of `logpmf`.

        Parameters
        ----------
        y : array-like
            The counts, each divided by its row's weight.

        Returns
        -------
        ndarray
        """
        return np.exp(self._log_likelihood(y))

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Any = None) -> Array:
        """Draw observations. Rows are independent; an estimator's ``sample_y`` draws functions.

        Parameters
        ----------
        size : int or tuple of int, optional
            The shape of the result. If it does not end with `shape`, that is appended, so that
            ``size=100`` gives a hundred draws of each row. The default is one of each.
        random_state : int, Generator, RandomState instance or None, default=None
            The seed of the draws.

        Returns
        -------
        ndarray
        """
        shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if shape[-len(self.shape) :] != self.shape:
            shape += self.shape
        is_modern = isinstance(random_state, np.random.Generator)
        rng = random_state if is_modern else check_random_state(random_state)
        return self.ppf(rng.random(shape).clip(EPS, 1 - EPS))

    def crps(self, y: ArrayLike) -> Array:
        """Return the continuous ranked probability score of each observation. Lower is better.

        It is twice the pinball loss, averaged over all levels, and has the units of y.

        Parameters
        ----------
        y : array-like
            The observations.

        Returns
        -------
        ndarray
        """
        values = np.asarray(y, dtype=float)

        def pinball(level: float, free: Array) -> Array:
            errors = values - self._clipped(free)
            return errors * (level - (errors < 0))

        return 2 * self._expectation(pinball)

    def __repr__(self) -> str:
        return f"<PredictiveDistribution of shape {self.shape}>"


class ByColumn(PredictiveDistribution):
    """The distributions of several targets, side by side along a last axis."""

    def __init__(self, columns: Sequence[PredictiveDistribution]) -> None:
        self._columns, self.shape = columns, (*columns[0].shape, len(columns))
        self.is_discrete = all(column.is_discrete for column in columns)

    def _each(self, method: str, argument: Any) -> Array:
        own = np.broadcast_to(argument, (*np.shape(argument)[:-1], self.shape[-1]))
        each = [getattr(column, method)(own[..., j]) for j, column in enumerate(self._columns)]
        return np.stack(each, axis=-1)

    def _ppf(self, q: Any) -> Array:
        return self._each("ppf", q)

    def _cdf(self, y: Array) -> Array:
        return self._each("cdf", y)

    def _sf(self, y: Array) -> Array:
        return self._each("sf", y)

    def _log_density(self, y: Array) -> Array:
        return self._each("_log_likelihood", y)

    def _below(self, y: Array) -> Array:
        return self._each("_below", y)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = np.stack([(own.mean(), own.var()) for own in self._columns], axis=-1)
        return mean, variance
