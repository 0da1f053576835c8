"""Inequality data."""

import numpy as np
from numpy.typing import ArrayLike

from skspline.inputs._arrays import as_raw_floats
from skspline.utils._typing import Array


class Between:
    """Stands for the values of a group in ``fit_functionals``, if only limits on them are known.

    The fit meets the limits exactly, whatever its smoothing.

    Parameters
    ----------
    low, high : float or array-like, optional
        One number, or shaped like the values. None or an infinite entry is no limit.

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
    limit = np.array(as_raw_floats(absent if given is None else given, name)[0])
    if (np.isnan(limit) | (limit == -absent)).any():
        raise ValueError(f"{name} of Between must be numbers, with {absent} for no limit.")
    return limit
