"""Warnings and errors issued by skspline."""

__all__ = [
    "AccuracyWarning",
    "ScaleWarning",
    "SplineWarning",
    "TooLargeError",
    "UndeterminedTrendWarning",
]


class SplineWarning(UserWarning):
    """The base class of skspline's own warnings.

    See Also
    --------
    AccuracyWarning : A result is less accurate than usual.
    ScaleWarning : The units of the data suit the model badly.
    UndeterminedTrendWarning : The data do not determine the whole trend.

    Examples
    --------
    One filter turns all of them into errors.

    >>> import warnings
    >>> from skspline import DuchonSpline
    >>> from skspline.exceptions import SplineWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SplineWarning)
    ...     try:
    ...         DuchonSpline().fit([[0, 0], [1, 1], [2, 2], [3, 3]], [0, 1, 4, 9])
    ...     except SplineWarning as warning:
    ...         print(type(warning).__name__)
    UndeterminedTrendWarning
    """


class AccuracyWarning(SplineWarning):
    """A warning that a result is less accurate than usual.

    The message says by how much, and why.

    See Also
    --------
    SplineWarning : The base class of skspline's warnings.

    Examples
    --------
    Two sites are so close that rounding spoils the interpolant.

    >>> import warnings
    >>> from skspline import KernelSpline
    >>> from skspline.kernels import Gaussian
    >>> X, y = [[0.0], [1e-6], [1.0]], [0, 1, 0]
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     spline = KernelSpline(Gaussian(), length_scale=1, smoothing=0).fit(X, y)
    >>> caught[0].category.__name__
    'AccuracyWarning'
    """


class ScaleWarning(SplineWarning):
    """A warning that the units of the data suit the model badly.

    See Also
    --------
    SplineWarning : The base class of skspline's warnings.

    Examples
    --------
    One feature has such a wide range that distances all but ignore the other.

    >>> import warnings
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> X = np.random.default_rng(0).random((20, 2)) * [1, 1e5]
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     spline = DuchonSpline().fit(X, X[:, 0])
    >>> caught[0].category.__name__
    'ScaleWarning'
    """


class UndeterminedTrendWarning(SplineWarning):
    """A warning that the data do not determine the whole unpenalised trend.

    The fit keeps the part of the trend that they do determine.

    See Also
    --------
    SplineWarning : The base class of skspline's warnings.

    Examples
    --------
    Sites on a line say nothing about the slope across it.

    >>> import warnings
    >>> from skspline import DuchonSpline
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     spline = DuchonSpline().fit([[0, 0], [1, 1], [2, 2], [3, 3]], [0, 1, 4, 9])
    >>> caught[0].category.__name__
    'UndeterminedTrendWarning'
    """


class TooLargeError(MemoryError, ValueError):
    """The error for a computation that is refused because it would not fit in memory.

    It is raised before the memory is allocated, and its message suggests a remedy.

    Examples
    --------
    >>> from skspline import DuchonSpline, predict_grid
    >>> from skspline.exceptions import TooLargeError
    >>> spline = DuchonSpline().fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> try:
    ...     predict_grid(spline, shape=1_000_000)
    ... except TooLargeError as error:
    ...     print(error)  # doctest: +ELLIPSIS
    A grid of 1,000,000,000,000 nodes needs ... Use chunks="auto", or fewer nodes.
    """
