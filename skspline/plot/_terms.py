"""The display of the terms of a sum, each in a panel of its own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skspline.estimators._additive import AdditiveSpline
from skspline.estimators._auto import AutoSpline
from skspline.fitting._formula import RANDOM, NamedTerm
from skspline.grids._estimator import first_spline, unwrapped
from skspline.inputs._arrays import check_number, column_names
from skspline.inputs._checks import check_columns
from skspline.inputs._entries import DATES, NUMBERS
from skspline.plot._shared import get_axes
from skspline.utils._typing import Array

# A figure has at most this many panels in a row.
_PANELS_PER_ROW = 3
# More levels than this are not labelled, since their labels would overlap.
_MOST_LABELS = 30
# A surface has this many times fewer nodes along each axis than a curve has points.
_COARSER = 5


class TermPanel(NamedTuple):
    """What is drawn of one term."""

    name: str
    labels: list[str]
    """The name of each axis."""
    axes: list[Array]
    """The coordinates along each, or the labels of some levels as objects."""
    mean: Array
    half_width: Array


def _sum_and_table(estimator: Any, X: ArrayLike) -> tuple[AdditiveSpline, Any, Array]:
    """Return the sum that an estimator holds, the spline that reads X, and the sum's own X."""
    check_is_fitted(estimator)
    spline = first_spline(unwrapped(estimator))
    if isinstance(spline, AdditiveSpline):
        return spline, spline, spline._features(X)
    if isinstance(spline, AutoSpline) and not spline._groups:
        for member, rows in spline._with_rows(spline._table(X)):
            if isinstance(member, AdditiveSpline):
                return member, spline, rows
    raise ValueError(
        "TermsDisplay needs an AdditiveSpline, or an AutoSpline of one target that has chosen one. "
        "For a pipeline, pass its last step and the transformed X."
    )


class _Terms:
    """Evaluates one term after another, while the other columns stay as in the first row of X."""

    def __init__(self, estimator: Any, X: ArrayLike, quantile: float, resolution: int) -> None:
        self.spline, reader, self._table = _sum_and_table(estimator, X)
        self._columns = check_columns(reader, X, reset=False)
        self._names = [*column_names(X)] or [f"x{j}" for j in range(len(self._columns))]
        self._quantile, self._resolution = quantile, resolution

    def _at(self, k: int, table: Array) -> tuple[Array, Array]:
        model, parts = self.spline._model, self.spline._parts
        is_inside, out = model.space.domain.contains(table), np.full((2, len(table)), np.nan)
        rows = model.space.inputs.values(table[is_inside])
        with self.spline._working():
            out[:, is_inside] = parts.values(rows)[:, k], self._quantile * parts.std(k, rows)
        return out[0], out[1]

    def _levels(self, k: int, term: NamedTerm) -> TermPanel:
        first = np.unique(self._table[:, term.features], axis=0, return_index=True)[1]
        entries = zip(*(self._columns[j].values[first] for j in term.features))
        labels = [
            ", ".join(f"{x:g}" if isinstance(x, float) else str(x) for x in e) for e in entries
        ]
        names = ", ".join(self._names[j] for j in term.features)
        axes = [np.array(labels, dtype=object)]
        return TermPanel(term.name, [names], axes, *self._at(k, self._table[first]))

    def _axis(self, j: int, period: float, count: int) -> tuple[Array, Array, str]:
        """Return the nodes along a column, what is shown of them, and the label."""
        low, high = self._table[:, j].min(), self._table[:, j].max()
        nodes = np.linspace(low, min(high, low + (period or np.inf)), count)
        is_date = self._columns[j].kind == DATES
        return nodes, (1e6 * nodes).astype("datetime64[us]") if is_date else nodes, self._names[j]

    def panel(self, k: int) -> TermPanel:
        term = self.spline._terms[k]
        is_numeric = [self._columns[j].kind in (NUMBERS, DATES) for j in term.features]
        factors = {own.column for own in self.spline._covariates if own.keys is not None}
        if term.is_a(RANDOM) or (len(term.features) == 1 and term.features[0] in factors):
            return self._levels(k, term)
        table = self._table[:1].copy()
        # A term of more columns is cut at the medians of the others.
        varied = [j for j, yes in zip(term.features, is_numeric) if yes and j not in factors][:2]
        if not varied:
            return self._levels(k, term)
        for j in set(term.features) - {*varied}:
            table[0, j] = np.quantile(self._table[:, j], 0.5, method="lower")
        domain = self.spline._model.space.terms[k].space.domain
        periods = np.broadcast_to(domain.turns, len(term.features))
        count = self._resolution if len(varied) == 1 else max(self._resolution // _COARSER, 2)
        nodes, shown, labels = zip(
            *(self._axis(j, periods[term.features.index(j)], count) for j in varied)
        )
        grid = np.meshgrid(*nodes, indexing="ij")
        table = table.repeat(grid[0].size, axis=0)
        table[:, varied] = np.column_stack([own.ravel() for own in grid])
        mean, half_width = (own.reshape(grid[0].shape) for own in self._at(k, table))
        return TermPanel(term.name, [*labels], [*shown], mean, half_width)


def _draw(ax: Any, panel: TermPanel, options: dict[str, Any]) -> Any:
    name, labels, axes, mean, half_width = panel
    ax.set(title=name, **dict(zip(("xlabel", "ylabel"), labels)))
    if axes[0].dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(dates.AutoDateLocator()))
    if len(axes) == 2:
        surface = ax.contourf(*axes, mean.T, levels=20)
        ax.figure.colorbar(surface, ax=ax)
        lines = ax.contour(*axes, half_width.T, levels=4, colors="white", linewidths=0.7)
        ax.clabel(lines, fmt="±%.2g", fontsize="small")
        return surface
    if axes[0].dtype == object:
        positions = np.arange(len(mean))
        is_shown = np.full(len(mean), len(mean) <= _MOST_LABELS)
        ax.set_xticks(positions[is_shown], axes[0][is_shown])
        return ax.errorbar(positions, mean, half_width, **{"fmt": "o", **options})
    (line,) = ax.plot(axes[0], mean, **options)
    band = mean - half_width, mean + half_width
    ax.fill_between(axes[0], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    return line


class TermsDisplay:
    """A plot of each term of a sum, with its pointwise confidence band.

    A term of one column is a curve, of which a cycle shows one period. Levels are points with error
    bars. A term of more columns is a surface over its first two, at the medians of any others, on
    which white contours give half the width of the band.

    Make one with `from_estimator`.

    Parameters
    ----------
    panels : list of (name, labels, axes, mean, half_width)
        For each term, its name, the label and the coordinates of each of its one or two axes, its
        values on their grid, and half the width of its band.

    Attributes
    ----------
    artists_, axes_ : list of matplotlib objects
        The line, the error bars or the filled contours of each panel, and its axes.
    figure_ : matplotlib figure
        The figure that holds them.

    See Also
    --------
    skspline.AdditiveSpline.predict_terms : The values of the terms, without a plot.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skspline import AdditiveSpline
    >>> from skspline.plot import TermsDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((100, 2))
    >>> y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, 100)
    >>> display = TermsDisplay.from_estimator(AdditiveSpline().fit(X, y), X)
    >>> [panel.name for panel in display.panels]
    ['x0', 'x1']
    >>> plt.close(display.figure_)
    """

    def __init__(self, panels: Sequence[Any]) -> None:
        self.panels = [TermPanel(*panel) for panel in panels]

    def plot(self, ax: Any = None, **line_kw: Any) -> "TermsDisplay":
        """Draw the panels on `ax` or on new axes, and return self.

        `ax` holds one axes for each panel, and `line_kw` goes to the curves and the error bars.
        """
        count = len(self.panels)
        rows = math.ceil(count / _PANELS_PER_ROW)
        self.axes_ = list(np.ravel(get_axes(ax, math.ceil(count / rows), rows)))
        while ax is None and len(self.axes_) > count:
            self.axes_.pop().remove()
        if len(self.axes_) != count:
            raise ValueError(f"ax must hold {count} axes, one for each term.")
        self.figure_ = self.axes_[0].figure
        self.artists_ = [_draw(own, panel, line_kw) for own, panel in zip(self.axes_, self.panels)]
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        resolution: int = 200,
        ax: Any = None,
        **line_kw: Any,
    ) -> "TermsDisplay":
        """Draw the terms of a fitted sum over the ranges of X.

        Parameters
        ----------
        estimator : fitted estimator
            An `~skspline.AdditiveSpline`, an `~skspline.AutoSpline` that has chosen one, or a
            search or a classifier of two classes that holds either.
        X : array-like of shape (n_samples, n_features)
            The rows, which set the ranges and the levels that are drawn.
        terms : list of str, optional
            The names of the terms to draw. By default all are drawn.
        level : float, default=0.95
            The pointwise coverage of the bands.
        resolution : int, default=200
            The number of points on a curve. A surface has a fifth as many along each axis.
        ax : list of matplotlib axes, optional
            One axes for each term. By default a new figure is made.
        **line_kw : dict
            Keyword arguments for ``Axes.plot`` and ``Axes.errorbar``.

        Returns
        -------
        display : TermsDisplay
            The display, which holds the values and the matplotlib objects.
        """
        if len(getattr(unwrapped(estimator), "classes_", ())) > 2:
            raise ValueError("Each class has terms of its own. Pass one of estimators_.")
        quantile = special.ndtri(0.5 + check_number(level, "level", above=0, at_most=0.999999) / 2)
        source = _Terms(estimator, X, quantile, resolution)
        names = [name for name, *_ in source.spline.terms_]
        wanted = names if terms is None else [terms] if isinstance(terms, str) else terms
        if not wanted or set(wanted) - set(names):
            raise ValueError(f"terms must list some of {names}; got {terms!r}.")
        return cls([source.panel(names.index(name)) for name in wanted]).plot(ax, **line_kw)
