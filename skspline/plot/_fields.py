"""The displays of scalar and vector fields in the plane, as filled contours and as arrows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.grids._estimator import as_input
from skspline.plot._shared import get_axes, label_axes, predict_on_grid
from skspline.utils._typing import Array


class SurfaceDisplay:
    """A contour plot of a function of two features, beside one of its standard deviation.

    Make one with `from_estimator`.

    Parameters
    ----------
    axes : pair of ndarray
        The coordinates of the grid.
    mean : ndarray of shape (len(axes[0]), len(axes[1]))
        The surface.
    std : ndarray of that shape, optional
        Its standard deviation.
    sites : ndarray of shape (n_samples, 2), optional
        The sites, which are drawn over the standard deviation.

    Attributes
    ----------
    surfaces_, axes_ : list of matplotlib objects
        The filled contours and the axes of each panel.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    CurveDisplay : The same for a function of one feature.
    skspline.predict_grid : The predictions on a grid, without a plot.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> from skspline.plot import SurfaceDisplay
    >>> X = np.random.default_rng(0).random((50, 2))
    >>> spline = DuchonSpline().fit(X, np.sin(3 * X).sum(axis=1))
    >>> display = SurfaceDisplay.from_estimator(spline, X, resolution=30)
    >>> display.mean.shape, len(display.axes_)
    ((30, 30), 2)
    >>> plt.close(display.figure_)
    """

    def __init__(
        self, axes: list[Array], mean: Array, std: Array | None = None, sites: Array | None = None
    ) -> None:
        self.axes, self.mean, self.std, self.sites = axes, mean, std, sites

    def plot(self, ax: Any = None, **contour_kw: Any) -> "SurfaceDisplay":
        """Draw the panels on `ax` or on new axes, and return self.

        `ax` holds one axes for each panel, and `contour_kw` goes to ``Axes.contourf``.
        """
        panels = [("prediction", self.mean, contour_kw)]
        if self.std is not None:
            panels.append(("standard deviation", self.std, {"cmap": "magma"}))
        self.axes_, self.surfaces_ = list(np.ravel(get_axes(ax, len(panels)))), []
        if len(self.axes_) != len(panels):
            raise ValueError("ax must be a pair of axes, or a single one with uncertainty=False.")
        self.figure_ = self.axes_[0].figure
        for panel, (name, values, options) in zip(self.axes_, panels):
            self.surfaces_.append(panel.contourf(*self.axes, values.T, **{"levels": 20, **options}))
            self.figure_.colorbar(self.surfaces_[-1], ax=panel, label=name)
        if self.std is not None and self.sites is not None:
            self.axes_[1].scatter(*self.sites.T, s=2, color="white", linewidth=0)
            self.axes_[1].set(xlim=self.axes[0][[0, -1]], ylim=self.axes[1][[0, -1]])
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        uncertainty: bool = True,
        target: int = 0,
        resolution: int = 120,
        ax: Any = None,
        **contour_kw: Any,
    ) -> "SurfaceDisplay":
        """Draw a fitted spline over the bounding box of X.

        Parameters
        ----------
        estimator : fitted estimator
            A spline, or a pipeline that ends in one.
        X : array-like of shape (n_samples, 2)
            The sites.
        uncertainty : bool, default=True
            Add a panel with the standard deviation.
        target : int, default=0
            The column of y to draw.
        resolution : int, default=120
            The number of grid nodes along each feature.
        ax : matplotlib axes, or a pair of them with `uncertainty`, optional
            The axes to draw on. By default a new figure is made.
        **contour_kw : dict
            Keyword arguments for ``Axes.contourf``, which apply to the prediction.

        Returns
        -------
        display : SurfaceDisplay
            The display, which holds the values and the matplotlib objects.
        """
        sites, axes, mean, std = predict_on_grid(estimator, X, 2, resolution, uncertainty)
        display = cls(
            axes, mean[..., target], None if std is None else std[..., target], sites
        ).plot(ax, **contour_kw)
        for panel in display.axes_:
            label_axes(panel, X)
        return display


class VectorFieldDisplay:
    """A plot of a vector field in the plane, as arrows coloured by speed.

    Make one with `from_estimator`.

    Parameters
    ----------
    axes : pair of ndarray
        The coordinates of the grid.
    field : ndarray of shape (len(axes[0]), len(axes[1]), 2)
        The vectors.

    Attributes
    ----------
    quiver_ : matplotlib artist
        The arrows.
    ax_ : matplotlib axes
        The axes that were drawn on.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    SurfaceDisplay : A plot of one component, with its standard deviation.
    skspline.VectorSpline : A spline for vector fields.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import VectorSpline
    >>> from skspline.plot import VectorFieldDisplay
    >>> X = np.random.default_rng(0).random((50, 2))
    >>> spline = VectorSpline().fit(X, np.sin(3 * X[:, ::-1]))
    >>> display = VectorFieldDisplay.from_estimator(spline, X, part="divergence_free")
    >>> display.field.shape
    (24, 24, 2)
    >>> plt.close(display.figure_)
    """

    def __init__(self, axes: list[Array], field: Array) -> None:
        self.axes, self.field = axes, field

    def plot(self, ax: Any = None, **quiver_kw: Any) -> "VectorFieldDisplay":
        """Draw on `ax` or on new axes, and return self. `quiver_kw` goes to ``Axes.quiver``."""
        self.ax_ = get_axes(ax)
        self.figure_, (u, v) = self.ax_.figure, self.field.T
        self.quiver_ = self.ax_.quiver(
            *self.axes, u, v, np.hypot(u, v), **{"pivot": "mid", "angles": "xy", **quiver_kw}
        )
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        part: str | None = None,
        resolution: int = 24,
        ax: Any = None,
        **quiver_kw: Any,
    ) -> "VectorFieldDisplay":
        """Draw a fitted field over the bounding box of X.

        Parameters
        ----------
        estimator : fitted estimator
            A model with two features and two output columns.
        X : array-like of shape (n_samples, 2)
            The sites, which set the range that is drawn.
        part : {"curl_free", "divergence_free"}, optional
            Draw one Helmholtz part instead of the whole field.
        resolution : int, default=24
            The number of arrows along each feature.
        ax : matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        **quiver_kw : dict
            Keyword arguments for ``Axes.quiver``.

        Returns
        -------
        display : VectorFieldDisplay
            The display, which holds the values and the matplotlib objects.
        """
        _, axes, field, _ = predict_on_grid(estimator, X, 2, resolution, False)
        parts = ("curl_free", "divergence_free")
        if field.shape[2] != 2 or part not in (None, *parts):
            raise ValueError(
                f"The estimator must predict two columns, and part be None or in {parts}."
            )
        if part:
            nodes = [column.ravel() for column in np.meshgrid(*axes, indexing="ij")]
            both = estimator.helmholtz(as_input(estimator, nodes))
            field = both[parts.index(part)].reshape(field.shape)
        display = cls(axes, field).plot(ax, **quiver_kw)
        label_axes(display.ax_, X)
        return display
