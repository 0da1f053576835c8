"""The logarithm of a scale that varies from row to row, such as that of the noise.

It is a small additive spline of some features: a curve along each of several, and surfaces over the
first few. Values are kept within the range that was fitted, since data say nothing of a scale
beyond it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from skspline.utils._sizes import BLOCK
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array, Plain


def matern(distances: Array, is_smooth: bool) -> Array:
    """Return Matern's kernel with nu = 3/2 if it is to be smooth, and otherwise with nu = 1/2."""
    return np.exp(-distances) * (1 + distances) if is_smooth else np.exp(-distances)


class ScaleCurve(NamedTuple):
    """A piecewise linear function of one feature, which is constant beyond its ends."""

    column: int
    knots: Array
    coef: Array

    def basis(self, features: Array) -> Array:
        x = features[:, self.column]
        return np.column_stack([np.interp(x, self.knots, hat) for hat in np.eye(len(self.knots))])

    def __call__(self, features: Array) -> Array:
        return np.interp(features[:, self.column], self.knots, self.coef)


class ScaleSurface(NamedTuple):
    """A sum of kernels about some knots, in the coordinates that `metric` makes of the features."""

    metric: Array
    is_smooth: bool
    knots: Array
    coef: Array

    @property
    def sites(self) -> Array:
        """The features at the knots."""
        return self.knots @ np.linalg.inv(self.metric)

    def basis(self, features: Array) -> Array:
        points = features[:, : len(self.metric)] @ self.metric
        return matern(cdist(points, self.knots), self.is_smooth)

    def __call__(self, features: Array) -> Array:
        parts = slices(len(features), BLOCK / len(self.knots))
        return np.concatenate(
            [[], *run_tasks(lambda s: self.basis(features[s]) @ self.coef, parts)]
        )


class LogScale(NamedTuple):
    """The default is zero everywhere."""

    curves: Sequence[ScaleCurve] = ()
    surfaces: Sequence[ScaleSurface] = ()
    intercept: float = 0.0
    low: float = 0.0
    high: float = 0.0
    knee: float = 0.0
    steepness: float = 1.0
    floor: float = 0.0
    """Values below the knee are taken `steepness` times as far from it, but not past the floor."""

    def __call__(self, features: Array) -> Array:
        out = np.full(len(features), self.intercept)
        for curve in self.curves:
            out += curve(features)
        for surface in self.surfaces:
            out += surface(features)
        out = out.clip(self.low, self.high)
        steeper = np.maximum(self.knee + self.steepness * (out - self.knee), self.floor)
        return out if self.steepness == 1 else np.minimum(out, steeper)

    def shifted(self, step: float) -> "LogScale":
        names = "intercept", "low", "high", "knee", "floor"
        return self._replace(**{name: getattr(self, name) + step for name in names})

    def normalised(self, features: Array) -> "LogScale":
        """Return the multiple of the scale whose root mean square over some rows is one."""
        return self.shifted(-float(np.log(np.mean(np.exp(2 * self(features))))) / 2)

    def composed(self, matrix: Array, offset: Array) -> "LogScale":
        """Return the surfaces as functions of x, where their features are x @ matrix + offset."""
        surfaces = [
            own._replace(metric=matrix @ own.metric, knots=own.knots - offset @ own.metric)
            for own in self.surfaces
        ]
        return self._replace(surfaces=surfaces)

    def to_plain(self) -> Plain:
        terms = {"curves": [*map(tuple, self.curves)], "surfaces": [*map(tuple, self.surfaces)]}
        return self._asdict() | terms

    @classmethod
    def from_plain(cls, plain: Plain) -> "LogScale":
        curves = [ScaleCurve(*own) for own in plain["curves"]]
        surfaces = [ScaleSurface(*own) for own in plain["surfaces"]]
        return cls(**plain)._replace(curves=curves, surfaces=surfaces)
