"""The display of how often observations fall below their predicted quantiles."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from skspline.grids._estimator import distribution_at, observed
from skspline.inputs._arrays import check_number
from skspline.plot._shared import get_axes
from skspline.utils._typing import Array

_LEVELS = np.linspace(0, 1, 101)


class CoverageDisplay:
    """A plot of the share of observations below each predicted quantile, against its level.

    Calibrated distributions follow the diagonal. A curve that is flatter than it in the middle
    means that they are too narrow. Rows are grouped by their predictions, since intervals often
    hold on average while they fail for small or large values. Make one with `from_estimator`.

    Parameters
    ----------
    levels : ndarray of shape (n_levels,)
        The levels of the quantiles.
    coverage : ndarray of shape (n_groups, n_levels)
        The share of each group's observations below them.
    edges : ndarray of shape (n_groups + 1,)
        The predictions at which the groups begin and end.
    n_rows : int
        The number of rows in a group, which sets the band that chance alone fills.

    Attributes
    ----------
    lines_ : list of matplotlib lines
        The curve of each group.
    band_ : matplotlib artist
        The band that holds 95% of the points of a calibrated curve.
    ax_ : matplotlib axes
        The axes that were drawn on.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    skspline.metrics.neg_crps_scorer : One score for calibration and sharpness together.
    sklearn.calibration.CalibrationDisplay : The same for a classifier.

    References
    ----------
    C. Czado, T. Gneiting and L. Held, Predictive model assessment for count data. *Biometrics* 65,
    1254-1261, 2009.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.plot import CoverageDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((2000, 1))
    >>> y = rng.normal(np.sin(6 * X[:, 0]), 0.2)
    >>> spline = DuchonSpline().fit(X[:500], y[:500])
    >>> display = CoverageDisplay.from_estimator(spline, X[500:], y[500:])
    >>> display.coverage[:, 90].round(1)
    array([0.9, 0.9, 0.9])
    >>> plt.close(display.figure_)
    """

    def __init__(self, levels: Array, coverage: Array, edges: Array, n_rows: int) -> None:
        self.levels, self.coverage, self.edges, self.n_rows = levels, coverage, edges, n_rows

    def plot(self, ax: Any = None, **line_kw: Any) -> "CoverageDisplay":
        """Draw on `ax` or on new axes, and return self. `line_kw` goes to ``Axes.plot``."""
        self.ax_ = get_axes(ax)
        self.figure_ = self.ax_.figure
        band = np.array(stats.binom.interval(0.95, self.n_rows, self.levels)) / self.n_rows
        self.band_ = self.ax_.fill_between(self.levels, *band, color="0.85", linewidth=0)
        self.lines_ = []
        for own, low, high in zip(self.coverage, self.edges, self.edges[1:]):
            style = {"label": f"{low:.3g} to {high:.3g}", **line_kw}
            self.lines_ += self.ax_.plot(self.levels, own, **style)
        self.ax_.set(xlabel="Level of the quantile", ylabel="Share of observations below it")
        self.ax_.legend(title="Prediction")
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        n_groups: int = 3,
        target: int = 0,
        ax: Any = None,
        **line_kw: Any,
    ) -> "CoverageDisplay":
        """Draw the calibration of a fitted regressor.

        Parameters
        ----------
        estimator : fitted estimator
            A spline, or a pipeline or search that ends in one.
        X : array-like of shape (n_samples, n_features)
            Rows that it was not fitted to.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their observations. A count, or a value on a bound, is spread evenly over the levels
            whose quantile it is.
        sample_weight : array-like of shape (n_samples,), optional
            The precision or the exposure of each row, as in a fit. Zero leaves a row out.
        n_groups : int, default=3
            The number of equal groups into which the predictions divide the rows.
        target : int, default=0
            The column of y to draw.
        ax : matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        **line_kw : dict
            Keyword arguments for ``Axes.plot``.

        Returns
        -------
        display : CoverageDisplay
            The display, which holds the values and the matplotlib objects.
        """
        values, weights = observed(y, sample_weight)
        used = weights > 0
        count = int(check_number(n_groups, "n_groups", at_least=1, at_most=used.sum(), whole=True))
        found = distribution_at(estimator, X, np.where(used, weights, 1.0))
        values = found._conformed(values)
        mean, low, high = (
            own.reshape(len(used), -1)[used, target]
            for own in (found.mean(), found._below(values), found.cdf(values))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ramps = ((_LEVELS - low[:, None]) / (high - low)[:, None]).clip(0, 1)
        below = np.where((high > low)[:, None], ramps, high[:, None] <= _LEVELS)
        groups = np.array_split(np.argsort(mean, kind="stable"), count)
        coverage = np.array([below[rows].mean(axis=0) for rows in groups])
        edges = np.r_[[mean[rows[0]] for rows in groups], mean.max()]
        return cls(_LEVELS.copy(), coverage, edges, len(groups[-1])).plot(ax, **line_kw)
