"""Inequality data, which a fit treats as linear constraints."""

import numpy as np
from numpy.typing import ArrayLike

from skspline.inputs._arrays import as_raw_floats
from skspline.utils._typing import Array


class Between:
    """Limits that take the place of a group's values in ``fit_functionals``.

    Use this when the values are known only to lie in an interval. The fit meets the limits exactly,
    whatever its smoothing.

    Parameters
    ----------
    low, high : float or array-like, optional
        Each is one number, or is shaped like the values. None or infinity means no limit.

    See Also
    --------
    Functional : The quantities that can be limited.

    References
    ----------
    M. Villalobos and G. Wahba, Inequality-constrained multivariate smoothing splines with
    application to the estimation of posterior probabilities. *Journal of the American Statistical
    Association* 82, 1987.

    Examples
    --------
    A well that was dry down to a depth of 5 shows that the water lies deeper.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import Between, Value
    >>> wet, dry = (Value([[0], [1], [3]]), [2, 2, 2]), (Value([[2]]), Between(5, None))
    >>> DuchonSpline(smoothing=0).fit_functionals([wet, dry]).predict([[2]]).round(3)
    array([5.])
    """

    def __init__(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        self.low, self.high = _limit(low, "low", -np.inf), _limit(high, "high", np.inf)

    def __repr__(self) -> str:
        low, high = (np.array2string(x, threshold=6) for x in (self.low, self.high))
        return f"Between({low}, {high})"


def _limit(given: ArrayLike | None, name: str, absent: float) -> Array:
    """Return a checked limit as an array, in which the infinity `absent` means no limit."""
    limit = np.array(as_raw_floats(absent if given is None else given, name)[0])
    if (np.isnan(limit) | (limit == -absent)).any():
        raise ValueError(f"{name} of Between must be numbers, with {absent} for no limit.")
    return limit
