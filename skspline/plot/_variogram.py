"""The display of the empirical variogram beside the model's, direction by direction."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from skspline.inputs._arrays import (
    as_floats,
    as_points,
    check_number,
    column_names,
)
from skspline.plot._empirical import variogram
from skspline.plot._shared import get_axes, read_sites
from skspline.utils._typing import Array


class VariogramDisplay:
    """A plot of the empirical variogram beside the one that the fitted model expects.

    Make one with `from_estimator`.

    Parameters
    ----------
    lags, empirical, model : ndarray of shape (n_directions, n_bins)
        The mean distance of the pairs in each bin, half their mean squared difference, and
        what the model expects of that. They are NaN for a bin of fewer than five pairs.
    labels : list of str
        The names of the directions.

    Attributes
    ----------
    lines_, markers_ : list of matplotlib artists
        The model's curve and the empirical points for each direction.
    ax_ : matplotlib axes
        The axes that were drawn on.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    skspline.AutoSpline : A spline that learns its variogram and anisotropy.

    References
    ----------
    G. Matheron, Principles of geostatistics. *Economic Geology* 58, 1246-1266, 1963.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.plot import VariogramDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((100, 2))
    >>> y = np.sin(6 * X[:, 0]) + rng.normal(0, 0.1, 100)
    >>> display = VariogramDisplay.from_estimator(DuchonSpline().fit(X, y), X, y)
    >>> display.labels
    ['0°', '45°', '90°', '135°']
    >>> plt.close(display.figure_)
    """

    def __init__(self, lags: Array, empirical: Array, model: Array, labels: list[str]) -> None:
        self.lags, self.empirical, self.model, self.labels = lags, empirical, model, labels

    def plot(self, ax: Any = None, **line_kw: Any) -> "VariogramDisplay":
        """Draw on `ax` or on new axes, and return self. `line_kw` styles the model's curves."""
        self.ax_, self.lines_, self.markers_ = get_axes(ax), [], []
        self.figure_ = self.ax_.figure
        for lags, empirical, model, label in zip(
            self.lags, self.empirical, self.model, self.labels
        ):
            seen = ~np.isnan(lags)
            self.lines_ += self.ax_.plot(lags[seen], model[seen], **{"label": label, **line_kw})
            color = self.lines_[-1].get_color()
            self.markers_ += self.ax_.plot(
                lags[seen], empirical[seen], "o", color=color, markersize=4
            )
        self.ax_.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
        self.ax_.legend(title="dots: data; lines: model")
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        directions: ArrayLike | str | None = None,
        n_bins: int = 15,
        max_lag: float | None = None,
        target: int = 0,
        ax: Any = None,
        **line_kw: Any,
    ) -> "VariogramDisplay":
        """Draw the variogram of y about its trend, from the pairs among 1,500 random rows.

        The model's variogram includes the noise at unit weight. At long distances, a single
        realisation of a field can stray far from what even the true model expects.

        Parameters
        ----------
        estimator : fitted estimator
            A spline, or a pipeline that ends in one.
        X : array-like of shape (n_samples, n_features)
            The sites. On a sphere, distances are arcs and directions are (east, north).
        y : array-like of shape (n_samples,) or (n_samples, n_columns)
            The values.
        directions : array-like of shape (n_directions, n_features) or "all", optional
            A pair counts within 22.5 degrees of a direction. The default is every 45 degrees
            for two features, each feature for three, and otherwise "all": all pairs together.
        n_bins : int, default=15
            The number of bins of distance.
        max_lag : float, optional
            The longest distance. The default is half the longest in each direction.
        target : int, default=0
            The column of y to draw.
        ax : matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        **line_kw : dict
            Keyword arguments for ``Axes.plot``, which apply to the model's curves.

        Returns
        -------
        display : VariogramDisplay
            The display, which holds the values and the matplotlib objects.
        """
        sites, values = read_sites(estimator, X), as_floats(y, "y")
        if len(values) != len(sites):
            raise ValueError(f"X has {len(sites)} rows, but y has {len(values)}.")
        vectors, labels = _directions(directions, sites.shape[1], column_names(X))
        n_bins = int(check_number(n_bins, "n_bins", at_least=1, whole=True))
        if max_lag is not None:
            check_number(max_lag, "max_lag", above=0)
        column = values.reshape(len(sites), -1)[:, target]
        found = variogram(estimator, X, sites, column, target, vectors, n_bins, max_lag)
        return cls(*found, labels).plot(ax, **line_kw)


def _directions(given: Any, dim: int, names: list[str]) -> tuple[Array | None, list[str]]:
    """Return the direction vectors, or None for all directions together, and their labels."""
    if given is None and dim == 2:
        angles = np.arange(0, 180, 45)
        return np.c_[special.cosdg(angles), special.sindg(angles)], [f"{a}°" for a in angles]
    if given is None and dim == 3:
        return np.eye(3), names or [f"x{i}" for i in range(3)]
    if given is None or (isinstance(given, str) and given == "all"):
        return None, ["all directions"]
    vectors = as_points(given, "directions")
    if vectors.shape[1] != dim or not vectors.any(axis=1).all():
        raise ValueError(f"directions must be non-zero vectors of {dim} features.")
    return vectors, [f"({', '.join(f'{x:.2g}' for x in vector)})" for vector in vectors]
