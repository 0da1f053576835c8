"""The display of the criterion by which the smoothing is chosen."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skspline.plot._shared import get_axes
from skspline.utils._typing import Array


class SmoothingCriterionDisplay:
    """A plot of the REML, GCV or leave-one-out criterion against the smoothing.

    Make one with `from_estimator`.

    Parameters
    ----------
    smoothing, score : ndarray of shape (n_values,)
        The curve, as from ``smoothing_curve``.
    chosen : float
        The smoothing to mark.
    criterion : str
        The criterion's name.

    Attributes
    ----------
    line_ : matplotlib artist
        The curve.
    ax_ : matplotlib axes
        The axes that were drawn on.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    skspline.DuchonSpline.smoothing_curve : The values that are drawn.
    CurveDisplay : A plot of the fit itself.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.plot import SmoothingCriterionDisplay
    >>> X = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 40)
    >>> display = SmoothingCriterionDisplay.from_estimator(DuchonSpline().fit(X, y))
    >>> display.criterion
    'reml'
    >>> plt.close(display.figure_)
    """

    def __init__(self, smoothing: Array, score: Array, chosen: float, criterion: str) -> None:
        self.smoothing, self.score = smoothing, score
        self.chosen, self.criterion = chosen, criterion

    def plot(self, ax: Any = None, **line_kw: Any) -> "SmoothingCriterionDisplay":
        """Draw on `ax` or on new axes, and return self. `line_kw` goes to ``Axes.plot``."""
        self.ax_ = get_axes(ax)
        self.figure_ = self.ax_.figure
        (self.line_,) = self.ax_.semilogx(self.smoothing, self.score, **line_kw)
        if self.chosen > 0:
            self.ax_.axvline(self.chosen, color="0.3", linestyle="--")
        if self.criterion == "reml":
            self.ax_.set_yscale("symlog", linthresh=10)
            self.ax_.set(ylabel="REML deviance above its minimum", ylim=(-1, None))
        else:
            self.ax_.set(ylabel=f"{self.criterion.upper()} score", yscale="log")
        self.ax_.set_xlabel("smoothing")
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        criterion: str | None = None,
        target: int = 0,
        ax: Any = None,
        **line_kw: Any,
    ) -> "SmoothingCriterionDisplay":
        """Draw the criterion of a fitted spline, and mark its smoothing.

        Parameters
        ----------
        estimator : fitted estimator
            A spline, or a pipeline that ends in one. For an `~skspline.AutoSpline`, the first of
            its ``estimators_`` is drawn.
        criterion : {"reml", "gcv", "loo"}, optional
            The criterion to draw. The default is the estimator's own, or "reml" if its smoothing is
            a number.
        target : int, default=0
            The column of y to draw.
        ax : matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        **line_kw : dict
            Keyword arguments for ``Axes.plot``.

        Returns
        -------
        display : SmoothingCriterionDisplay
            The display, which holds the values and the matplotlib objects.
        """
        spline = estimator[-1] if isinstance(estimator, Pipeline) else estimator
        if hasattr(spline, "kind_"):
            spline, target = spline._for_target(target)
            spline = spline.estimators_[0]
        criterion = criterion or (spline.smoothing if isinstance(spline.smoothing, str) else "reml")
        smoothing, score = spline.smoothing_curve(criterion)
        chosen = float(np.atleast_1d(spline._overall_smoothing)[target])
        return cls(smoothing, score.reshape(len(score), -1)[:, target], chosen, criterion).plot(
            ax, **line_kw
        )
