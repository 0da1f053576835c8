"""Displays of fitted splines. They need matplotlib, which the extra ``plot`` installs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.pipeline import Pipeline

from skspline.grids._estimator import as_input
from skspline.grids._evaluation import evaluate
from skspline.grids._masks import Masks
from skspline.grids._nodes import Grid, counted_axes
from skspline.grids._sites import TrainingSites
from skspline.inputs._arrays import (
    as_floats,
    as_points,
    check_column_order,
    check_number,
    column_names,
)
from skspline.plot._empirical import variogram
from skspline.utils._typing import Array

__all__ = [
    "CurveDisplay",
    "SmoothingCriterionDisplay",
    "SurfaceDisplay",
    "VariogramDisplay",
    "VectorFieldDisplay",
]


def _axes(ax: Any, count: int = 1) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Displays need matplotlib: install it, or the extra "plot".') from error
    return pyplot.subplots(1, count, figsize=(6 * count, 4.5), layout="constrained")[1]


def _sites(estimator: Any, X: ArrayLike) -> Array:
    check_column_order(column_names(X), getattr(estimator, "feature_names_in_", []))
    return as_points(X, "X")


def _on_grid(
    estimator: Any, X: ArrayLike, dim: int, resolution: int, return_std: bool
) -> tuple[Array, list[Array], Array, Array | None]:
    """The sites, the axes of a grid over them, and predictions with a last axis of columns."""
    sites = _sites(estimator, X)
    if sites.shape[1] != dim:
        raise ValueError(f"This display needs {dim} feature(s), but X has {sites.shape[1]}.")
    axes = counted_axes(np.column_stack([sites.min(axis=0), sites.max(axis=0)]), resolution)
    grid = Grid.regular(axes, ["x", "y"][:dim])
    results = evaluate(estimator, grid, Masks(), TrainingSites(estimator), return_std)
    results = results.reshape(*grid.shape, -1, 1 + return_std)
    return sites, axes, results[..., 0], results[..., 1] if return_std else None


def _label(ax: Any, X: ArrayLike) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel"), column_names(X))))


class CurveDisplay:
    """A function of one feature, with its band. Make one with `from_estimator`.

    Parameters
    ----------
    x, mean, half_width : ndarray of shape (n_points,)
        The curve, and half the height of its band.
    data : pair of ndarray, optional
        Observations to draw.

    Attributes
    ----------
    line_, band_, ax_, figure_ : matplotlib objects
    """

    def __init__(
        self, x: Array, mean: Array, half_width: Array, data: tuple[Array, Array] | None = None
    ) -> None:
        self.x, self.mean, self.half_width, self.data = x, mean, half_width, data

    def plot(self, ax: Any = None, **line_kw: Any) -> "CurveDisplay":
        """Draw on `ax`, or on new axes; `line_kw` go to ``Axes.plot``."""
        self.ax_ = _axes(ax)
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
            Sets the range.
        y : array-like, optional
            Observations to draw at X.
        level : float, default=0.95
            The pointwise coverage of the band, which is for the function without noise.
        target : int, default=0
            Which column of y.
        resolution : int, default=300
            The number of points on the curve.
        ax : matplotlib axes, optional
            Where to draw.
        **line_kw : dict
            Passed to ``Axes.plot``.
        """
        sites, (x,), mean, std = _on_grid(estimator, X, 1, resolution, True)
        assert std is not None
        quantile = special.ndtri(0.5 + check_number(level, "level", above=0, at_most=0.999999) / 2)
        data = (
            None
            if y is None
            else (sites[:, 0], as_floats(y, "y").reshape(len(sites), -1)[:, target])
        )
        display = cls(x, mean[:, target], quantile * std[:, target], data).plot(ax, **line_kw)
        _label(display.ax_, X)
        return display


class SurfaceDisplay:
    """A function of two features beside its uncertainty. Make one with `from_estimator`.

    Parameters
    ----------
    axes : pair of ndarray
        The coordinates of the grid.
    mean : ndarray of shape (len(axes[0]), len(axes[1]))
        The surface.
    std : ndarray of that shape, optional
        Its standard deviation.
    sites : ndarray of shape (n_samples, 2), optional
        Drawn over the standard deviation.

    Attributes
    ----------
    surfaces_, axes_ : list of matplotlib objects, one per panel
    figure_ : matplotlib figure
    """

    def __init__(
        self, axes: list[Array], mean: Array, std: Array | None = None, sites: Array | None = None
    ) -> None:
        self.axes, self.mean, self.std, self.sites = axes, mean, std, sites

    def plot(self, ax: Any = None, **contour_kw: Any) -> "SurfaceDisplay":
        """Draw on one axes per panel, or on new ones; `contour_kw` go to ``contourf``."""
        panels = [("prediction", self.mean, contour_kw)]
        if self.std is not None:
            panels.append(("standard deviation", self.std, {"cmap": "magma"}))
        self.axes_, self.surfaces_ = list(np.ravel(_axes(ax, len(panels)))), []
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
            Which column of y.
        resolution : int, default=120
            Grid nodes along each feature.
        ax : matplotlib axes, or a pair of them with `uncertainty`, optional
            Where to draw.
        **contour_kw : dict
            Passed to ``Axes.contourf`` for the prediction.
        """
        sites, axes, mean, std = _on_grid(estimator, X, 2, resolution, uncertainty)
        display = cls(
            axes, mean[..., target], None if std is None else std[..., target], sites
        ).plot(ax, **contour_kw)
        for panel in display.axes_:
            _label(panel, X)
        return display


class VectorFieldDisplay:
    """A planar vector field, as arrows coloured by speed. Make one with `from_estimator`.

    Parameters
    ----------
    axes : pair of ndarray
        The coordinates of the grid.
    field : ndarray of shape (len(axes[0]), len(axes[1]), 2)
        The vectors.

    Attributes
    ----------
    quiver_, ax_, figure_ : matplotlib objects
    """

    def __init__(self, axes: list[Array], field: Array) -> None:
        self.axes, self.field = axes, field

    def plot(self, ax: Any = None, **quiver_kw: Any) -> "VectorFieldDisplay":
        """Draw on `ax`, or on new axes; `quiver_kw` go to ``Axes.quiver``."""
        self.ax_ = _axes(ax)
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
            With two features and two output columns.
        X : array-like of shape (n_samples, 2)
            Sets the range.
        part : {"curl_free", "divergence_free"}, optional
            Draw one Helmholtz part instead of the whole field.
        resolution : int, default=24
            Arrows along each feature.
        ax : matplotlib axes, optional
            Where to draw.
        **quiver_kw : dict
            Passed to ``Axes.quiver``.
        """
        _, axes, field, _ = _on_grid(estimator, X, 2, resolution, False)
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
        _label(display.ax_, X)
        return display


class SmoothingCriterionDisplay:
    """A criterion against the smoothing. Make one with `from_estimator`.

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
    line_, ax_, figure_ : matplotlib objects
    """

    def __init__(self, smoothing: Array, score: Array, chosen: float, criterion: str) -> None:
        self.smoothing, self.score, self.chosen, self.criterion = (
            smoothing,
            score,
            chosen,
            criterion,
        )

    def plot(self, ax: Any = None, **line_kw: Any) -> "SmoothingCriterionDisplay":
        """Draw on `ax`, or on new axes; `line_kw` go to ``Axes.plot``."""
        self.ax_ = _axes(ax)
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
            A spline, or a pipeline that ends in one; of an `~skspline.AutoSpline`, the first.
        criterion : {"reml", "gcv", "loo"}, optional
            By default the estimator's own, or "reml" if its smoothing is a number.
        target : int, default=0
            Which column of y.
        ax : matplotlib axes, optional
            Where to draw.
        **line_kw : dict
            Passed to ``Axes.plot``.
        """
        spline = estimator[-1] if isinstance(estimator, Pipeline) else estimator
        spline = getattr(spline, "estimators_", [spline])[0]
        criterion = criterion or (spline.smoothing if isinstance(spline.smoothing, str) else "reml")
        smoothing, score = spline.smoothing_curve(criterion)
        chosen = float(np.atleast_1d(spline.smoothing_)[target])
        return cls(smoothing, score.reshape(len(score), -1)[:, target], chosen, criterion).plot(
            ax, **line_kw
        )


class VariogramDisplay:
    """The empirical variogram beside the fitted model's. Make one with `from_estimator`.

    Parameters
    ----------
    lags, empirical, model : ndarray of shape (n_directions, n_bins)
        The mean distance of the pairs in each bin, half their mean squared difference, and
        what the model expects of that; NaN for a bin of under five pairs.
    labels : list of str
        The names of the directions.

    Attributes
    ----------
    lines_, markers_ : list of matplotlib lines, one per direction
    ax_, figure_ : matplotlib objects
    """

    def __init__(self, lags: Array, empirical: Array, model: Array, labels: list[str]) -> None:
        self.lags, self.empirical, self.model, self.labels = lags, empirical, model, labels

    def plot(self, ax: Any = None, **line_kw: Any) -> "VariogramDisplay":
        """Draw on `ax`, or on new axes; `line_kw` go to ``Axes.plot`` for the model."""
        self.ax_, self.lines_, self.markers_ = _axes(ax), [], []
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

        The model's includes the noise at unit weight. At long distances one field can stray far
        from what its own model expects.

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
            Which column of y.
        ax : matplotlib axes, optional
            Where to draw.
        **line_kw : dict
            Passed to ``Axes.plot`` for the model.
        """
        sites, values = _sites(estimator, X), as_floats(y, "y")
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
