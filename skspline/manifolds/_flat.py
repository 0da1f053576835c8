"""Flat tori, and boxes with zero boundary values.

The kernel of a box comes from that of the torus of twice its size by the method of images. It is
the sum of prod(signs) periodic(x, signs * y) over all choices of a sign for each axis.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from skspline.functionals._domain import Chart, FlatDomain
from skspline.inputs._arrays import as_floats, as_raw_floats
from skspline.manifolds._base import PATCH_REACH, BuiltinManifold, Geometry, Modes, Region
from skspline.manifolds._periodic_kernel import PeriodicKernel
from skspline.manifolds._zonal import SphereKernel
from skspline.summation._kernel import FunctionKernel, PairKernel
from skspline.summation._rows import Axes, Rows
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import SAME, SINGLE, rounding_level
from skspline.utils._typing import Array

# The number of images, and so the cost of the kernel, doubles with each dimension.
_MOST_BOX_DIMENSIONS = 8


class Torus(BuiltinManifold):
    """A flat torus, whose features each wrap around as phases, directions or times of day do.

    Parameters
    ----------
    periods : float or array-like of shape (n_features,), default=2 pi
        The period of each feature; a single number serves any number of features. An
        infinite one is a feature that does not wrap, such as the year beside the month. All
        features share one unit of distance.

    See Also
    --------
    Box : A box on whose boundary the function is zero.
    Sphere : The manifold for longitude and latitude.

    References
    ----------
    V. Borovitskiy, A. Terenin, P. Mostowsky and M. P. Deisenroth, Matérn Gaussian processes on
    Riemannian manifolds. *Advances in Neural Information Processing Systems* 33, 2020.

    Examples
    --------
    The temperature at hour 27 is that at hour 3.

    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Torus
    >>> hours, temperatures = [[3], [9], [15], [21]], [8, 14, 20, 13]
    >>> spline = ManifoldSpline(Torus(24), smoothing=0).fit(hours, temperatures)
    >>> spline.predict([[3], [27]]).round(2)
    array([8., 8.])
    """

    def __init__(self, periods: ArrayLike = 2 * math.pi) -> None:
        self.periods = periods

    def _geometry(self, n_features: int) -> Geometry:
        periods = as_raw_floats(self.periods, "periods")[0]
        if np.isnan(periods).any():
            raise ValueError("Each of periods must be a finite number, or inf; got NaN.")
        if periods.shape not in ((), (n_features,)) or not (periods > 0).all():
            raise ValueError(
                f"periods must be a positive number, or one for each of the {n_features} "
                f"features; got {self.periods!r}."
            )
        if np.isinf(periods).all():
            raise ValueError("At least one period must be finite. Otherwise use KernelSpline.")
        return TorusGeometry(np.zeros(n_features), np.full(n_features, periods))


class Box(BuiltinManifold):
    """An interval or box, on whose boundary the function is zero.

    The kernel is a sum over ``2**n_features`` reflections, so there may be at most
    eight features.

    Parameters
    ----------
    bounds : array-like of shape (n_features, 2), or (2,) for an interval
        The lower and upper limit of each feature.

    See Also
    --------
    Mesh : A domain of any shape, with a choice of boundary condition.
    Torus : A box whose opposite sides are joined.

    References
    ----------
    A. Solin and S. Särkkä, Hilbert space methods for reduced-rank Gaussian process regression.
    *Statistics and Computing* 30, 2020.

    Examples
    --------
    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Box
    >>> spline = ManifoldSpline(Box([0, 4]), smoothing=0).fit([[1], [2], [3]], [2, 3, 2])
    >>> abs(spline.predict([[0], [2], [4]])).round(2)
    array([0., 3., 0.])
    """

    def __init__(self, bounds: ArrayLike) -> None:
        self.bounds = bounds

    def _geometry(self, n_features: int) -> Geometry:
        bounds = np.atleast_2d(as_floats(self.bounds, "bounds"))
        if bounds.shape != (n_features, 2) or (bounds[:, 0] >= bounds[:, 1]).any():
            raise ValueError(
                f"bounds must hold a pair (low, high) with low < high for each of the "
                f"{n_features} features; got {self.bounds!r}."
            )
        if n_features > _MOST_BOX_DIMENSIONS:
            raise ValueError(
                f"Box takes at most {_MOST_BOX_DIMENSIONS} features. Use DuchonSpline, "
                "which has no boundary condition."
            )
        return _BoxGeometry(bounds[:, 0].copy(), 2 * (bounds[:, 1] - bounds[:, 0]))


class _PeriodicGeometry(FlatDomain, Geometry):
    """The base of tori and boxes, whose internal coordinates make the longest period 2 pi."""

    is_euclidean = False
    _lowest_wave: int

    def __init__(self, origin: Array, periods: Array) -> None:
        self.wraps = np.isfinite(periods)
        self.dim, self._scale = len(periods), 2 * np.pi / periods[self.wraps].max()
        super().__init__(origin, np.full(self.dim, self._scale))
        self.gap, self.default_kappa = self._scale**2, self._scale
        self._user_periods, self._periods = periods, periods * self._scale

    def _periodic(self, t: float, kappa: float, constant: bool) -> tuple[PeriodicKernel, float]:
        """Return the torus's kernel, and the log of the true kernel over it."""
        lengths = np.where(self.wraps, self._user_periods, 1 / self._scale)
        log_unit = -t * math.log(kappa**2 + self.gap) - np.log(lengths).sum()
        return PeriodicKernel(self._periods, t, kappa / self._scale, constant), float(log_unit)

    def _waves(self) -> Iterator[tuple[float, tuple[int, ...]]]:
        """Yield each eigenvalue with its wave number along each axis, in increasing order."""
        squares = (2 * np.pi / self._user_periods) ** 2
        start = (self._lowest_wave,) * self.dim
        heap, seen = [(float(squares @ np.square(start)), start)], {start}
        while True:
            eigenvalue, wave = heapq.heappop(heap)
            yield eigenvalue, wave
            for axis in range(self.dim):
                after = (*wave[:axis], wave[axis] + 1, *wave[axis + 1 :])
                if after not in seen:
                    seen.add(after)
                    heapq.heappush(heap, (float(squares @ np.square(after)), after))

    def modes(self, count: int) -> Modes:
        if not self.wraps.all():
            self.refuse("An eigenbasis")
        # Along each axis a factor is a cosine (lag 0) or a sine (lag 1).
        choices = (0, 1) if self._lowest_wave == 0 else (1,)
        every = (
            (eigenvalue, wave, lags)
            for eigenvalue, wave in self._waves()
            for lags in itertools.product(*(choices if n else (0,) for n in wave))
        )
        eigenvalues, waves, lags = map(np.array, zip(*itertools.islice(every, count)))
        frequencies = waves * 2 * np.pi / self._periods
        norms = np.sqrt(2.0 ** np.count_nonzero(waves, axis=1) / self.volume)

        def apply(rows: Rows) -> Array:
            def derivative(_: int, axes: Axes) -> Array:
                out = np.tile(norms, (len(rows.points), 1))
                for axis, (x, w) in enumerate(zip(rows.points.T, frequencies.T)):
                    phase = (axes.count(axis) - lags[:, axis]) * np.pi / 2
                    out *= w ** axes.count(axis) * np.cos(x[:, None] * w + phase)
                return out

            return rows.evaluate(derivative, count)

        return eigenvalues, apply


class TorusGeometry(_PeriodicGeometry):
    """A flat torus, or a cylinder if some of the periods are infinite."""

    _lowest_wave, has_regions = 0, True

    def __init__(self, origin: Array, periods: Array) -> None:
        super().__init__(origin, periods)
        self.periods = np.where(self.wraps, self._periods, 0.0)
        self.turns = np.where(self.wraps, periods, 0.0)
        self.name = f"a {'torus' if self.wraps.all() else 'cylinder'} of dimension {self.dim}"
        self.volume = float(periods.prod()) if self.wraps.all() else None

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return np.mod(X, self._user_periods, out=X.copy(), where=self.wraps) * self._scale

    def chart(self, low: Array, high: Array) -> Chart:
        whole = super().chart(
            np.where(self.wraps, 0.0, low), np.where(self.wraps, self.turns, high)
        )
        return whole._replace(is_ordered=~self.wraps)

    def steps(self, X: Array, Y: Array) -> Array:
        return Y - X - self.turns * np.rint((Y - X) / self._user_periods)

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        angles = (self.embed(X) * (2 * np.pi / self._periods))[:, self.wraps]
        level = rounding_level(X)
        around = (2 * np.pi * level / self._user_periods)[self.wraps] + SAME
        keys = np.hstack([np.cos(angles), np.sin(angles), self._scale * X[:, ~self.wraps]])
        return keys, np.r_[around, around, self._scale * level[~self.wraps]]

    def region(self, groups: list[Rows]) -> Region:
        sites = np.vstack([rows.points for rows in groups]) / self._scale
        waves = np.exp(2j * np.pi * sites / self._user_periods).mean(axis=0)
        near = np.angle(waves) * self.turns / (2 * np.pi)
        offsets = self.steps(near, sites)
        radius = math.sqrt(offsets.var(axis=0).sum())
        return Region(self._scale * (near + offsets.mean(axis=0)), self._scale * radius)

    def zero_modes(self, rows: Rows) -> Array:
        size = math.sqrt(self.volume or 1.0)
        return rows.evaluate(lambda _, axes: np.full((len(rows.points), 1), (not axes) / size), 1)

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        periodic, log_unit = self._periodic(t, kappa, with_zero_modes)
        if self.dim > 1:
            return FunctionKernel(periodic), log_unit
        chordal = partial(SphereKernel, 1, t, kappa / self._scale, with_zero_modes)
        return _CircleKernel(periodic, chordal), log_unit


class _CircleKernel(FunctionKernel):
    """The kernel of a circle. Between values it is radial in the plane, and so has fast sums."""

    def __init__(self, periodic: PeriodicKernel, chordal: Callable[[], PairKernel]) -> None:
        super().__init__(periodic)
        self._periodic, self._chordal = periodic, cache(chordal)

    def windowed(self, low: int, high: int) -> "_CircleKernel":
        return _CircleKernel(self._periodic, lambda: self._chordal().windowed(low, high))

    def summands(self, a: Rows, b: Rows) -> Iterator[tuple[PairKernel, Rows, Rows]]:
        if a.order or b.order:
            yield self, a, b
        else:
            yield self._chordal(), _in_the_plane(a), _in_the_plane(b)


def _in_the_plane(rows: Rows) -> Rows:
    return replace(rows, points=np.hstack([np.cos(rows.points), np.sin(rows.points)]))


class _BoxGeometry(_PeriodicGeometry):
    """A box, whose functions are the odd functions on a torus of twice the size."""

    _lowest_wave = 1
    n_zero_modes = 0

    def __init__(self, origin: Array, periods: Array) -> None:
        super().__init__(origin, periods)
        self.volume, self.name = float((periods / 2).prod()), f"a box of dimension {self.dim}"
        self.default_kappa = 4 / float(np.linalg.norm(periods))

    def embed(self, X: Array) -> Array:
        points, sides = super().embed(X), self._periods / 2
        # A point on the boundary may have been rounded outwards in single precision.
        outside = np.flatnonzero((np.abs(points / sides - 0.5) > 0.5 + SINGLE / 10).any(axis=1))
        if len(outside):
            raise ValueError(
                f"X lies outside the box in {name_rows(outside)}. Widen bounds, or drop those rows."
            )
        return np.clip(points, 0, sides)

    def chart(self, low: Array, high: Array) -> Chart:
        whole = super().chart(self.center, self.center + self._user_periods / 2)
        return whole._replace(is_ordered=~self.wraps)

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        periodic, log_unit = self._periodic(t, kappa, False)

        def reflected(X: Array, Y: Array, left: Axes, right: Axes) -> Array:
            total = np.zeros((len(X), len(Y)))
            for signs in map(np.array, itertools.product((1, -1), repeat=self.dim)):
                sign = signs.prod() * signs[list(right)].prod()
                total += sign * periodic(X, Y * signs, left, right)
            return total

        return FunctionKernel(reflected), log_unit


class TorusPatch(FlatDomain, Geometry):
    """A torus that is cut open opposite a small region, and treated as flat space around it."""

    def __init__(self, torus: TorusGeometry, flat: FlatDomain) -> None:
        super().__init__(flat.center, flat.transform)
        self.turns = torus.turns
        self._torus, self.dim, self.name = torus, torus.dim, f"so small a part of {torus.name}"

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        return self.embed_steps(self.steps(self.center, X))

    def steps(self, X: Array, Y: Array) -> Array:
        return self._torus.steps(X, Y)

    def chart(self, low: Array, high: Array) -> Chart:
        reach = PATCH_REACH / self.transform
        whole = super().chart(self.center - reach, self.center + reach)
        return whole._replace(is_ordered=~self._torus.wraps)

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        self.refuse("The kernel of the whole")
