"""The display of a function of one feature, with its pointwise confidence band."""

from typing import Any

from numpy.typing import ArrayLike
from scipy import special

from skspline.inputs._arrays import (
    as_floats,
    check_number,
)
from skspline.plot._shared import get_axes, label_axes, predict_on_grid
from skspline.utils._typing import Array


class CurveDisplay:
    """A plot of a function of one feature, with its pointwise confidence band.

    Make one with `from_estimator`.

    Parameters
    ----------
    x, mean, half_width : ndarray of shape (n_points,)
        The curve, and half the height of its band.
    data : pair of ndarray, optional
        Observations to draw.

    Attributes
    ----------
    line_, band_ : matplotlib artists
        The curve and its band.
    ax_ : matplotlib axes
        The axes that were drawn on.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    SurfaceDisplay : The same for a function of two features.
    SmoothingCriterionDisplay : The criterion that chose the smoothing.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.plot import CurveDisplay
    >>> X = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 40)
    >>> display = CurveDisplay.from_estimator(DuchonSpline().fit(X, y), X, y)
    >>> display.mean.shape
    (300,)
    >>> plt.close(display.figure_)
    """

    def __init__(
        self, x: Array, mean: Array, half_width: Array, data: tuple[Array, Array] | None = None
    ) -> None:
        self.x, self.mean, self.half_width, self.data = x, mean, half_width, data

    def plot(self, ax: Any = None, **line_kw: Any) -> "CurveDisplay":
        """Draw on `ax` or on new axes, and return self. `line_kw` goes to ``Axes.plot``."""
        self.ax_ = get_axes(ax)
        self.figure_ = self.ax_.figure
        (self.line_,) = self.ax_.plot(self.x, self.mean, **line_kw)
        low, high = self.mean - self.half_width, self.mean + self.half_width
        self.band_ = self.ax_.fill_between(
            self.x, low, high, color=self.line_.get_color(), alpha=0.25, linewidth=0
        )
        if self.data is not None:
            self.ax_.scatter(*self.data, s=10, color="0.2")
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        level: float = 0.95,
        target: int = 0,
        resolution: int = 300,
        ax: Any = None,
        **line_kw: Any,
    ) -> "CurveDisplay":
        """Draw a fitted spline over the range of X.

        Parameters
        ----------
        estimator : fitted estimator
            A spline, or a pipeline that ends in one.
        X : array-like of shape (n_samples, 1)
            The sites, which set the range that is drawn.
        y : array-like, optional
            Observations to draw at X.
        level : float, default=0.95
            The pointwise coverage of the band, which is for the function without noise.
        target : int, default=0
            The column of y to draw.
        resolution : int, default=300
            The number of points on the curve.
        ax : matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        **line_kw : dict
            Keyword arguments for ``Axes.plot``.

        Returns
        -------
        display : CurveDisplay
            The display, which holds the values and the matplotlib objects.
        """
        sites, (x,), mean, std = predict_on_grid(estimator, X, 1, resolution, True)
        assert std is not None
        quantile = special.ndtri(0.5 + check_number(level, "level", above=0, at_most=0.999999) / 2)
        data = (
            None
            if y is None
            else (sites[:, 0], as_floats(y, "y").reshape(len(sites), -1)[:, target])
        )
        display = cls(x, mean[:, target], quantile * std[:, target], data).plot(ax, **line_kw)
        label_axes(display.ax_, X)
        return display
